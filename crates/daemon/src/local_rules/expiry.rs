//! Ending rules when their time is up, whatever is done to the host's clock.

use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tracing::warn;

use super::StoreThread;
use crate::model::{RuleMetadata, Time};

/// A smaller step of the clock is simply followed.
const LEAST_STEP: Duration = Duration::from_secs(2);
/// How close together the two clocks must have been read.
const READING_TIME: Duration = Duration::from_millis(100);

/// The wall clock, and at the same moment one that nobody can set.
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
            if since_boot.saturating_sub(before) < READING_TIME {
                return Self { wall, since_boot };
            }
        }
    }

    /// Reads it again, and says by how many milliseconds it has been set forward meanwhile.
    fn advance(&mut self) -> i64 {
        let old = std::mem::replace(self, Self::read());
        let passed = self.since_boot.saturating_sub(old.since_boot);
        self.wall.since(old.wall.after(passed))
    }

    /// The time at which the keeper last [followed](Keeper::follow_clock) it.
    pub fn now(&self) -> Time {
        self.wall
    }
}

impl StoreThread {
    /// Reads the clock. If it has been set, expiries move with it, so that rules last as was asked.
    pub fn follow_clock(&mut self) {
        let step = self.clock.advance();
        let size = Duration::from_millis(step.unsigned_abs());
        if size < LEAST_STEP {
            return;
        }
        // An earlier run's expiry may be right, and the clock only now, as on a host that boots
        // in the past. So such a rule ends at the earlier of the two times.
        let index = &self.index;
        let moving = index.select(|nlri, metadata| {
            metadata.expires.is_some() && (step < 0 || !index.is_carried_over(nlri))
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
            self.index.insert(&nlri, &metadata);
            self.pending.retimed.insert(nlri);
        }
    }

    /// Rules go when their time is up even if the disk is full: a start would not take them either.
    pub fn expire(&mut self) {
        self.follow_clock();
        let due = self.index.due(self.clock.now());
        if due.is_empty() || self.wait(self.engine.retract(due.clone())).is_err() {
            return;
        }
        for nlri in due {
            if let Some(metadata) = self.index.remove(&nlri) {
                (self.pending).expired(nlri, &metadata, &self.settings.vocabulary);
            }
        }
    }
}
