//! The console's files, which are part of the binary.

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use crate::service::Service;

/// Only our own files run or load, no string can become markup, and no other site can frame the page.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const PAGE: &str = "index.html";

macro_rules! files {
    ($($name:literal)*) => {
        &[$(($name, include_bytes!(concat!("../../../console/public/", $name)))),*]
    };
}

static FILES: &[(&str, &[u8])] = files! {
    "api.js" "chart.js" "dom.js" "format.js" "icon.svg" "index.html" "live.js" "main.js"
    "pager.js" "parts.js" "rule-actions.js" "rule-form.js" "rule-words.js"
    "pages/add.js" "pages/attention.js" "pages/explain.js" "pages/log.js" "pages/neighbor.js"
    "pages/overview.js" "pages/rule.js" "pages/rules.js" "pages/samples.js" "pages/sign-in.js"
    "pages/trial.js"
    "style/base.css" "style/pages.css" "style/parts.css"
    "uplot/LICENSE" "uplot/uPlot.iife.min.js" "uplot/uPlot.min.css"
};

/// Where the files are served. None holds anything that needs a token.
pub fn paths() -> impl Iterator<Item = String> {
    FILES.iter().map(|(name, _)| match *name {
        PAGE => "/".into(),
        name => format!("/console/{name}"),
    })
}

/// A route for each of the [`paths`].
pub fn routes() -> Router<Arc<Service>> {
    (paths().zip(FILES)).fold(Router::new(), |router, (path, &(name, content))| {
        router.route(
            &path,
            get(async move |request| serve(name, content, request)),
        )
    })
}

fn serve(name: &str, content: &'static [u8], request: HeaderMap) -> Response {
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    let tag = format!("\"{:08x}\"", crc32fast::hash(content));
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
        // Asked for each time, so that an upgrade never leaves a browser with a mix of versions.
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, &tag),
    ];
    match request.get(header::IF_NONE_MATCH) {
        Some(known) if *known == *tag => (StatusCode::NOT_MODIFIED, headers).into_response(),
        _ => (headers, content).into_response(),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::{Path, PathBuf};

    use super::*;

    fn files_in(folder: &Path) -> Vec<PathBuf> {
        let entries = folder
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let each = |path: PathBuf| {
            if path.is_dir() {
                files_in(&path)
            } else {
                vec![path]
            }
        };
        entries.flat_map(each).collect()
    }

    #[test]
    fn every_file_of_the_console_is_served() {
        let public = Path::new(env!("CARGO_MANIFEST_DIR")).join("console/public");
        let served = BTreeSet::from_iter(FILES.iter().map(|(name, _)| public.join(name)));
        assert_eq!(served, BTreeSet::from_iter(files_in(&public)));
    }
}
