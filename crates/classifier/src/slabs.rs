//! Slabs, which keep one copy of the rules that many buckets have in common.
//!
//! Large rule sets are a few templates over many addresses, and their cost is cache misses. So the
//! entries of buckets with the same rules are kept in slabs, each with one copy of those rules and
//! a counter for each entry and rule. A link then says by itself which rules and counters it leads
//! to, and where the trie has checked the whole prefix, a walk that matches never reads the entry.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use floodwall_flowspec::IpVersion;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use smallvec::SmallVec;

use crate::layout::*;
use crate::memory::{CounterTransfer, Memory};
use crate::pattern::MatchPattern;

/// How many buckets must have the same rules before a slab, with its counters, is worth its size.
const MIN_SLAB_BUCKETS: u32 = 32;

/// The patterns of a small bucket, in order.
pub type InlineRules = SmallVec<[(MatchPattern, MatchResult); MAX_INLINE_RULES]>;

/// The prefix length and rules that the entries of a slab share. The results have no counters.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Template {
    version: IpVersion,
    length: u8,
    patterns: InlineRules,
}

struct Slab {
    template: Template,
    first_counter: u32,
    /// A bit for each free position.
    vacant: u128,
}

/// A bucket's use of a template.
pub struct TemplateUse {
    /// The template's hash.
    hash: u64,
    /// If the bucket is in a slab: the slab's counter for each pattern, with the rule's own.
    pub slab_counters: SmallVec<[CounterTransfer; 2]>,
}

#[derive(Default)]
pub struct Slabs {
    hasher: RandomState,
    /// How many buckets have each template, by its hash. A collision only opens a slab early.
    users: HashMap<u64, u32>,
    slabs: HashMap<Link, Slab>,
    with_room: HashMap<Template, BTreeSet<Link>>,
}

impl Slabs {
    /// Registers a bucket, and allocates its entry in a slab if enough buckets have the same rules.
    pub fn join(
        &mut self,
        memory: &mut Memory,
        version: IpVersion,
        length: u8,
        patterns: &InlineRules,
    ) -> (TemplateUse, Option<Link>) {
        let without_counters =
            (patterns.iter()).map(|&(pattern, result)| (pattern, result.with_counter(0)));
        let template = Template {
            version,
            length,
            patterns: without_counters.collect(),
        };
        let mut template_use = TemplateUse {
            hash: self.hasher.hash_one(&template),
            slab_counters: SmallVec::new(),
        };
        let users = self.users.entry(template_use.hash).or_default();
        *users += 1;
        if *users < MIN_SLAB_BUCKETS {
            return (template_use, None);
        }
        // The lowest slab fills first, so that the others can empty.
        let start = match self.with_room.get(&template).and_then(BTreeSet::first) {
            Some(&start) => start,
            None => self.open(memory, &template),
        };
        let slab = (self.slabs.get_mut(&start)).expect("a slab with room is a slab");
        let (position, first_counter) = (slab.vacant.trailing_zeros(), slab.first_counter);
        slab.vacant &= !(1 << position);
        if slab.vacant == 0 {
            self.stop_filling(start, &template);
        }
        let counters = first_counter + position * patterns.len() as u32..;
        for (from, (_, result)) in counters.zip(patterns) {
            let to = result.counter();
            template_use
                .slab_counters
                .push(CounterTransfer { from, to });
        }
        let entry = Link::to_word(start.word(position * trie_header_words(version)));
        (template_use, Some(entry.in_slab()))
    }

    /// Unregisters a bucket, and retires its entry if that was in a slab.
    pub fn leave(&mut self, memory: &mut Memory, template_use: TemplateUse, entry: Link) {
        if self.users.get_mut(&template_use.hash).is_some_and(|users| {
            *users -= 1;
            *users == 0
        }) {
            self.users.remove(&template_use.hash);
        }
        if entry.is_in_slab() {
            memory.retired.slab_entries.push(entry);
            memory.retired.transfers.extend(template_use.slab_counters);
        }
    }

    /// Frees an entry that no walk can reach, and its slab if the entry was the last.
    pub fn reclaim(&mut self, memory: &mut Memory, entry: Link) {
        let start = entry.slab();
        let slab = (self.slabs.get_mut(&start)).expect("a slab outlasts its entries");
        let version = slab.template.version;
        if slab.vacant == 0 {
            let with_room = self.with_room.entry(slab.template.clone());
            with_room.or_default().insert(start);
        }
        slab.vacant |= 1 << entry.position_in_slab(version);
        if slab.vacant == all_positions(start, version)
            && let Some(slab) = self.slabs.remove(&start)
        {
            self.stop_filling(start, &slab.template);
            memory.free(start, SLAB_WORDS);
            let count = counters_for(&slab.template);
            memory.counters.free(slab.first_counter, count);
        }
    }

    fn open(&mut self, memory: &mut Memory, template: &Template) -> Link {
        let start = memory.allocate(SLAB_WORDS);
        let first_counter = memory.counters.take(counters_for(template));
        let common = start.slab_common();
        let mut info = rules_info(template.patterns.len());
        info.length = template.length;
        memory.store_info(common, info);
        let records = (first_counter..)
            .zip(&template.patterns)
            .map(|(counter, (pattern, result))| pattern.record(result.with_counter(counter), 0));
        memory.store_all(common.word(UNIT), records.flatten());
        let slab = Slab {
            template: template.clone(),
            first_counter,
            vacant: all_positions(start, template.version),
        };
        self.slabs.insert(start, slab);
        let with_room = self.with_room.entry(template.clone());
        with_room.or_default().insert(start);
        start
    }

    fn stop_filling(&mut self, start: Link, template: &Template) {
        let with_room = self.with_room.get_mut(template);
        if with_room.is_some_and(|slabs| slabs.remove(&start) && slabs.is_empty()) {
            self.with_room.remove(template);
        }
    }
}

fn counters_for(template: &Template) -> usize {
    (SLAB_WORDS / trie_header_words(template.version)) as usize * template.patterns.len()
}

/// Returns a bit for each position of a slab, except those that its common part takes.
fn all_positions(start: Link, version: IpVersion) -> u128 {
    let first_positions = |words: u32| u128::MAX >> (128 - words / trie_header_words(version));
    first_positions(SLAB_WORDS)
        & !(first_positions(SLAB_COMMON_WORDS) << start.slab_common().position_in_slab(version))
}
