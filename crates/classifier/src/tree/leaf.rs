//! A leaf of a decision tree: rules that a walk tests one after another.

use super::item::{TreeItem, total_cost};
use crate::layout::{Link, MAX_INLINE_RULES, NEXT, PAST_LEAF, UNIT, rules_info};
use crate::memory::Memory;

#[derive(Default)]
pub struct Leaf {
    /// Sorted by rank.
    pub items: Vec<TreeItem>,
    /// The leaf's first record, unless it is empty.
    pub link: Link,
    pub cost: u32,
    /// How many more changes the leaf takes before a cut is tried again.
    pub changes_left: u32,
}

impl Leaf {
    pub fn write(
        memory: &mut Memory,
        mut items: Vec<TreeItem>,
        next: Link,
        changes_left: u32,
    ) -> Self {
        items.sort_by_key(|item| item.rank);
        Self {
            link: write_leaf(memory, &items, next),
            cost: total_cost(&items, memory),
            items,
            changes_left,
        }
    }

    pub fn retire(mut self, memory: &mut Memory) {
        for chunk in self.items.chunks(MAX_INLINE_RULES) {
            memory.retire(self.link, leaf_words(chunk));
            self.link = memory.link(self.link.word(NEXT));
        }
    }
}

fn leaf_words(chunk: &[TreeItem]) -> u32 {
    UNIT * (1 + chunk.len() as u32)
}

/// Writes a chain of records, so that one step of the walk does a bounded amount of work.
fn write_leaf(memory: &mut Memory, items: &[TreeItem], past: Link) -> Link {
    items
        .chunks(MAX_INLINE_RULES)
        .rev()
        .fold(past, |next, chunk| {
            let link = memory.allocate(leaf_words(chunk));
            memory.store_link(link.word(NEXT), next);
            memory.store_info(link, rules_info(chunk.len()));
            memory.store_link(link.word(PAST_LEAF), past);
            let record = |item: &TreeItem| item.pattern.record(item.result, item.rank);
            memory.store_all(link.word(UNIT), chunk.iter().flat_map(record));
            link
        })
}
