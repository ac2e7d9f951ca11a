//! A web server on loopback, each of whose requests a test takes and answers itself.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, mpsc};

use floodwall_testkit::e2e::TIMEOUT;
use serde_json::Value;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned, crypto};

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Server {
    pub port: u16,
    pub requests: mpsc::Receiver<Request>,
}

pub struct Request {
    pub line: String,
    /// The names are in lower case.
    pub headers: HashMap<String, String>,
    pub body: String,
    stream: Box<dyn Stream>,
}

impl Server {
    pub fn plain() -> Self {
        Self::start(None)
    }

    /// Returns a server for the name `localhost`, and its certificate in PEM.
    pub fn with_tls() -> (Self, String) {
        let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(issued.signing_key.serialize_der().into());
        #[expect(deprecated, reason = "the daemon uses only ring too")]
        let builder = ServerConfig::builder_with_provider(crypto::ring::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let chain = vec![issued.cert.der().clone()];
        let config = builder.with_no_client_auth().with_single_cert(chain, key);
        (Self::start(Some(config.unwrap().into())), issued.cert.pem())
    }

    fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, (sender, requests)) = (listener.local_addr().unwrap().port(), mpsc::channel());
        std::thread::spawn(move || {
            for tcp in listener.incoming().flatten() {
                let stream: Box<dyn Stream> = match tls.clone().map(ServerConnection::new) {
                    Some(session) => Box::new(StreamOwned::new(session.unwrap(), tcp)),
                    None => Box::new(tcp),
                };
                Request::read(stream).map(|request| sender.send(request));
            }
        });
        Self { port, requests }
    }

    /// Returns a `[[notify]]` table for this server. More keys may follow.
    pub fn table(&self, name: &str) -> String {
        let url = format!("http://127.0.0.1:{}/sesame?x=1", self.port);
        format!("[[notify]]\nname = '{name}'\nurl = '{url}'\n")
    }

    /// Waits for the next request.
    #[track_caller]
    pub fn next(&self) -> Request {
        self.requests.recv_timeout(TIMEOUT).expect("a request")
    }

    /// Answers the next request with 200, and returns its JSON.
    #[track_caller]
    pub fn accept(&self) -> Value {
        self.next().answer("200 OK")
    }
}

impl Request {
    fn read(stream: Box<dyn Stream>) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let lines = reader.by_ref().lines().map_while(Result::ok);
        let mut head = lines.take_while(|line| !line.is_empty());
        let line = head.next()?;
        let headers = HashMap::<_, String>::from_iter(head.map(|line| {
            let (name, value) = line.split_once(": ").unwrap();
            (name.to_lowercase(), value.into())
        }));
        let mut body = vec![0; headers["content-length"].parse().unwrap()];
        reader.read_exact(&mut body).ok()?;
        Some(Self {
            line,
            headers,
            body: String::from_utf8(body).unwrap(),
            stream: reader.into_inner(),
        })
    }

    /// Answers with a status and any header lines, and returns the request's JSON.
    pub fn answer(mut self, head: &str) -> Value {
        // Like many servers' error pages, the body repeats the path.
        let response = format!("HTTP/1.1 {head}\r\n\r\n{}", self.line);
        self.stream.write_all(response.as_bytes()).unwrap();
        self.stream.flush().unwrap();
        serde_json::from_str(&self.body).unwrap()
    }
}
