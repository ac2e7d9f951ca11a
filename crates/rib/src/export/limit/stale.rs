//! Keeps to `max-rules-out` while the neighbour holds stale rules of ours (RFC 4724 4.2).
//!
//! If we know which rules those can be, they count as sent, and no rule is ever missing. If not,
//! as after our own restart, End-of-RIB goes first so that the neighbour removes them all.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floodwall_bgp::{AddressFamily, SessionInfo, write_end_of_rib};
use floodwall_flowspec::{Family, Nlri};
use foldhash::HashSet;

/// BGP confirms nothing. A withdrawal counts as delivered once its session has lasted this long.
const DELIVERY_TIME: Duration = Duration::from_hours(1);
const MAX_WITHDRAWALS: usize = 10_000;
/// The least time between End-of-RIB and the first rule. BIRD removes stale rules in the
/// background, and until then counts them toward its limit.
const FLUSH_TIME: Duration = Duration::from_millis(500);

/// Every rule that a neighbour can still hold from a session that has ended.
#[derive(Clone)]
pub struct StaleRules {
    pub advertised: Vec<Nlri>,
    /// The rules whose withdrawal may have been lost with the connection.
    withdrawn: Vec<Nlri>,
}

/// What a neighbour with graceful restart may hold beside the rules that are advertised to it.
#[derive(Clone)]
pub struct RestartState {
    /// The time of the last tick.
    now: Instant,
    /// The messages that must go before any rule.
    pub opening: Vec<u8>,
    /// When the neighbour has had time to remove its stale rules.
    flush_ends: Option<Instant>,
    /// Whether the session began with unknown stale rules.
    began_unknown: bool,
    withdrawals: VecDeque<(Instant, Nlri)>,
    /// When the last withdrawal was sent that is not in `withdrawals` and may be undelivered.
    last_unrecorded: Option<Instant>,
}

impl RestartState {
    /// Starts a session. Returns the state, and the rules that count as advertised already.
    pub fn resume(
        now: Instant,
        session: &SessionInfo,
        stale: Option<StaleRules>,
    ) -> (Self, Vec<Nlri>) {
        let mut state = Self::new(now);
        let packers = Family::ALL.map(|family| session.encoding.withdrawal_packer(family));
        let can_withdraw = |nlri: &Nlri| {
            session.families.contains(nlri.family()) && packers[nlri.family() as usize].fits(nlri)
        };
        let stale = stale.filter(|it| it.advertised.iter().chain(&it.withdrawn).all(can_withdraw));
        let Some(stale) = stale else {
            state.flush(session);
            return (state, Vec::new());
        };
        for (family, packer) in Family::ALL.into_iter().zip(packers) {
            let rules = (stale.withdrawn.iter()).filter(|nlri| nlri.family() == family);
            packer.pack(rules, &mut state.opening);
        }
        (stale.withdrawn.into_iter()).for_each(|nlri| state.record_withdrawal(nlri));
        (state, stale.advertised)
    }

    /// Starts in a session that had no limit so far, and so has no record of its withdrawals.
    pub fn join(now: Instant, session: &SessionInfo, has_sent_end_of_rib: bool) -> Self {
        let mut state = Self::new(now);
        state.last_unrecorded = Some(now);
        // After an End-of-RIB of a moment ago, the neighbour may still be removing stale rules.
        state.flush_ends = Some(now + FLUSH_TIME);
        if !has_sent_end_of_rib {
            state.flush(session);
        }
        state
    }

    fn new(now: Instant) -> Self {
        Self {
            now,
            opening: Vec::new(),
            flush_ends: None,
            began_unknown: false,
            withdrawals: VecDeque::new(),
            last_unrecorded: None,
        }
    }

    fn flush(&mut self, session: &SessionInfo) {
        (session.families.iter())
            .filter(|family| matches!(family, AddressFamily::Flow(_)))
            .for_each(|family| write_end_of_rib(family, &mut self.opening));
        (self.flush_ends, self.began_unknown) = (Some(self.now + FLUSH_TIME), true);
    }

    /// Returns whether announcements must wait for the neighbour to remove its stale rules.
    pub fn is_flushing(&self) -> bool {
        self.flush_ends.is_some()
    }

    pub fn record_withdrawal(&mut self, nlri: Nlri) {
        self.withdrawals.push_back((self.now, nlri));
        if self.withdrawals.len() > MAX_WITHDRAWALS {
            self.last_unrecorded = self.withdrawals.pop_front().map(|(sent, _)| sent);
        }
    }

    pub fn tick(&mut self, now: Instant) {
        self.now = now;
        if let Some(until) = self.flush_ends {
            let until = if self.opening.is_empty() {
                until
            } else {
                now + FLUSH_TIME
            };
            self.flush_ends = Some(until).filter(|&until| now < until);
        }
        let is_delivered = |sent: Instant| sent + DELIVERY_TIME <= now;
        self.last_unrecorded.take_if(|sent| is_delivered(*sent));
        while (self
            .withdrawals
            .pop_front_if(|(sent, _)| is_delivered(*sent)))
        .is_some()
        {}
    }

    /// Ends the session, and returns what the neighbour may hold if that is known.
    ///
    /// A neighbour that `was_established` on its side now drops what was stale before this session.
    pub fn close(self, advertised: Vec<Nlri>, was_established: bool) -> Option<StaleRules> {
        if self.last_unrecorded.is_some() || self.began_unknown && !was_established {
            return None;
        }
        let mut seen = HashSet::from_iter(advertised.iter().cloned());
        let withdrawn = self.withdrawals.into_iter().map(|(_, nlri)| nlri);
        Some(StaleRules {
            withdrawn: withdrawn.filter(|nlri| seen.insert(nlri.clone())).collect(),
            advertised,
        })
    }
}
