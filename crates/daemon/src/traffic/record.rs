//! All that has been recorded, and what each viewer may have of it. It has no clock and no I/O.

use std::collections::VecDeque;
use std::time::Duration;

use floodwall_api_types::{MAX_BUSIEST, RECENT_POINTS};
use floodwall_dataplane::Totals;
use floodwall_flowspec::Nlri;
use foldhash::{HashMap, HashSet};

use super::audience::Audience;
use super::history::History;
use super::meters::{BY_LOAD, BY_RATE, Height, Leaders, Meters, Reading};
use super::{RECENT, Rate, STEP};
use crate::model::Actor;

const _: () = assert!(RECENT_POINTS as u64 * STEP.as_secs() == RECENT.as_secs());

/// Rates over time.
#[derive(Default)]
pub struct Chart {
    /// In Unix seconds, rising.
    pub times: Vec<i64>,
    /// Passed, dropped and limited at each time, for a viewer with no prefixes.
    pub verdicts: Vec<[Rate; 3]>,
    /// What its rules matched at each time, for any other.
    pub matched: Vec<Rate>,
}

/// A rule that has matched recently.
pub struct Busy {
    /// Its key.
    pub nlri: Nlri,
    /// Its rate now.
    pub rate: Rate,
    /// Its packet rates, oldest first, for as far back as they are known.
    pub recent: Vec<f32>,
}

struct Trail {
    rate: f32,
    earlier: VecDeque<f32>,
}

#[derive(Default)]
pub struct Record {
    pub(super) history: History,
    pub(super) meters: Meters,
    pub(super) audience: Audience,
    trails: HashMap<Nlri, Trail>,
}

impl Record {
    /// Works out what follows from the meters, once a round has read them all.
    pub(super) fn sum_up(&mut self, at: Duration) {
        let mut leaders = (self.audience).sum_up(at.as_secs() as u32, self.meters.busy());
        leaders.extend(highest(self.meters.busy(), MAX_BUSIEST, BY_RATE));
        let mut before = std::mem::take(&mut self.trails);
        for reading in leaders {
            self.trails.entry(reading.nlri.clone()).or_insert_with(|| {
                let idle_points = match reading.has_woken {
                    true => self.history.points.len().min(RECENT_POINTS),
                    false => 0,
                };
                let kept = before.remove(reading.nlri).map(|trail| trail.earlier);
                Trail {
                    rate: reading.rate.packets,
                    earlier: kept.unwrap_or_else(|| vec![0.0; idle_points].into()),
                }
            });
        }
    }

    /// Adds a point to every series. Rules keep the rates of the last whole round.
    pub(super) fn mark(&mut self, at: Duration, totals: Totals) {
        self.history.add(at, totals);
        self.audience.mark(at.as_secs() as u32);
        for Trail { rate, earlier } in self.trails.values_mut() {
            if earlier.len() == RECENT_POINTS {
                earlier.pop_front();
            }
            earlier.push_back(*rate);
        }
    }

    /// The points after the Unix time `since`.
    pub fn chart(&self, viewer: &Actor, since: Option<i64>) -> Chart {
        let (mut chart, scope) = (Chart::default(), self.audience.scope_of(viewer));
        for point in &self.history.points {
            let time = self.history.unix_time(point.second);
            match scope {
                _ if Some(time) <= since => continue,
                _ if !viewer.is_scoped() => chart.verdicts.push(point.verdicts),
                Some(scope) if point.second >= scope.since => {
                    chart.matched.push(scope.rate_at(point.second));
                }
                _ => continue,
            }
            chart.times.push(time);
        }
        chart
    }

    /// The busiest now of the rules that are `wanted`, busiest first.
    pub fn busiest(&self, count: usize, wanted: impl Fn(&Nlri) -> bool) -> Vec<Busy> {
        let readings = self.meters.busy().filter(|reading| wanted(reading.nlri));
        let busy = |Reading { nlri, rate, .. }: Reading| Busy {
            nlri: nlri.clone(),
            rate,
            recent: (self.trails.get(nlri)).map_or_else(
                || vec![rate.packets],
                |trail| trail.earlier.iter().copied().collect(),
            ),
        };
        let leaders = highest(readings, count, BY_RATE);
        leaders.into_iter().map(busy).collect()
    }

    /// As [`busiest`](Self::busiest), over the last minute or so, which makes for a steadier set.
    pub fn most_loaded(&self, count: usize, wanted: impl Fn(&Nlri) -> bool) -> HashSet<Nlri> {
        let readings = self.meters.busy().filter(|reading| wanted(reading.nlri));
        let leaders = highest(readings, count, BY_LOAD).into_iter();
        leaders.map(|reading| reading.nlri.clone()).collect()
    }
}

fn highest<'a>(
    readings: impl Iterator<Item = Reading<'a>>,
    count: usize,
    height: Height,
) -> Vec<Reading<'a>> {
    let mut leaders = Leaders::new(count, height);
    readings.for_each(|reading| leaders.offer(reading));
    // A rule that moved during a round can have been read in both its places.
    let (mut leaders, mut seen) = (leaders.finish(), HashSet::default());
    leaders.retain(|reading| seen.insert(reading.nlri));
    leaders
}
