//! Serves the API over TCP, with limits on connections because anybody may connect.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::Router;
use floodwall_dataplane::PortBinder;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::RwLock;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower_service::Service;
use tracing::{debug, info, warn};

use super::connection::{ACCEPT_RETRY_DELAY, close, connection_limit};
use super::login_limit::ClientNetwork;
use super::slots::Slots;
use crate::config::Config;
use crate::model::LogLimit;

const BACKLOG: u32 = 1024;
const MAX_CONNECTIONS: usize = 256;
const MAX_CONNECTIONS_PER_NETWORK: usize = 64;
/// The time for a TLS handshake, and then for each request's headers after the last response.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Large enough for a URL whose page cursor holds the longest rule.
const MAX_HEADER_BYTES: usize = 32 << 10;
/// How long a client may accept none of the data that it is sent.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);

/// Marks a request that came over TCP.
#[derive(Clone, Copy)]
pub struct Remote(pub SocketAddr);

/// Binds the API's address, if one is configured.
pub fn listen(config: &Config, binder: &PortBinder) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = config.api.listen else {
        return Ok(None);
    };
    let listener = bind(address, binder)
        .with_context(|| format!("cannot listen at {address}, which is `listen` under [api]"))?;
    let scheme = config.api.tls.as_ref().map_or("http", |_| "https");
    info!("the API is at {scheme}://{address}");
    config
        .api
        .plaintext_warning()
        .inspect(|warning| warn!("{warning}"));
    Ok(Some(listener))
}

fn bind(address: SocketAddr, binder: &PortBinder) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    binder.bind(socket.as_fd(), address)?;
    socket.listen(BACKLOG)
}

/// Takes over a socket that already listens.
pub fn adopt(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Accepts connections for ever. Each uses the certificate that `config` holds at that moment.
pub async fn serve(listener: TcpListener, router: Router, config: Arc<RwLock<Config>>) {
    let slots = Slots::new(
        connection_limit(MAX_CONNECTIONS),
        MAX_CONNECTIONS_PER_NETWORK,
    );
    let mut log = LogLimit::default();
    let mut log_warning = |message: String| {
        if let Some(omissions) = log.admit(Instant::now()) {
            warn!("{message}{omissions}");
        }
    };
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                log_warning(format!("the API cannot take a connection: {error}"));
                sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };
        let Some(slot) = slots.take(ClientNetwork::from(peer.ip())) else {
            log_warning(format!(
                "closed a connection to the API from {peer}: there are too many"
            ));
            continue;
        };
        let (router, config) = (router.clone(), config.clone());
        tokio::spawn(async move {
            if let Err(error) = serve_connection(stream, Remote(peer), router, &config).await {
                debug!("the API's connection from {peer} failed: {error}");
            }
            drop(slot);
        });
    }
}

async fn serve_connection(
    stream: TcpStream,
    remote: Remote,
    router: Router,
    config: &RwLock<Config>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(SEND_TIMEOUT))?;
    let tls = (config.read().await.api.tls.as_ref()).map(|tls| tls.server.clone());
    let Some(acceptor) = tls.map(TlsAcceptor::from) else {
        return serve_http(stream, remote, router).await;
    };
    let stream = timeout(HEADER_TIMEOUT, acceptor.accept(stream)).await??;
    serve_http(stream, remote, router).await
}

async fn serve_http(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    remote: Remote,
    router: Router,
) -> io::Result<()> {
    let service = hyper::service::service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(remote);
        // The handler has its own task, so that a disconnect cannot cancel it halfway.
        let task = tokio::spawn(router.clone().call(request));
        async { task.await.map(|Ok(response)| response) }
    });
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_header_size(MAX_HEADER_BYTES)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    close(stream).await;
    served.map_err(io::Error::other)
}
