//! Adds up each rule's counts, across program swaps and the counter slots that it has used.
//!
//! The kernel's counters are never written. A slot is zeroed by storing an offset to add to it.

use std::collections::HashMap;
use std::sync::Arc;

use floodwall_classifier::{Handover, Retired};

use crate::maps::counters::{Counter, Counters, Totals};

pub struct Ledger {
    /// The counters of each program that packets may still be running.
    open: Vec<Arc<Counters>>,
    /// What to add to the live counters, by slot.
    corrections: Vec<Counter>,
    closed_totals: Totals,
    /// For a rule's own slot, the retired temporary slots whose counts have yet to be added to it.
    owed: HashMap<u32, Vec<u32>>,
}

impl Ledger {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            open: vec![counters],
            corrections: Vec::new(),
            closed_totals: Totals::default(),
            owed: HashMap::new(),
        }
    }

    pub fn open(&mut self, counters: Arc<Counters>) {
        self.open.push(counters);
    }

    /// Keeps the final counts of a program that no packet is running any more.
    pub fn close(&mut self, counters: &Arc<Counters>) {
        self.open.retain(|open| !Arc::ptr_eq(open, counters));
        self.closed_totals = self.closed_totals + counters.totals();
        for (slot, count) in counters.read_all() {
            self.credit(slot, count);
        }
    }

    /// Notes handovers that wait for a grace period, so that no rule's count dips meanwhile.
    pub fn expect(&mut self, handovers: &[Handover]) {
        for handover in handovers {
            self.owed
                .entry(handover.to)
                .or_default()
                .push(handover.from);
        }
    }

    /// Completes the handovers of `retired`, and zeroes its slots for the next rules to use them.
    pub fn settle(&mut self, retired: &Retired) {
        for handover in retired.handovers() {
            let count = self.take(handover.from);
            self.credit(handover.to, count);
            let mut owed = self.owed.remove(&handover.to).unwrap_or_default();
            owed.retain(|&from| from != handover.from);
            self.owed
                .extend((!owed.is_empty()).then_some((handover.to, owed)));
        }
        for &counter in retired.counters() {
            self.take(counter);
        }
    }

    pub fn count(&self, slot: u32) -> Counter {
        self.owed
            .get(&slot)
            .into_iter()
            .flatten()
            .chain([&slot])
            .map(|&slot| self.balance(slot))
            .sum()
    }

    pub fn totals(&self) -> Totals {
        self.open
            .iter()
            .fold(self.closed_totals, |sum, counters| sum + counters.totals())
    }

    fn balance(&self, slot: u32) -> Counter {
        self.open
            .iter()
            .map(|counters| counters.read(slot))
            .chain(self.corrections.get(slot as usize).copied())
            .sum()
    }

    fn take(&mut self, slot: u32) -> Counter {
        let count = self.balance(slot);
        self.credit(slot, Counter::default() - count);
        count
    }

    fn credit(&mut self, slot: u32, count: Counter) {
        if count != Counter::default() {
            let slot = slot as usize;
            self.corrections
                .resize(self.corrections.len().max(slot + 1), Counter::default());
            self.corrections[slot] = self.corrections[slot] + count;
        }
    }
}
