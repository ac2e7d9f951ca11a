//! The recorded traffic, and the part that each actor may see. It has no clock and no I/O.

use std::collections::VecDeque;
use std::time::Duration;

use floodwall_api_types::{MAX_BUSIEST, RECENT_POINTS};
use floodwall_dataplane::Totals;
use floodwall_flowspec::Nlri;
use foldhash::{HashMap, HashSet};

use super::history::History;
use super::meters::{BY_LOAD, BY_RATE, Meters, Reading, SortKey, TopReadings};
use super::token_traffic::TokenTraffic;
use super::{RECENT, Rate, STEP};
use crate::model::Actor;

const _: () = assert!(RECENT_POINTS as u64 * STEP.as_secs() == RECENT.as_secs());

/// Rates over time.
#[derive(Default)]
pub struct Chart {
    /// In Unix seconds, rising.
    pub times: Vec<i64>,
    /// The passed, dropped and limited traffic at each time, for an actor without prefixes.
    pub verdicts: Vec<[Rate; 3]>,
    /// The traffic that the actor's rules matched at each time, for an actor with prefixes.
    pub matched: Vec<Rate>,
}

/// A rule that has matched recently.
pub struct RuleTraffic {
    pub nlri: Nlri,
    pub rate: Rate,
    /// The rule's packet rates, oldest first, as far back as they are known.
    pub recent: Vec<f32>,
}

/// The current and earlier packet rates of one of the busiest rules.
struct RateHistory {
    rate: f32,
    earlier: VecDeque<f32>,
}

#[derive(Default)]
pub struct TrafficRecord {
    pub(super) history: History,
    pub(super) meters: Meters,
    pub(super) token_traffic: TokenTraffic,
    rule_histories: HashMap<Nlri, RateHistory>,
}

impl TrafficRecord {
    /// Updates the tokens' rates and the set of busiest rules, once a round has read every meter.
    pub(super) fn finish_round(&mut self, at: Duration) {
        let mut top = (self.token_traffic).finish_round(at.as_secs() as u32, self.meters.busy());
        top.extend(highest(self.meters.busy(), MAX_BUSIEST, BY_RATE));
        let mut before = std::mem::take(&mut self.rule_histories);
        for reading in top {
            let entry = self.rule_histories.entry(reading.nlri.clone());
            entry.or_insert_with(|| {
                let idle_points = match reading.was_idle {
                    true => self.history.points.len().min(RECENT_POINTS),
                    false => 0,
                };
                let kept = before.remove(reading.nlri).map(|history| history.earlier);
                RateHistory {
                    rate: reading.rate.packets,
                    earlier: kept.unwrap_or_else(|| vec![0.0; idle_points].into()),
                }
            });
        }
    }

    /// Adds a point to every series. Rules keep the rates of the last whole round.
    pub(super) fn add_point(&mut self, at: Duration, totals: Totals) {
        self.history.add(at, totals);
        self.token_traffic.add_point(at.as_secs() as u32);
        for RateHistory { rate, earlier } in self.rule_histories.values_mut() {
            if earlier.len() == RECENT_POINTS {
                earlier.pop_front();
            }
            earlier.push_back(*rate);
        }
    }

    /// Returns the points after the Unix time `since`.
    pub fn chart(&self, actor: &Actor, since: Option<i64>) -> Chart {
        let (mut chart, series) = (Chart::default(), self.token_traffic.series_for(actor));
        for point in &self.history.points {
            let time = self.history.unix_time(point.second);
            match series {
                _ if Some(time) <= since => continue,
                _ if !actor.is_scoped() => chart.verdicts.push(point.verdicts),
                Some(series) if point.second >= series.since => {
                    chart.matched.push(series.rate_at(point.second));
                }
                _ => continue,
            }
            chart.times.push(time);
        }
        chart
    }

    /// Returns the `wanted` rules with the highest current rate, busiest first.
    pub fn busiest(
        &self,
        count: usize,
        viewer: &Actor,
        wanted: impl Fn(&Nlri) -> bool,
    ) -> Vec<RuleTraffic> {
        let readings = self
            .visible_to(viewer)
            .filter(|reading| wanted(reading.nlri));
        let busy = |Reading { nlri, rate, .. }: Reading| RuleTraffic {
            nlri: nlri.clone(),
            rate,
            recent: (self.rule_histories.get(nlri)).map_or_else(
                || vec![rate.packets],
                |history| history.earlier.iter().copied().collect(),
            ),
        };
        let top = highest(readings, count, BY_RATE);
        top.into_iter().map(busy).collect()
    }

    /// Returns the rules that were busiest over about a minute, which is a steadier set.
    pub fn most_loaded(&self, count: usize, viewer: &Actor) -> HashSet<Nlri> {
        let top = highest(self.visible_to(viewer), count, BY_LOAD).into_iter();
        top.map(|reading| reading.nlri.clone()).collect()
    }

    fn visible_to(&self, viewer: &Actor) -> impl Iterator<Item = Reading<'_>> {
        (self.meters.busy()).filter(|it| viewer.may_see_traffic(it.nlri, it.is_customers))
    }
}

fn highest<'a>(
    readings: impl Iterator<Item = Reading<'a>>,
    count: usize,
    sort_key: SortKey,
) -> Vec<Reading<'a>> {
    let mut top = TopReadings::new(count, sort_key);
    readings.for_each(|reading| top.offer(reading));
    // A rule that changed slots during a round may have been read twice.
    let (mut top, mut seen) = (top.finish(), HashSet::default());
    top.retain(|reading| seen.insert(reading.nlri));
    top
}
