//! Serving the API over TCP, where anybody may connect.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::Router;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::RwLock;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower_service::Service;
use tracing::{debug, info, warn};

use super::login_limit::ClientNetwork;
use super::slots::Slots;
use crate::config::Config;
use crate::model::LogLimit;

/// Few enough to leave descriptors for BGP under the usual limit of 1,024.
const CONNECTIONS: usize = 256;
const CONNECTIONS_FROM_ONE: usize = 64;
/// The time for a TLS handshake, and then for each request's head, counted from the last answer.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// Room for a cursor that holds the longest rule.
const HEAD_BYTES: usize = 32 << 10;
/// How long a reader may take nothing of what it is sent.
const STALL_TIME: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

/// Marks a request that came over TCP.
#[derive(Clone, Copy)]
pub struct Remote(pub SocketAddr);

/// Listens, if the configuration says where.
pub async fn listen(config: &Config) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = config.api.listen else {
        return Ok(None);
    };
    let listener = (TcpListener::bind(address).await)
        .with_context(|| format!("cannot listen at {address}, which is `listen` under [api]"))?;
    let scheme = config.api.tls.as_ref().map_or("http", |_| "https");
    info!("the API is at {scheme}://{address}");
    config
        .api
        .plaintext_warning()
        .inspect(|warning| warn!("{warning}"));
    Ok(Some(listener))
}

/// Takes over a socket that already listens.
pub fn adopt(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Serves for ever. Each connection gets the certificate that `config` has by then.
pub async fn serve(listener: TcpListener, router: Router, config: Arc<RwLock<Config>>) {
    let (slots, mut log) = (
        Slots::new(CONNECTIONS, CONNECTIONS_FROM_ONE),
        LogLimit::default(),
    );
    let mut complain = |words: String| {
        if let Some(omissions) = log.admit(Instant::now()) {
            warn!("{words}{omissions}");
        }
    };
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                complain(format!("the API cannot take a connection: {error}"));
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let Some(slot) = slots.take(ClientNetwork::from(peer.ip())) else {
            complain(format!(
                "closed a connection to the API from {peer}: there are too many"
            ));
            continue;
        };
        let (router, config) = (router.clone(), config.clone());
        tokio::spawn(async move {
            if let Err(error) = attend(stream, Remote(peer), router, &config).await {
                debug!("the API's connection from {peer} failed: {error}");
            }
            drop(slot);
        });
    }
}

async fn attend(
    stream: TcpStream,
    remote: Remote,
    router: Router,
    config: &RwLock<Config>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIME))?;
    let tls = (config.read().await.api.tls.as_ref()).map(|tls| tls.server.clone());
    match tls.map(TlsAcceptor::from) {
        Some(tls) => {
            converse(
                timeout(HEAD_TIME, tls.accept(stream)).await??,
                remote,
                router,
            )
            .await
        }
        None => converse(stream, remote, router).await,
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    remote: Remote,
    router: Router,
) -> io::Result<()> {
    let service = hyper::service::service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(remote);
        // In a task of its own, so that a client that hangs up cannot leave a change half made.
        let answer = tokio::spawn(router.clone().call(request));
        async { answer.await.map(|Ok(response)| response) }
    });
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}
