//! Sets up the console demo: a daemon with a store, a console on loopback and two neighbours.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::Context;
use floodwall_api_types::NewToken;
use serde_json::json;
use tempfile::TempDir;

use super::cleanup::FolderCleanup;
use super::flows::{FLOWS, WEB};
use super::traffic::Traffic;
use crate::demo::daemon::{self, Daemon, SOCKET};
use crate::demo::hosts::{self, SERVER_LINK};
use crate::demo::router::Router;

const DETECTOR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const EDGE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 3);

pub struct Testbed {
    pub daemon: Daemon,
    /// The neighbour that announces a rule.
    pub detector: Router,
    /// The neighbour that only receives.
    pub edge: Router,
    /// `None` if the process lacks the privileges to create test hosts.
    pub traffic: Option<Traffic>,
    console: SocketAddr,
    folder: TempDir,
    _cleanup: Option<FolderCleanup>,
}

impl Testbed {
    /// Creates two hosts, and starts the daemon on the server. Also returns the filter's hook.
    pub fn with_traffic() -> anyhow::Result<(Self, String)> {
        let targets = BTreeSet::from_iter(FLOWS.iter().map(|flow| *flow.to.ip()));
        let senders = FLOWS.iter().map(|flow| *flow.from.address.ip());
        let outside_ips = Vec::from_iter([DETECTOR, EDGE].into_iter().chain(senders));
        let (server, outside) = hosts::create(&Vec::from_iter(targets), &outside_ips)?;
        let traffic = Traffic::new(&FLOWS, &outside, &server)?;
        let neighbors = outside.run(|| Ok([listen(DETECTOR)?, listen(EDGE)?]))?;
        // A listener opened here stays on the real loopback, though the daemon runs on the server.
        let api = listen(Ipv4Addr::LOCALHOST)?;
        let testbed = server.run(|| Self::start(api, neighbors, Some(traffic)))?;
        let hook = testbed.daemon.hook()?;
        Ok((testbed, hook))
    }

    /// Starts a daemon with no interface, and with its neighbours on loopback.
    pub fn without_traffic() -> anyhow::Result<Self> {
        let [detector, edge] = [2, 3].map(|host| listen(Ipv4Addr::new(127, 0, 0, host)));
        Self::start(listen(Ipv4Addr::LOCALHOST)?, [detector?, edge?], None)
    }

    fn start(
        api: TcpListener,
        [detector, edge]: [TcpListener; 2],
        traffic: Option<Traffic>,
    ) -> anyhow::Result<Self> {
        let neighbors = [detector.local_addr()?, edge.local_addr()?];
        let interface = traffic.is_some().then_some(SERVER_LINK);
        let configuration = daemon::configuration(WEB, &neighbors, interface);
        let (console, folder) = (api.local_addr()?, daemon::folder()?);
        Ok(Self {
            _cleanup: FolderCleanup::start(folder.path()),
            daemon: Daemon::start_with_console(&configuration, folder.path(), api)?,
            detector: Router::accept(&detector, DETECTOR)?,
            edge: Router::accept(&edge, EDGE)?,
            traffic,
            console,
            folder,
        })
    }

    /// Creates a token, and returns the URL that signs in with it. Empty `prefixes` allow all.
    pub fn sign_in_url(&self, name: &str, prefixes: &[&str]) -> anyhow::Result<String> {
        let request = json!({ "name": name, "prefixes": prefixes });
        let token: NewToken = self.daemon.post("/tokens", &request)?;
        Ok(format!("http://{}/#token={}", self.console, token.secret))
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join(SOCKET)
    }

    /// Stops the daemon, and removes its files.
    pub fn close(self) -> anyhow::Result<()> {
        // Close the sessions first, or the daemon would wait for them to read its NOTIFICATION.
        drop((self.detector, self.edge));
        self.daemon.stop()?;
        (self.folder.close()).context("cannot remove the demo's folder")
    }
}

fn listen(address: Ipv4Addr) -> anyhow::Result<TcpListener> {
    TcpListener::bind((address, 0)).with_context(|| format!("cannot listen at {address}"))
}
