//! Storage for rules. Each has a small index, by which the rest of the RIB refers to it.

pub(crate) mod sorted;

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use floodwall_flowspec::{Actions, EncodingSummary, Nlri};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;

use crate::Path;
use crate::path_list::PathList;
use sorted::{Order, SortedRules};

/// The capacity below which the store is not worth shrinking.
const SMALL: usize = 4096;

/// A rule's index in the store. It is reused once the rule is gone.
pub(crate) type RuleIndex = u32;

/// A rule with its paths: its part of the Adj-RIBs-In and, in its best path, of the Loc-RIB.
#[derive(Clone)]
pub(crate) struct StoredRule {
    pub nlri: Nlri,
    pub traits: EncodingSummary,
    /// At most one path from each source. The best path, if there is one, is first.
    pub paths: PathList,
    /// How many neighbours the rule is advertised to. It stays stored until withdrawn from all.
    pub advertised_to: u32,
}

// These and the NLRI bytes make up most of the RIB's memory.
const _: () = assert!(size_of::<StoredRule>() <= 40);

impl StoredRule {
    pub fn best(&self) -> Option<&Path> {
        self.paths.first().filter(|path| path.is_eligible())
    }

    /// Returns the best path if it may be advertised, which an observed (count-only) path may not.
    pub fn exportable(&self) -> Option<&Path> {
        self.best().filter(|path| !path.is_observed())
    }

    /// Returns the best path and its actions, if the rule belongs in the filter.
    pub fn enforceable(&self) -> Option<(&Path, &Actions)> {
        let path = self.best()?;
        Some((path, path.enforceable()?))
    }

    /// Returns the position of the path from `peer`, or with `None` of the local path.
    pub fn position(&self, peer: Option<usize>) -> Option<usize> {
        self.paths.iter().position(|path| path.peer() == peer)
    }
}

/// A hash table entry. It keeps the hash, so that neither growth nor a collision reads the NLRI.
#[derive(Clone, Copy)]
struct HashedIndex {
    hash: u32,
    index: RuleIndex,
}

#[derive(Default)]
pub(crate) struct RuleStore {
    slab: Slab<StoredRule>,
    keys: HashTable<HashedIndex>,
    hasher: RandomState,
    sorted: [SortedRules; Order::ALL.len()],
}

/// A copy leaves out the sorted orders, which its first search would build again.
impl Clone for RuleStore {
    fn clone(&self) -> Self {
        Self {
            slab: self.slab.clone(),
            keys: self.keys.clone(),
            hasher: self.hasher.clone(),
            sorted: Default::default(),
        }
    }
}

impl RuleStore {
    pub fn find(&self, nlri: &Nlri) -> Option<RuleIndex> {
        self.find_hashed(self.hash(nlri), nlri)
    }

    /// Returns the rule's index. A new rule has no paths, and stays until [`Self::release`].
    pub fn find_or_add(&mut self, nlri: Nlri) -> RuleIndex {
        let (hash, traits) = (self.hash(&nlri), nlri.encoding_summary());
        if let Some(index) = self.find_hashed(hash, &nlri) {
            // The same bytes are parsed differently once the configuration declares a component.
            if self[index].traits != traits {
                (self[index].nlri, self[index].traits) = (nlri, traits);
            }
            return index;
        }
        let index = self.slab.insert(StoredRule {
            nlri,
            traits,
            paths: PathList::default(),
            advertised_to: 0,
        }) as RuleIndex;
        for sorted in &mut self.sorted {
            sorted.note(&self.slab[index as usize].nlri, index, true);
        }
        self.keys
            .insert_unique(widen(hash), HashedIndex { hash, index }, |key| {
                widen(key.hash)
            });
        index
    }

    /// Removes a rule if it has no path and is advertised to nobody.
    pub fn release(&mut self, index: RuleIndex) {
        if self[index].paths.is_empty() && self[index].advertised_to == 0 {
            let nlri = self.slab.remove(index as usize).nlri;
            for sorted in &mut self.sorted {
                sorted.note(&nlri, index, false);
            }
            let hash = widen(self.hash(&nlri));
            if let Ok(key) = self.keys.find_entry(hash, |key| key.index == index) {
                key.remove();
            }
        }
    }

    pub fn get(&self, index: RuleIndex) -> Option<&StoredRule> {
        self.slab.get(index as usize)
    }

    pub fn len(&self) -> usize {
        self.slab.len()
    }

    /// Returns a number above every rule's index.
    pub fn index_bound(&self) -> usize {
        self.slab.capacity()
    }

    pub fn iter(&self) -> impl Iterator<Item = (RuleIndex, &StoredRule)> {
        (self.slab.iter()).map(|(index, rule)| (index as RuleIndex, rule))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut StoredRule> {
        self.slab.iter_mut().map(|(_, rule)| rule)
    }

    /// Returns the indexes of the rules for which `wanted` holds.
    pub fn select(&self, wanted: impl Fn(&StoredRule) -> bool) -> Vec<RuleIndex> {
        let selected = self.iter().filter(|(_, rule)| wanted(rule));
        selected.map(|(index, _)| index).collect()
    }

    /// Returns the rules in one order, as of the last [`Self::update_sorted`].
    pub fn sorted(&self, order: Order) -> &SortedRules {
        &self.sorted[order as usize]
    }

    /// Does at most `steps` of the work that brings an order up to date. Returns how many remain.
    pub fn update_sorted(&mut self, order: Order, steps: usize) -> usize {
        self.sorted[order as usize].update(order, &self.slab, steps)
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
        let is_match = |key: &HashedIndex| key.hash == hash && self[key.index].nlri == *nlri;
        self.keys.find(widen(hash), is_match).map(|key| key.index)
    }
}

/// Repeats a 32-bit hash in both halves, as hashbrown uses both the high and the low bits.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Index<RuleIndex> for RuleStore {
    type Output = StoredRule;

    fn index(&self, index: RuleIndex) -> &StoredRule {
        &self.slab[index as usize]
    }
}

impl IndexMut<RuleIndex> for RuleStore {
    fn index_mut(&mut self, index: RuleIndex) -> &mut StoredRule {
        &mut self.slab[index as usize]
    }
}
