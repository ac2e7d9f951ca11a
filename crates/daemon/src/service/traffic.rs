//! Reports the last hour's traffic, and the busiest rules.

use floodwall_api_types::{BusyRule, MAX_BUSIEST, Series, Traffic, TrafficQuery};
use floodwall_flowspec::Nlri;
use floodwall_rib::{IdPrefix, RuleId};

use super::rules::rows;
use super::shares::Lane;
use super::{Result, Service, blocking};
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};
use crate::traffic::{Rate, RuleTraffic};

const DEFAULT_RULES: usize = 10;

impl Service {
    /// Returns rates over time. A token with prefixes gets only the traffic that its rules matched.
    pub async fn traffic(&self, actor: &Actor, query: TrafficQuery) -> Result<Traffic> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let limit = query.limit.unwrap_or(DEFAULT_RULES);
        if !(1..=MAX_BUSIEST).contains(&limit) {
            let cause = format!("limit must be from 1 to {MAX_BUSIEST}");
            return Err(RequestError::invalid(cause));
        }
        let id = query.rule.as_deref().map(str::parse::<IdPrefix>);
        let id = id.transpose().map_err(RequestError::invalid)?;
        let (recorder, viewer) = (self.recorder.clone(), actor.clone());
        let (now, chart, busiest) = blocking(move || {
            let is_wanted =
                |nlri: &Nlri| (id.as_ref()).is_none_or(|id| RuleId::of(nlri).starts_with(id));
            let (now, record) = (recorder.now(), recorder.read());
            // Take extra rules, as some may have been withdrawn since their counters were read.
            let busiest = record.busiest(2 * limit, &viewer, is_wanted);
            (now, record.chart(&viewer, query.since), busiest)
        })
        .await?;

        let has_inherited_filter = !self.config.read().await.interfaces.is_empty();
        let [passed, dropped, limited] = [0, 1, 2].map(|verdict| {
            let rates = chart.verdicts.iter().map(|verdicts| verdicts[verdict]);
            (has_inherited_filter && !actor.is_scoped()).then(|| series(rates))
        });
        Ok(Traffic {
            // A point may have come since the clock was read.
            now: chart.times.last().map_or(now, |&last| last.max(now)),
            times: chart.times,
            passed,
            dropped,
            limited,
            matched: (has_inherited_filter && actor.is_scoped()).then(|| series(chart.matched)),
            rules: self.busy_rules(actor, busiest, limit).await?,
        })
    }

    /// Describes the first `limit` of these rules that are still in the RIB.
    async fn busy_rules(
        &self,
        viewer: &Actor,
        busiest: Vec<RuleTraffic>,
        limit: usize,
    ) -> Result<Vec<BusyRule>> {
        let keys = busiest.iter().map(|busy| busy.nlri.clone()).collect();
        let held = self.engine.rules(keys).await.ok_or(Stopping)?;
        let vocabulary = self.vocabulary().await;
        let rules = busiest.into_iter().filter_map(|busy| {
            let held = held.iter().find(|held| held.snapshot.nlri == busy.nlri)?;
            let (_, _, rule) = rows(held, &vocabulary, viewer).last()?;
            Some(BusyRule {
                rule,
                packet_rate: busy.rate.packets,
                bit_rate: busy.rate.bits,
                recent: busy.recent,
            })
        });
        Ok(rules.take(limit).collect())
    }
}

fn series(rates: impl IntoIterator<Item = Rate>) -> Series {
    let pairs = rates.into_iter().map(|rate| (rate.packets, rate.bits));
    let (packets, bits) = pairs.unzip();
    Series { packets, bits }
}
