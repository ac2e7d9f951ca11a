//! Rate limits (GCRA) on a capture's own clock, computed as the kernel program does.

use std::time::Duration;

/// Time is counted in fractions of a nanosecond, so that a byte has a nonzero cost at any rate.
const FRACTION_BITS: u32 = 32;
const SECOND: u128 = 1_000_000_000 << FRACTION_BITS;
const BURST: u128 = SECOND / 10;
/// A cost this high lets one packet through in weeks, and cannot overflow a policer.
const MAX_COST: u128 = SECOND << 20;

/// Each byte or packet that passes moves `paid_until` forward by `cost`.
pub struct Policer {
    cost: u128,
    paid_until: u128,
}

impl Policer {
    pub fn new(rate: f32) -> Self {
        let cost = ((SECOND as f64 / f64::from(rate)) as u128).min(MAX_COST);
        Self {
            cost,
            paid_until: 0,
        }
    }

    pub fn is_exceeded(&self, now: Duration) -> bool {
        self.paid_until >= fractions(now) + BURST
    }

    /// Charges `amount` bytes or packets. Idle time is not saved up.
    pub fn charge(&mut self, amount: u64, now: Duration) {
        self.paid_until = (self.paid_until.max(fractions(now)))
            .saturating_add(self.cost.saturating_mul(amount.into()));
    }
}

fn fractions(time: Duration) -> u128 {
    time.as_nanos() << FRACTION_BITS
}

/// The time since the start of a capture. It never goes back.
#[derive(Default)]
pub struct CaptureClock {
    latest: Option<Duration>,
    elapsed: Duration,
}

impl CaptureClock {
    /// Slightly reordered packets leave the clock unchanged. After a step back of a second or more,
    /// as between concatenated captures, it continues from the new time.
    #[inline]
    pub fn advance(&mut self, time: Duration) {
        let latest = *self.latest.get_or_insert(time);
        match time.checked_sub(latest) {
            Some(step) => self.elapsed = self.elapsed.saturating_add(step),
            None if latest - time < Duration::from_secs(1) => return,
            None => {}
        }
        self.latest = Some(time);
    }

    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }
}
