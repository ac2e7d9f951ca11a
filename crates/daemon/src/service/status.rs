//! Sums up the daemon's state.

use std::time::{Instant, SystemTime};

use floodwall_api_types::{
    InheritedRules, Interface, NeighborCounts, RuleCounts, Status, StatusView, TrafficCount,
    TrafficTotals,
};
use floodwall_dataplane::{Counter, InterfaceStatus};

use super::shares::Lane;
use super::{Result, Service, visible_rules};
use crate::config::Config;
use crate::engine::{FilterSummary, Summary};
use crate::model::Actor;
use crate::model::RequestError::Stopping;

impl Service {
    /// Returns the status. A token with prefixes gets only the counts of its own rules.
    pub async fn status(&self, actor: &Actor) -> Result<StatusView> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        Ok(match actor.is_scoped() {
            true => StatusView::Scoped {
                version: env!("CARGO_PKG_VERSION").into(),
                rules: self.count_visible_rules(actor).await?,
            },
            false => StatusView::Whole(Box::new(self.whole_status().await?)),
        })
    }

    pub(super) async fn count_visible_rules(&self, actor: &Actor) -> Result<RuleCounts> {
        let (search, actor) = (visible_rules(actor), actor.clone());
        let counts = self
            .engine
            .fold_rules(search, RuleCounts::default(), move |counts, rule| {
                if actor.may_see(rule.nlri()) {
                    rule.paths(&actor)
                        .for_each(|(_, state)| *counts.of(state) += 1);
                }
            });
        counts.await.ok_or(Stopping)
    }

    async fn whole_status(&self) -> Result<Status> {
        let config = self.config.read().await;
        let summary = self.engine.summary().await.ok_or(Stopping)?;
        let (neighbors, filter) = (self.speaker.neighbors(), summary.filter.as_ref());
        let established = neighbors.iter().filter(|each| each.session.is_some());
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: self.started.elapsed().as_secs(),
            asn: config.asn,
            router_id: config.router_id,
            neighbors: NeighborCounts {
                configured: neighbors.len(),
                established: established.count(),
                unknown_connections: self.speaker.unknown_connections(),
            },
            rules: rule_counts(&summary),
            blackholes: summary.blackholes,
            blackhole_prefixes: (config.blackhole.prefixes.iter())
                .flat_map(|set| set.iter().map(|prefix| prefix.to_string()))
                .collect(),
            attacks: self.attacks.counts(|_| true).under_way.values().sum(),
            inherited: (filter.and_then(|filter| filter.inherited)).map(|(rules, until)| {
                let until = SystemTime::now() + until.saturating_duration_since(Instant::now());
                let until = humantime::format_rfc3339_seconds(until).to_string();
                InheritedRules { rules, until }
            }),
            store_problem: self.store.store_problem(),
            detect: self.detector.groups(&config),
            detector_problem: self.detector.problem(),
            flows_problem: self.flows.problem(),
            notify_problem: self.notifier.problem(),
            sflow_export: self.detector.agent.status(),
            interfaces: (filter.iter().flat_map(|filter| &filter.interfaces))
                .map(|status| interface(status, &config))
                .collect(),
            traffic: filter.map(|FilterSummary { totals, .. }| TrafficTotals {
                passed: count(totals.passed),
                dropped: count(totals.dropped),
                limited: count(totals.limited),
                opaque: count(totals.opaque),
                truncated: count(totals.truncated),
                lost_samples: totals.lost_samples,
            }),
        })
    }
}

pub fn rule_counts(summary: &Summary) -> RuleCounts {
    RuleCounts {
        active: summary.counts.enforceable,
        backup: summary.counts.backup,
        invalid: summary.counts.invalid,
        refused: summary.counts.refused,
        unenforced: summary.counts.unenforceable,
        observed: summary.counts.observed,
    }
}

fn interface(status: &InterfaceStatus, config: &Config) -> Interface {
    let configured = (config.interfaces.iter()).find(|each| each.name == status.name);
    let observes = configured.is_some_and(|it| it.observes);
    Interface {
        name: status.name.clone(),
        hook: status.hook.map(|hook| hook.to_string()),
        mode: if observes { "observe" } else { "enforce" }.into(),
        groups: configured.map_or(Vec::new(), |it| it.groups.iter().copied().collect()),
        vrf: configured.and_then(|it| it.vrf.clone()),
        problem: status.problem.clone(),
    }
}

fn count(Counter { packets, bytes }: Counter) -> TrafficCount {
    TrafficCount { packets, bytes }
}
