//! BGP on real sockets: listeners, and one task for each neighbour.

mod backlog;
mod connections;
mod engine_link;
mod listener;
mod monitor;
mod outbox;
mod prepare;
mod reporter;
mod socket;
mod task;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use floodwall_bgp::StopReason;
use floodwall_dataplane::PortBinder;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::error;

use crate::model::{BGP_PORT, DisabledNeighbors, SessionSettings};
pub use backlog::{EventBatch, NeighborEvent};
pub use engine_link::EngineLink;
use listener::Listener;
use monitor::SharedStatus;
pub use monitor::{Monitor, NeighborCommand, NeighborStatus};
pub use outbox::Outbox;
pub use prepare::PreparedConfig;
use task::NeighborTask;

/// The addresses to listen on if the configuration has no `listen`.
pub const DEFAULT_LISTEN: [SocketAddr; 2] = [
    SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), BGP_PORT),
    SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), BGP_PORT),
];

/// How many accepted connections may wait for a neighbour's task. Any more are closed.
const WAITING_CONNECTIONS: usize = 4;

/// The neighbours that a reload affected, each list in the order of the configuration.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct NeighborChanges {
    pub added: Vec<IpAddr>,
    pub removed: Vec<IpAddr>,
    /// The neighbours whose sessions were reset because their settings changed.
    pub reset: Vec<IpAddr>,
}

/// Spawns a neighbour's task. The closure hides the message type of the engine's queue.
type Spawner = Box<dyn Fn(NeighborTask) -> JoinSet<()> + Send + Sync>;

/// The running listeners and sessions. Dropping it closes them without a NOTIFICATION.
pub struct Speaker {
    monitor: Monitor,
    listeners: Vec<Arc<Listener>>,
    accepting: JoinSet<()>,
    neighbors: Vec<TaskHandle>,
    spawner: Spawner,
    started: Instant,
    /// Neighbours whose session a reload ended. Their next OPEN must not claim a restart.
    had_session: HashSet<IpAddr>,
    disabled: DisabledNeighbors,
}

/// One neighbour's task, and the channels to it.
struct TaskHandle {
    settings: SessionSettings,
    shared: Arc<SharedStatus>,
    accepted_tx: mpsc::Sender<TcpStream>,
    /// Declared before `stop` so that it drops first: a closed `stop` would send a NOTIFICATION.
    task: JoinSet<()>,
    stop: watch::Sender<StopReason>,
}

impl Speaker {
    /// Binds `listen`, or else [`DEFAULT_LISTEN`], but starts no session. Call it in the runtime.
    pub fn bind(
        listen: Option<&[SocketAddr]>,
        neighbors: Vec<SessionSettings>,
        binder: &PortBinder,
    ) -> anyhow::Result<PreparedConfig> {
        PreparedConfig::new(&[], listen, neighbors, binder)
    }

    /// Starts the sessions that [`bind`](Self::bind) prepared. Call it inside the runtime.
    pub fn start<M: From<EventBatch> + Send + 'static>(
        prepared: PreparedConfig,
        events: mpsc::Sender<M>,
        disabled: DisabledNeighbors,
    ) -> Self {
        let mut speaker = Self {
            monitor: Monitor::default(),
            listeners: Vec::new(),
            accepting: JoinSet::new(),
            neighbors: Vec::new(),
            spawner: Box::new(move |task| JoinSet::from_iter([task.run(events.clone())])),
            started: Instant::now(),
            had_session: HashSet::new(),
            disabled,
        };
        speaker.start_missing(prepared, HashMap::new());
        speaker
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Runs the steps of a reload that can fail, and changes nothing. Call it inside the runtime.
    pub fn prepare(
        &self,
        listen: Option<&[SocketAddr]>,
        neighbors: Vec<SessionSettings>,
        binder: &PortBinder,
    ) -> anyhow::Result<PreparedConfig> {
        PreparedConfig::new(&self.listeners, listen, neighbors, binder)
    }

    /// Says which neighbours a reload would add, remove and reset.
    pub fn changes(&self, prepared: &PreparedConfig) -> NeighborChanges {
        let wanted = prepared.neighbors.iter().map(|one| (one.host(), one));
        let (mut wanted, mut changes) = (
            HashMap::<_, _>::from_iter(wanted),
            NeighborChanges::default(),
        );
        for TaskHandle { settings: old, .. } in &self.neighbors {
            match wanted.remove(&old.host()) {
                None => changes.removed.push(old.host()),
                Some(new) if new != old => changes.reset.push(old.host()),
                Some(_) => {}
            }
        }
        let hosts = prepared.neighbors.iter().map(SessionSettings::host);
        changes.added = hosts.filter(|host| wanted.contains_key(host)).collect();
        changes
    }

    /// Applies a reload. Only neighbours whose settings differ lose their sessions.
    ///
    /// It waits until their `Down` events are in the engine's queue, so the engine must be running.
    pub async fn apply(&mut self, prepared: PreparedConfig) -> NeighborChanges {
        self.accepting.shutdown().await;
        let changes = self.changes(&prepared);
        let removed = changes.removed.iter().map(|it| (it, StopReason::Removed));
        let reset = (changes.reset.iter()).map(|it| (it, StopReason::Reconfigured));
        let reasons = HashMap::<_, _>::from_iter(removed.chain(reset));
        let is_outdated = |old: &mut TaskHandle| reasons.contains_key(&old.settings.host());
        let outdated: Vec<_> = self.neighbors.extract_if(.., is_outdated).collect();
        for old in &outdated {
            old.stop.send_replace(reasons[&old.settings.host()].clone());
        }
        let mut old_statuses = HashMap::new();
        for mut old in outdated {
            old.task.join_next().await;
            if old.shared.status.borrow().times_up > 0 {
                self.had_session.insert(old.settings.host());
            }
            old_statuses.insert(old.settings.host(), old.shared);
        }
        self.start_missing(prepared, old_statuses);
        changes
    }

    /// Closes every session for a `Shutdown` or `Restart`, in bounded time. No `Down` event is
    /// sent.
    pub async fn shutdown(mut self, reason: StopReason) {
        self.accepting.shutdown().await;
        self.listeners.clear();
        for neighbor in &self.neighbors {
            neighbor.stop.send_replace(reason.clone());
        }
        for neighbor in &mut self.neighbors {
            neighbor.task.join_next().await;
        }
    }

    /// Starts the missing tasks and listeners. A neighbour that was reset keeps its entry in
    /// `old_statuses`, and so its counters.
    fn start_missing(
        &mut self,
        prepared: PreparedConfig,
        mut old_statuses: HashMap<IpAddr, Arc<SharedStatus>>,
    ) {
        let kept = self.neighbors.drain(..);
        let mut kept: HashMap<_, _> = kept.map(|one| (one.settings.host(), one)).collect();
        for settings in &prepared.neighbors {
            let host = settings.host();
            let running = kept.remove(&host).unwrap_or_else(|| {
                let shared = (old_statuses.remove(&host))
                    .unwrap_or_else(|| Arc::new(SharedStatus::new(host)));
                self.spawn_task(settings.clone(), shared)
            });
            self.neighbors.push(running);
        }
        let statuses = self.neighbors.iter().map(|one| one.shared.clone());
        self.monitor.set_neighbors(statuses.collect());
        for listener in &prepared.listeners {
            self.listen(listener.clone(), &prepared.neighbors);
        }
        self.listeners = prepared.listeners;
    }

    fn spawn_task(&self, settings: SessionSettings, shared: Arc<SharedStatus>) -> TaskHandle {
        let (accepted_tx, accepted) = mpsc::channel(WAITING_CONNECTIONS);
        let (stop, stop_rx) = watch::channel(StopReason::Shutdown(None));
        let restarted_at = (!self.had_session.contains(&settings.host())).then_some(self.started);
        let (status, disabled) = (shared.clone(), self.disabled.clone());
        let task = NeighborTask::new(&settings, status, restarted_at, accepted, stop_rx, disabled);
        TaskHandle {
            settings,
            shared,
            accepted_tx,
            stop,
            task: (self.spawner)(task),
        }
    }

    fn listen(&mut self, listener: Arc<Listener>, neighbors: &[SessionSettings]) {
        // `prepare` has tried the same keys, so this fails only for lack of memory or descriptors.
        let secured = listener.secure(neighbors).inspect_err(|error| {
            let address = listener.address;
            error!("{address} refuses neighbours with passwords until the next reload: {error}");
        });
        let senders = self.neighbors.iter().map(|one| {
            let is_trusted = secured.is_ok() || one.settings.password.is_none();
            let sender = is_trusted.then(|| one.accepted_tx.clone());
            (one.settings.host(), sender)
        });
        let accept = listener.accept(senders.collect(), self.monitor.clone());
        self.accepting.spawn(accept);
    }
}
