//! Holds a flapping neighbour in Idle (RFC 4271 8.1.1, DampPeerOscillations).
//!
//! Each new session costs us a pass over the whole RIB, and the neighbour only a handshake.

use std::time::{Duration, Instant};

/// How many short sessions in a row cause no idle hold, to allow for restarts and repairs.
const TOLERATED_FLAPS: u32 = 5;
/// The idle hold after a flap. It is short, as sessions flap in an attack, when they are needed.
const FLAP_HOLD: Duration = Duration::from_secs(1);
/// A session that lasts this long is no flap, and clears the count.
const STABLE_SESSION: Duration = Duration::from_secs(60);
const LONG_HOLD: Duration = Duration::from_secs(60);
/// The flap count is also cleared when no session has ended for this long.
const FLAP_MEMORY: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub(super) struct Damping {
    flaps: u32,
    last_end: Option<Instant>,
    /// No session may begin before this.
    pub idle_hold_until: Option<Instant>,
}

impl Damping {
    /// Records the end of a session that began at `since`.
    pub fn record_session(&mut self, since: Instant, now: Instant) {
        if (self.last_end.replace(now)).is_some_and(|last| now >= last + FLAP_MEMORY) {
            self.flaps = 0;
        }
        self.flaps = if now >= since + STABLE_SESSION {
            0
        } else {
            self.flaps.saturating_add(1)
        };
        if self.flaps > TOLERATED_FLAPS {
            self.idle_hold_until = self.idle_hold_until.max(Some(now + FLAP_HOLD));
        }
    }

    /// Starts the long idle hold, for a neighbour that exceeded its route limit.
    pub fn start_long_hold(&mut self, now: Instant) {
        self.idle_hold_until = Some(now + LONG_HOLD);
    }
}
