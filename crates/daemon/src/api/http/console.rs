//! The console's files, which are part of the binary.

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use crate::service::Service;

/// Only our own files run or load, no string can become markup, and no other site can frame the page.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const INDEX_PAGE: &str = "index.html";

macro_rules! files {
    ($($name:literal)*) => {
        &[$(($name, include_bytes!(concat!("../../../console/public/", $name)))),*]
    };
}

static FILES: &[(&str, &[u8])] = files! {
    "api.js" "chart.js" "components.js" "dom.js" "format.js" "icon.svg" "index.html" "main.js"
    "pager.js" "poll.js" "rule-actions.js" "rule-form.js" "rule-text.js"
    "pages/add.js" "pages/attention.js" "pages/dry-run.js" "pages/explain.js" "pages/log.js"
    "pages/neighbor.js" "pages/overview.js" "pages/rule.js" "pages/rules.js" "pages/samples.js"
    "pages/sign-in.js"
    "style/base.css" "style/components.css" "style/pages.css"
    "uplot/LICENSE" "uplot/uPlot.iife.min.js" "uplot/uPlot.min.css"
};

/// Returns each file's URL path. The files hold no data, so they are served without a token.
pub fn paths() -> impl Iterator<Item = String> {
    FILES.iter().map(|(name, _)| match *name {
        INDEX_PAGE => "/".into(),
        name => format!("/console/{name}"),
    })
}

/// Returns a route for each of the [`paths`].
pub fn routes() -> Router<Arc<Service>> {
    (paths().zip(FILES)).fold(Router::new(), |router, (path, &(name, content))| {
        let handler = async move |request| serve(name, content, request);
        router.route(&path, get(handler))
    })
}

fn serve(name: &str, content: &'static [u8], request: HeaderMap) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    let etag = format!("\"{:08x}\"", crc32fast::hash(content));
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
        // The browser revalidates each file, so that an upgrade cannot leave it a mix of versions.
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, &etag),
    ];
    match request.get(header::IF_NONE_MATCH) {
        Some(known) if *known == *etag => (StatusCode::NOT_MODIFIED, headers).into_response(),
        _ => (headers, content).into_response(),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::{Path, PathBuf};

    use super::*;

    fn files_in(path: PathBuf) -> Vec<PathBuf> {
        match path.read_dir() {
            Ok(entries) => Vec::from_iter(entries.flat_map(|it| files_in(it.unwrap().path()))),
            Err(_) => vec![path],
        }
    }

    #[test]
    fn every_file_of_the_console_is_served() {
        let public = Path::new(env!("CARGO_MANIFEST_DIR")).join("console/public");
        let served = BTreeSet::from_iter(FILES.iter().map(|(name, _)| public.join(name)));
        assert_eq!(served, BTreeSet::from_iter(files_in(public)));
    }
}
