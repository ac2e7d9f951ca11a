//! Gives each test its own daemon, and a browser in the same network namespace.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::thread;

use floodwall_testkit::e2e::browser;
use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::{ASN, Daemon, free_address, passive_neighbor};
use floodwall_testkit::host::isolate;
use serde_json::{Value, json};

use crate::browsers::LentHost;
use crate::flood::{LINK, Victim};

/// The address of the daemon's one neighbour.
pub const NEIGHBOR: &str = "127.0.0.2";

/// A new port gives each test empty storage, and the same address saves starting a renderer.
static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);

/// A daemon that filters the veth and serves the console. Dropping it fails if a page had an error.
pub struct Site {
    pub daemon: Daemon,
    api: SocketAddr,
    host: LentHost,
}

impl Site {
    /// Waits for the browser and starts the daemon. Returns `None` if the test is skipped.
    pub fn start() -> Option<Self> {
        Self::start_with(String::new)
    }

    /// As [`start`](Self::start), with more tables of configuration.
    ///
    /// `tables` runs in the daemon's namespace, so it can start what the tables name.
    pub fn start_with(tables: impl FnOnce() -> String) -> Option<Self> {
        if !browser::is_installed() || !isolate() {
            return None;
        }
        let host = LentHost::enter();
        let page = Page(&host.browser);
        page.open("about:blank");
        page.resize(1280, 900);
        // Discards errors left by a test that has already failed.
        host.browser.errors();

        let api = SocketAddr::from(([127, 0, 0, 1], NEXT_PORT.fetch_add(1, Relaxed)));
        let neighbor = passive_neighbor(2, ASN);
        let daemon = Daemon::start(&format!(
            "{neighbor}[api]\nlisten = '{api}'\n[filter]\nlinger = 0\n\
             [[interface]]\nname = '{LINK}'\ngroups = [1]\n{}",
            tables()
        ));
        Some(Self { daemon, api, host })
    }

    pub fn page(&self) -> Page<'_> {
        Page(&self.host.browser)
    }

    pub fn victim(&self) -> Victim<'_> {
        self.host.link.victim()
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.api)
    }

    /// Runs `token add` with these arguments, and returns the secret.
    pub fn token(&self, words: &str) -> String {
        self.daemon
            .text(&format!("token add {words}"))
            .trim()
            .into()
    }

    /// Signs in by putting a new token in the URL.
    pub fn sign_in(&self, token: &str) -> Page<'_> {
        let page = self.page();
        page.open(&format!("{}#token={}", self.url(), self.token(token)));
        page.until("signing in", || page.has_button("Sign out"));
        page
    }

    /// Adds a rule as the operator, and returns its id.
    pub fn add(&self, rule: &str, comment: &str) -> String {
        let words = ["rule", "add", rule, "--for", "5m", "--comment", comment];
        let printed = self.daemon.text_of(&[&["--json"], &words[..]].concat());
        let added: Value = serde_json::from_str(&printed).unwrap();
        added["id"].as_str().unwrap().into()
    }

    /// Starts a second daemon as the neighbour, and waits for the session.
    pub fn neighbor(&self) -> Daemon {
        let (address, port) = (self.daemon.address.ip(), self.daemon.address.port());
        let tables = format!(
            "[[neighbor]]\naddress = '{address}'\nport = {port}\nasn = {ASN}\nlocal-address = '{NEIGHBOR}'"
        );
        let neighbor = Daemon::start_as(2, free_address(), &tables);
        self.daemon
            .expect("neighbor list", json!([{ "state": "established" }]));
        neighbor
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if !thread::panicking() {
            assert_eq!(self.host.browser.errors(), [""; 0]);
        }
    }
}
