//! The one thread that owns the RIB and the filter.
//!
//! It is a plain thread, so that however long its work takes, no keepalive waits for it. The thread
//! only feeds its queue to [`Engine::step`], which the simulation calls in virtual time.

mod audit_collector;
mod best_paths;
mod blackholes;
mod counters;
mod delivery;
mod detector;
mod detector_blackholes;
mod handle;
mod heap_trim;
mod local;
mod overdue;
mod reload;
mod reload_report;
mod reload_sent;
mod routes;
mod rule_log;
mod samples;
mod scan;
mod send_queues;
mod statuses;

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use floodwall_bgp::SessionEvent;
use floodwall_dataplane::heap;
use floodwall_flowspec::Nlri;
use floodwall_rib::{ChangeSink, Rib, RibChange};
use foldhash::HashMap;
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use crate::config::Config;
use crate::enforcer::{Enforcer, FilterBackend, FilterLock};
use crate::model::{BlackholeKey, LocalRules, RuleMetadata, StoredBlackhole, StoredRule};
use crate::speaker::{EventBatch, NeighborEvent, Outbox};
pub use audit_collector::AuditCollector;
pub use best_paths::BestPath;
pub use blackholes::BlackholeInfo;
pub use counters::{CounterVersion, RuleCounter};
pub use delivery::{DeliveryCount, ExportedRule, FamilyCounts};
pub use detector_blackholes::{Admission, BlackholeRequest};
pub use handle::{EngineHandle, FilterSummary, RuleInfo, RuleReport, Summary};
use heap_trim::TrimTrigger;
use overdue::WaitingJobs;
pub use reload::{AppliedReload, ReloadPlan, ReloadTrial};
pub use reload_report::ReloadEffects;
use rule_log::RuleLog;
pub use scan::RuleView;
use send_queues::OutboxQueues;
pub use statuses::{ONLY_OBSERVES, Pulse, RuleStatus};

/// How many messages may wait for the engine, and so the most that share one commit.
const QUEUE_LENGTH: usize = 64;
const TICK: Duration = Duration::from_secs(1);
/// How many times in a tick samples are polled, while there may be any.
const SAMPLINGS_PER_TICK: u32 = 5;
/// The upper bounds, in seconds, of the histogram of times from an UPDATE to the kernel.
const LATENCY_BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

/// The state that the engine gets from the store at startup.
#[derive(Default)]
pub struct StoredState {
    pub rules: Vec<StoredRule>,
    /// The holds that expired while no daemon ran.
    pub expired: Vec<(Nlri, Arc<RuleMetadata>)>,
    pub blackholes: Vec<StoredBlackhole>,
    /// Whether there may be stored rules that could not be read.
    pub is_incomplete: bool,
    pub local_rules: LocalRules,
    pub audit: AuditCollector,
}

/// Work for the engine's thread. An error ends the engine.
type Job<F> = Box<dyn FnOnce(&mut Engine<F>) -> anyhow::Result<()> + Send>;

/// An input to the engine.
pub enum Message<F = Enforcer> {
    Events(EventBatch),
    Job(Job<F>),
    /// A second has passed.
    Tick,
    PollSamples,
    /// Links, addresses or routes have changed. The commit that ends each step applies that.
    HostChanged,
    Stop {
        may_linger: bool,
    },
}

impl From<EventBatch> for Message {
    fn from(batch: EventBatch) -> Self {
        Self::Events(batch)
    }
}

/// Starts the filter and the engine's thread.
///
/// The receiver gets the thread's result, once the thread has released the filter.
pub fn start(
    config: &Config,
    lock: Option<FilterLock>,
    stored: StoredState,
) -> anyhow::Result<(EngineHandle, oneshot::Receiver<anyhow::Result<()>>)> {
    let (sender, queue) = mpsc::channel(QUEUE_LENGTH);
    let waker = sender.clone();
    // If the queue is full, a commit is on its way already.
    let wake = move || drop(waker.try_send(Message::HostChanged));
    let enforcer = (lock.map(|lock| Enforcer::start(config, lock, wake))).transpose()?;
    let sampler = enforcer.as_ref().map(|it| it.filter().traffic_sampler());
    let engine = Engine::new(Instant::now(), config, enforcer, stored);
    let is_sampling = Arc::new(AtomicBool::new(false));
    let sampling_flag = is_sampling.clone();
    let (result, outcome) = oneshot::channel();
    let (waiting_jobs, waiting) = WaitingJobs::new();
    std::thread::Builder::new()
        .name("rib".into())
        .spawn(move || result.send(run(engine, queue, waiting, &sampling_flag)))
        .context("cannot start a thread")?;
    tokio::spawn(send_ticks(sender.clone(), is_sampling));
    let handle = EngineHandle(sender, waiting_jobs, sampler.unwrap_or_default());
    Ok((handle, outcome))
}

/// The engine's thread. An error leaves the filter to linger, as a crash does.
fn run(
    mut engine: Engine,
    mut queue: mpsc::Receiver<Message>,
    mut waiting: WaitingJobs,
    is_sampling: &AtomicBool,
) -> anyhow::Result<()> {
    let mut messages = Vec::with_capacity(QUEUE_LENGTH);
    // While an export is unfinished, the engine takes steps without waiting for a message.
    while engine.is_exporting && queue.is_empty()
        || queue.blocking_recv_many(&mut messages, QUEUE_LENGTH) > 0
    {
        let inputs = waiting.mix_into(Instant::now, messages.drain(..));
        if let ControlFlow::Break(may_linger) = engine.step(Instant::now, inputs)? {
            return Ok(engine.enforcer.map_or(Ok(()), |it| it.close(may_linger))?);
        }
        if let Some(enforcer) = &engine.enforcer {
            is_sampling.store(enforcer.is_sampling(), Ordering::Relaxed);
        }
    }
    Ok(())
}

async fn send_ticks(queue: mpsc::Sender<Message>, is_sampling: Arc<AtomicBool>) {
    while queue.send(Message::Tick).await.is_ok() {
        for _ in 0..SAMPLINGS_PER_TICK {
            tokio::time::sleep(TICK / SAMPLINGS_PER_TICK).await;
            let is_due = is_sampling.load(Ordering::Relaxed);
            if is_due && queue.send(Message::PollSamples).await.is_err() {
                return;
            }
        }
    }
}

/// The RIB, and the filter, outboxes and log that its changes go to.
pub struct Engine<F = Enforcer> {
    pub rib: Rib,
    /// `None` if no interface is configured.
    pub enforcer: Option<F>,
    /// When each UPDATE with rules since the last commit was read.
    uncommitted: Vec<Instant>,
    latency: Histogram,
    outboxes: HashMap<IpAddr, Outbox>,
    /// Whether the last export stopped early, to let other work in.
    is_exporting: bool,
    log: RuleLog,
    local_rules: LocalRules,
    stored_blackholes: HashMap<BlackholeKey, StoredBlackhole>,
    trim_trigger: TrimTrigger,
    /// Counts the changes that the RIB has emitted, and the reloads.
    changes: u64,
    #[cfg(test)]
    rules_visited: usize,
}

impl<F: FilterBackend> Engine<F> {
    pub fn new(now: Instant, config: &Config, enforcer: Option<F>, stored: StoredState) -> Self {
        let mut engine = Self {
            rib: Rib::new(config.rib_settings()),
            enforcer,
            uncommitted: Vec::new(),
            latency: Histogram::new(LATENCY_BUCKETS),
            outboxes: HashMap::default(),
            is_exporting: false,
            log: RuleLog::new(config.vocabulary(), stored.audit),
            local_rules: stored.local_rules,
            stored_blackholes: HashMap::default(),
            trim_trigger: TrimTrigger::default(),
            changes: 0,
            #[cfg(test)]
            rules_visited: 0,
        };
        if let Some((awaited, time)) = config.awaited_after_restart() {
            engine.rib.defer_end_of_rib(&awaited, now + time);
        }
        if stored.is_incomplete {
            engine.rib.mark_local_rules_lost();
        }
        engine.adopt_inherited(&stored.expired);
        // The stored rules go in before the first flush, which may remove inherited rules.
        engine.originate(&stored.rules);
        engine.add_blackholes(stored.blackholes);
        engine
    }

    /// Handles `messages`, commits the changes to the filter, and exports them to the neighbours.
    ///
    /// `clock` is read for each message, since one message can take seconds. At a `Stop` the step
    /// breaks with its `may_linger`.
    pub fn step(
        &mut self,
        clock: impl Fn() -> Instant,
        messages: impl IntoIterator<Item = Message<F>>,
    ) -> anyhow::Result<ControlFlow<bool>> {
        for message in messages {
            match message {
                Message::Events(batch) => self.handle_events(clock(), batch),
                Message::Job(job) => {
                    // A job may report a rule as active, so the rule must be in the kernel first.
                    match self.is_exporting {
                        true => self.commit()?,
                        false => self.flush()?,
                    }
                    job(self)?;
                }
                Message::Tick => self.tick(clock()),
                Message::PollSamples => self.poll_samples(),
                Message::HostChanged => {}
                Message::Stop { may_linger } => {
                    self.log.flush();
                    return Ok(ControlFlow::Break(may_linger));
                }
            }
        }
        self.flush().map(ControlFlow::Continue)
    }

    fn handle_events(&mut self, now: Instant, batch: EventBatch) {
        let neighbor = batch.neighbor;
        for event in batch.events {
            let event = match event {
                // The export at the end of this step fills the outbox.
                NeighborEvent::OutboxReady => continue,
                NeighborEvent::Disabled => {
                    self.update_rib(|rib, emit| rib.stop_waiting_for(neighbor, emit));
                    continue;
                }
                NeighborEvent::Session(event) => event,
                NeighborEvent::Up(session, outbox) => {
                    self.outboxes.insert(neighbor, outbox);
                    SessionEvent::Up(session)
                }
            };
            if matches!(event, SessionEvent::Update(_)) && self.enforcer.is_some() {
                self.uncommitted.push(batch.since);
            }
            self.log.session(neighbor, &event);
            if matches!(event, SessionEvent::Down(_)) {
                self.outboxes.remove(&neighbor);
            }
            self.update_rib(|rib, emit| rib.handle(now, neighbor, event, emit));
        }
    }

    fn tick(&mut self, now: Instant) {
        self.update_rib(|rib, emit| rib.tick(now, emit));
        if let Some(enforcer) = &mut self.enforcer {
            enforcer.tick();
        }
        if self.trim_trigger.tick(self.rib.size()) {
            heap::trim();
        }
    }

    /// Commits all changes so far to the kernel, and then exports them to the neighbours.
    fn flush(&mut self) -> anyhow::Result<()> {
        self.commit()?;
        let (outboxes, log) = (&self.outboxes, &mut self.log);
        self.is_exporting = self.rib.export(&mut OutboxQueues { outboxes, log });
        Ok(())
    }

    fn commit(&mut self) -> anyhow::Result<()> {
        self.update_rib(|rib, emit| rib.revalidate(emit));
        self.apply_blackhole_changes();
        self.log.flush();
        if let Some(enforcer) = &mut self.enforcer {
            for nlri in self.rib.take_weakening_inherited() {
                enforcer.remove_if_inherited(&nlri);
            }
            enforcer.commit(|| self.rib.has_converged())?;
            if !enforcer.is_taking_over() && self.rib.end_takeover() {
                return self.commit();
            }
            for since in self.uncommitted.drain(..) {
                self.latency.observe(since.elapsed().as_secs_f64());
            }
        }
        self.trim_trigger.record(self.rib.size());
        Ok(())
    }

    /// Runs `work` on the RIB, and passes the changes that it emits to the filter and the log.
    fn update_rib(&mut self, work: impl FnOnce(&mut Rib, &mut dyn ChangeSink)) {
        let (enforcer, log, outboxes) = (&mut self.enforcer, &mut self.log, &self.outboxes);
        let mut emit = move |change: RibChange<'_>| match change {
            RibChange::Enforce {
                nlri,
                path,
                actions,
            } => {
                if let Some(enforcer) = enforcer
                    && let Err(reason) = enforcer.insert(nlri, path, actions)
                {
                    log.unenforced(nlri, path, &reason);
                }
            }
            RibChange::Remove(nlri) => enforcer.iter_mut().for_each(|it| it.remove(nlri)),
            RibChange::Unusable { nlri, path, status } => log.unusable(nlri, path, status),
            RibChange::Received { nlri, path, change } => log.received(nlri, path, change),
            RibChange::Overflow(neighbor) => warn!(
                "neighbour {neighbor} is so far past its limit of rules that no more are kept: see `floodwall neighbor show {neighbor}`"
            ),
            RibChange::TooManyRoutes { neighbor, limit } => {
                // A session that is still up logs its own end.
                if !(outboxes.get(&neighbor)).is_some_and(|it| it.cease_for_max_routes(limit)) {
                    warn!(
                        "neighbour {neighbor} passed its max-routes of {limit} as its session ended, so its routes and rules are not kept"
                    );
                }
            }
        };
        work(&mut self.rib, &mut |change: RibChange<'_>| {
            self.changes += 1;
            emit(change);
        });
    }
}
