//! Timestamps that mean the same in another process.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Converts between instants and nanoseconds of `CLOCK_MONOTONIC`, which other processes can read.
#[derive(Clone, Copy)]
pub struct MonotonicClock(Instant, Duration);

impl MonotonicClock {
    pub fn now() -> Self {
        let since_boot = Duration::try_from(clock_gettime(ClockId::Monotonic));
        Self(Instant::now(), since_boot.unwrap_or_default())
    }

    pub fn to_nanos(self, time: Instant) -> u64 {
        let ahead = time.saturating_duration_since(self.0);
        let since_boot = self.1.saturating_add(ahead);
        since_boot.as_nanos().try_into().unwrap_or(u64::MAX)
    }

    /// Converts a timestamp to an instant, or returns `None` if it is in the past.
    pub fn to_future_instant(self, to_nanos: u64) -> Option<Instant> {
        let left = Duration::from_nanos(to_nanos).checked_sub(self.1)?;
        self.0.checked_add(left)
    }
}
