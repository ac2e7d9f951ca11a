//! `--listen`: the one route, with no token, for programs on this host.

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
use tokio::net::TcpListener;

use super::relay::Relay;
use crate::cli::output::warn;
use floodwall_api_types::{EXABGP_ROUTE, Problem};

/// How long a request waits for the daemon.
const PATIENCE: Duration = Duration::from_secs(60);
/// A browser adds one of these to whatever a page posts, and the page cannot stop it.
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
    // The scripts that give ExaBGP an HTTP API serve it at the root.
    let routes = Router::new()
        .route("/", post(pass_on))
        .route(EXABGP_ROUTE, post(pass_on));
    Ok(axum::serve(listener, routes.with_state(relay)).await?)
}

async fn pass_on(
    State(relay): State<Relay>,
    headers: HeaderMap,
    form: Bytes,
) -> Result<Response, Problem> {
    if let Some(cause) = distrust(&headers) {
        return Err(Problem::new(StatusCode::FORBIDDEN, cause));
    }
    let kind = (headers.get(header::CONTENT_TYPE).cloned())
        .ok_or_else(|| Problem::bad_request("the request has no content type"))?;
    match tokio::time::timeout(PATIENCE, relay.post(kind, form)).await {
        Ok(answer) => Ok(answer.map_err(Problem::internal)?.map(Body::from)),
        Err(_) => {
            let cause = format!("a request was given up: the daemon was away for {PATIENCE:?}");
            warn([cause.clone()]);
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause))
        }
    }
}

/// Why the request may be from a web page, which can reach loopback by its address, or by pointing
/// its own name there.
fn distrust(headers: &HeaderMap) -> Option<&'static str> {
    let is_loopback = |host: &str| {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
    };
    let names_loopback = headers.get(header::HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|named| is_loopback(named.host()))
    });
    if BROWSER_HEADERS
        .iter()
        .any(|&name| headers.contains_key(name))
    {
        Some("web pages may not send commands")
    } else {
        (!names_loopback).then_some("the host in the URL must be localhost or a loopback address")
    }
}
