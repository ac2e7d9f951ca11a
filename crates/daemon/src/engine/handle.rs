//! The handle through which async code queries and controls the engine.

use std::net::IpAddr;
use std::time::Instant;

use floodwall_dataplane::{Counter, InterfaceStatus, Totals, TrafficSampler};
use floodwall_flowspec::{Nlri, Prefix};
use floodwall_rib::PathState::{Active, Observed, Unenforced};
use floodwall_rib::{
    ExportStatus, NeighborRuleCounts, Path, RuleSnapshot, StateCounts, WithheldReason,
};
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::{mpsc, oneshot};

use super::overdue::SharedJob;
use super::{Engine, Job, Message};
use crate::enforcer::Enforcer;
use crate::model::Holds;
use crate::model::plain_destination;

/// A copy of everything that the engine knows about one rule.
pub struct RuleInfo {
    pub snapshot: RuleSnapshot,
    /// Why the filter does not have the rule's best path.
    pub unenforced: Option<String>,
    /// Whether every interface observes: it counts matches, but passes every packet.
    pub only_observed: bool,
    /// The traffic that the rule has matched, if there is a filter.
    pub counter: Option<Counter>,
    /// The holds behind the rule's local path.
    pub holds: Holds,
}

/// One rule, and the neighbours and VRFs that it goes to.
pub struct RuleReport {
    pub rule: RuleInfo,
    /// The export status for each neighbour that the rule is meant for.
    pub exports: Vec<(IpAddr, ExportStatus)>,
    /// The VRFs that import the rule's best path.
    pub vrfs: Vec<String>,
    /// A blackhole that drops all of the rule's packets ahead of it.
    pub blackhole: Option<Prefix>,
}

/// The engine's counts of rules and packets.
pub struct Summary {
    /// The number of paths in each state, corrected for those that the filter does not enforce.
    pub counts: StateCounts,
    /// The number of blackholes in effect.
    pub blackholes: usize,
    pub filter: Option<FilterSummary>,
}

/// The filter's state.
pub struct FilterSummary {
    pub totals: Totals,
    pub interfaces: Vec<InterfaceStatus>,
    /// During a takeover, how many rules are only inherited, and until when at the latest.
    pub inherited: Option<(usize, Instant)>,
    /// The seconds that UPDATEs took to reach the kernel.
    pub latency: Histogram,
}

/// A handle to the engine's thread. Every query returns `None` once the engine has ended.
#[derive(Clone)]
pub struct EngineHandle(
    pub(super) mpsc::Sender<Message>,
    pub(super) mpsc::UnboundedSender<SharedJob>,
    pub(super) TrafficSampler,
);

impl EngineHandle {
    /// The engine's queue, for the neighbours' events.
    pub fn queue(&self) -> mpsc::Sender<Message> {
        self.0.clone()
    }

    /// The filter's samples of all traffic. Reading them does not involve the engine.
    pub fn traffic_sampler(&self) -> TrafficSampler {
        self.2.clone()
    }

    /// Waits until the engine has run a job.
    pub async fn ping(&self) -> Option<()> {
        self.call(|_| ()).await
    }

    /// Waits until the kernel has the outcome of every event that is in the queue.
    pub async fn drain(&self) -> Option<()> {
        self.call_in_order(|_| Ok(())).await
    }

    /// Whether there is a filter, and every interface only observes.
    pub async fn only_observes(&self) -> Option<bool> {
        self.call(|engine| engine.enforcer.as_ref().is_some_and(|it| it.only_observes))
            .await
    }

    /// Reports on one rule, if the RIB has it.
    pub async fn rule(&self, nlri: Nlri) -> Option<Option<RuleReport>> {
        self.call(move |engine| engine.report(&nlri)).await
    }

    pub async fn summary(&self) -> Option<Summary> {
        self.call(|engine| {
            let enforcer = engine.enforcer.as_ref();
            let mut counts = engine.rib.state_counts();
            enforcer.inspect(|enforcer| enforcer.correct_counts(&mut counts));
            Summary {
                counts,
                blackholes: engine.rib.blackholes().count(),
                filter: enforcer.map(|enforcer| FilterSummary {
                    totals: enforcer.filter().totals(),
                    interfaces: enforcer.interfaces(),
                    inherited: enforcer.inherited(),
                    latency: engine.latency.clone(),
                }),
            }
        })
        .await
    }

    /// The status of each interface. Unlike a summary, it costs the same with any number of rules.
    pub async fn interfaces(&self) -> Option<Vec<InterfaceStatus>> {
        self.call(|engine| (engine.enforcer.as_ref()).map_or_else(Vec::new, Enforcer::interfaces))
            .await
    }

    /// The rule counts of each of these neighbours.
    pub async fn neighbors(&self, addresses: Vec<IpAddr>) -> Option<Vec<NeighborRuleCounts>> {
        let counts = |engine: &mut Engine| {
            Vec::from_iter((addresses.into_iter()).map(|it| engine.rib.neighbor_counts(it)))
        };
        self.call(counts).await
    }

    /// The counts for one neighbour, and the rules that are withheld from it, in no order.
    pub async fn neighbor(
        &self,
        address: IpAddr,
    ) -> Option<(NeighborRuleCounts, Vec<(Nlri, Path, WithheldReason)>)> {
        self.call(move |Engine { rib, .. }| {
            let withheld = rib.withheld_from(address);
            let withheld = withheld.map(|(nlri, path, why)| (nlri.clone(), path.clone(), why));
            (rib.neighbor_counts(address), withheld.collect())
        })
        .await
    }

    /// Stops the engine, if it is still running. The filter is removed unless it `may_linger`.
    pub async fn stop(&self, may_linger: bool) {
        let _ = self.0.send(Message::Stop { may_linger }).await;
    }

    /// Waits until the engine has ended, for whatever reason.
    pub async fn ended(&self) {
        self.0.closed().await;
    }

    /// Runs `job` on the engine's thread, once the kernel has every change that the RIB has. A job
    /// that waits long is run before the events that were queued ahead of it.
    pub(super) async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        self.try_call(|engine| Ok(job(engine))).await
    }

    /// Like [`try_call`](Self::try_call), but the job never passes the events queued ahead of it.
    pub(super) async fn call_in_order<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> anyhow::Result<T> + Send + 'static,
    ) -> Option<T> {
        let (job, answer) = with_answer(job);
        self.0.send(Message::Job(job)).await.ok()?;
        answer.await.ok()
    }

    /// Like [`call`](Self::call), for a job whose failure ends the engine.
    pub(super) async fn try_call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> anyhow::Result<T> + Send + 'static,
    ) -> Option<T> {
        let (job, mut answer) = with_answer(job);
        let job = SharedJob::new(Instant::now(), job);
        self.1.send(job.clone()).ok()?;
        tokio::select! {
            biased;
            sent = self.0.send(job.into_message()) => sent.ok()?,
            answer = &mut answer => return answer.ok(),
        }
        answer.await.ok()
    }
}

/// Returns a job, and the receiver of its result.
fn with_answer<T: Send + 'static>(
    job: impl FnOnce(&mut Engine) -> anyhow::Result<T> + Send + 'static,
) -> (Job<Enforcer>, oneshot::Receiver<T>) {
    let (reply, answer) = oneshot::channel();
    let job = Box::new(|engine: &mut Engine| job(engine).map(|done| drop(reply.send(done))));
    (job, answer)
}

impl Engine {
    pub(super) fn report(&self, nlri: &Nlri) -> Option<RuleReport> {
        let snapshot = self.rib.snapshot(nlri)?;
        let is_best = |state| matches!(state, Active | Observed | Unenforced);
        let vrfs = (snapshot.statuses(None).last().iter())
            .filter(|(_, status)| is_best(status.state))
            .flat_map(|(path, _)| self.rib.importing_vrfs(nlri, path))
            .map(String::from)
            .collect();
        Some(RuleReport {
            rule: self.rule_info(snapshot),
            exports: self.rib.export_statuses(nlri),
            vrfs,
            blackhole: plain_destination(nlri).and_then(|it| self.rib.blackholes().covering(it)),
        })
    }

    pub(super) fn rule_info(&self, snapshot: RuleSnapshot) -> RuleInfo {
        let enforcer = self.enforcer.as_ref();
        let unenforced = enforcer.and_then(|enforcer| enforcer.why_unenforced(&snapshot.nlri));
        RuleInfo {
            unenforced: unenforced.map(|why| why.explain(&self.log.vocabulary.declared)),
            only_observed: enforcer.is_some_and(|enforcer| enforcer.only_observes),
            counter: enforcer.map(|enforcer| enforcer.filter().counter(&snapshot.nlri)),
            holds: self.local_rules.holds(&snapshot.nlri),
            snapshot,
        }
    }
}
