//! Timestamps that mean the same in another process.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Turns instants into nanoseconds of `CLOCK_MONOTONIC`, which another process can read, and back.
#[derive(Clone, Copy)]
pub struct Clock(Instant, Duration);

impl Clock {
    pub fn now() -> Self {
        let since_boot = Duration::try_from(clock_gettime(ClockId::Monotonic));
        Self(Instant::now(), since_boot.unwrap_or_default())
    }

    pub fn stamp(self, time: Instant) -> u64 {
        let since_boot = self
            .1
            .saturating_add(time.saturating_duration_since(self.0));
        since_boot.as_nanos().try_into().unwrap_or(u64::MAX)
    }

    /// The time of a stamp, unless it has come.
    pub fn future(self, stamp: u64) -> Option<Instant> {
        let left = Duration::from_nanos(stamp).checked_sub(self.1)?;
        self.0.checked_add(left)
    }
}
