//! The status of each neighbour, for any thread to read, and the commands that its task takes.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use floodwall_bgp::{FsmState, MessageStats, SessionError, SessionInfo};
use foldhash::HashSet;
use tokio::sync::{Notify, oneshot, watch};

use crate::model::{DisabledNeighbor, Time};

/// The state of a neighbour's session, and counters that outlast a reset.
#[derive(Clone, Debug)]
pub struct NeighborStatus {
    pub address: IpAddr,
    pub state: FsmState,
    /// When the session last came up or went down, or else when the neighbour was added.
    pub since: Instant,
    /// When the daemon started, or else when a reload added the neighbour.
    pub added: Time,
    /// The negotiated parameters, while the session is established.
    pub session: Option<SessionInfo>,
    /// Why the last session or attempt failed.
    pub last_error: Option<String>,
    /// When and why the last session ended. It stays when the next one comes up.
    pub last_down: Option<(Time, SessionError)>,
    pub disabled: Option<DisabledNeighbor>,
    /// How many malformed rules and UPDATEs the neighbour has sent.
    pub malformed: u64,
    pub stats: MessageStats,
    /// How often a session has come up.
    pub times_up: u64,
}

/// What an operator asks of a neighbour's task.
#[derive(Clone)]
pub enum NeighborCommand {
    /// Reset the session, with this message for the neighbour.
    Reset(Option<String>),
    /// Ask the neighbour to send everything again, and send it everything again.
    SoftReset,
    /// Disable or enable the neighbour, as the store now says.
    SyncDisabled,
}

/// A command, and a sender that the task drops once the command's events are in the engine's queue.
type PendingCommand = (NeighborCommand, oneshot::Sender<()>);

/// What a neighbour's task shares with the monitor.
pub struct SharedStatus {
    pub status: watch::Sender<NeighborStatus>,
    pub refresh_wanted: Notify,
    commands: Mutex<Vec<PendingCommand>>,
    pub commanded: Notify,
}

impl SharedStatus {
    pub fn new(address: IpAddr) -> Self {
        Self {
            status: watch::Sender::new(NeighborStatus {
                address,
                state: FsmState::Idle,
                since: Instant::now(),
                added: Time::now(),
                session: None,
                last_error: None,
                last_down: None,
                disabled: None,
                malformed: 0,
                stats: MessageStats::default(),
                times_up: 0,
            }),
            refresh_wanted: Notify::new(),
            commands: Mutex::default(),
            commanded: Notify::new(),
        }
    }

    pub fn take_commands(&self) -> Vec<PendingCommand> {
        std::mem::take(&mut self.commands())
    }

    fn commands(&self) -> MutexGuard<'_, Vec<PendingCommand>> {
        self.commands.lock().unwrap_or_else(PoisonError::into_inner)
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

    /// Gives these neighbours' tasks a command, and waits until the engine's queue has the outcome.
    pub async fn command(&self, addresses: &[IpAddr], command: NeighborCommand) {
        let (wanted, mut answers) = (HashSet::from_iter(addresses), Vec::new());
        for shared in self.statuses.borrow().iter() {
            if wanted.contains(&shared.status.borrow().address) {
                let (done, answer) = oneshot::channel();
                shared.commands().push((command.clone(), done));
                shared.commanded.notify_one();
                answers.push(answer);
            }
        }
        for answer in answers {
            _ = answer.await;
        }
    }

    pub(super) fn set_neighbors(&self, statuses: Vec<Arc<SharedStatus>>) {
        self.statuses.send_replace(statuses);
    }

    pub(super) fn count_unknown_connection(&self) {
        self.unknown_connections.fetch_add(1, Ordering::Relaxed);
    }
}
