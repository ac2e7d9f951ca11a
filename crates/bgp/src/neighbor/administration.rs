//! What an operator can do to a session: reset it, disable it, and enable it again.

use std::time::Instant;

use super::damping::Damping;
use super::{DialState, FIRST_RETRY, NeighborFsm};
use crate::notification::{kind, shutdown_data};
use crate::{ProtocolError, SessionError};

impl NeighborFsm {
    /// Closes every connection with an Administrative Reset (RFC 4486), and starts afresh. That
    /// also ends an idle hold. It does nothing to a neighbour that is disabled.
    pub fn reset(&mut self, now: Instant, message: Option<&str>) {
        if !self.stopped {
            let error = cease(kind::ADMINISTRATIVE_RESET, message, "it was cleared here");
            self.fail_both(now, error);
            // The neighbour needs a moment to close its end, before it can take a new connection.
            self.start_afresh(now + FIRST_RETRY);
        }
    }

    /// Closes every connection with an Administrative Shutdown and `message` (RFC 9003), and neither
    /// dials nor accepts until [`enable`](Self::enable).
    pub fn disable(&mut self, now: Instant, message: Option<&str>) {
        let error = cease(
            kind::ADMINISTRATIVE_SHUTDOWN,
            message,
            "it was disabled here",
        );
        self.stopped = true;
        self.fail_both(now, error);
        self.dial = DialState::Inactive;
    }

    /// Undoes [`disable`](Self::disable).
    pub fn enable(&mut self, now: Instant) {
        if std::mem::take(&mut self.stopped) {
            self.start_afresh(now);
        }
    }

    /// Returns whether the neighbour is disabled or stopped.
    pub fn is_disabled(&self) -> bool {
        self.stopped
    }

    /// Forgets the failures so far, which would delay the next session.
    fn start_afresh(&mut self, dial_at: Instant) {
        (self.damping, self.retry) = (Damping::default(), FIRST_RETRY);
        if !self.config.passive {
            self.dial = DialState::Scheduled(dial_at);
        }
    }
}

fn cease(kind: (u8, u8), message: Option<&str>, reason: &str) -> SessionError {
    let data = message.map(shutdown_data).unwrap_or_default();
    SessionError::Sent(ProtocolError::new(kind, &data, reason))
}
