//! A client of the daemon's HTTP API, over its Unix socket.
//!
//! Routes are relative to [`PREFIX`]. Each request opens a new connection. The methods that are not
//! `async` block, so they must not be called from a Tokio runtime.

mod error;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use floodwall_api_types::{EXABGP_ROUTE, PREFIX};
use reqwest::header::{CONTENT_TYPE, HeaderValue, LINK, RETRY_AFTER};
use reqwest::{Method, Response, StatusCode, redirect};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use error::Error;

const TIMEOUT: Duration = Duration::from_secs(60);
/// How long one request waits in all for answers of 429 to pass. It leaves time for the request.
const MAX_RETRY_TIME: Duration = Duration::from_secs(30);

/// A client of one daemon.
pub struct Client {
    socket: PathBuf,
}

/// A JSON value, exactly as the daemon sent it.
pub struct Json(pub Bytes);

/// An endless response with one JSON value on each line.
pub struct JsonLines {
    response: Response,
    unread: BytesMut,
}

impl Client {
    /// Returns a client of the daemon at `socket`, without connecting to it.
    pub fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    /// Sends a GET request.
    pub fn get(&self, route: &str) -> Result<Json, Error> {
        self.block_on(self.get_async(route))
    }

    /// Sends a GET request for one page of a list. Also returns the next page's route, if any.
    pub fn get_page(&self, route: &str) -> Result<(Json, Option<String>), Error> {
        self.block_on(async {
            let response = self.send_checked(Method::GET, route, Bytes::new()).await?;
            let next = next_route(&response);
            Ok((Json(self.read_body(response).await?), next))
        })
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

    /// Sends a GET request, with no timeout.
    pub async fn get_async(&self, route: &str) -> Result<Json, Error> {
        self.fetch(Method::GET, route, Bytes::new()).await
    }

    /// Sends a GET request for a stream. Only the wait for its start has a timeout.
    pub async fn get_lines(&self, route: &str) -> Result<JsonLines, Error> {
        let request = self.send_checked(Method::GET, route, Bytes::new());
        let (response, unread) = (self.with_timeout(request).await?, BytesMut::new());
        Ok(JsonLines { response, unread })
    }

    /// Posts a form to [`EXABGP_ROUTE`], with no timeout. Returns the response whatever its status.
    pub async fn post_exabgp(
        &self,
        content_type: HeaderValue,
        form: Bytes,
    ) -> Result<hyper::Response<Bytes>, Error> {
        let request = self.send(Method::POST, EXABGP_ROUTE, content_type, form);
        let (response, mut copy) = (request.await?, hyper::Response::default());
        *copy.status_mut() = response.status();
        *copy.headers_mut() = response.headers().clone();
        *copy.body_mut() = self.read_body(response).await?;
        Ok(copy)
    }

    fn block_on<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build()?;
        runtime.block_on(self.with_timeout(request))
    }

    async fn with_timeout<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let result = tokio::time::timeout(TIMEOUT, request).await;
        result.map_err(|_| Error::no_answer(&self.socket, &format!(" in {TIMEOUT:?}")))?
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
        if status.is_success() {
            return Ok(response);
        }
        let body = self.read_body(response).await?;
        Err(Error::from_status(&self.socket, status, &body))
    }

    /// Sends a request. After a 429, which means that nothing was done, it waits and tries again.
    async fn send(
        &self,
        method: Method,
        path: &str,
        content_type: HeaderValue,
        body: Bytes,
    ) -> Result<Response, Error> {
        let http = http_builder().unix_socket(self.socket.as_path()).build();
        let http = http.map_err(io::Error::other)?;
        let mut time_left = MAX_RETRY_TIME;
        loop {
            let request = http.request(method.clone(), format!("http://localhost{path}"));
            let request = request.header(CONTENT_TYPE, &content_type);
            let response = (request.body(body.clone()).send().await)
                .map_err(|error| Error::from_transport(&self.socket, &error))?;
            let Some(wait) = retry_time(&response).filter(|&wait| wait <= time_left) else {
                return Ok(response);
            };
            time_left -= wait;
            drop(response);
            tokio::time::sleep(wait).await;
        }
    }

    async fn read_body(&self, response: Response) -> Result<Bytes, Error> {
        (response.bytes().await).map_err(|error| Error::from_transport(&self.socket, &error))
    }
}

/// Returns the route that a response's `Link` header names.
fn next_route(response: &Response) -> Option<String> {
    let link = response.headers().get(LINK)?.to_str().ok()?;
    let (path, _) = link.strip_prefix('<')?.split_once('>')?;
    path.strip_prefix(PREFIX).map(String::from)
}

/// Returns how long a response with status 429 asks the client to wait.
fn retry_time(response: &Response) -> Option<Duration> {
    let seconds: u64 = response
        .headers()
        .get(RETRY_AFTER)?
        .to_str()
        .ok()?
        .parse()
        .ok()?;
    (response.status() == StatusCode::TOO_MANY_REQUESTS)
        .then(|| Duration::from_secs(seconds.max(1)))
}

fn http_builder() -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder();
    #[cfg(feature = "rustls")]
    let builder = {
        // This fails only if a provider is installed already.
        #[expect(deprecated, reason = "the daemon uses only ring too")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        builder.tls_certs_only([])
    };
    builder.no_proxy().redirect(redirect::Policy::none())
}

impl Json {
    /// Deserializes the value.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let message = "the daemon's answer cannot be read: is it of another version?";
        serde_json::from_slice(&self.0)
            .map_err(|error| Error::Daemon(format!("{message}: {error}")))
    }
}

impl JsonLines {
    /// Returns the next complete line, or `None` once the connection has ended.
    pub async fn next(&mut self) -> Option<Json> {
        loop {
            if let Some(end) = self.unread.iter().position(|&octet| octet == b'\n') {
                return Some(Json(self.unread.split_to(end + 1).freeze().slice(..end)));
            }
            let chunk = self.response.chunk().await.ok()??;
            self.unread.extend_from_slice(&chunk);
        }
    }
}
