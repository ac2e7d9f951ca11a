//! How the neighbours stand, for any thread to read.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use floodwall_bgp::{FsmState, MessageStats, SessionInfo};
use tokio::sync::{Notify, watch};

/// How a neighbour stands. Its counts outlast resets.
#[derive(Clone, Debug)]
pub struct NeighborStatus {
    /// Its address.
    pub address: IpAddr,
    /// Its state.
    pub state: FsmState,
    /// When the session last came up or went down, or else when the neighbour was added.
    pub since: Instant,
    /// What was agreed, while the session is established.
    pub session: Option<SessionInfo>,
    /// Why the last session or attempt failed, in words.
    pub last_error: Option<String>,
    /// The malformed rules and UPDATEs that it has sent.
    pub malformed: u64,
    /// The messages and UPDATEs sent and received.
    pub traffic: MessageStats,
    /// How often a session has come up.
    pub times_up: u64,
}

/// What a neighbour's task shares with the monitor.
pub struct Window {
    pub status: watch::Sender<NeighborStatus>,
    pub refresh_wanted: Notify,
}

impl Window {
    pub fn new(address: IpAddr) -> Self {
        Self {
            status: watch::Sender::new(NeighborStatus {
                address,
                state: FsmState::Idle,
                since: Instant::now(),
                session: None,
                last_error: None,
                malformed: 0,
                traffic: MessageStats::default(),
                times_up: 0,
            }),
            refresh_wanted: Notify::new(),
        }
    }
}

/// Reads the speaker's state from any thread, and follows reloads.
#[derive(Clone, Default)]
pub struct Monitor {
    windows: watch::Sender<Vec<Arc<Window>>>,
    strangers: Arc<AtomicU64>,
}

impl Monitor {
    /// Every neighbour, in the order of the configuration.
    pub fn neighbors(&self) -> Vec<NeighborStatus> {
        let windows = self.windows.borrow();
        (windows.iter().map(|window| window.status.borrow().clone())).collect()
    }

    /// How many connections came from addresses that are no neighbour's.
    pub fn strangers(&self) -> u64 {
        self.strangers.load(Ordering::Relaxed)
    }

    /// Asks a neighbour to send all that it has again. False unless it is up and can do that.
    pub fn request_refresh(&self, address: IpAddr) -> bool {
        let windows = self.windows.borrow();
        let able = windows.iter().find(|window| {
            let status = window.status.borrow();
            status.address == address.to_canonical()
                && status.session.is_some_and(|session| session.route_refresh)
        });
        able.map(|window| window.refresh_wanted.notify_one())
            .is_some()
    }

    pub(super) fn show(&self, windows: Vec<Arc<Window>>) {
        self.windows.send_replace(windows);
    }

    pub(super) fn count_stranger(&self) {
        self.strangers.fetch_add(1, Ordering::Relaxed);
    }
}
