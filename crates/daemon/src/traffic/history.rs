//! Keeps the filter's totals as rates over time, and converts their times to Unix time.

use std::collections::VecDeque;
use std::time::Duration;

use floodwall_dataplane::Totals;

use super::{HOUR, Rate, STEP, increase};

const POINTS: usize = (HOUR.as_secs() / STEP.as_secs()) as usize;
/// The wall clock and the monotonic clock can seem to drift by this many seconds through rounding.
const CLOCK_SLACK: u64 = 1;

/// The rates since the previous point.
pub struct Point {
    pub second: u32,
    /// Passed, dropped and limited, which have no packet in common.
    pub verdicts: [Rate; 3],
}

#[derive(Default)]
pub struct History {
    /// Oldest first.
    pub points: VecDeque<Point>,
    last: Option<(Duration, Totals)>,
    /// The Unix time at which the recorder started, as the wall clock now has it.
    epoch: i64,
}

impl History {
    /// Adds a point, unless these are the first totals. Calls must be at least a second apart.
    pub fn add(&mut self, at: Duration, totals: Totals) {
        let Some((then, before)) = self.last.replace((at, totals)) else {
            return;
        };
        let limited = increase(before.limited, totals.limited);
        let dropped = increase(before.dropped, totals.dropped).without(limited);
        let counts = [increase(before.passed, totals.passed), dropped, limited];
        let is_old = |point: &Point| u64::from(point.second) + HOUR.as_secs() <= at.as_secs();
        while self.points.front().is_some_and(is_old) || self.points.len() >= POINTS {
            self.points.pop_front();
        }
        self.points.push_back(Point {
            second: at.as_secs() as u32,
            verdicts: counts.map(|count| Rate::of(count, at - then)),
        });
    }

    /// Shifts every point's Unix time if the wall clock was set. Otherwise the times stay fixed, so
    /// that a client who asks for later points gets none twice.
    pub fn follow_clock(&mut self, at: Duration, unix: Duration) {
        let epoch = unix.as_secs() as i64 - at.as_secs() as i64;
        if epoch.abs_diff(self.epoch) > CLOCK_SLACK {
            self.epoch = epoch;
        }
    }

    pub fn unix_time(&self, second: u32) -> i64 {
        self.epoch + i64::from(second)
    }
}
