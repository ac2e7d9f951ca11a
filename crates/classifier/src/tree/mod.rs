//! The decision tree of a large bucket.
//!
//! A cut sends the rules that are narrow in its field to a few cells, and all others to a subtree
//! called `rest`, so wide rules are never copied. A walk searches the packet's cell and then
//! `rest`. It therefore meets rules out of order, and picks the match with the lowest rank.

mod cut;
mod item;
mod leaf;

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use self::cut::CutPlan;
pub use self::item::TreeItem;
use self::item::total_cost;
use self::leaf::Leaf;
use crate::layout::*;
use crate::memory::Memory;
use crate::steps;

/// A leaf that no cut could split is tried again once one in this many of its items has changed.
const LEAF_RETRY_RATIO: usize = 16;

/// The items to remove from a tree and to add to it. A rule that changes is in both.
#[derive(Default)]
pub struct TreeChange {
    pub removed: Vec<TreeItem>,
    pub added: Vec<TreeItem>,
}

pub enum DecisionTree {
    Leaf(Leaf),
    Cut(Box<Cut>),
}

pub struct Cut {
    link: Link,
    table: Link,
    plan: CutPlan,
    cells: HashMap<u32, DecisionTree>,
    /// How many cells have each cost, other than zero.
    cell_costs: BTreeMap<u32, u32>,
    rest: DecisionTree,
    /// How many more changes the cut takes before it is planned again.
    changes_left: usize,
}

/// Where the cuts of a new tree come from.
#[derive(Clone, Copy)]
enum CutSource<'a> {
    Planned,
    /// The cuts of an earlier tree, so that each item goes where it was.
    CopiedFrom(Option<&'a DecisionTree>),
}

impl<'a> CutSource<'a> {
    fn below(self, part: impl FnOnce(&'a Cut) -> Option<&'a DecisionTree>) -> Self {
        match self {
            Self::Planned => self,
            Self::CopiedFrom(Some(DecisionTree::Cut(cut))) => Self::CopiedFrom(part(cut)),
            Self::CopiedFrom(_) => Self::CopiedFrom(None),
        }
    }
}

impl Default for DecisionTree {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

impl DecisionTree {
    /// Returns the most steps that a walk takes through the tree.
    pub fn cost(&self) -> u32 {
        match self {
            Self::Leaf(leaf) => leaf.cost,
            Self::Cut(cut) => {
                let max_cost = cut.cell_costs.keys().next_back().unwrap_or(&0);
                steps::CUT + max_cost + cut.rest.cost()
            }
        }
    }

    /// Replaces the tree with a new one that leads on to `next` and is not yet linked in. If new
    /// cuts would cost more than `ceiling` it keeps the old cuts, and so gains only the cost of
    /// the new items.
    pub fn replace(&mut self, memory: &mut Memory, items: Vec<TreeItem>, next: Link, ceiling: u32) {
        let mut new = Self::build(memory, items, next, CutSource::Planned);
        if new.cost() > ceiling {
            let items = new.items();
            new.retire(memory);
            new = Self::build(memory, items, next, CutSource::CopiedFrom(Some(self)));
        }
        std::mem::replace(self, new).retire(memory);
    }

    fn build(memory: &mut Memory, items: Vec<TreeItem>, next: Link, cuts: CutSource<'_>) -> Self {
        let plan = match cuts {
            _ if items.is_empty() => None,
            CutSource::Planned if items.len() > MAX_INLINE_RULES => CutPlan::choose(&items, memory),
            CutSource::CopiedFrom(Some(Self::Cut(cut))) => Some(cut.plan),
            _ => None,
        };
        let Some(plan) = plan else {
            let changes_left = (items.len() / LEAF_RETRY_RATIO) as u32;
            return Self::Leaf(Leaf::write(memory, items, next, changes_left));
        };
        let (link, table) = (memory.allocate(UNIT), memory.allocate(plan.cells));
        memory.store_link(link.word(NEXT), next);
        let mut info = HeaderInfo::new(HeaderKind::Table, plan.shift);
        info.start = plan.field as u8;
        memory.store_info(link, info);
        memory.store_link(link.word(TABLE), table);
        memory.store(link.word(LAST_SLOT), plan.cells - 1);
        memory.store(link.word(BASE), plan.base);
        memory.store_all(table.word(0), (0..plan.cells).map(|_| link.up().0));
        let mut cut = Cut {
            link,
            table,
            plan,
            cells: HashMap::default(),
            cell_costs: BTreeMap::new(),
            rest: Self::default(),
            changes_left: items.len(),
        };
        let change = TreeChange {
            removed: Vec::new(),
            added: items,
        };
        cut.pass_down(
            memory,
            change,
            next,
            |tree, memory, cell, word, change, next| {
                let cuts =
                    cuts.below(|old| cell.map_or(Some(&old.rest), |cell| old.cells.get(&cell)));
                *tree = Self::build(memory, change.added, next, cuts);
                memory.store_link(word, tree.top_link(next));
            },
        );
        Self::Cut(Box::new(cut))
    }

    /// Returns the link at which a walk enters the tree.
    pub fn top_link(&self, next: Link) -> Link {
        match self {
            Self::Leaf(leaf) if leaf.items.is_empty() => next,
            Self::Leaf(leaf) => leaf.link,
            Self::Cut(cut) => cut.link,
        }
    }

    /// Changes the tree that `word` links to. Each leaf is replaced whole, with one store. The
    /// tree's cost grows at most by that of the new items, plus `slack`.
    pub fn update(
        &mut self,
        memory: &mut Memory,
        word: Word,
        change: TreeChange,
        next: Link,
        slack: u32,
    ) {
        let changes = change.added.len() + 2 * change.removed.len();
        match self {
            _ if changes == 0 => return,
            Self::Cut(cut) if cut.changes_left > changes => {
                cut.changes_left -= changes;
                return cut.pass_down(
                    memory,
                    change,
                    next,
                    |tree, memory, _, word, change, next| {
                        tree.update(memory, word, change, next, slack / 2);
                    },
                );
            }
            _ => {}
        }
        let removed: HashSet<u32> =
            (change.removed.iter().map(|item| item.result.counter())).collect();
        let mut items = self.items();
        items.retain(|item| !removed.contains(&item.result.counter()));
        items.extend(&change.added);
        match self {
            Self::Leaf(leaf) if leaf.changes_left as usize > changes => {
                let new = Leaf::write(memory, items, next, leaf.changes_left - changes as u32);
                std::mem::replace(self, Self::Leaf(new)).retire(memory);
            }
            _ => {
                let ceiling = self.cost() + slack + total_cost(&change.added, memory);
                self.replace(memory, items, next, ceiling);
            }
        }
        memory.store_link(word, self.top_link(next));
    }

    /// Returns the items as they were added, with their copies merged.
    fn items(&self) -> Vec<TreeItem> {
        let cut = match self {
            Self::Leaf(leaf) => return leaf.items.clone(),
            Self::Cut(cut) => cut,
        };
        let mut copies: Vec<TreeItem> = cut.cells.values().flat_map(Self::items).collect();
        let identity = |item: &TreeItem| (item.result.counter(), item.variant);
        copies.sort_unstable_by_key(identity);
        let mut items = cut.rest.items();
        let originals = copies.chunk_by(|a, b| identity(a) == identity(b));
        items.extend(originals.map(|same| TreeItem {
            copies: same[0].copies / same.len() as u8,
            ..same[0]
        }));
        items
    }

    pub fn retire(self, memory: &mut Memory) {
        match self {
            Self::Leaf(leaf) => leaf.retire(memory),
            Self::Cut(cut) => {
                memory.retire(cut.link, UNIT);
                memory.retire(cut.table, cut.plan.cells);
                for tree in cut.cells.into_values().chain([cut.rest]) {
                    tree.retire(memory);
                }
            }
        }
    }
}

impl Cut {
    /// Splits a change among the subtrees. Calls `apply` with each subtree, its cell (`None` for
    /// `rest`), the word that links to it, its part of the change, and its `next` link.
    fn pass_down(
        &mut self,
        memory: &mut Memory,
        change: TreeChange,
        next: Link,
        apply: impl Fn(&mut DecisionTree, &mut Memory, Option<u32>, Word, TreeChange, Link),
    ) {
        let (mut cells, mut rest) = (Vec::new(), TreeChange::default());
        for (items, adding) in [(change.removed, false), (change.added, true)] {
            for item in items {
                match self.plan.cells_for(&item, memory) {
                    Some(targets) => {
                        let copy = TreeItem {
                            copies: item.copies * targets.len() as u8,
                            ..item
                        };
                        cells.extend(targets.into_iter().map(|cell| (cell, adding, copy)));
                    }
                    None => rest.push(adding, item),
                }
            }
        }
        cells.sort_unstable_by_key(|&(cell, ..)| cell);
        for group in cells.chunk_by(|a, b| a.0 == b.0) {
            let (cell, mut change) = (group[0].0, TreeChange::default());
            for &(_, adding, item) in group {
                change.push(adding, item);
            }
            let tree = self.cells.entry(cell).or_default();
            let old = tree.cost();
            let (word, up) = (self.table.word(cell), self.link.up());
            apply(tree, memory, Some(cell), word, change, up);
            let new = tree.cost();
            self.update_cell_cost(old, new);
        }
        let word = self.link.word(NEXT);
        apply(&mut self.rest, memory, None, word, rest, next);
    }

    fn update_cell_cost(&mut self, old: u32, new: u32) {
        if new > 0 {
            *self.cell_costs.entry(new).or_default() += 1;
        }
        if let Some(count) = self.cell_costs.get_mut(&old) {
            *count -= 1;
            if *count == 0 {
                self.cell_costs.remove(&old);
            }
        }
    }
}

impl TreeChange {
    fn push(&mut self, adding: bool, item: TreeItem) {
        match adding {
            true => self.added.push(item),
            false => self.removed.push(item),
        }
    }
}
