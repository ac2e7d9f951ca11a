//! Asking the daemon, over HTTP on its Unix socket.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use bytes::BytesMut;
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::HeaderValue;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use tokio::runtime::{Builder, Runtime};

use super::{NotDone, output};
use floodwall_api_types::{PREFIX, Problem};
use floodwall_daemon::text::printable_json;

const PATIENCE: Duration = Duration::from_secs(60);

/// The way to one daemon.
pub struct Client {
    socket: PathBuf,
}

/// The JSON that the daemon answered with.
pub struct Answer(Bytes);

/// An answer that goes on, with JSON on each line.
pub struct Lines {
    body: Incoming,
    unread: BytesMut,
}

/// What a command's requests run on.
pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

impl Client {
    /// A client of the daemon at `socket`. Nothing is opened until it asks.
    pub fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    /// Asks for `route`, which is relative to the API's prefix.
    pub fn ask(&self, method: Method, route: &str) -> anyhow::Result<Answer> {
        self.send(method, route, Bytes::new())
    }

    /// Posts `request` to `route` as JSON.
    pub fn post(&self, route: &str, request: &impl Serialize) -> anyhow::Result<Answer> {
        self.send(Method::POST, route, serde_json::to_vec(request)?.into())
    }

    /// Asks for a `route` whose answer has no end.
    pub async fn follow(&self, route: &str) -> anyhow::Result<Lines> {
        let body = (self.patiently(self.open(Method::GET, route, Bytes::new()))).await?;
        let unread = BytesMut::new();
        Ok(Lines { body, unread })
    }

    /// Asks for `route`, and waits for as long as that takes.
    pub async fn get(&self, route: &str) -> anyhow::Result<Answer> {
        let body = self.open(Method::GET, route, Bytes::new()).await?;
        self.collect(body).await.map(Answer)
    }

    /// Asks for `route` with any body.
    pub fn send(&self, method: Method, route: &str, body: Bytes) -> anyhow::Result<Answer> {
        runtime()?.block_on(self.patiently(async {
            let body = self.open(method, route, body).await?;
            self.collect(body).await.map(Answer)
        }))
    }

    /// Posts a body of some `kind` to a whole `path`, and returns the answer whatever its status.
    pub async fn relay(
        &self,
        path: &str,
        kind: &HeaderValue,
        body: Bytes,
    ) -> anyhow::Result<Response<Bytes>> {
        let response = self.exchange(Method::POST, path, kind, body).await;
        let (head, body) = response.map_err(NotDone)?.into_parts();
        Ok(Response::from_parts(head, self.collect(body).await?))
    }

    async fn patiently<T>(
        &self,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        let late = |_| NotDone(anyhow!("{} in {PATIENCE:?}", self.no_answer()));
        tokio::time::timeout(PATIENCE, work).await.map_err(late)?
    }

    async fn collect(&self, body: Incoming) -> anyhow::Result<Bytes> {
        let whole = body.collect().await.with_context(|| self.no_answer());
        Ok(whole.map_err(NotDone)?.to_bytes())
    }

    /// The body of an answer that tells of success.
    async fn open(&self, method: Method, route: &str, body: Bytes) -> anyhow::Result<Incoming> {
        let (path, json) = (
            format!("{PREFIX}{route}"),
            HeaderValue::from_static("application/json"),
        );
        let response = (self.exchange(method, &path, &json, body).await).map_err(NotDone)?;
        let (status, body) = (response.status(), response.into_body());
        if status.is_success() {
            return Ok(body);
        }
        let body = self.collect(body).await?;
        let error = match serde_json::from_slice::<Problem>(&body) {
            Ok(problem) => anyhow!(problem.detail),
            Err(_) => anyhow!("{} answered {status}", self.socket.display()),
        };
        match status {
            StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND => Err(error),
            _ => Err(NotDone(error).into()),
        }
    }

    async fn exchange(
        &self,
        method: Method,
        path: &str,
        kind: &HeaderValue,
        body: Bytes,
    ) -> anyhow::Result<Response<Incoming>> {
        let stream = UnixStream::connect(&self.socket)
            .await
            .map_err(|error| self.unreachable(error))?;
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, "localhost")
            .header(header::CONTENT_TYPE, kind)
            .body(Full::new(body))?;
        let exchange = async {
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            sender.send_request(request).await
        };
        exchange.await.with_context(|| self.no_answer())
    }

    fn no_answer(&self) -> String {
        format!("the daemon at {} gave no answer", self.socket.display())
    }

    fn unreachable(&self, error: io::Error) -> anyhow::Error {
        let socket = self.socket.display();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no daemon answers at {socket}: start one with `floodwall run -c FILE`, \
                 or name its socket with --socket"
            ),
            ErrorKind::PermissionDenied => {
                anyhow!("you may not use {socket}: run as its owner or as a member of its group")
            }
            _ => anyhow!("cannot connect to {socket}: {error}"),
        }
    }
}

impl Lines {
    /// The next whole line, or `None` once the daemon has gone.
    pub async fn next(&mut self) -> Option<Answer> {
        loop {
            if let Some(end) = self.unread.iter().position(|&octet| octet == b'\n') {
                return Some(Answer(self.unread.split_to(end + 1).freeze().slice(..end)));
            }
            let frame = self.body.frame().await?.ok()?;
            self.unread
                .extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Answer {
    /// What the JSON holds.
    pub fn read<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        Ok(serde_json::from_slice(&self.0)
            .context("the daemon's answer cannot be read: is it of another version?")
            .map_err(NotDone)?)
    }

    /// Prints the JSON as it came, or what `describe` makes of it.
    pub fn print<T: DeserializeOwned>(
        &self,
        json: bool,
        describe: impl FnOnce(T) -> String,
    ) -> anyhow::Result<()> {
        if json {
            return output::print_line(&*printable_json(&self.0));
        }
        output::print_line(describe(self.read()?))
    }
}
