//! Interns the attributes of one neighbour's routes, since many routes have the same ones.

use foldhash::HashMap;
use slab::Slab;

use crate::decision::Metrics;

#[derive(Default)]
pub(super) struct Profiles {
    slots: Slab<Profile>,
    /// The id of each set of attributes that is in use and not stale.
    fresh: HashMap<Metrics, u32>,
}

pub(super) struct Profile {
    pub metrics: Metrics,
    /// Whether the routes with these attributes date from before a graceful restart.
    pub stale: bool,
    routes: u32,
}

impl Profiles {
    pub fn get(&self, id: u32) -> &Profile {
        &self.slots[id as usize]
    }

    /// Returns the id of `attributes` for one more route, which must [`Self::release`] it.
    pub fn acquire(&mut self, metrics: Metrics) -> u32 {
        let id = *self.fresh.entry(metrics).or_insert_with(|| {
            let profile = Profile {
                metrics,
                stale: false,
                routes: 0,
            };
            self.slots.insert(profile) as u32
        });
        self.slots[id as usize].routes += 1;
        id
    }

    pub fn release(&mut self, id: u32) {
        let profile = &mut self.slots[id as usize];
        profile.routes -= 1;
        if profile.routes > 0 {
            return;
        }
        if !profile.stale {
            self.fresh.remove(&profile.metrics);
        }
        self.slots.remove(id as usize);
        if self.slots.is_empty() {
            *self = Self::default();
        }
    }

    pub fn mark_stale(&mut self) {
        for (_, id) in self.fresh.drain() {
            self.slots[id as usize].stale = true;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn has_stale(&self) -> bool {
        self.fresh.len() < self.slots.len()
    }
}
