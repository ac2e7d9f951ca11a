//! The status of each neighbour, for any thread to read.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use floodwall_bgp::{FsmState, MessageStats, SessionInfo};
use tokio::sync::{Notify, watch};

/// The state of a neighbour's session, and counters that outlast a reset.
#[derive(Clone, Debug)]
pub struct NeighborStatus {
    pub address: IpAddr,
    pub state: FsmState,
    /// When the session last came up or went down, or else when the neighbour was added.
    pub since: Instant,
    /// The negotiated parameters, while the session is established.
    pub session: Option<SessionInfo>,
    /// Why the last session or attempt failed.
    pub last_error: Option<String>,
    /// How many malformed rules and UPDATEs the neighbour has sent.
    pub malformed: u64,
    pub stats: MessageStats,
    /// How often a session has come up.
    pub times_up: u64,
}

/// What a neighbour's task shares with the monitor.
pub struct SharedStatus {
    pub status: watch::Sender<NeighborStatus>,
    pub refresh_wanted: Notify,
}

impl SharedStatus {
    pub fn new(address: IpAddr) -> Self {
        Self {
            status: watch::Sender::new(NeighborStatus {
                address,
                state: FsmState::Idle,
                since: Instant::now(),
                session: None,
                last_error: None,
                malformed: 0,
                stats: MessageStats::default(),
                times_up: 0,
            }),
            refresh_wanted: Notify::new(),
        }
    }
}

/// Reads the speaker's state from any thread, and follows reloads.
#[derive(Clone, Default)]
pub struct Monitor {
    statuses: watch::Sender<Vec<Arc<SharedStatus>>>,
    unknown_connections: Arc<AtomicU64>,
}

impl Monitor {
    /// Every neighbour, in the order of the configuration.
    pub fn neighbors(&self) -> Vec<NeighborStatus> {
        let statuses = self.statuses.borrow();
        (statuses.iter().map(|shared| shared.status.borrow().clone())).collect()
    }

    /// How many connections came from addresses that are not configured as neighbours.
    pub fn unknown_connections(&self) -> u64 {
        self.unknown_connections.load(Ordering::Relaxed)
    }

    /// Sends a ROUTE-REFRESH. Returns false unless the session is up and has that capability.
    pub fn request_refresh(&self, address: IpAddr) -> bool {
        let statuses = self.statuses.borrow();
        let found = statuses.iter().find(|shared| {
            let status = shared.status.borrow();
            status.address == address.to_canonical()
                && status.session.is_some_and(|session| session.route_refresh)
        });
        found.inspect(|shared| shared.refresh_wanted.notify_one());
        found.is_some()
    }

    pub(super) fn set_neighbors(&self, statuses: Vec<Arc<SharedStatus>>) {
        self.statuses.send_replace(statuses);
    }

    pub(super) fn count_unknown_connection(&self) {
        self.unknown_connections.fetch_add(1, Ordering::Relaxed);
    }
}
