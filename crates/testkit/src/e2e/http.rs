//! An HTTP client for the API, which can also send requests that a proper client would not.

use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::PathBuf;

use reqwest::blocking::{Client, ClientBuilder};
use reqwest::redirect::Policy;
use serde_json::Value;

use super::net::connect_from;
use super::wait::TIMEOUT;

/// Returns a builder for a client that uses no proxy, follows no redirect and trusts no root.
pub fn client_builder() -> ClientBuilder {
    // This fails only if a provider is installed already.
    #[expect(deprecated, reason = "the daemon uses only ring too")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = Client::builder().no_proxy().redirect(Policy::none());
    builder.tls_certs_only([]).timeout(TIMEOUT)
}

/// A client that opens a new connection for each request.
#[derive(Clone)]
pub struct HttpClient {
    server: SocketAddr,
    /// The Unix socket to connect to instead of `server`.
    socket: Option<PathBuf>,
    /// The bearer token.
    pub secret: Option<String>,
    /// The client connects from `127.0.0.HOST`.
    pub host: u8,
}

/// A response whose head has been read.
pub struct HttpResponse {
    /// The status code.
    pub status: u16,
    /// Each header as `name: value`.
    headers: Vec<String>,
    body: Box<dyn BufRead>,
}

impl HttpClient {
    /// Returns a client that connects to `server` from 127.0.0.1.
    pub fn new(server: SocketAddr, secret: Option<&str>) -> Self {
        Self {
            server,
            socket: None,
            secret: secret.map(String::from),
            host: 1,
        }
    }

    pub(super) fn on_socket(path: PathBuf) -> Self {
        Self {
            socket: Some(path),
            ..Self::new(([127, 0, 0, 1], 80).into(), None)
        }
    }

    /// Sends a GET request.
    pub fn get(&self, path: &str) -> HttpResponse {
        self.request(&format!("GET {path}"), "")
    }

    /// Sends a request. `route` is a method and a path, such as `POST /api/v1/rules`.
    pub fn request(&self, route: &str, body: &str) -> HttpResponse {
        self.request_with(route, &[], body)
    }

    /// As [`request`](Self::request), with more headers.
    pub fn request_with(&self, route: &str, headers: &[(&str, &str)], body: &str) -> HttpResponse {
        let client = match &self.socket {
            Some(path) => client_builder().unix_socket(path.as_path()),
            None => client_builder().local_address(IpAddr::from([127, 0, 0, self.host])),
        };
        let (method, path) = route.split_once(' ').unwrap();
        let url = format!("http://{}{path}", self.server);
        let mut request = (client.build().unwrap()).request(method.parse().unwrap(), url);
        if let Some(secret) = &self.secret {
            request = request.bearer_auth(secret);
        }
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        let response = request.body(body.to_owned()).send().expect(route);
        let headers = response.headers().iter();
        let headers = headers.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()));
        HttpResponse {
            status: response.status().as_u16(),
            headers: headers.collect(),
            body: Box::new(BufReader::new(response)),
        }
    }

    /// Opens a TCP connection, and sends nothing.
    pub fn connect(&self) -> TcpStream {
        connect_from(self.host, self.server).unwrap()
    }

    /// Sends a request over TCP byte for byte. `rest` is any more headers, the empty line and the
    /// body. It uses HTTP/1.0, so that the response is not chunked.
    pub fn send_raw(&self, route: &str, rest: &str) -> HttpResponse {
        let token =
            (self.secret.as_ref()).map(|secret| format!("Authorization: Bearer {secret}\r\n"));
        let request = format!("{route} HTTP/1.0\r\n{}{rest}", token.unwrap_or_default());
        let mut body = Box::new(BufReader::new(self.connect()));
        body.get_mut().write_all(request.as_bytes()).unwrap();
        let mut lines = (&mut body).lines().map(Result::unwrap);
        let status_line = lines.next().unwrap();
        HttpResponse {
            status: status_line.split(' ').nth(1).unwrap().parse().unwrap(),
            headers: lines.take_while(|line| !line.is_empty()).collect(),
            body,
        }
    }
}

impl HttpResponse {
    /// Returns a header, given its name in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        (self.headers.iter()).find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// Returns the path of the next page, from the `Link` header.
    pub fn next_page(&self) -> Option<String> {
        let link = self.header("link")?;
        Some(link[1..].strip_suffix(">; rel=\"next\"").unwrap().into())
    }

    /// Reads the rest of the body.
    pub fn text(self) -> String {
        std::io::read_to_string(self.body).unwrap()
    }

    /// Reads the JSON body of a response that must be a success.
    #[track_caller]
    pub fn json(self) -> Value {
        let (status, text) = (self.status, self.text());
        assert!(status < 300, "{status}: {text}");
        serde_json::from_str(&text).unwrap()
    }

    /// Reads the JSON on the next line.
    pub fn line(&mut self) -> Value {
        serde_json::from_str(&(&mut self.body).lines().next().unwrap().unwrap()).unwrap()
    }

    /// Reads the next server-sent event, and returns its name, its id and its data.
    pub fn event(&mut self) -> (String, Option<i64>, Value) {
        let lines = (&mut self.body).lines().map(Result::unwrap);
        let lines = lines.skip_while(|line| line.is_empty() || line.starts_with(':'));
        let lines = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        let field = |name| lines.iter().find_map(|line| line.strip_prefix(name));
        (
            field("event: ").unwrap_or("message").into(),
            field("id: ").map(|id| id.parse().unwrap()),
            serde_json::from_str(field("data: ").expect("the stream goes on")).unwrap(),
        )
    }
}
