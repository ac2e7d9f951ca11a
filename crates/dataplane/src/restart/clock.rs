//! Timestamps that mean the same in another process.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Converts between instants and nanoseconds of `CLOCK_MONOTONIC`, which other processes can read.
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

    /// Converts a timestamp to an instant, or returns `None` if it is in the past.
    pub fn future(self, stamp: u64) -> Option<Instant> {
        let left = Duration::from_nanos(stamp).checked_sub(self.1)?;
        self.0.checked_add(left)
    }
}
