//! What each rule has counted, across the programs and counters that it has had.
//!
//! The kernel's counters are only ever read. One is "zeroed" by noting what to take off it.

use std::collections::HashMap;
use std::sync::Arc;

use floodwall_classifier::{Handover, Retired};

use crate::maps::counters::{Counter, Counters, Totals};

pub struct Ledger {
    /// Of the programs that packets may be in.
    open: Vec<Arc<Counters>>,
    /// What to add to the open counters, by slot.
    corrections: Vec<Counter>,
    closed_totals: Totals,
    /// For a rule's own counter, the retired stand-ins that have yet to hand over to it.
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

    /// Takes in the last counts of a program that no packet is in.
    pub fn close(&mut self, counters: &Arc<Counters>) {
        self.open.retain(|open| !Arc::ptr_eq(open, counters));
        self.closed_totals = self.closed_totals + counters.totals();
        for (slot, count) in counters.read_all() {
            self.credit(slot, count);
        }
    }

    /// Notes handovers that wait for a grace period, so that no count dips meanwhile.
    pub fn expect(&mut self, handovers: &[Handover]) {
        for handover in handovers {
            self.owed
                .entry(handover.to)
                .or_default()
                .push(handover.from);
        }
    }

    /// Leaves every counter of `retired` at zero, for the next rule to get it.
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
