//! The one thread that owns the RIB and the filter.
//!
//! It is a plain thread, so that however long its work takes, no keepalive waits for it.

mod audit_collector;
mod counts;
mod ebb;
mod handle;
mod local;
mod outlets;
mod review;
mod rule_log;
mod samples;
mod survey;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use floodwall_bgp::SessionEvent;
use floodwall_dataplane::heap;
use floodwall_rib::{ChangeSink, Rib, RibChange};
use foldhash::HashMap;
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use crate::config::Config;
use crate::enforcer::{Enforcer, Estate};
use crate::model::{LocalRules, StoredRule};
use crate::speaker::{EventBatch, Outbox, Report};
pub use audit_collector::AuditCollector;
pub use counts::Pulse;
use ebb::Ebb;
pub use handle::{EngineHandle, FilterSummary, HeldRule, RuleReport, Summary};
use outlets::Outlets;
pub use review::Chosen;
use rule_log::RuleLog;
pub use survey::Glance;

/// The messages that may wait, and so the most that share one commit.
const QUEUE_LENGTH: usize = 64;
const TICK: Duration = Duration::from_secs(1);
/// How often in a tick samples are taken, while there may be any.
const SAMPLINGS_PER_TICK: u32 = 5;
/// The upper bounds, in seconds, of the histogram of times from an UPDATE to the kernel.
const LATENCY_BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

/// What the engine starts with from the store.
#[derive(Default)]
pub struct StoredState {
    pub rules: Vec<StoredRule>,
    /// Whether there may be stored rules that could not be read.
    pub is_incomplete: bool,
    pub local_rules: LocalRules,
    pub audit: AuditCollector,
}

/// Work for the engine's thread. An error ends the engine.
type Job = Box<dyn FnOnce(&mut Engine) -> anyhow::Result<()> + Send>;

/// What the engine can be sent.
pub enum Message {
    Reports(EventBatch),
    Job(Job),
    Tick,
    Samples,
    /// Links, addresses or routes have changed.
    HostChanged,
    Stop {
        may_linger: bool,
    },
}

impl From<EventBatch> for Message {
    fn from(batch: EventBatch) -> Self {
        Self::Reports(batch)
    }
}

/// Starts the filter and the thread, with the stored `rules`.
///
/// The receiver hears how it ended, once it has let go of the filter.
pub fn start(
    config: &Config,
    estate: Option<Estate>,
    stored: StoredState,
) -> anyhow::Result<(EngineHandle, oneshot::Receiver<anyhow::Result<()>>)> {
    let (sender, queue) = mpsc::channel(QUEUE_LENGTH);
    let waker = sender.clone();
    // If the queue is full, a commit is on its way already.
    let wake = move || drop(waker.try_send(Message::HostChanged));
    let enforcer = (estate.map(|estate| Enforcer::start(config, estate, wake))).transpose()?;
    let is_sampling = Arc::new(AtomicBool::new(false));
    let mut engine = Engine {
        is_sampling: is_sampling.clone(),
        rib: Rib::new(config.rib_settings()),
        enforcer,
        uncommitted: Vec::new(),
        latency: Histogram::new(LATENCY_BUCKETS),
        outboxes: HashMap::default(),
        log: RuleLog::new(config.vocabulary(), stored.audit),
        local_rules: stored.local_rules,
        ebb: Ebb::default(),
    };
    if let Some((awaited, time)) = config.awaited_after_restart() {
        engine.rib.defer_end_of_rib(&awaited, Instant::now() + time);
    }
    if stored.is_incomplete {
        engine.rib.mark_local_rules_lost();
    }
    // Before the first flush, which may sweep inherited rules, and before any session.
    engine.hold(&stored.rules);
    let (report, outcome) = oneshot::channel();
    std::thread::Builder::new()
        .name("rib".into())
        .spawn(move || report.send(engine.run(queue)))
        .context("cannot start a thread")?;
    tokio::spawn(keep_time(sender.clone(), is_sampling));
    Ok((EngineHandle::new(sender), outcome))
}

async fn keep_time(queue: mpsc::Sender<Message>, is_sampling: Arc<AtomicBool>) {
    while queue.send(Message::Tick).await.is_ok() {
        for _ in 0..SAMPLINGS_PER_TICK {
            tokio::time::sleep(TICK / SAMPLINGS_PER_TICK).await;
            if is_sampling.load(Ordering::Relaxed) && queue.send(Message::Samples).await.is_err() {
                return;
            }
        }
    }
}

/// What the thread owns.
pub struct Engine {
    rib: Rib,
    enforcer: Option<Enforcer>,
    /// When each UPDATE with rules since the last commit was read.
    uncommitted: Vec<Instant>,
    latency: Histogram,
    outboxes: HashMap<IpAddr, Outbox>,
    log: RuleLog,
    local_rules: LocalRules,
    ebb: Ebb,
    is_sampling: Arc<AtomicBool>,
}

impl Engine {
    /// An error leaves the filter to linger, as a crash does.
    fn run(mut self, mut queue: mpsc::Receiver<Message>) -> anyhow::Result<()> {
        let mut batch = Vec::with_capacity(QUEUE_LENGTH);
        while queue.blocking_recv_many(&mut batch, QUEUE_LENGTH) > 0 {
            for message in batch.drain(..) {
                match message {
                    Message::Reports(reports) => self.take_reports(reports),
                    Message::Job(job) => {
                        // A rule may be called active only once it is in the kernel.
                        self.flush()?;
                        job(&mut self)?;
                    }
                    Message::Tick => self.tick(),
                    Message::Samples => self.show_samples(),
                    Message::HostChanged => {}
                    Message::Stop { may_linger } => {
                        self.log.flush();
                        let close = |enforcer: Enforcer| enforcer.close(may_linger);
                        return Ok(self.enforcer.map_or(Ok(()), close)?);
                    }
                }
            }
            self.flush()?;
        }
        Ok(())
    }

    fn take_reports(
        &mut self,
        EventBatch {
            neighbor,
            reports,
            since,
        }: EventBatch,
    ) {
        let now = Instant::now();
        for report in reports {
            let event = match report {
                Report::Room => continue,
                Report::SessionEvent(event) => event,
                Report::Up(agreed, outbox) => {
                    self.outboxes.insert(neighbor, outbox);
                    SessionEvent::Up(agreed)
                }
            };
            if matches!(event, SessionEvent::Update(_)) && self.enforcer.is_some() {
                self.uncommitted.push(since);
            }
            self.log.session(neighbor, &event);
            if matches!(event, SessionEvent::Down(_)) {
                self.outboxes.remove(&neighbor);
            }
            self.change(|rib, emit| rib.handle(now, neighbor, event, emit));
        }
    }

    fn tick(&mut self) {
        self.change(|rib, emit| rib.tick(Instant::now(), emit));
        if let Some(enforcer) = &mut self.enforcer {
            enforcer.tick();
        }
        if self.ebb.tick(self.rib.size()) {
            heap::trim();
        }
    }

    /// Carries all changes so far to the kernel, and then to the neighbours.
    fn flush(&mut self) -> anyhow::Result<()> {
        self.change(|rib, emit| rib.revalidate(emit));
        self.log.flush();
        if let Some(enforcer) = &mut self.enforcer {
            enforcer.succeed(|| self.rib.has_converged())?;
            enforcer.commit()?;
            for since in self.uncommitted.drain(..) {
                self.latency.observe(since.elapsed().as_secs_f64());
            }
            (self.is_sampling).store(enforcer.is_sampling(), Ordering::Relaxed);
        }
        self.ebb.note(self.rib.size());
        self.rib.export(&mut Outlets {
            outboxes: &self.outboxes,
            log: &mut self.log,
        });
        Ok(())
    }

    /// Does `work` on the RIB, and carries what that changes to the filter and the log.
    fn change(&mut self, work: impl FnOnce(&mut Rib, &mut dyn ChangeSink)) {
        let (enforcer, log, outboxes) = (&mut self.enforcer, &mut self.log, &self.outboxes);
        let mut emit = move |change: RibChange<'_>| match (change, &mut *enforcer) {
            (
                RibChange::Unusable {
                    nlri,
                    path,
                    status: standing,
                },
                _,
            ) => log.unused(nlri, path, standing),
            (
                RibChange::Received {
                    nlri,
                    path,
                    change: news,
                },
                _,
            ) => log.received(nlri, path, news),
            (RibChange::Overflow(neighbor), _) => log.overflow(neighbor),
            (RibChange::TooManyRoutes { neighbor, limit }, _) => {
                // A session that is told logs its own end.
                if !(outboxes.get(&neighbor)).is_some_and(|outbox| outbox.exceed_routes(limit)) {
                    warn!(
                        "neighbour {neighbor} passed its max-routes of {limit} as its session ended, so its routes and rules are not kept"
                    );
                }
            }
            (
                RibChange::Enforce {
                    nlri,
                    path,
                    actions,
                },
                Some(enforcer),
            ) => {
                if let Err(reason) = enforcer.insert(nlri, path, actions) {
                    log.unenforced(nlri, path, &reason);
                }
            }
            (RibChange::Remove(nlri), Some(enforcer)) => enforcer.remove(nlri),
            (RibChange::Enforce { .. } | RibChange::Remove(_), None) => {}
        };
        work(&mut self.rib, &mut emit);
    }
}
