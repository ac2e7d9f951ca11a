//! Storage for rules. Each has a small index, by which the rest of the RIB refers to it.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use floodwall_flowspec::{Nlri, Traits};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;

use crate::Path;
use crate::paths::Paths;

/// The capacity below which the store is not worth shrinking.
const SMALL: usize = 4096;

/// A rule's index in the store. It is reused once the rule is gone.
pub(crate) type RuleIndex = u32;

pub(crate) struct HeldRule {
    pub nlri: Nlri,
    pub traits: Traits,
    /// At most one path from each source. The best path, if there is one, is first.
    pub paths: Paths,
    /// How many neighbours the rule is advertised to. It stays stored until withdrawn from all.
    pub sent_to: u32,
}

// These and the NLRI bytes make up most of the RIB's memory.
const _: () = assert!(size_of::<HeldRule>() <= 40);

impl HeldRule {
    pub fn chosen(&self) -> Option<&Path> {
        self.paths.first().filter(|path| path.is_eligible())
    }

    /// Returns the best path if it may be advertised, which an observed path may not.
    pub fn offered(&self) -> Option<&Path> {
        self.chosen().filter(|path| !path.is_observed())
    }

    /// Returns the position of the path from `peer`, or with `None` of the local path.
    pub fn position(&self, peer: Option<usize>) -> Option<usize> {
        self.paths.iter().position(|path| path.peer() == peer)
    }
}

/// A hash table entry. It keeps the hash, so that neither growth nor a collision reads the NLRI.
#[derive(Clone, Copy)]
struct Key {
    hash: u32,
    index: RuleIndex,
}

#[derive(Default)]
pub(crate) struct Rules {
    slab: Slab<HeldRule>,
    keys: HashTable<Key>,
    hasher: RandomState,
}

impl Rules {
    pub fn find(&self, nlri: &Nlri) -> Option<RuleIndex> {
        self.find_hashed(self.hash(nlri), nlri)
    }

    /// Returns the rule's index. A new rule has no paths, and stays until [`Self::release`].
    pub fn find_or_add(&mut self, nlri: Nlri) -> RuleIndex {
        let (hash, traits) = (self.hash(&nlri), nlri.traits());
        if let Some(index) = self.find_hashed(hash, &nlri) {
            // The same bytes are parsed differently once a component has been declared.
            if self[index].traits != traits {
                (self[index].nlri, self[index].traits) = (nlri, traits);
            }
            return index;
        }
        let index = self.slab.insert(HeldRule {
            nlri,
            traits,
            paths: Paths::default(),
            sent_to: 0,
        }) as RuleIndex;
        self.keys
            .insert_unique(widen(hash), Key { hash, index }, |key| widen(key.hash));
        index
    }

    /// Removes a rule if it has no path and is advertised to nobody.
    pub fn release(&mut self, index: RuleIndex) {
        if self[index].paths.is_empty() && self[index].sent_to == 0 {
            let nlri = self.slab.remove(index as usize).nlri;
            if let Ok(key) = self
                .keys
                .find_entry(widen(self.hash(&nlri)), |key| key.index == index)
            {
                key.remove();
            }
        }
    }

    pub fn get(&self, index: RuleIndex) -> Option<&HeldRule> {
        self.slab.get(index as usize)
    }

    pub fn len(&self) -> usize {
        self.slab.len()
    }

    /// Returns a number above every rule's index.
    pub fn places(&self) -> usize {
        self.slab.capacity()
    }

    pub fn iter(&self) -> impl Iterator<Item = (RuleIndex, &HeldRule)> {
        self.slab
            .iter()
            .map(|(index, rule)| (index as RuleIndex, rule))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut HeldRule> {
        self.slab.iter_mut().map(|(_, rule)| rule)
    }

    /// Returns the indexes of the rules for which `wanted` holds.
    pub fn select(&self, wanted: impl Fn(&HeldRule) -> bool) -> Vec<RuleIndex> {
        self.iter()
            .filter(|(_, rule)| wanted(rule))
            .map(|(index, _)| index)
            .collect()
    }

    /// Frees memory after most rules have been removed.
    pub fn shrink(&mut self) {
        if self.keys.capacity() > SMALL.max(8 * self.keys.len()) {
            self.keys
                .shrink_to(2 * self.keys.len(), |key| widen(key.hash));
            self.slab.shrink_to_fit();
        }
    }

    fn hash(&self, nlri: &Nlri) -> u32 {
        self.hasher.hash_one(nlri) as u32
    }

    fn find_hashed(&self, hash: u32, nlri: &Nlri) -> Option<RuleIndex> {
        let is_it = |key: &Key| key.hash == hash && self[key.index].nlri == *nlri;
        self.keys.find(widen(hash), is_it).map(|key| key.index)
    }
}

/// Repeats a 32-bit hash in both halves, as hashbrown uses both the high and the low bits.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Index<RuleIndex> for Rules {
    type Output = HeldRule;

    fn index(&self, index: RuleIndex) -> &HeldRule {
        &self.slab[index as usize]
    }
}

impl IndexMut<RuleIndex> for Rules {
    fn index_mut(&mut self, index: RuleIndex) -> &mut HeldRule {
        &mut self.slab[index as usize]
    }
}
