//! The maps of one loaded program, mapped as memory, so that using them needs no privilege.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Release;

use floodwall_classifier::IndexWrite;

use crate::error::{Context, Error};
use crate::maps::action_slots::ActionMaps;
use crate::maps::counters::Counters;
use crate::maps::program::{Capacity, policer_banks, possible_cpus};
use crate::maps::settings::Variant;
use crate::privsep::{PrivilegedHelper, Request};
use crate::sys::MappedArray;

pub struct MappedProgram {
    index: MappedArray<AtomicU32>,
    pub actions: ActionMaps,
    pub counters: Arc<Counters>,
    pub capacity: Capacity,
}

impl MappedProgram {
    /// Has the privileged helper load the program. Its index starts as zeros, which means no rules.
    pub fn load(
        helper: &PrivilegedHelper,
        capacity: Capacity,
        variant: Variant,
    ) -> Result<Self, Error> {
        let request = Request::LoadProgram { capacity, variant };
        let [index, counters, tallies, roles, accounts, closed_until] =
            helper.request_maps(request)?;
        let (slots, banks) = (capacity.counter_slots, policer_banks(variant.has_observers));
        Ok(Self {
            index: MappedArray::map(&index, capacity.index_bytes / 4).context("map the index")?,
            counters: Counters::map(&counters, &tallies, slots, possible_cpus()?)?.into(),
            actions: ActionMaps::map(&roles, &accounts, &closed_until, slots, banks)?,
            capacity,
        })
    }

    /// Stores the writes in order, with release, so a link never leads to a half-written record.
    pub fn apply(&self, writes: impl IntoIterator<Item = IndexWrite>) {
        let words = self.index.cells();
        for write in writes {
            words[write.word as usize].store(write.value, Release);
        }
    }
}
