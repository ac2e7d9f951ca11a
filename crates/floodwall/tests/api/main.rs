//! Tests the real binary's HTTP API, over TCP and TLS on loopback.

mod access;
mod convert;
mod customers;
mod events;
mod http;
mod limits;
mod listing;
mod monitoring;
mod privacy;
#[path = "../support/mod.rs"]
pub mod support;
mod tls;
mod traffic;

use std::net::{SocketAddr, UdpSocket};
use std::ops::{Deref, Range};

use floodwall_flowspec::Family;
use http::{Caller, Reply};
use serde_json::Value;
use support::daemon::{ASN, Daemon, free_address, passive_neighbor};
use support::neighbor::Neighbor;

const FILTERED: &str = "[[interface]]\nname = 'lo'\nhook = 'xdp-generic'\n";

/// A daemon that serves the API, and waits for a neighbour at 127.0.0.2.
struct Served {
    daemon: Daemon,
    api: SocketAddr,
}

impl Served {
    /// Starts the daemon, with `more` after the `listen` key of `[api]`.
    fn start(more: &str) -> Self {
        let (api, neighbor) = (free_address(), passive_neighbor(2, ASN));
        let daemon = Daemon::start(&format!("{neighbor}[api]\nlisten = '{api}'\n{more}"));
        Self { daemon, api }
    }

    /// Runs `token add` with these arguments, and returns a client that uses the token.
    fn holder(&self, words: &str) -> Caller {
        let printed = self.text(&format!("token add {words}"));
        Caller::new(self.api, printed.strip_suffix('\n'))
    }

    fn neighbor(&self) -> Neighbor {
        Neighbor::dial(self.address, 2, ASN)
    }
}

impl Deref for Served {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.daemon
    }
}

/// Announces a drop rule for each of these hosts of 10.0.0.0/8, in a scattered order.
fn announce_hosts(neighbor: &mut Neighbor, hosts: Range<u32>) {
    let mut hosts = Vec::from_iter(hosts);
    hosts.sort_by_key(|host| host.wrapping_mul(0x9e37_79b9));
    for some in hosts.chunks(500) {
        let rules = some.iter().map(|host| host.to_be_bytes());
        let rules = Vec::from_iter(rules.flat_map(|[_, a, b, c]| [6, 1, 32, 10, a, b, c]));
        neighbor.announce_bytes(Family::ALL[0], &rules, &[0x80, 6, 0, 0, 0, 0, 0, 0]);
    }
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
fn texts(reply: Reply) -> Vec<String> {
    let rows = reply.json();
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row["rule"].as_str().unwrap().into())
        .collect()
}
