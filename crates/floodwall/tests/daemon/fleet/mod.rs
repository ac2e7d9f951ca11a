//! Tests a daemon that follows other daemons as its `[[member]]`s.

mod members;
mod placement;
mod stream;
mod traffic;

use std::fs;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};

use floodwall_testkit::e2e::{ASN, Daemon, eventually, free_address, passive_neighbor};

/// A daemon that serves its API, and has a read-only token in the file `token`.
struct Edge {
    daemon: Daemon,
    host: u8,
    api: SocketAddr,
}

impl Edge {
    /// Starts `edgeHOST`, with `more` after the `listen` key of `[api]`.
    fn start(host: u8, more: &str) -> Self {
        Self::start_at(free_address(), host, more)
    }

    fn start_at(api: SocketAddr, host: u8, more: &str) -> Self {
        let tables = format!("[api]\nlisten = '{api}'\n{more}");
        let daemon = Daemon::start_as(host, free_address(), &tables);
        fs::write(
            daemon.path("token"),
            daemon.text("token add fleet --read-only"),
        )
        .unwrap();
        Self { daemon, host, api }
    }

    /// Starts an edge that is a neighbour of `hub`.
    fn behind(hub: &Daemon, host: u8, more: &str) -> Self {
        let (address, port) = (hub.address.ip(), hub.address.port());
        let neighbor = format!(
            "[[neighbor]]\naddress = '{address}'\nport = {port}\nasn = {ASN}\n\
             local-address = '127.0.0.{host}'\n"
        );
        Self::start(host, &format!("{more}\n{neighbor}"))
    }

    /// Returns the `[[member]]` table for this edge. More keys may follow.
    fn table(&self) -> String {
        let (host, api, token) = (self.host, self.api, self.path("token"));
        format!("[[member]]\nname = 'edge{host}'\nurl = 'http://{api}'\ntoken-file = {token:?}\n")
    }
}

impl Deref for Edge {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.daemon
    }
}

impl DerefMut for Edge {
    fn deref_mut(&mut self) -> &mut Daemon {
        &mut self.daemon
    }
}

/// Starts a hub, and for each of `edges` a member that is also its neighbour, from `edge2` on.
fn start_fleet<const N: usize>(edges: [&str; N]) -> (Daemon, [Edge; N]) {
    let neighbors = String::from_iter((2..).take(N).map(|host| passive_neighbor(host, ASN)));
    let (hub, mut hosts) = (Daemon::start(&neighbors), 2..);
    let edges = edges.map(|more| Edge::behind(&hub, hosts.next().unwrap(), more));
    hub.rewrite(&(neighbors + &String::from_iter(edges.iter().map(Edge::table))));
    hub.text("reload");
    let established = serde_json::json!({"neighbors": {"established": N}});
    hub.expect("status", established);
    (hub, edges)
}

/// Waits until `fleet rules` with these options gives `expected`: for each rule its text, then the
/// members that have it, and then `member: reason` for each other. An unknown one has a `?`.
#[track_caller]
fn expect_places(hub: &Daemon, options: &str, expected: &[&[&str]]) {
    eventually(|| {
        let listing = hub.json(format!("fleet rules {options}").trim_end());
        let found = Vec::from_iter(listing.as_array().unwrap().iter().map(|rule| {
            let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
            let active = Vec::from_iter(rule["active"].as_array().unwrap().iter().map(text));
            let missing = rule["missing"].as_array().unwrap().iter().map(|it| {
                let mark = if it["known"] == true { "" } else { "?" };
                format!("{}{mark}: {}", text(&it["member"]), text(&it["reason"]))
            });
            Vec::from_iter(
                [text(&rule["rule"]), active.join(" ")]
                    .into_iter()
                    .chain(missing),
            )
        }));
        (found == expected)
            .then_some(())
            .ok_or(format!("{found:#?}\n{}", hub.log()))
    });
}
