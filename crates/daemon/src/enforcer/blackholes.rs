//! Keeps the blackholes in the filter, including those inherited from an earlier daemon.

use std::time::Instant;

use floodwall_dataplane::Unenforced;
use floodwall_flowspec::Prefix;
use foldhash::HashMap;
use tracing::warn;

use super::{Enforcer, UnenforcedReason};

/// The blackholes that are in only one of the RIB and the filter.
#[derive(Default)]
pub struct TrackedBlackholes {
    /// Those that only an earlier daemon has asked for, and when each expires.
    pub inherited: HashMap<Prefix, Instant>,
    /// Those that the filter has no room for.
    waiting: HashMap<Prefix, Unenforced>,
}

impl Enforcer {
    /// Puts a blackhole in the filter, or takes it out.
    pub(super) fn stage_blackhole(&mut self, prefix: Prefix, is_wanted: bool) {
        self.quiet_ticks = 0;
        self.blackholes.inherited.remove(&prefix);
        self.blackholes.waiting.remove(&prefix);
        if !is_wanted {
            self.filter.remove_blackhole(prefix);
        } else if let Err(reason) = self.filter.insert_blackhole(prefix, None) {
            if let Some(omissions) = self.log.admit(Instant::now()) {
                warn!("blackhole {prefix} is not enforced here: {reason}{omissions}");
            }
            self.blackholes.waiting.insert(prefix, reason);
        }
    }

    pub(super) fn inherit_blackhole(&mut self, prefix: Prefix, until: Instant) {
        // The filter has yet to be given the stored blackholes, which are tried again if this fails.
        let _ = self.filter.insert_blackhole(prefix, Some(until));
        self.blackholes.inherited.insert(prefix, until);
    }

    /// Removes the inherited blackholes that have expired by `now`, or all. Returns how many.
    pub(super) fn sweep_blackholes(&mut self, now: Option<Instant>) -> usize {
        let is_due = |_: &Prefix, until: &mut Instant| now.is_none_or(|now| *until <= now);
        let gone = self.blackholes.inherited.extract_if(is_due);
        (gone.map(|(prefix, _)| self.filter.remove_blackhole(prefix))).count()
    }

    pub(super) fn retry_blackholes(&mut self) {
        let filter = &mut self.filter;
        (self.blackholes.waiting)
            .retain(|&prefix, _| filter.insert_blackhole(prefix, None).is_err());
    }

    /// Why a blackhole that is in effect drops nothing here, or `None` if it does.
    pub fn why_blackhole_unenforced(&self, prefix: Prefix) -> Option<UnenforcedReason> {
        let previous_filter =
            (self.takeover.is_attach_pending()).then_some(UnenforcedReason::UnreadableFilter);
        let waiting = self.blackholes.waiting.get(&prefix).copied();
        waiting.map(UnenforcedReason::Filter).or(previous_filter)
    }

    /// The blackholes that are in the filter only because they were inherited.
    pub fn inherited_blackholes(&self) -> impl Iterator<Item = Prefix> {
        self.blackholes.inherited.keys().copied()
    }
}
