//! Records the traffic that the rules within each token's prefixes have matched.

use std::collections::{BTreeSet, VecDeque};

use floodwall_api_types::MAX_BUSIEST;
use floodwall_flowspec::{Nlri, Prefix};
use foldhash::HashMap;

use super::meters::{BY_RATE, Reading, TopReadings};
use super::{HOUR, Rate};
use crate::model::{Actor, plain_destination};

/// A list of prefixes, and whether only customers' rules count within them.
pub type Scope = (Vec<Prefix>, bool);

/// The traffic of the rules in one scope.
pub struct PrefixSeries {
    scope: Scope,
    /// The second of the series' first point.
    pub since: u32,
    rate: Rate,
    /// Each change of the rate, with its second. A quiet customer thus takes almost no memory.
    changes: VecDeque<(u32, Rate)>,
}

/// One series for each distinct scope that some token has.
#[derive(Default)]
pub struct TokenTraffic {
    series: Vec<PrefixSeries>,
    /// For each prefix, the indexes of the series that have it.
    by_prefix: HashMap<Prefix, Vec<usize>>,
    /// The lengths of those prefixes, which are the only ones that a lookup must try.
    lengths: BTreeSet<u8>,
    /// The argument of the last call to `set_scopes`.
    scopes: Vec<Scope>,
}

impl PrefixSeries {
    pub fn rate_at(&self, second: u32) -> Rate {
        let passed = self.changes.partition_point(|change| change.0 <= second);
        (passed.checked_sub(1)).map_or_else(Rate::default, |last| self.changes[last].1)
    }
}

impl TokenTraffic {
    /// Sets the scopes to record. One that was recorded before keeps its history.
    pub fn set_scopes(&mut self, scopes: Vec<Scope>) {
        if scopes == self.scopes {
            return;
        }
        let keyed = |series: PrefixSeries| (series.scope.clone(), series);
        let mut earlier = HashMap::from_iter(self.series.drain(..).map(keyed));
        self.by_prefix.clear();
        for scope in foldhash::HashSet::from_iter(&scopes) {
            for &prefix in &scope.0 {
                (self.by_prefix.entry(prefix).or_default()).push(self.series.len());
            }
            let series = earlier.remove(scope).unwrap_or_else(|| PrefixSeries {
                scope: scope.clone(),
                since: u32::MAX,
                rate: Rate::default(),
                changes: VecDeque::new(),
            });
            self.series.push(series);
        }
        self.lengths = self.by_prefix.keys().map(Prefix::length).collect();
        self.scopes = scopes;
    }

    pub fn series_for(&self, actor: &Actor) -> Option<&PrefixSeries> {
        let wanted = (actor.prefixes.as_deref()?, actor.customer.is_some());
        (self.series.iter()).find(|PrefixSeries { scope, .. }| (&*scope.0, scope.1) == wanted)
    }

    /// Computes each series' rate at `second`, and returns the busiest rules of every series.
    pub fn finish_round<'a>(
        &mut self,
        second: u32,
        readings: impl Iterator<Item = Reading<'a>>,
    ) -> Vec<Reading<'a>> {
        if self.series.is_empty() {
            return Vec::new();
        }
        let zero = |_| (0.0, 0.0, TopReadings::new(MAX_BUSIEST, BY_RATE));
        let (mut totals, mut found) = (Vec::from_iter(self.series.iter().map(zero)), Vec::new());
        for reading in readings {
            self.find(reading.nlri, &mut found);
            found.retain(|&index| reading.is_customers || !self.series[index].scope.1);
            for &index in &found {
                let (packets, bits, top) = &mut totals[index];
                *packets += f64::from(reading.rate.packets);
                *bits += f64::from(reading.rate.bits);
                top.offer(reading);
            }
        }
        let each = self.series.iter_mut().zip(totals);
        each.flat_map(|(series, (packets, bits, top))| {
            series.since = series.since.min(second);
            (series.rate.packets, series.rate.bits) = (packets as f32, bits as f32);
            top.finish()
        })
        .collect()
    }

    /// Records each series' current rate as its point at `second`.
    pub fn add_point(&mut self, second: u32) {
        let is_old = |change: &(u32, Rate)| u64::from(second - change.0) >= HOUR.as_secs();
        for series in &mut self.series {
            while series.changes.get(1).is_some_and(is_old) {
                series.changes.pop_front();
            }
            if series.rate_at(second) != series.rate {
                series.changes.push_back((second, series.rate));
            }
        }
    }

    /// Fills `found` with the index of each series whose prefixes cover this rule, once.
    fn find(&self, nlri: &Nlri, found: &mut Vec<usize>) {
        found.clear();
        let Some(inner) = plain_destination(nlri) else {
            return;
        };
        let lengths = self.lengths.range(..=inner.length());
        let outers = lengths.filter_map(|&length| Prefix::new(inner.address(), 0, length).ok());
        let indexes = outers.filter_map(|outer| self.by_prefix.get(&outer));
        found.extend(indexes.flatten());
        found.sort_unstable();
        found.dedup();
    }
}
