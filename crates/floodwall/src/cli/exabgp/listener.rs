//! `--listen`: accepts ExaBGP commands over HTTP from programs on this host, without a token.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Response;
use axum::routing::post;
use floodwall_api_types::{EXABGP_ROUTE, Problem};
use http_body_util::BodyExt;
use tokio::net::TcpListener;

use super::relay::Relay;
use crate::output::warn;

/// How long a request waits for the daemon.
const TIMEOUT: Duration = Duration::from_secs(60);
/// The most that the daemon takes.
const MAX_FORM_BYTES: usize = 1 << 20;
/// A browser adds one of these headers to every POST, and a web page cannot prevent that.
const BROWSER_HEADERS: [&str; 3] = ["origin", "referer", "sec-fetch-site"];

pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    match text.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        Ok(_) => Err("it asks for no token, so it must be on loopback; other hosts can use [api]"),
        Err(_) => Err("give an address and a port, such as 127.0.0.1:5000"),
    }
}

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    });
    listener.with_context(|| format!("cannot listen at {address}"))
}

pub async fn serve(listener: TcpListener, relay: Relay) -> anyhow::Result<()> {
    // Existing HTTP wrappers for ExaBGP take commands at `/`, so their clients post there.
    let routes = Router::new()
        .route("/", post(forward))
        .route(EXABGP_ROUTE, post(forward));
    Ok(axum::serve(listener, routes.with_state(relay)).await?)
}

async fn forward(
    State(relay): State<Relay>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let form = read_form(body).await?;
    if let Some(cause) = refusal_reason(&headers) {
        return Err(Problem::new(StatusCode::FORBIDDEN, cause));
    }
    let content_type = (headers.get(header::CONTENT_TYPE).cloned())
        .ok_or_else(|| Problem::bad_request("the request has no content type"))?;
    match tokio::time::timeout(TIMEOUT, relay.post(content_type, form)).await {
        Ok(response) => Ok(response.map_err(Problem::internal)?.map(Body::from)),
        Err(_) => {
            let cause = format!("a request was given up: the daemon was away for {TIMEOUT:?}");
            warn([cause.clone()]);
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause))
        }
    }
}

/// Reads a body to its end even if it is too large, so that the client gets to read the refusal.
async fn read_form(mut body: Body) -> Result<Bytes, Problem> {
    let mut form = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(Problem::bad_request)?;
        if let Some(data) = frame.data_ref().filter(|_| form.len() <= MAX_FORM_BYTES) {
            form.extend_from_slice(data);
        }
    }
    let too_large = || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the request is over 1 MiB");
    ((form.len() <= MAX_FORM_BYTES).then(|| form.into())).ok_or_else(too_large)
}

/// Returns a reason to refuse a request that may come from a web page. A page can reach loopback
/// by address, or by DNS rebinding.
fn refusal_reason(headers: &HeaderMap) -> Option<&'static str> {
    let is_loopback = |host: &str| {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
    };
    let names_loopback = headers.get(header::HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|named| is_loopback(named.host()))
    });
    if (BROWSER_HEADERS.iter()).any(|&name| headers.contains_key(name)) {
        Some("web pages may not send commands")
    } else {
        (!names_loopback).then_some("the host in the URL must be localhost or a loopback address")
    }
}
