//! Interns the attributes of one neighbour's routes, since many routes have the same ones.

use foldhash::HashMap;
use slab::Slab;

use crate::decision::DecisionAttributes;

#[derive(Clone, Default)]
pub(super) struct AttributePool {
    slots: Slab<PooledAttributes>,
    /// The id of each set of attributes that is in use and not stale.
    fresh: HashMap<DecisionAttributes, u32>,
}

#[derive(Clone)]
pub(super) struct PooledAttributes {
    pub attributes: DecisionAttributes,
    /// Whether the routes with these attributes date from before a graceful restart.
    pub stale: bool,
    routes: u32,
}

impl AttributePool {
    pub fn get(&self, id: u32) -> &PooledAttributes {
        &self.slots[id as usize]
    }

    /// Returns the id of `attributes` for one more route, which must [`Self::release`] it.
    pub fn acquire(&mut self, attributes: DecisionAttributes) -> u32 {
        let id = *self.fresh.entry(attributes).or_insert_with(|| {
            let pooled = PooledAttributes {
                attributes,
                stale: false,
                routes: 0,
            };
            self.slots.insert(pooled) as u32
        });
        self.slots[id as usize].routes += 1;
        id
    }

    pub fn release(&mut self, id: u32) {
        let pooled = &mut self.slots[id as usize];
        pooled.routes -= 1;
        if pooled.routes > 0 {
            return;
        }
        if !pooled.stale {
            self.fresh.remove(&pooled.attributes);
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
