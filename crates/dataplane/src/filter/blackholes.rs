//! Blackholes, which drop ahead of every rule on the interfaces that are in no VRF.

use std::time::Instant;

use floodwall_classifier::Unenforced;
use floodwall_flowspec::Prefix;

use super::Filter;
use crate::maps::counters::Counter;

impl Filter {
    /// Stages a blackhole, and records it for the next daemon. One that is there keeps its counter.
    /// `until` is the time that came with an inherited blackhole.
    pub fn insert_blackhole(
        &mut self,
        prefix: Prefix,
        until: Option<Instant>,
    ) -> Result<(), Unenforced> {
        self.journal.record_blackhole(prefix, until);
        if self.classifier.blackhole_counter(prefix).is_none() {
            self.before_change();
            self.classifier.insert_blackhole(prefix)?;
            self.ipv6_rules.add_blackhole(prefix);
        }
        Ok(())
    }

    /// Stages the removal of a blackhole, and records it for the next daemon.
    pub fn remove_blackhole(&mut self, prefix: Prefix) {
        self.journal.record_blackhole_removal(prefix);
        self.before_change();
        if self.classifier.remove_blackhole(prefix) {
            self.ipv6_rules.remove_blackhole(prefix);
        }
    }

    /// Returns what a blackhole has matched since it was inserted, if it is there.
    pub fn blackhole_counter(&self, prefix: Prefix) -> Option<Counter> {
        let slot = self.classifier.blackhole_counter(prefix)?;
        Some(self.counters.count(slot))
    }
}
