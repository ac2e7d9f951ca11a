//! Adds up each rule's counts, across program swaps and the counter slots that it has used.
//!
//! The kernel's counters are never written. A slot is zeroed by storing an offset to add to it.

use std::collections::HashMap;
use std::sync::Arc;

use floodwall_classifier::{CounterTransfer, Retired};

use crate::maps::counters::{Counter, Counters, Totals};

#[derive(Default)]
pub struct RuleCounters {
    /// The counters of each program that packets may still be running.
    live: Vec<Arc<Counters>>,
    /// What to add to the live counters, by slot.
    offsets: Vec<Counter>,
    past_totals: Totals,
    /// For a rule's own slot, the retired temporary slots whose counts have yet to be added to it.
    pending: HashMap<u32, Vec<u32>>,
}

impl RuleCounters {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            live: vec![counters],
            ..Self::default()
        }
    }

    pub fn add_program(&mut self, counters: Arc<Counters>) {
        self.live.push(counters);
    }

    /// Keeps the final counts of a program that no packet is running any more.
    pub fn remove_program(&mut self, counters: &Arc<Counters>) {
        self.live.retain(|live| !Arc::ptr_eq(live, counters));
        self.past_totals = self.past_totals + counters.totals();
        for (slot, count) in counters.read_all() {
            self.add_offset(slot, count);
        }
    }

    /// Notes handovers that wait for a grace period, so that no rule's count dips meanwhile.
    pub fn expect_handovers(&mut self, handovers: &[CounterTransfer]) {
        for &CounterTransfer { from, to } in handovers {
            self.pending.entry(to).or_default().push(from);
        }
    }

    /// Completes the handovers of `retired`, and zeroes its slots for the next rules to use them.
    pub fn reclaim(&mut self, retired: &Retired) {
        for &CounterTransfer { from, to } in retired.transfers() {
            let count = self.take(from);
            self.add_offset(to, count);
            let mut rest = self.pending.remove(&to).unwrap_or_default();
            rest.retain(|&slot| slot != from);
            self.pending
                .extend((!rest.is_empty()).then_some((to, rest)));
        }
        for &counter in retired.counters() {
            self.take(counter);
        }
    }

    pub fn count(&self, slot: u32) -> Counter {
        let pending = self.pending.get(&slot).into_iter().flatten();
        pending
            .chain([&slot])
            .map(|&slot| self.read_slot(slot))
            .sum()
    }

    pub fn totals(&self) -> Totals {
        (self.live.iter()).fold(self.past_totals, |sum, counters| sum + counters.totals())
    }

    fn read_slot(&self, slot: u32) -> Counter {
        let offset = self.offsets.get(slot as usize).copied();
        let live = self.live.iter().map(|counters| counters.read(slot));
        live.chain(offset).sum()
    }

    fn take(&mut self, slot: u32) -> Counter {
        let count = self.read_slot(slot);
        self.add_offset(slot, Counter::default() - count);
        count
    }

    fn add_offset(&mut self, slot: u32, count: Counter) {
        if count != Counter::default() {
            let slot = slot as usize;
            self.offsets
                .resize(self.offsets.len().max(slot + 1), Counter::default());
            self.offsets[slot] = self.offsets[slot] + count;
        }
    }
}
