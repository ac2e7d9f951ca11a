//! The classifier, which stages rule changes and commits them as writes to the index.

mod admission;
mod blackholes;

use floodwall_flowspec::{Actions, MatchSpace, Nlri, Ranges};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use smallvec::SmallVec;

use crate::actions::{self, ActionSlotUpdate, Placement, policer_config};
use crate::bucket::Bucket;
use crate::bucket_key::BucketKey;
use crate::cost_limit::CostLimits;
use crate::layout::{Link, MAX_DECLARED, MatchResult, SOURCES, VrfScope};
use crate::memory::{IndexWrite, Memory, Retired};
use crate::pattern::CompiledRule;
use crate::prefilter;
use crate::sets::{self, BlockPool};
use crate::slabs::Slabs;
use crate::trie::{Trie, TrieKey};
use crate::unenforced::Unenforced;

/// The updates that bring a copy of the index up to date.
#[derive(Debug)]
pub struct Commit {
    /// To be stored in this order, each visible before the next.
    pub writes: Vec<IndexWrite>,
    /// To be stored after the first `staging_writes` of the writes, and before the rest.
    pub action_slots: Vec<ActionSlotUpdate>,
    /// How many of the writes come first, as they make the records that the action slots link to.
    pub staging_writes: usize,
    /// For [`Classifier::reclaim`], once every walk that began before the writes has ended.
    pub retired: Retired,
}

/// A set of rules, and the index built from them.
pub struct Classifier {
    memory: Memory,
    blocks: BlockPool,
    slabs: Slabs,
    cost_limits: CostLimits,
    /// An `IndexMap` is dense. Churn makes a hash table double, and buckets are large.
    buckets: IndexMap<BucketKey, Bucket, RandomState>,
    /// The buckets to publish, in the order in which they first changed.
    dirty: Vec<BucketKey>,
    action_slots: Vec<ActionSlotUpdate>,
    declared: Vec<u8>,
    /// The VRFs of each VPN rule. The rule has one counter, and so one policer, for all of them.
    vrfs: HashMap<Nlri, Vec<VrfScope>>,
    protected: Vec<Nlri>,
    full: bool,
}

impl Default for Classifier {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl Classifier {
    /// Creates a classifier for these component types, which the configuration declares, in order.
    pub fn new(declared: &[u8]) -> Self {
        Self {
            memory: Memory::new(),
            blocks: BlockPool::default(),
            slabs: Slabs::default(),
            cost_limits: CostLimits::default(),
            buckets: IndexMap::default(),
            dirty: Vec::new(),
            action_slots: Vec::new(),
            declared: declared.iter().copied().take(MAX_DECLARED).collect(),
            vrfs: HashMap::default(),
            protected: Vec::new(),
            full: false,
        }
    }

    /// Calls [`insert_placed`](Self::insert_placed) for a rule with no VPN and no redirect.
    pub fn insert(&mut self, nlri: &Nlri, actions: &Actions) -> Result<(), Unenforced> {
        self.insert_placed(nlri, actions, &Placement::default())
    }

    /// Stages a rule, or new actions for a rule, which keeps its counter. If the rule is rejected,
    /// any earlier form of it is removed. If its interfaces change too, it may get a new counter.
    pub fn insert_placed(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        placement: &Placement,
    ) -> Result<(), Unenforced> {
        let space = MatchSpace::of(nlri);
        (self.check_components(nlri, &space))
            .and(check_placement(nlri, actions, placement))
            .inspect_err(|_| self.remove(nlri))?;
        let (result, record) = actions::compile(actions, placement);
        let key = BucketKey {
            scope: self.first_scope(nlri),
            version: space.version,
            destination: space.destination,
            source: space.source,
        };
        let old = self.rule(&key, nlri);
        let old_record = old.map_or(&[][..], |old| sets::block(&self.memory, old.action_record));
        let has_new_actions =
            old.is_none_or(|old| old.result.with_counter(0) != result || old_record != record);
        let resets_policers = policer_config(old_record) != policer_config(&record);
        let members = placement.members.as_ref();
        let same_members = old.is_none_or(|old| old.has_members(&self.memory, members));
        if has_new_actions && !same_members && !old_record.is_empty() && !record.is_empty() {
            // A counter's action slot changes before its rule's record does. With the same counter,
            // the new actions would briefly apply on the old interfaces.
            self.remove(nlri);
            return self.insert_placed(nlri, actions, placement);
        }
        let is_change = old.is_some();
        let same_vrfs = || (self.vrfs.get(nlri)).is_none_or(|vrfs| *vrfs == placement.vrfs);
        let same_author =
            old.is_none_or(|old| old.has_author(&self.memory, placement.is_detectors));
        let counter = match old.map(|old| old.result.counter()) {
            Some(_) if !has_new_actions && same_members && same_author && same_vrfs() => {
                return Ok(());
            }
            Some(counter) => counter,
            None if self.full => return Err(Unenforced::Full),
            None => self.memory.counters.take(1),
        };
        let is_vpn = nlri.family().is_vpn();
        let scopes = if is_vpn {
            &placement.vrfs[..]
        } else {
            &[VrfScope::GLOBAL]
        };
        let result = result.with_counter(counter);
        let rules: SmallVec<[_; 1]> = (scopes.iter())
            .map(|&scope| {
                let rule = self.compile(&space, placement, result, record.clone());
                (BucketKey { scope, ..key }, rule)
            })
            .collect();
        if !self.admit(nlri, &rules, is_change, placement.is_customers) {
            for (_, rule) in rules {
                rule.release(&mut self.memory, &mut self.blocks);
            }
            match is_change {
                true => self.remove(nlri),
                false => self.memory.counters.free(counter, 1),
            }
            return Err(Unenforced::OverCostLimit);
        }
        let before =
            (is_vpn.then(|| self.vrfs.insert(nlri.clone(), placement.vrfs.clone()))).flatten();
        for (key, rule) in rules {
            let update = rule.slot_update(counter, resets_policers);
            self.action_slots.extend(update.filter(|_| has_new_actions));
            self.stage(key, nlri, Some(rule));
        }
        // This comes last, or an unchanged action record would be freed while a slot links to it.
        let old_scopes = before.into_iter().flatten();
        for scope in old_scopes.filter(|scope| !scopes.contains(scope)) {
            self.stage(BucketKey { scope, ..key }, nlri, None);
        }
        Ok(())
    }

    /// Stages the removal of a rule, if it is there.
    pub fn remove(&mut self, nlri: &Nlri) {
        let key = BucketKey::of(self.first_scope(nlri), nlri);
        if !self.remove_from(key, nlri) || !nlri.family().is_vpn() {
            return;
        }
        for scope in self.vrfs.remove(nlri).into_iter().flatten().skip(1) {
            self.stage(BucketKey { scope, ..key }, nlri, None);
        }
    }

    /// Stages the guard's rules in place of the earlier ones. Their packets pass ahead of every
    /// other rule. If one of them cannot be tested, nothing changes.
    pub fn protect(&mut self, matches: &[Nlri]) -> Result<(), Unenforced> {
        let spaces: Vec<_> = matches.iter().map(MatchSpace::of).collect();
        (matches.iter().zip(&spaces))
            .try_for_each(|(nlri, space)| self.check_components(nlri, space))?;
        let mut sorted = matches.to_vec();
        sorted.sort_unstable();
        for nlri in std::mem::replace(&mut self.protected, sorted) {
            if self.protected.binary_search(&nlri).is_err() {
                self.remove_from(BucketKey::of(VrfScope::GUARD, &nlri), &nlri);
            }
        }
        let (accepts, _) = actions::compile(&Actions::default(), &Placement::default());
        let mut patterns = Vec::new();
        for (nlri, space) in matches.iter().zip(&spaces) {
            let key = BucketKey::of(VrfScope::GUARD, nlri);
            if self.rule(&key, nlri).is_none() {
                let result = accepts.with_counter(self.memory.counters.take(1));
                let rule = self.compile(space, &Placement::default(), result, Vec::new());
                // The guard is the operator's own, so no cost limit applies.
                self.charge(key, rule.cost(&self.memory), |_| true);
                self.stage(key, nlri, Some(rule));
            }
            patterns.extend(self.rule(&key, nlri).iter().flat_map(|rule| &rule.patterns));
        }
        prefilter::write(&mut self.memory, patterns.iter());
        Ok(())
    }

    /// Writes the staged changes into the index.
    pub fn commit(&mut self) -> Commit {
        self.publish_staged();
        if self.buckets.capacity() > 8 * self.buckets.len().max(4096) {
            self.buckets.shrink_to(2 * self.buckets.len());
        }
        let (writes, staging_writes, retired) = self.memory.take_changes();
        Commit {
            writes,
            action_slots: std::mem::take(&mut self.action_slots),
            staging_writes,
            retired,
        }
    }

    /// Frees the space and counters that an earlier commit retired.
    pub fn reclaim(&mut self, retired: Retired) {
        for &entry in &retired.slab_entries {
            self.slabs.reclaim(&mut self.memory, entry);
        }
        self.memory.reclaim(retired);
    }

    /// Sets whether new rules are rejected. Existing rules can still be changed or removed.
    pub fn set_full(&mut self, full: bool) {
        self.full = full;
    }

    /// Returns the index. A copy starts as zeros, needs at least this length, and equals the index
    /// once it has applied every commit.
    pub fn index(&self) -> &[u32] {
        self.memory.words()
    }

    /// Returns the bytes of the index that are in use, without those that are retired.
    pub fn live_bytes(&self) -> usize {
        self.memory.live_bytes()
    }

    /// Returns the bytes of the index that are in use or retired.
    pub fn taken_bytes(&self) -> usize {
        self.memory.taken_bytes()
    }

    /// Returns one more than the highest counter that a walk may add to.
    pub fn counter_extent(&self) -> usize {
        self.memory.counters.extent
    }

    /// Returns how many counters are in use or retired.
    pub fn counters_taken(&self) -> usize {
        self.memory.counters.taken
    }

    /// Returns the counters whose sum is what a rule has matched: its own, then any in a slab. Its
    /// own also receives the [transfers](Retired::transfers) from earlier slab counters.
    pub fn counters(&self, nlri: &Nlri) -> impl Iterator<Item = u32> {
        let key = BucketKey::of(self.first_scope(nlri), nlri);
        let bucket = self.buckets.get(&key);
        let found = bucket.and_then(|bucket| Some((bucket, bucket.get(nlri)?.result.counter())));
        found.into_iter().flat_map(|(bucket, own)| {
            let in_slab = (bucket.slab_counters().iter()).filter(move |pair| pair.to == own);
            std::iter::once(own).chain(in_slab.map(|pair| pair.from))
        })
    }

    /// Returns the first of a VPN rule's VRFs, or else the global scope.
    fn first_scope(&self, nlri: &Nlri) -> VrfScope {
        let vrfs = nlri.family().is_vpn().then(|| self.vrfs.get(nlri));
        let first = vrfs.flatten().and_then(|vrfs| vrfs.first());
        first.copied().unwrap_or(VrfScope::GLOBAL)
    }

    fn rule(&self, key: &BucketKey, nlri: &Nlri) -> Option<&CompiledRule> {
        self.buckets.get(key)?.get(nlri)
    }

    fn check_components(&self, nlri: &Nlri, space: &MatchSpace) -> Result<(), Unenforced> {
        if let Some(code) = nlri.unknown_type() {
            return Err(Unenforced::Opaque(code));
        }
        let mut codes = space.declared.iter().map(|&(code, _)| code);
        let untested = codes.find(|code| !self.declared.contains(code));
        untested.map_or(Ok(()), |code| Err(Unenforced::Declared(code)))
    }

    fn compile(
        &mut self,
        space: &MatchSpace,
        placement: &Placement,
        result: MatchResult,
        record: Vec<u32>,
    ) -> CompiledRule {
        let (memory, pool) = (&mut self.memory, &mut self.blocks);
        CompiledRule::new(
            space,
            &self.declared,
            placement,
            result,
            record,
            memory,
            pool,
        )
    }

    /// Stages a removal, retires the rule's counter, and returns whether the rule was there.
    fn remove_from(&mut self, key: BucketKey, nlri: &Nlri) -> bool {
        let Some(counter) = self.rule(&key, nlri).map(|rule| rule.result.counter()) else {
            return false;
        };
        self.stage(key, nlri, None);
        self.memory.retire_counter(counter);
        true
    }

    fn stage(&mut self, key: BucketKey, nlri: &Nlri, rule: Option<CompiledRule>) {
        let bucket = self.buckets.entry(key).or_default();
        bucket.avoids_slabs = key.scope != VrfScope::GLOBAL;
        if let Some(old) = bucket.set(nlri, rule) {
            old.release(&mut self.memory, &mut self.blocks);
        }
        if !std::mem::replace(&mut bucket.dirty, true) {
            self.dirty.push(key);
        }
    }

    fn publish_staged(&mut self) {
        self.memory.switch_writes();
        for key in std::mem::take(&mut self.dirty) {
            self.publish(key);
        }
        self.memory.switch_writes();
    }

    /// Writes one bucket into the index. Rules with no source are in their destination's own entry,
    /// which also links to the trie of its sources.
    fn publish(&mut self, key: BucketKey) {
        let mut trie = Trie {
            memory: &mut self.memory,
            version: key.version,
            root: key.scope.root(key.version),
        };
        let (parent, mut parent_charge) = (key.without_source(), 0);
        let mut trie_key = TrieKey::of(key.destination);
        if key.scope == VrfScope::BLACKHOLES {
            trie_key = trie_key.for_blackhole();
        }
        if key != parent {
            let parent = self.buckets.entry(parent).or_default();
            parent_charge = parent.charge;
            trie.root =
                (parent.entry_for_sources(&mut trie, &mut self.slabs, trie_key)).word(SOURCES);
            trie_key = TrieKey::of(key.source);
        }
        let Some(bucket) = self.buckets.get_mut(&key) else {
            return;
        };
        bucket.dirty = false;
        let charged = bucket.charge;
        let slack = match bucket.is_large() {
            true => (self.cost_limits.charge(&key, parent_charge, [charged; 2])).room(),
            false => 0,
        };
        bucket.publish(&mut trie, &mut self.slabs, trie_key, slack);
        bucket.charge = bucket.cost(trie.memory);
        if bucket.charge != charged {
            (self.cost_limits).charge(&key, parent_charge, [charged, bucket.charge]);
        }
        self.action_slots.extend(bucket.slab_slot_updates());
        if bucket.entry().is_some() {
            return;
        }
        self.buckets.swap_remove(&key);
        let last_source = key != parent && trie.memory.link(trie.root) == Link::END;
        let is_unused = |bucket: &Bucket| bucket.is_empty() && !bucket.dirty;
        if last_source && self.buckets.get(&parent).is_some_and(is_unused) {
            self.publish(parent);
        }
    }
}

/// Checks that all of a rule's actions can be carried out, since otherwise none may be.
fn check_placement(
    nlri: &Nlri,
    actions: &Actions,
    placement: &Placement,
) -> Result<(), Unenforced> {
    if nlri.family().is_vpn() && placement.vrfs.is_empty() {
        return Err(Unenforced::Vpn);
    }
    if placement.members.as_ref().is_some_and(Ranges::is_empty) {
        return Err(Unenforced::NoMembers);
    }
    if actions.redirect.is_some() && placement.redirect.is_empty() && placement.mirror.is_empty() {
        return Err(Unenforced::Unrouted);
    }
    Ok(())
}
