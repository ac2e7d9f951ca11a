//! A client of the daemon's HTTP API, over its Unix socket, TCP or TLS.
//!
//! Routes are relative to [`PREFIX`]. Each request opens a new connection, uses no proxy and follows
//! no redirect. The methods that are not `async` block, so they must not be called from a Tokio
//! runtime.

mod connect;
mod error;
mod response;
mod roots;
mod token;
mod url;
mod verifier;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodwall_api_types::{EXABGP_ROUTE, PREFIX};
use http_body_util::Full;
use hyper::client::conn::http1;
use hyper::header::{
    AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, HeaderValue, LINK, RETRY_AFTER, USER_AGENT,
};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use tokio::net::UnixStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

pub use connect::{ConnectError, Stream, connect};
pub use error::Error;
pub use hyper::StatusCode;
use response::Body;
pub use response::{Json, JsonLines};
pub use roots::Roots;
pub use token::Token;
pub use url::{DaemonUrl, Url, UrlError};

const TIMEOUT: Duration = Duration::from_secs(60);
/// The time for TCP's handshake. Finding the address and TLS's handshake get as much again.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long one request waits in all for answers of 429 to pass. It leaves time for the request.
const MAX_RETRY_TIME: Duration = Duration::from_secs(30);
/// Room for the list of millions of rules.
const MAX_BODY_BYTES: usize = 2 << 30;

type Response = hyper::Response<Body>;

/// A client of one daemon. It holds no connection, so it is cheap to make and to keep.
#[derive(Clone)]
pub struct Client {
    daemon: Daemon,
    /// The socket or the URL, for errors.
    place: Arc<str>,
    max_body_bytes: usize,
    retry_time: Duration,
}

#[derive(Clone)]
enum Daemon {
    Socket(PathBuf),
    Remote {
        url: DaemonUrl,
        token: Token,
        roots: Option<Roots>,
    },
}

impl Client {
    /// Returns a client of the daemon at `socket`, without connecting to it.
    pub fn new(socket: PathBuf) -> Self {
        Self {
            place: socket.to_string_lossy().into(),
            daemon: Daemon::Socket(socket),
            max_body_bytes: MAX_BODY_BYTES,
            retry_time: MAX_RETRY_TIME,
        }
    }

    /// Returns a client of the daemon at `url`, which trusts `roots` or else the system's.
    pub fn remote(url: DaemonUrl, token: Token, roots: Option<Roots>) -> Self {
        Self {
            place: url.to_string().into(),
            daemon: Daemon::Remote { url, token, roots },
            max_body_bytes: MAX_BODY_BYTES,
            retry_time: MAX_RETRY_TIME,
        }
    }

    /// Makes a longer answer an error, apart from a stream.
    pub fn with_max_body(mut self, bytes: usize) -> Self {
        self.max_body_bytes = bytes;
        self
    }

    /// Makes an answer of 429 an error at once.
    pub fn without_retries(mut self) -> Self {
        self.retry_time = Duration::ZERO;
        self
    }

    /// Returns the daemon's URL, unless it is reached by its socket.
    pub fn url(&self) -> Option<&DaemonUrl> {
        match &self.daemon {
            Daemon::Socket(_) => None,
            Daemon::Remote { url, .. } => Some(url),
        }
    }

    /// Sends a GET request.
    pub fn get(&self, route: &str) -> Result<Json, Error> {
        self.block_on(self.get_async(route))
    }

    /// Sends a GET request for one page of a list. Also returns the next page's route, if any.
    pub fn get_page(&self, route: &str) -> Result<(Json, Option<String>), Error> {
        self.block_on(self.get_page_async(route))
    }

    /// Sends a DELETE request.
    pub fn delete(&self, route: &str) -> Result<Json, Error> {
        self.block_on(self.fetch(Method::DELETE, route, Bytes::new()))
    }

    /// Sends a POST request with `body` as it is.
    pub fn post(&self, route: &str, body: impl Into<Bytes>) -> Result<Json, Error> {
        self.block_on(self.fetch(Method::POST, route, body.into()))
    }

    /// Sends a POST request with `body` as JSON.
    pub fn post_json(&self, route: &str, body: &impl Serialize) -> Result<Json, Error> {
        self.post(route, serde_json::to_vec(body).map_err(io::Error::from)?)
    }

    /// Sends a GET request. Only connecting has a timeout.
    pub async fn get_async(&self, route: &str) -> Result<Json, Error> {
        self.fetch(Method::GET, route, Bytes::new()).await
    }

    /// As [`get_page`](Self::get_page). Only connecting has a timeout.
    pub async fn get_page_async(&self, route: &str) -> Result<(Json, Option<String>), Error> {
        let response = self.send_checked(Method::GET, route, Bytes::new()).await?;
        let next = next_route(&response);
        Ok((Json(self.read_body(response).await?), next))
    }

    /// Sends a GET request for a stream of lines. Only the wait for its start has a timeout.
    pub async fn get_lines(&self, route: &str, max_line_bytes: usize) -> Result<JsonLines, Error> {
        let request = self.send_checked(Method::GET, route, Bytes::new());
        let response = self.within(TIMEOUT, request).await?;
        Ok(response.into_body().lines(max_line_bytes))
    }

    /// Posts a form to [`EXABGP_ROUTE`], with no timeout. Returns the response whatever its status.
    pub async fn post_exabgp(
        &self,
        content_type: HeaderValue,
        form: Bytes,
    ) -> Result<hyper::Response<Bytes>, Error> {
        let request = self.send(Method::POST, EXABGP_ROUTE, content_type, form);
        let (head, body) = request.await?.into_parts();
        let body = body.read(self.max_body_bytes).await?;
        Ok(hyper::Response::from_parts(head, body))
    }

    fn block_on<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build()?;
        let result = runtime.block_on(self.within(TIMEOUT, request));
        // A search for an address cannot be cancelled, so do not wait for it.
        runtime.shutdown_background();
        result
    }

    async fn within<T>(
        &self,
        limit: Duration,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let result = timeout(limit, request).await;
        result.map_err(|_| Error::no_answer(&self.place, &format!(" in {limit:?}")))?
    }

    async fn fetch(&self, method: Method, route: &str, body: Bytes) -> Result<Json, Error> {
        let response = self.send_checked(method, route, body).await?;
        self.read_body(response).await.map(Json)
    }

    /// Sends a request, and turns any status but success into an error.
    async fn send_checked(
        &self,
        method: Method,
        route: &str,
        body: Bytes,
    ) -> Result<Response, Error> {
        let path = format!("{PREFIX}{route}");
        let json = HeaderValue::from_static("application/json");
        let response = self.send(method, &path, json, body).await?;
        let status = response.status();
        if status.is_success() && !is_web_page(&response) {
            return Ok(response);
        }
        let body = self.read_body(response).await?;
        Err(Error::from_status(&self.place, status, &body))
    }

    /// Sends a request. After a 429, which means that nothing was done, it waits and tries again.
    async fn send(
        &self,
        method: Method,
        path: &str,
        content_type: HeaderValue,
        body: Bytes,
    ) -> Result<Response, Error> {
        let mut request = Request::builder()
            .header(USER_AGENT, concat!("floodwall/", env!("CARGO_PKG_VERSION")))
            .header(CONTENT_TYPE, content_type);
        if method == Method::POST {
            // hyper leaves out a length of 0, without which some proxies refuse a POST.
            request = request.header(CONTENT_LENGTH, body.len());
        }
        let request = match &self.daemon {
            Daemon::Socket(_) => request.uri(path).header(HOST, "localhost"),
            Daemon::Remote { url, token, .. } => (request.uri(format!("{}{path}", url.0.path)))
                .header(HOST, &url.0.authority)
                .header(AUTHORIZATION, &token.0),
        };
        let request = (request.method(method).body(Full::new(body))).map_err(io::Error::other)?;
        let mut time_left = self.retry_time;
        loop {
            let response = self.exchange(request.clone()).await?;
            let Some(wait) = retry_time(&response).filter(|&wait| wait <= time_left) else {
                return Ok(response);
            };
            time_left -= wait;
            drop(response);
            tokio::time::sleep(wait).await;
        }
    }

    async fn exchange(&self, request: Request<Full<Bytes>>) -> Result<Response, Error> {
        // The handshake's state is large, and would be part of each caller's future.
        let stream = Box::pin(self.within(2 * CONNECT_TIMEOUT, self.open())).await?;
        let failed = |error| Error::from_transport(&self.place, &error);
        let handshake = http1::handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(failed)?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        let response = sender.send_request(request).await.map_err(failed)?;
        Ok(response.map(|incoming| Body {
            incoming,
            place: self.place.clone(),
            _connection: task,
        }))
    }

    async fn open(&self) -> Result<Box<dyn Stream>, Error> {
        match &self.daemon {
            Daemon::Socket(path) => match UnixStream::connect(path).await {
                Ok(stream) => Ok(Box::new(stream)),
                Err(error) => Err(Error::from_socket(path, &error)),
            },
            Daemon::Remote { url, roots, .. } => {
                let stream = connect(&url.0, roots.as_ref(), CONNECT_TIMEOUT).await;
                stream.map_err(|cause| Error::from_url(url, cause))
            }
        }
    }

    async fn read_body(&self, response: Response) -> Result<Bytes, Error> {
        response.into_body().read(self.max_body_bytes).await
    }
}

/// Whether the body is HTML, such as a proxy's page for signing in. The API sends none.
fn is_web_page(response: &Response) -> bool {
    let kind = response.headers().get(CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
}

/// Returns the route that a response's `Link` header names. A proxy may have put its path first.
fn next_route(response: &Response) -> Option<String> {
    let link = response.headers().get(LINK)?.to_str().ok()?;
    let (path, _) = link.strip_prefix('<')?.split_once('>')?;
    Some(path.rsplit_once(PREFIX)?.1.into())
}

/// Returns how long a response with status 429 asks the client to wait.
fn retry_time(response: &Response) -> Option<Duration> {
    let header = response.headers().get(RETRY_AFTER)?;
    let seconds: u64 = header.to_str().ok()?.parse().ok()?;
    (response.status() == StatusCode::TOO_MANY_REQUESTS)
        .then(|| Duration::from_secs(seconds.max(1)))
}
