//! The rules of a large bucket, each with a rank: a number that gives its position in the order.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use crate::layout::{Link, Word};
use crate::memory::Memory;
use crate::pattern::CompiledRule;
use crate::tree::{DecisionTree, TreeChange, TreeItem};

/// Ranks lie between these two. Zero marks a rule that has none yet.
const FLOOR: u32 = 0;
const CEILING: u32 = u32::MAX;

#[derive(Clone)]
struct RankedRule {
    rule: CompiledRule,
    rank: u32,
}

impl RankedRule {
    fn items(&self) -> impl Iterator<Item = TreeItem> {
        let (result, rank) = (self.rule.result, self.rank);
        let patterns = self.rule.patterns.iter().zip(0..);
        patterns.map(move |(&pattern, variant)| TreeItem {
            pattern,
            result,
            rank,
            variant,
            copies: 1,
        })
    }
}

/// The most that a bucket may cost once it is published: the sum of the two fields.
#[derive(Clone, Copy, Default)]
pub struct CostCeiling {
    /// The bucket's last published cost, plus that of its new rules.
    pub charged: u32,
    /// The headroom under the cost limit.
    pub slack: u32,
}

impl CostCeiling {
    pub fn ceiling(self) -> u32 {
        self.charged + self.slack
    }
}

/// The rules that changed since the tree was written, each in the form that the tree has.
type ChangedRules = HashMap<Nlri, Option<RankedRule>>;

#[derive(Default)]
pub struct LargeBucket {
    rules: BTreeMap<Nlri, RankedRule>,
    changed: ChangedRules,
    tree: DecisionTree,
    /// Whether an entry links to the tree, which may be empty.
    is_written: bool,
}

impl LargeBucket {
    pub fn len(&self) -> usize {
        self.rules.len()
    }

    pub fn is_written(&self) -> bool {
        self.is_written
    }

    /// Returns the most steps through the tree as last written.
    pub fn cost(&self) -> u32 {
        self.tree.cost()
    }

    /// Returns the steps to test all the rules one after another.
    pub fn linear_cost(&self, memory: &Memory) -> u32 {
        let rules = self.rules.values();
        rules.map(|ranked| ranked.rule.cost(memory)).sum()
    }

    pub fn get(&self, nlri: &Nlri) -> Option<&CompiledRule> {
        self.rules.get(nlri).map(|ranked| &ranked.rule)
    }

    /// Adds, replaces or removes a rule, and returns the old one.
    pub fn set(&mut self, nlri: &Nlri, rule: Option<CompiledRule>) -> Option<CompiledRule> {
        let old = match (self.rules.entry(nlri.clone()), rule) {
            (Entry::Occupied(mut entry), Some(rule)) => Some(entry.insert(RankedRule {
                rule,
                rank: entry.get().rank,
            })),
            (Entry::Occupied(entry), None) => Some(entry.remove()),
            (Entry::Vacant(entry), Some(rule)) => {
                entry.insert(RankedRule { rule, rank: FLOOR });
                None
            }
            (Entry::Vacant(_), None) => None,
        };
        self.changed
            .entry(nlri.clone())
            .or_insert_with(|| old.clone());
        old.map(|old| old.rule)
    }

    /// Brings the tree that `word` links to up to date.
    pub fn publish(&mut self, memory: &mut Memory, word: Word, limit: CostCeiling) {
        let changed = std::mem::take(&mut self.changed);
        if changed.len() * 2 > self.rules.len()
            || !self.can_patch(&changed)
            || !self.rank_new_rules(&changed)
        {
            let top = self.rebuild(memory, limit);
            return memory.store_link(word, top);
        }
        let removed = changed
            .values()
            .flatten()
            .flat_map(RankedRule::items)
            .collect();
        let current = changed.keys().filter_map(|nlri| self.rules.get(nlri));
        let added = current.flat_map(RankedRule::items).collect();
        let change = TreeChange { removed, added };
        (self.tree).update(memory, word, change, Link::END, limit.slack);
    }

    /// Writes a new tree with fresh ranks, and returns the link to it.
    pub fn rebuild(&mut self, memory: &mut Memory, limit: CostCeiling) -> Link {
        self.changed.clear();
        self.is_written = true;
        let step = self.spacing();
        for (ranked, position) in self.rules.values_mut().zip(0..) {
            ranked.rank = CEILING / 4 + position * step;
        }
        let items = self.rules.values().flat_map(RankedRule::items).collect();
        self.tree.replace(memory, items, Link::END, limit.ceiling());
        self.tree.top_link(Link::END)
    }

    /// Retires the tree, and returns the rules in order.
    pub fn into_rules(
        self,
        memory: &mut Memory,
    ) -> impl Iterator<Item = (Nlri, CompiledRule)> + use<> {
        self.tree.retire(memory);
        (self.rules.into_iter()).map(|(nlri, ranked)| (nlri, ranked.rule))
    }

    /// Returns the gap between fresh ranks. They take only the middle half of the numbers, as rules
    /// often arrive in order, or in reverse.
    fn spacing(&self) -> u32 {
        CEILING / 2 / (self.rules.len() as u32 + 1)
    }

    /// Returns whether the tree can be updated in place. A walk searches for the rule that stops
    /// it, then for those that continue, and would twice miss a rule that changed kind in between.
    fn can_patch(&self, changed: &ChangedRules) -> bool {
        let continues = |ranked: &RankedRule| ranked.rule.result.continues();
        changed.iter().all(|(nlri, old)| {
            let both = old.as_ref().zip(self.rules.get(nlri));
            both.is_none_or(|(old, new)| continues(old) == continues(new))
        })
    }

    /// Spreads each run of new rules over the ranks between its neighbours, if there are enough.
    fn rank_new_rules(&mut self, changed: &ChangedRules) -> bool {
        let spacing = self.spacing();
        let mut keys: Vec<&Nlri> = changed.keys().collect();
        keys.sort_unstable();
        for nlri in keys {
            if self.rules.get(nlri).map(|ranked| ranked.rank) != Some(FLOOR) {
                continue;
            }
            let earlier = self.rules.range(..nlri).next_back();
            let below = earlier.map_or(FLOOR, |(_, ranked)| ranked.rank);
            let ranks = self.rules.range(nlri..).map(|(_, ranked)| ranked.rank);
            let (run, above) = (0..)
                .zip(ranks.chain([CEILING]))
                .find(|&(_, rank)| rank != FLOOR)
                .unwrap_or((0, CEILING));
            let mut step = (above - below) / (run + 1);
            if below == FLOOR || above == CEILING {
                step = step.min(spacing);
            }
            if step == 0 {
                return false;
            }
            let first = if below == FLOOR {
                above - run * step
            } else {
                below + step
            };
            for (position, (_, ranked)) in (0..run).zip(self.rules.range_mut(nlri..)) {
                ranked.rank = first + position * step;
            }
        }
        true
    }
}
