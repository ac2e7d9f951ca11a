//! The filter's totals as rates over time, and the time of day of each.

use std::collections::VecDeque;
use std::time::Duration;

use floodwall_dataplane::Totals;

use super::{HOUR, Rate, STEP, gain};

const POINTS: usize = (HOUR.as_secs() / STEP.as_secs()) as usize;
/// The seconds by which the two clocks can seem to part through rounding alone.
const CLOCK_SLACK: u64 = 1;

/// The rates since the point before.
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
    /// Adds a point, unless these are the first totals. They must be a second or more apart.
    pub fn add(&mut self, at: Duration, totals: Totals) {
        let Some((then, before)) = self.last.replace((at, totals)) else {
            return;
        };
        let limited = gain(before.limited, totals.limited);
        let dropped = gain(before.dropped, totals.dropped).without(limited);
        let counts = [gain(before.passed, totals.passed), dropped, limited];
        let is_old = |point: &Point| u64::from(point.second) + HOUR.as_secs() <= at.as_secs();
        while self.points.front().is_some_and(is_old) || self.points.len() >= POINTS {
            self.points.pop_front();
        }
        self.points.push_back(Point {
            second: at.as_secs() as u32,
            verdicts: counts.map(|count| Rate::of(count, at - then)),
        });
    }

    /// Moves all points along if the wall clock has been set. Otherwise each keeps its time, so
    /// that a reader who asks for the later ones gets none twice.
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
