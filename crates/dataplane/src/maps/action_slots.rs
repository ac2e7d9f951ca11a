//! The maps that hold each counter's action slot and each rule's policers.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use floodwall_classifier::ActionSlotUpdate;
use floodwall_layout::maps::{ActionSlot, RateState, SLOT_RECORDS, SLOT_RULE_COUNTER};

use crate::error::{Context, Error};
use crate::sys::MappedArray;

const SLOT_WORDS: usize = size_of::<ActionSlot>() / 4;
const STATE_WORDS: usize = size_of::<RateState>() / 8;

pub struct ActionMaps {
    action_slots: MappedArray<AtomicU32>,
    /// A bank with a state for each counter, and a second if some interface observes (only counts).
    rate_states: MappedArray<AtomicU64>,
    counters: usize,
    closed_until: MappedArray<AtomicU64>,
    /// One more than the highest counter with an action slot. Growing copies no more than that.
    extent: std::cell::Cell<usize>,
}

impl ActionMaps {
    pub fn map(
        action_slots: &impl AsFd,
        rate_states: &impl AsFd,
        closed_until: &impl AsFd,
        counters: usize,
        banks: usize,
    ) -> Result<Self, Error> {
        Ok(Self {
            action_slots: MappedArray::map(action_slots, SLOT_WORDS * counters)
                .context("map the roles")?,
            rate_states: MappedArray::map(rate_states, STATE_WORDS * counters * banks)
                .context("map the budgets")?,
            counters,
            closed_until: MappedArray::map(closed_until, counters).context("map the budgets")?,
            extent: 0.into(),
        })
    }

    pub fn assign(&self, updates: &[ActionSlotUpdate]) {
        for update in updates {
            let counter = update.counter as usize;
            self.extent.set(self.extent.get().max(counter + 1));
            let cells = &self.action_slots.cells()[SLOT_WORDS * counter..];
            cells[SLOT_RULE_COUNTER as usize].store(update.rule_counter, Relaxed);
            let record = &cells[SLOT_RECORDS as usize + usize::from(update.continues)];
            record.store(update.action_record, Release);
            if update.resets_policers {
                (self.banks())
                    .flat_map(|bank| &bank[STATE_WORDS * counter..][..STATE_WORDS])
                    .for_each(|cell| cell.store(0, Relaxed));
            }
            // A packet that then sets `closed_until` sees the new record, and clears it again.
            self.closed_until.cells()[counter].swap(0, AcqRel);
        }
    }

    /// Copies the action slots and policers of a program with no more counters than this one.
    pub fn copy_from(&self, old: &Self) {
        let extent = old.extent.get();
        self.extent.set(extent);
        let old_slots = &old.action_slots.cells()[..SLOT_WORDS * extent];
        for (new, old) in self.action_slots.cells().iter().zip(old_slots) {
            new.store(old.load(Relaxed), Relaxed);
        }
        for (new, old) in (self.banks().zip(old.banks()))
            .flat_map(|(new, old)| new.iter().zip(&old[..STATE_WORDS * extent]))
        {
            new.store(old.load(Relaxed), Relaxed);
        }
    }

    fn banks(&self) -> impl Iterator<Item = &[AtomicU64]> {
        (self.rate_states.cells()).chunks_exact(STATE_WORDS * self.counters)
    }
}
