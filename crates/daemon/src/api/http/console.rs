//! The console's files, which are part of the binary.

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use rust_embed::Embed;

use crate::service::Service;

/// Only our own files run or load, no string can become markup, and no other site can frame the page.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const INDEX_PAGE: &str = "index.html";

#[derive(Embed)]
#[folder = "console/public"]
struct Files;

fn url_path(name: &str) -> String {
    match name {
        INDEX_PAGE => "/".into(),
        name => format!("/console/{name}"),
    }
}

/// Returns each file's URL path. The files hold no data, so they are served without a token.
pub fn paths() -> impl Iterator<Item = String> {
    Files::iter().map(|name| url_path(&name))
}

/// Returns a route for each of the [`paths`].
pub fn routes() -> Router<Arc<Service>> {
    Files::iter().fold(Router::new(), |router, name| {
        let path = url_path(&name);
        router.route(&path, get(async move |request| serve(&name, request)))
    })
}

fn serve(name: &str, request: HeaderMap) -> Response {
    let Some(content) = Files::get(name).map(|file| file.data) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    let etag = format!("\"{:08x}\"", crc32fast::hash(&content));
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
