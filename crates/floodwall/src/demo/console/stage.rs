//! A daemon with a store, a console on this host's loopback, and two neighbours.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::Context;
use serde_json::json;
use tempfile::TempDir;

use super::scene::{FLOWS, WEB};
use super::sweeper::Sweeper;
use super::traffic::Traffic;
use crate::demo::daemon::{self, Daemon, SOCKET};
use crate::demo::hosts::Host;
use crate::demo::kernel::{OUTSIDE_LINK, PREFIX_LENGTH, SERVER_LINK};
use crate::demo::router::Router;
use floodwall_api_types::NewToken;

const DETECTOR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const EDGE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 3);

/// All that the demo runs.
pub struct Stage {
    pub daemon: Daemon,
    /// The neighbour that announces a rule.
    pub detector: Router,
    /// The neighbour that only receives.
    pub edge: Router,
    /// None without the privileges for it.
    pub traffic: Option<Traffic>,
    console: SocketAddr,
    folder: TempDir,
    _sweeper: Option<Sweeper>,
}

impl Stage {
    /// Makes two hosts, and starts the daemon on the server. Also gives the hook that it uses.
    pub fn with_traffic() -> anyhow::Result<(Self, String)> {
        let (server, outside) = (Host::new()?, Host::new()?);
        server.connect(SERVER_LINK, &outside, OUTSIDE_LINK)?;
        let targets = BTreeSet::from_iter(FLOWS.iter().map(|flow| *flow.to.ip()));
        server.bring_up(SERVER_LINK, &Vec::from_iter(targets), PREFIX_LENGTH)?;
        let senders = FLOWS.iter().map(|flow| *flow.from.ip());
        let addresses = Vec::from_iter([DETECTOR, EDGE].into_iter().chain(senders));
        outside.bring_up(OUTSIDE_LINK, &addresses, PREFIX_LENGTH)?;

        let traffic = Traffic::new(&FLOWS, &outside, &server)?;
        let neighbors = outside.run(|| Ok([listen(DETECTOR)?, listen(EDGE)?]))?;
        // Opened here, it stays on this host's loopback when the daemon takes it to the server.
        let api = listen(Ipv4Addr::LOCALHOST)?;
        let stage = server.run(|| Self::start(api, neighbors, Some(traffic)))?;
        let hook = stage.daemon.hook()?;
        Ok((stage, hook))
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
            _sweeper: Sweeper::of(folder.path()),
            daemon: Daemon::start_with_console(&configuration, folder.path(), api)?,
            detector: Router::accept(&detector, DETECTOR)?,
            edge: Router::accept(&edge, EDGE)?,
            traffic,
            console,
            folder,
        })
    }

    /// Makes a token, and gives the address that signs in with it. No prefixes is all.
    pub fn sign_in_url(&self, name: &str, prefixes: &[&str]) -> anyhow::Result<String> {
        let request = json!({ "name": name, "prefixes": prefixes });
        let token: NewToken = self.daemon.post("/tokens", &request)?;
        Ok(format!("http://{}/#token={}", self.console, token.secret))
    }

    /// The daemon's control socket.
    pub fn socket(&self) -> PathBuf {
        self.folder.path().join(SOCKET)
    }

    /// Stops the daemon, and removes its files.
    pub fn close(self) -> anyhow::Result<()> {
        // A neighbour that is still there would be waited for, to hear the farewell.
        drop((self.detector, self.edge));
        self.daemon.stop()?;
        (self.folder.close()).context("cannot remove the demo's folder")
    }
}

fn listen(address: Ipv4Addr) -> anyhow::Result<TcpListener> {
    TcpListener::bind((address, 0)).with_context(|| format!("cannot listen at {address}"))
}
