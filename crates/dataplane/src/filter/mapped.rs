//! One program's rules and counters, as memory that needs no privilege.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Release;

use floodwall_classifier::Write;

use crate::error::{Context, Error};
use crate::maps::action_slots::Roles;
use crate::maps::counters::Counters;
use crate::maps::program::{Capacity, possible_cpus, stretches};
use crate::privsep::{PrivilegedHelper, Request};
use crate::sys::MappedArray;

pub struct Mapped {
    index: MappedArray<AtomicU32>,
    pub roles: Roles,
    pub counters: Arc<Counters>,
    pub capacity: Capacity,
}

impl Mapped {
    /// Has the warden load the program. Its index starts as zeros, which is no rules.
    pub fn load(
        helper: &PrivilegedHelper,
        capacity: Capacity,
        has_observers: bool,
    ) -> Result<Self, Error> {
        let request = Request::LoadProgram {
            capacity,
            has_observers,
        };
        let [index, counters, tallies, roles, accounts, closed_until] =
            helper.request_maps(request)?;
        let (slots, stretches) = (capacity.counter_slots, stretches(has_observers));
        Ok(Self {
            index: MappedArray::map(&index, capacity.index_bytes / 4).context("map the index")?,
            counters: Counters::map(&counters, &tallies, slots, possible_cpus()?)?.into(),
            roles: Roles::map(&roles, &accounts, &closed_until, slots, stretches)?,
            capacity,
        })
    }

    /// Each store is seen before the next, so a link never leads to a record that is half written.
    pub fn apply(&self, writes: impl IntoIterator<Item = Write>) {
        let words = self.index.cells();
        for write in writes {
            words[write.word as usize].store(write.value, Release);
        }
    }
}
