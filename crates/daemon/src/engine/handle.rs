//! Asking the engine things from async code.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use floodwall_dataplane::{Counter, InterfaceStatus, Totals};
use floodwall_flowspec::Nlri;
use floodwall_rib::{
    ExportStatus, NeighborRuleCounts, Path, PathState, RuleSnapshot, StateCounts, WithheldReason,
};
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::{mpsc, oneshot};

use super::{Engine, Message};
use crate::config::Config;
use crate::enforcer::{Enforcer, Obstacle};
use crate::model::RuleMetadata;

/// A copy of all that is known of one rule.
pub struct HeldRule {
    /// The rule and its paths.
    pub entry: RuleSnapshot,
    /// Why the filter would not take its chosen path.
    pub unenforced: Option<Obstacle>,
    /// Whether every interface only observes.
    pub only_observed: bool,
    /// What it has matched, if there is a filter.
    pub counter: Option<Counter>,
    /// How its local path is stored, if it has one.
    pub metadata: Option<Arc<RuleMetadata>>,
}

/// One rule, and where it has gone from here.
pub struct RuleReport {
    /// The rule.
    pub held: HeldRule,
    /// The neighbours that it is meant for.
    pub deliveries: Vec<(IpAddr, ExportStatus)>,
    /// The VRFs that import its chosen path.
    pub vrfs: Vec<String>,
}

/// The engine's state in numbers.
pub struct Summary {
    /// The paths in the RIB, as they stand with the filter.
    pub census: StateCounts,
    /// The filter, if there is one.
    pub filter: Option<FilterSummary>,
}

/// The filter's state.
pub struct FilterSummary {
    /// What it has seen.
    pub totals: Totals,
    /// Where it is.
    pub interfaces: Vec<InterfaceStatus>,
    /// During a takeover, how many rules are only inherited, and until when at the latest.
    pub inherited: Option<(usize, Instant)>,
    /// The seconds that UPDATEs took to reach it.
    pub latency: Histogram,
}

/// The way to the engine. Questions give `None` once it has ended.
#[derive(Clone)]
pub struct EngineHandle(mpsc::Sender<Message>);

impl EngineHandle {
    pub(super) fn new(sender: mpsc::Sender<Message>) -> Self {
        Self(sender)
    }

    /// Where neighbours' reports go.
    pub fn queue(&self) -> mpsc::Sender<Message> {
        self.0.clone()
    }

    /// The key of every rule, in no order.
    pub async fn keys(&self) -> Option<Vec<Nlri>> {
        self.ask(|engine| engine.rib.keys().cloned().collect())
            .await
    }

    /// One rule, if it is held.
    pub async fn rule(&self, nlri: Nlri) -> Option<Option<RuleReport>> {
        self.ask(move |engine| engine.report(&nlri)).await
    }

    /// The counts of rules and packets.
    pub async fn summary(&self) -> Option<Summary> {
        self.ask(|engine| {
            let enforcer = engine.enforcer.as_ref();
            let mut census = engine.rib.state_counts();
            enforcer.inspect(|enforcer| enforcer.correct(&mut census));
            Summary {
                census,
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

    /// How each interface stands. Unlike a summary, it costs the same with any number of rules.
    pub async fn interfaces(&self) -> Option<Vec<InterfaceStatus>> {
        self.ask(|engine| (engine.enforcer.as_ref()).map_or_else(Vec::new, Enforcer::interfaces))
            .await
    }

    /// The counts for each of these neighbours.
    pub async fn neighbors(&self, addresses: Vec<IpAddr>) -> Option<Vec<NeighborRuleCounts>> {
        self.ask(|engine| {
            addresses
                .into_iter()
                .map(|address| engine.rib.neighbor_counts(address))
                .collect()
        })
        .await
    }

    /// The counts for one neighbour, and the rules that are withheld from it, in no order.
    pub async fn neighbor(
        &self,
        address: IpAddr,
    ) -> Option<(NeighborRuleCounts, Vec<(Nlri, Path, WithheldReason)>)> {
        self.ask(move |Engine { rib, .. }| {
            let withheld = rib.withheld_from(address);
            let withheld = withheld.map(|(nlri, path, why)| (nlri.clone(), path.clone(), why));
            (rib.neighbor_counts(address), withheld.collect())
        })
        .await
    }

    /// Applies a new configuration to the rules that are held. Answers once the kernel follows.
    pub async fn reconfigure(&self, config: &Config) -> Option<()> {
        let (settings, config) = (config.rib_settings(), config.clone());
        self.try_ask(move |engine| {
            engine.log.vocabulary = config.vocabulary();
            // The guard goes first, as the RIB may now let in rules that it held back.
            if let Some(enforcer) = &mut engine.enforcer {
                enforcer.reconfigure(&config)?;
            }
            engine.change(|rib, emit| rib.reconfigure(settings, emit));
            engine.flush()
        })
        .await
    }

    /// Tells the engine to end, unless it has already. It removes the filter, unless that `may_linger`.
    pub async fn stop(&self, may_linger: bool) {
        let _ = self.0.send(Message::Stop { may_linger }).await;
    }

    /// Waits until it takes no more messages, for whatever cause.
    pub async fn ended(&self) {
        self.0.closed().await;
    }

    /// Runs `job` on the engine's thread, once all earlier changes are in the kernel.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        self.try_ask(|engine| Ok(job(engine))).await
    }

    /// As [`ask`](Self::ask), for a job whose failure ends the engine.
    pub(super) async fn try_ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> anyhow::Result<T> + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        let job = Box::new(|engine: &mut Engine| job(engine).map(|done| drop(reply.send(done))));
        self.0.send(Message::Job(job)).await.ok()?;
        answer.await.ok()
    }
}

impl Engine {
    pub(super) fn report(&self, nlri: &Nlri) -> Option<RuleReport> {
        let entry = self.rib.snapshot(nlri)?;
        let vrfs = (entry.statuses(None).last().iter())
            .filter(|(_, standing)| {
                matches!(
                    standing.state,
                    PathState::Active | PathState::Observed | PathState::Unenforced
                )
            })
            .flat_map(|(path, _)| self.rib.importing_vrfs(nlri, path))
            .map(String::from)
            .collect();
        Some(RuleReport {
            held: self.describe(entry),
            deliveries: self.rib.export_statuses(nlri),
            vrfs,
        })
    }

    pub(super) fn describe(&self, entry: RuleSnapshot) -> HeldRule {
        let enforcer = self.enforcer.as_ref();
        HeldRule {
            unenforced: enforcer.and_then(|enforcer| enforcer.why_unenforced(&entry.nlri)),
            only_observed: enforcer.is_some_and(|enforcer| enforcer.observers.are_all),
            counter: enforcer.map(|enforcer| enforcer.filter().counter(&entry.nlri)),
            metadata: self.local_rules.get(&entry.nlri),
            entry,
        }
    }
}
