//! BGP on real sockets: listeners, and one task for each neighbour.

mod backlog;
mod connections;
pub(crate) mod liaison;
mod listener;
mod monitor;
mod outbox;
mod plan;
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
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::error;

use crate::model::{BGP_PORT, SessionSettings};
pub use backlog::{EventBatch, Report};
use listener::Listener;
use monitor::Window;
pub use monitor::{Monitor, NeighborStatus};
pub use outbox::Outbox;
pub use plan::Plan;
use task::NeighborTask;

/// Where it listens by default.
pub const EVERYWHERE: [SocketAddr; 2] = [
    SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), BGP_PORT),
    SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), BGP_PORT),
];

/// How many accepted connections may wait for a neighbour's task; more are closed.
const WAITING_CONNECTIONS: usize = 4;

/// What the neighbours are told when the speaker stops.
pub enum Farewell {
    /// We are going away, with the operator's words if there are any (RFC 9003).
    Shutdown(Option<String>),
    /// We will be back: those with graceful restart get no NOTIFICATION, and so keep our rules.
    Restart,
}

/// What a reload did to the neighbours, each list in the order of its configuration.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// Those that are new.
    pub added: Vec<IpAddr>,
    /// Those that are gone.
    pub removed: Vec<IpAddr>,
    /// Those whose settings changed.
    pub reset: Vec<IpAddr>,
}

/// Starts a task on the engine's queue, whatever that carries.
type Launcher = Box<dyn Fn(NeighborTask) -> JoinSet<()> + Send + Sync>;

/// The running listeners and sessions. Dropping it cuts them off without a goodbye.
pub struct Speaker {
    monitor: Monitor,
    listeners: Vec<Arc<Listener>>,
    accepting: JoinSet<()>,
    neighbors: Vec<Running>,
    launch: Launcher,
    started: Instant,
    /// Neighbours that had a session before a reload ended it.
    met: HashSet<IpAddr>,
}

/// One neighbour's task, and the ways to it.
struct Running {
    settings: SessionSettings,
    window: Arc<Window>,
    hand_over: mpsc::Sender<TcpStream>,
    /// Dropped before `ending`, whose loss would have it say goodbye.
    task: JoinSet<()>,
    ending: watch::Sender<StopReason>,
}

impl Speaker {
    /// Binds `listen` (`None`: port 179 on every address), and speaks to nobody yet. Call it inside
    /// the runtime.
    pub fn bind(
        listen: Option<&[SocketAddr]>,
        neighbors: Vec<SessionSettings>,
    ) -> anyhow::Result<Plan> {
        Plan::new(&[], listen, neighbors)
    }

    /// Starts on what [`bind`](Self::bind) made. Call it inside the runtime.
    pub fn start<M: From<EventBatch> + Send + 'static>(
        plan: Plan,
        events: mpsc::Sender<M>,
    ) -> Self {
        let mut speaker = Self {
            monitor: Monitor::default(),
            listeners: Vec::new(),
            accepting: JoinSet::new(),
            neighbors: Vec::new(),
            launch: Box::new(move |task| JoinSet::from_iter([task.run(events.clone())])),
            started: Instant::now(),
            met: HashSet::new(),
        };
        speaker.take_up(plan, HashMap::new());
        speaker
    }

    /// A handle for status queries.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Does all of a reload that can fail, and changes nothing. Call it inside the runtime.
    pub fn prepare(
        &self,
        listen: Option<&[SocketAddr]>,
        neighbors: Vec<SessionSettings>,
    ) -> anyhow::Result<Plan> {
        Plan::new(&self.listeners, listen, neighbors)
    }

    /// Changes over to `plan`. Only neighbours whose settings differ lose their sessions.
    ///
    /// It waits until their `Down`s are in the queue, which must be drained meanwhile.
    pub async fn apply(&mut self, plan: Plan) -> Changes {
        self.accepting.shutdown().await;
        let wanted: HashMap<_, _> = plan.neighbors.iter().map(|one| (one.host(), one)).collect();
        let is_outdated =
            |old: &mut Running| wanted.get(&old.settings.host()) != Some(&&old.settings);
        let outdated: Vec<_> = self.neighbors.extract_if(.., is_outdated).collect();
        let mut changes = Changes::default();
        for old in &outdated {
            let host = old.settings.host();
            let (ending, list) = if wanted.contains_key(&host) {
                (StopReason::Reconfigured, &mut changes.reset)
            } else {
                (StopReason::Removed, &mut changes.removed)
            };
            old.ending.send_replace(ending);
            list.push(host);
        }
        let mut windows = HashMap::new();
        for mut old in outdated {
            old.task.join_next().await;
            if old.window.status.borrow().times_up > 0 {
                self.met.insert(old.settings.host());
            }
            windows.insert(old.settings.host(), old.window);
        }
        changes.added = self.take_up(plan, windows);
        changes
    }

    /// Says goodbye to every neighbour, within a bounded time. No `Down` events are sent.
    pub async fn shutdown(mut self, farewell: Farewell) {
        self.accepting.shutdown().await;
        self.listeners.clear();
        let ending = match farewell {
            Farewell::Shutdown(text) => StopReason::Shutdown(text),
            Farewell::Restart => StopReason::Restart,
        };
        for neighbor in &self.neighbors {
            neighbor.ending.send_replace(ending.clone());
        }
        for neighbor in &mut self.neighbors {
            neighbor.task.join_next().await;
        }
    }

    /// Starts what `plan` has that is not running. Returns the neighbours that had no window.
    fn take_up(&mut self, plan: Plan, mut windows: HashMap<IpAddr, Arc<Window>>) -> Vec<IpAddr> {
        let kept = self.neighbors.drain(..);
        let mut kept: HashMap<_, _> = kept.map(|one| (one.settings.host(), one)).collect();
        let mut added = Vec::new();
        for settings in &plan.neighbors {
            let host = settings.host();
            let running = kept.remove(&host).unwrap_or_else(|| {
                let window = windows.remove(&host).unwrap_or_else(|| {
                    added.push(host);
                    Arc::new(Window::new(host))
                });
                self.run(settings.clone(), window)
            });
            self.neighbors.push(running);
        }
        (self.monitor).show(
            self.neighbors
                .iter()
                .map(|one| one.window.clone())
                .collect(),
        );
        for listener in &plan.listeners {
            self.listen(listener.clone(), &plan.neighbors);
        }
        self.listeners = plan.listeners;
        added
    }

    fn run(&self, settings: SessionSettings, window: Arc<Window>) -> Running {
        let (hand_over, accepted) = mpsc::channel(WAITING_CONNECTIONS);
        let (ending, told) = watch::channel(StopReason::Shutdown(None));
        let restarted_at = (!self.met.contains(&settings.host())).then_some(self.started);
        let task = NeighborTask::new(
            settings.clone(),
            window.clone(),
            restarted_at,
            accepted,
            told,
        );
        Running {
            settings,
            window,
            hand_over,
            ending,
            task: (self.launch)(task),
        }
    }

    fn listen(&mut self, listener: Arc<Listener>, neighbors: &[SessionSettings]) {
        // The plan has tried the same keys, so only a lack of memory or descriptors can fail here.
        let guarded = listener.guard(neighbors).inspect_err(|error| {
            let address = listener.address;
            error!("{address} refuses neighbours with passwords until the next reload: {error}");
        });
        let directory = self.neighbors.iter().map(|one| {
            let is_trusted = guarded.is_ok() || one.settings.password.is_none();
            (
                one.settings.host(),
                is_trusted.then(|| one.hand_over.clone()),
            )
        });
        let accept = listener.accept(directory.collect(), self.monitor.clone());
        self.accepting.spawn(accept);
    }
}
