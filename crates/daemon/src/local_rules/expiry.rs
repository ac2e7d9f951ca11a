//! Removes rules when they expire, even if the host's clock is set meanwhile.

use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tracing::warn;

use super::{HoldChange, StoreThread};
use crate::model::{RuleMetadata, Time};

/// Expiries are not adjusted for a step of the wall clock that is smaller than this.
const MIN_STEP: Duration = Duration::from_secs(2);
/// The two clocks are read again if more than this passes between the readings.
const MAX_READ_GAP: Duration = Duration::from_millis(100);

/// Simultaneous readings of the wall clock and of the boot clock, which cannot be set.
pub(super) struct Clock {
    wall: Time,
    since_boot: Duration,
}

impl Clock {
    pub fn read() -> Self {
        let since_boot =
            || Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default();
        loop {
            let (before, wall, since_boot) = (since_boot(), Time::now(), since_boot());
            if since_boot.saturating_sub(before) < MAX_READ_GAP {
                return Self { wall, since_boot };
            }
        }
    }

    /// Reads the clocks again. Returns the milliseconds by which the wall clock was set forward.
    fn advance(&mut self) -> i64 {
        let old = std::mem::replace(self, Self::read());
        let passed = self.since_boot.saturating_sub(old.since_boot);
        self.wall.since(old.wall.after(passed))
    }

    /// Returns the time of the last [`StoreThread::follow_clock`].
    pub fn now(&self) -> Time {
        self.wall
    }
}

impl StoreThread {
    /// Reads the clock. If it was set, expiries move with it, so that rules keep their lifetimes.
    pub fn follow_clock(&mut self) {
        let step = self.clock.advance();
        let size = Duration::from_millis(step.unsigned_abs());
        if size < MIN_STEP {
            return;
        }
        self.shift_blackholes(step);
        // An earlier run's expiry may be right while the clock was wrong, as on a host that boots
        // with an old date. So such a rule ends at the earlier of the two times.
        let index = &self.index;
        let moving = index.rules.select(|nlri, metadata| {
            (metadata.expires).is_some_and(|time| step < 0 || !index.is_carried_over(nlri, time))
        });
        warn!(
            "the clock was set {} by {}; rules whose expiry moves with it: {}",
            if step < 0 { "back" } else { "forward" },
            humantime::format_duration(Duration::from_secs(size.as_secs_f64().round() as u64)),
            moving.len()
        );
        for (nlri, metadata) in moving {
            let metadata = Arc::new(RuleMetadata {
                expires: metadata.expires.map(|time| time.shifted(step)),
                ..RuleMetadata::clone(&metadata)
            });
            self.index.insert(&nlri, metadata);
            self.pending.retimed.insert(nlri);
        }
    }

    /// Removes expired holds. This needs no disk write, since a restart would skip them too.
    pub fn expire(&mut self) {
        self.follow_clock();
        self.renew_detector_holds();
        let expired = self.index.expired(self.clock.now());
        let changes = Vec::from_iter(expired.iter().cloned().map(HoldChange::delete));
        if !changes.is_empty() && self.put_into_effect(&changes, Vec::new()).is_ok() {
            self.pending.expired(expired, &self.settings.vocabulary);
        }
    }
}
