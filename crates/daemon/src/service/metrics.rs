//! Gathers the numbers that the metrics show.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use floodwall_api_types::{Blackhole, FlowStatus, Member, RuleCounts, SflowExport};
use floodwall_dataplane::Counter;
use floodwall_rib::{NeighborRuleCounts, RuleId};
use foldhash::HashSet;

use super::shares::Lane;
use super::status::rule_counts;
use super::{Quota, QuotaUse, Result, Service, blocking, visible_rules};
use crate::attacks::{AttackCounts, DetectorStatus};
use crate::config;
use crate::engine::FilterSummary;
use crate::log_queue::LogQueue;
use crate::model::Actor;
use crate::model::RequestError::Stopping;
use crate::notify::NotifyCounts;
use crate::speaker::NeighborStatus;

/// How many rules get series of their own.
const RULES: usize = 100;
/// A rule's text can run to many kilobytes, which no label should.
const LABEL_CHARACTERS: usize = 200;

/// The numbers that an actor may see.
pub struct Metrics {
    pub counts: RuleCounts,
    pub busiest: Vec<RuleMetrics>,
    pub blackholes: Vec<Blackhole>,
    pub attacks: AttackCounts,
    /// `None` for a token with prefixes.
    pub daemon: Option<DaemonMetrics>,
}

/// What one rule has matched.
pub struct RuleMetrics {
    pub id: String,
    pub match_text: String,
    pub counter: Counter,
}

/// The numbers that belong to no prefix.
pub struct DaemonMetrics {
    /// When the daemon started, since 1970.
    pub started: Duration,
    pub max_rules: usize,
    pub is_store_healthy: bool,
    pub dropped_log_lines: u64,
    pub neighbors: Vec<(NeighborStatus, NeighborRuleCounts)>,
    /// The neighbours' keys in the configuration.
    pub neighbor_keys: Vec<config::Neighbor>,
    pub unknown_connections: u64,
    /// Each token's name, with its use of a quota.
    pub quotas: Vec<(String, Quota, QuotaUse)>,
    /// The name and counts of each target of notifications.
    pub notifications: Vec<(String, NotifyCounts)>,
    pub flows: FlowStatus,
    pub members: Vec<Member>,
    pub filter: Option<FilterSummary>,
    /// The detector's figures, and each group's attacks since the daemon started.
    pub detector: Option<(DetectorStatus, BTreeMap<String, u64>)>,
    pub sflow_export: Option<SflowExport>,
}

impl Service {
    pub async fn metrics(&self, actor: Actor) -> Result<Metrics> {
        let _turn = self.shares.turn(&actor, Lane::Query).await;
        let (counts, daemon) = match actor.is_scoped() {
            true => (self.count_visible_rules(&actor).await?, None),
            false => {
                (self.daemon_metrics().await).map(|(counts, daemon)| (counts, Some(daemon)))?
            }
        };
        Ok(Metrics {
            counts,
            busiest: self.rule_metrics(actor.clone()).await?,
            blackholes: self.visible_blackholes(&actor, true).await?,
            attacks: self
                .attacks
                .counts(|key| super::attacks::may_see(&actor, key)),
            daemon,
        })
    }

    async fn daemon_metrics(&self) -> Result<(RuleCounts, DaemonMetrics)> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let started = now.saturating_sub(self.started.elapsed());
        let config = self.config.read().await;
        let (max_rules, neighbor_keys) = (config.limits.rules, config.neighbors.clone());
        drop(config);
        let statuses = self.speaker.neighbors();
        let addresses = statuses.iter().map(|status| status.address).collect();
        let counts = self.engine.neighbors(addresses).await.ok_or(Stopping)?;
        let summary = self.engine.summary().await.ok_or(Stopping)?;
        let rules = rule_counts(&summary);
        let daemon = DaemonMetrics {
            started,
            max_rules,
            is_store_healthy: self.store.store_problem().is_none(),
            dropped_log_lines: LogQueue::dropped_lines(),
            neighbors: statuses.into_iter().zip(counts).collect(),
            neighbor_keys,
            unknown_connections: self.speaker.unknown_connections(),
            quotas: self.quotas.all(),
            notifications: self.notifier.counts(),
            flows: self.flows.status(),
            members: self.count_missing().await?,
            filter: summary.filter,
            detector: self.attacks.detector_status(),
            sflow_export: self.detector.agent.status(),
        };
        Ok((rules, daemon))
    }

    async fn rule_metrics(&self, actor: Actor) -> Result<Vec<RuleMetrics>> {
        let viewer = actor.clone();
        let matched =
            self.engine
                .fold_rules(visible_rules(&actor), Vec::new(), move |matched, rule| {
                    let counter = rule.counter();
                    let is_shown = counter.packets > 0 && rule.is_best_visible_to(&viewer);
                    matched.extend(is_shown.then(|| (rule.nlri().clone(), counter)));
                });
        let mut matched = matched.await.ok_or(Stopping)?;
        let (vocabulary, recorder) = (self.vocabulary().await, self.recorder.clone());
        blocking(move || {
            let busy = recorder.read().most_loaded(RULES, &actor);
            // Recent packets come first, so that last month's attacks cannot hide today's.
            matched.sort_by_cached_key(|(nlri, sum)| Reverse((busy.contains(nlri), sum.packets)));
            // A rule that was withdrawn and announced again during the scan appears twice.
            let mut seen = HashSet::default();
            let distinct = (matched.into_iter()).filter(|(nlri, _)| seen.insert(nlri.clone()));
            let rules = distinct.take(RULES).map(|(nlri, counter)| RuleMetrics {
                id: RuleId::of(&nlri).to_string(),
                match_text: format!("{:.LABEL_CHARACTERS$}", vocabulary.print_match(&nlri)),
                counter,
            });
            rules.collect()
        })
        .await
    }
}
