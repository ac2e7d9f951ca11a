//! Tests the real binary's HTTP and gRPC APIs, over TCP and TLS on loopback.

mod access;
mod attacks;
mod blackholes;
mod convert;
mod customers;
mod events;
mod grpc;
mod history;
mod limits;
mod listing;
mod monitoring;
mod prefix_tokens;
mod privacy;
mod remote;
mod remote_faults;
mod scoped_filters;
mod tls;
mod token_expiry;
mod traffic;

use std::net::{SocketAddr, UdpSocket};
use std::ops::{Deref, Range};

use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, HttpClient, HttpResponse, Neighbor, free_address, passive_neighbor,
};
use serde_json::Value;

/// A daemon that serves the API, and waits for a neighbour at 127.0.0.2.
struct ApiDaemon {
    process: Daemon,
    api: SocketAddr,
}

impl ApiDaemon {
    /// Starts the daemon, with `more` after the `listen` key of `[api]`.
    fn start(more: &str) -> Self {
        let (api, neighbor) = (free_address(), passive_neighbor(2, ASN));
        let process = Daemon::start(&format!("{neighbor}[api]\nlisten = '{api}'\n{more}"));
        Self { process, api }
    }

    /// Runs `token add` with these arguments, and returns a client that uses the token.
    fn client(&self, words: &str) -> HttpClient {
        let printed = self.text(&format!("token add {words}"));
        HttpClient::new(self.api, printed.strip_suffix('\n'))
    }

    fn neighbor(&self) -> Neighbor {
        Neighbor::dial(self.address, 2, ASN)
    }
}

impl Deref for ApiDaemon {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.process
    }
}

/// Announces a drop rule for each of these hosts of 10.0.0.0/8, in a scattered order.
fn announce_hosts(neighbor: &mut Neighbor, hosts: Range<u32>) {
    let mut hosts = Vec::from_iter(hosts);
    hosts.sort_by_key(|host| host.wrapping_mul(0x9e37_79b9));
    neighbor.announce_hosts(hosts, DROP);
}

/// Sends datagrams of 800 bits to `127.5.0.HOST`.
fn send(host: u8, count: usize) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for _ in 0..count {
        let address = (format!("127.5.0.{host}"), 4000);
        socket.send_to(&[0; 72], address).unwrap();
    }
}

/// Returns each method and path in the OpenAPI document.
fn routes(document: &Value) -> Vec<String> {
    let mut routes = Vec::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        let methods = item.as_object().unwrap().keys();
        routes.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    routes
}

/// Returns the text of each rule in a listing.
#[track_caller]
fn rule_texts(response: HttpResponse) -> Vec<String> {
    let rows = response.json();
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row["rule"].as_str().unwrap().into())
        .collect()
}

/// Checks that a GET of `path` is a bad request, for this cause.
#[track_caller]
fn expect_bad_request(client: &HttpClient, path: &str, cause: &str) {
    let response = client.get(path);
    assert_eq!(response.status, 400, "{path}");
    assert!(response.text().contains(cause), "{path}");
}
