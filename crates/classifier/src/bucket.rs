//! The rules that share a destination and a source, and the trie entry that leads to them.

use floodwall_flowspec::Nlri;

use crate::actions::ActionSlotUpdate;
use crate::large_bucket::{CostCeiling, LargeBucket};
use crate::layout::{Link, MAX_INLINE_RULES, SOURCES, TREE, UNIT, rules_info, trie_header_words};
use crate::memory::{CounterTransfer, Memory};
use crate::pattern::CompiledRule;
use crate::slabs::{InlineRules, Slabs, TemplateUse};
use crate::steps;
use crate::trie::{Trie, TrieHeader, TrieKey};

#[derive(Default)]
pub struct Bucket {
    rules: BucketRules,
    entry: Option<Link>,
    template_use: Option<TemplateUse>,
    /// The steps charged against the cost limit: the published cost plus the staged rules'.
    pub charge: u32,
    /// Whether the rules have changed since they were published.
    pub dirty: bool,
    /// Set outside the global scope. A VPN rule's counter may be in other buckets too.
    pub avoids_slabs: bool,
}

enum BucketRules {
    /// Sorted. The rules follow the entry's header, so that the first shares its cache line.
    Inline(Vec<(Nlri, CompiledRule)>),
    Large(Box<LargeBucket>),
}

impl Default for BucketRules {
    fn default() -> Self {
        Self::Inline(Vec::new())
    }
}

impl Bucket {
    pub fn is_empty(&self) -> bool {
        matches!(&self.rules, BucketRules::Inline(rules) if rules.is_empty())
    }

    pub fn is_large(&self) -> bool {
        matches!(self.rules, BucketRules::Large(_))
    }

    /// Returns the most steps that a walk takes through the bucket, once it is published.
    pub fn cost(&self, memory: &Memory) -> u32 {
        steps::ENTRY
            + match &self.rules {
                BucketRules::Inline(rules) if rules.is_empty() => return 0,
                BucketRules::Inline(rules) => rules.iter().map(|(_, rule)| rule.cost(memory)).sum(),
                BucketRules::Large(large) => large.cost(),
            }
    }

    pub fn entry(&self) -> Option<Link> {
        self.entry
    }

    /// Returns the counters that the entry has for its rules, if it is in a slab.
    pub fn slab_counters(&self) -> &[CounterTransfer] {
        self.template_use
            .as_ref()
            .map_or(&[], |template_use| &template_use.slab_counters)
    }

    /// Returns the updates that give the slab counters their rules' actions.
    pub fn slab_slot_updates(&self) -> impl Iterator<Item = ActionSlotUpdate> {
        let rules = match &self.rules {
            BucketRules::Inline(rules) => &rules[..],
            BucketRules::Large(_) => &[],
        };
        (rules.iter())
            .flat_map(|(_, rule)| rule.patterns.iter().map(move |_| rule))
            .zip(self.slab_counters())
            .filter_map(|(rule, pair)| rule.slot_update(pair.from, false))
    }

    pub fn get(&self, nlri: &Nlri) -> Option<&CompiledRule> {
        match &self.rules {
            BucketRules::Inline(rules) => Some(&rules.iter().find(|(key, _)| key == nlri)?.1),
            BucketRules::Large(large) => large.get(nlri),
        }
    }

    /// Adds, replaces or removes a rule, and returns the old one.
    pub fn set(&mut self, nlri: &Nlri, rule: Option<CompiledRule>) -> Option<CompiledRule> {
        let rules = match &mut self.rules {
            BucketRules::Inline(rules) => rules,
            BucketRules::Large(large) => return large.set(nlri, rule),
        };
        let found = rules.binary_search_by(|(key, _)| key.cmp(nlri));
        let old = found.ok().map(|at| rules.remove(at).1);
        if let Some(rule) = rule {
            rules.reserve_exact(1);
            rules.insert(found.unwrap_or_else(|at| at), (nlri.clone(), rule));
        }
        let records = rules.iter().map(|(_, rule)| rule.patterns.len().max(1));
        if records.sum::<usize>() > MAX_INLINE_RULES {
            let mut large = Box::<LargeBucket>::default();
            for (nlri, rule) in rules.drain(..) {
                large.set(&nlri, Some(rule));
            }
            self.rules = BucketRules::Large(large);
        }
        old
    }

    /// Writes the rules into the index, at a cost of at most the bucket's charge plus `slack`. The
    /// entry is removed if it has neither rules nor sources.
    pub fn publish(&mut self, trie: &mut Trie<'_>, slabs: &mut Slabs, key: TrieKey, slack: u32) {
        let has_sources = self.link_at(trie, SOURCES) != Link::END;
        self.rewrite(trie, slabs, key, has_sources, slack);
    }

    /// Returns an entry that can link to sources. It is in no slab, so a walk always reads it.
    pub fn entry_for_sources(
        &mut self,
        trie: &mut Trie<'_>,
        slabs: &mut Slabs,
        key: TrieKey,
    ) -> Link {
        match self.entry {
            Some(entry) if entry.is_in_slab() => self.rewrite(trie, slabs, key, true, 0),
            Some(_) => {}
            // Staged rules are published later, as they come after the sources' rules.
            None => {
                let entry = write_entry(trie, key, None, &InlineRules::new());
                self.swap_entry(trie, slabs, key, Some(entry), None);
            }
        }
        self.entry.expect("an entry is kept for sources")
    }

    fn link_at(&self, trie: &Trie<'_>, index: u32) -> Link {
        self.entry
            .map_or(Link::END, |entry| trie.memory.link(entry.word(index)))
    }

    fn rewrite(
        &mut self,
        trie: &mut Trie<'_>,
        slabs: &mut Slabs,
        key: TrieKey,
        for_sources: bool,
        slack: u32,
    ) {
        let limit = CostCeiling {
            charged: self.charge.saturating_sub(steps::ENTRY),
            slack,
        };
        self.rules = match std::mem::take(&mut self.rules) {
            BucketRules::Large(large)
                if large.len() <= MAX_INLINE_RULES / 2
                    && large.linear_cost(trie.memory) <= limit.ceiling() =>
            {
                BucketRules::Inline(large.into_rules(trie.memory).collect())
            }
            rules => rules,
        };
        let sources = self.link_at(trie, SOURCES);
        let (inline, tree): (InlineRules, Link) = match (&mut self.rules, self.entry) {
            (BucketRules::Large(large), Some(entry)) if large.is_written() => {
                return large.publish(trie.memory, entry.word(TREE), limit);
            }
            (BucketRules::Large(large), _) => {
                (InlineRules::new(), large.rebuild(trie.memory, limit))
            }
            (BucketRules::Inline(rules), _) if rules.is_empty() && !for_sources => {
                return self.swap_entry(trie, slabs, key, None, None);
            }
            (BucketRules::Inline(rules), _) => {
                let records = rules.iter().flat_map(|(_, rule)| {
                    rule.patterns.iter().map(|&pattern| (pattern, rule.result))
                });
                (records.collect(), Link::END)
            }
        };
        let (template_use, in_slab) = (!for_sources && !self.avoids_slabs && !inline.is_empty())
            .then(|| slabs.join(trie.memory, trie.version, key.length, &inline))
            .unzip();
        let entry = write_entry(trie, key, in_slab.flatten(), &inline);
        trie.memory.store_link(entry.word(SOURCES), sources);
        trie.memory.store_link(entry.word(TREE), tree);
        self.swap_entry(trie, slabs, key, Some(entry), template_use);
    }

    fn swap_entry(
        &mut self,
        trie: &mut Trie<'_>,
        slabs: &mut Slabs,
        key: TrieKey,
        new: Option<Link>,
        template_use: Option<TemplateUse>,
    ) {
        let old = std::mem::replace(&mut self.entry, new);
        match (old, new) {
            (None, Some(new)) => trie.insert(key, new),
            (Some(old), Some(new)) => trie.replace(key, old, new),
            (Some(old), None) => trie.remove(key, old),
            (None, None) => {}
        }
        if let Some((template_use, old)) =
            std::mem::replace(&mut self.template_use, template_use).zip(old)
        {
            slabs.leave(trie.memory, template_use, old);
        }
        if let Some(old) = old.filter(|old| !old.is_in_slab()) {
            let rule_words = UNIT * u32::from(trie.memory.info(old).size);
            let words = trie_header_words(trie.version) + rule_words;
            trie.memory.retire(old, words);
        }
    }
}

/// Writes an entry with no sources or tree: at `in_slab`, or else followed by its rules.
fn write_entry(
    trie: &mut Trie<'_>,
    key: TrieKey,
    in_slab: Option<Link>,
    inline: &InlineRules,
) -> Link {
    let header = trie_header_words(trie.version);
    let inline = if in_slab.is_some() { &[] } else { &inline[..] };
    let entry =
        in_slab.unwrap_or_else(|| trie.memory.allocate(header + UNIT * inline.len() as u32));
    let info = rules_info(inline.len());
    TrieHeader::write(trie.memory, trie.version, entry, key, info);
    trie.memory.store_link(entry.word(SOURCES), Link::END);
    trie.memory.store_link(entry.word(TREE), Link::END);
    let records = (inline.iter()).flat_map(|(pattern, result)| pattern.record(*result, 0));
    trie.memory.store_all(entry.word(header), records);
    entry
}
