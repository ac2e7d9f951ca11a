//! A B+ tree in which every node carries a summary of all the items below it.
//!
//! A search skips each node whose summary rules it out. So "the longest prefix that covers this
//! one" or "any route under this /8 from another AS" takes one or two descents, whatever the keys
//! are. `BTreeMap` and the prefix tries have no such summaries.

use std::ops::{ControlFlow, Range};
use std::{hint, mem};

/// The capacity of every node. With one size no node grows, and freed memory fits any later node.
const WIDTH: usize = 48;
/// Two nodes are merged or rebalanced if that leaves them no fuller than this.
const MAX_MERGED: usize = WIDTH * 7 / 8;
/// How many keys [`Tree::prefetch`] takes at once.
pub(super) const PREFETCH: usize = 16;
/// A search of a node tests the last element of each group of this size, then scans one group.
const GROUP_SIZE: usize = WIDTH.isqrt();

/// An item that the tree orders by its key.
pub(super) trait TreeItem {
    type Key: Copy + Ord;
    type Summary: SubtreeSummary;

    fn key(&self) -> Self::Key;
    fn summary(&self) -> Self::Summary;
}

pub(super) trait SubtreeSummary: Copy + Eq {
    /// The summary of no items.
    const NONE: Self;

    fn merge(self, other: Self) -> Self;
}

/// What [`Tree::edit`] is to do with an item, whose key must not change.
pub(super) enum ItemEdit {
    Keep,
    Remove,
}

#[derive(Clone)]
pub(super) struct Tree<T: TreeItem> {
    root: Option<Node<T>>,
}

/// A node of the tree. It is never empty, except in the middle of an edit.
#[derive(Clone)]
struct Node<T: TreeItem> {
    first: T::Key,
    summary: T::Summary,
    children: Children<T>,
}

#[derive(Clone)]
enum Children<T: TreeItem> {
    Items(Vec<T>),
    Nodes(Vec<Node<T>>),
}

impl<T: TreeItem> Default for Tree<T> {
    fn default() -> Self {
        Self { root: None }
    }
}

impl<T: TreeItem> Tree<T> {
    /// Inserts an item, and returns the one that had the same key.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let (key, summary) = (item.key(), item.summary());
        let Some(root) = &mut self.root else {
            self.root = Some(Node::new(key, Children::Items(node_vec([item]))));
            return None;
        };
        let replaced = root.insert(key, summary, item);
        if root.width() == WIDTH {
            let right = root.split();
            let left = mem::replace(&mut root.children, Children::Nodes(Vec::new()));
            let halves = node_vec([Node::new(root.first, left), right]);
            *root = Node::new(root.first, Children::Nodes(halves));
        }
        replaced
    }

    /// Brings the leaves of up to [`PREFETCH`] keys into the cache. The descents go in step, so
    /// that their cache misses overlap. Otherwise misses are most of the cost of a large table.
    pub fn prefetch(&self, keys: &[T::Key]) {
        let Some(root) = &self.root else { return };
        let mut reached = [root; PREFETCH];
        while let Children::Nodes(_) = reached[0].children
            && !keys.is_empty()
        {
            for (node, &key) in reached.iter_mut().zip(keys) {
                if let Children::Nodes(nodes) = &node.children {
                    *node = &nodes[child_index(nodes, key)];
                }
            }
        }
        for node in reached.iter().take(keys.len()) {
            if let Children::Items(items) = &node.children {
                for item in items.iter().step_by(GROUP_SIZE / 2) {
                    hint::black_box(item.key());
                }
            }
        }
    }

    /// Returns the last item in `keys` whose summary is `wanted`.
    ///
    /// Here and in `edit`, if `wanted` holds for a summary, it must hold for any merge with it.
    pub fn last(&self, keys: Range<T::Key>, wanted: impl Fn(&T::Summary) -> bool) -> Option<&T> {
        let root = self.root.as_ref()?;
        (root.visit(&keys, &wanted, &mut ControlFlow::Break)).break_value()
    }

    /// Calls `visit` for each item in `keys`, from the last to the first.
    pub fn each<'a>(&'a self, keys: Range<T::Key>, mut visit: impl FnMut(&'a T)) {
        if let Some(root) = &self.root {
            let _: ControlFlow<()> = root.visit(&keys, &|_| true, &mut |item| {
                visit(item);
                ControlFlow::Continue(())
            });
        }
    }

    /// Calls `visit` for the items from `start` on, in order, until it breaks. It skips the leaves
    /// whose summary is not `wanted`, but no item of another leaf.
    pub fn scan(
        &self,
        start: T::Key,
        wanted: impl Fn(&T::Summary) -> bool,
        mut visit: impl FnMut(&T) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        (self.root.iter()).try_for_each(|root| root.scan(start, &wanted, &mut visit))
    }

    /// Lets `change` alter or remove each item in `keys` whose summary is `wanted`, in order.
    pub fn edit(
        &mut self,
        keys: Range<T::Key>,
        wanted: impl Fn(&T::Summary) -> bool,
        mut change: impl FnMut(&mut T) -> ItemEdit,
    ) {
        let Some(root) = &mut self.root else { return };
        root.edit(&keys, &wanted, &mut change);
        while let Children::Nodes(nodes) = &mut root.children
            && nodes.len() == 1
        {
            *root = nodes.remove(0);
        }
        self.root.take_if(|root| root.width() == 0);
    }
}

impl<T: TreeItem> Node<T> {
    fn new(first: T::Key, children: Children<T>) -> Self {
        let mut node = Self {
            first,
            summary: T::Summary::NONE,
            children,
        };
        node.recompute();
        node
    }

    fn width(&self) -> usize {
        match &self.children {
            Children::Items(items) => items.len(),
            Children::Nodes(nodes) => nodes.len(),
        }
    }

    /// Recomputes `first` and `summary`.
    fn recompute(&mut self) {
        let (none, merge) = (T::Summary::NONE, T::Summary::merge);
        let first;
        (first, self.summary) = match &mut self.children {
            Children::Items(items) => {
                let summary = items.iter().map(T::summary).fold(none, merge);
                (items.first().map(T::key), summary)
            }
            Children::Nodes(nodes) => {
                let summary = nodes.iter().map(|node| node.summary).fold(none, merge);
                (nodes.first().map(|node| node.first), summary)
            }
        };
        self.first = first.unwrap_or(self.first);
    }

    fn insert(&mut self, key: T::Key, summary: T::Summary, item: T) -> Option<T> {
        let replaced = match &mut self.children {
            Children::Items(items) => {
                let index = rank(items, key);
                match items.get_mut(index) {
                    Some(old) if old.key() == key => Some(mem::replace(old, item)),
                    _ => {
                        items.insert(index, item);
                        None
                    }
                }
            }
            Children::Nodes(nodes) => {
                let index = child_index(nodes, key);
                let replaced = nodes[index].insert(key, summary, item);
                if nodes[index].width() == WIDTH {
                    make_room(nodes, index);
                }
                replaced
            }
        };
        match &replaced {
            Some(old) if old.summary() != summary => self.recompute(),
            _ => (self.first, self.summary) = (self.first.min(key), self.summary.merge(summary)),
        }
        replaced
    }

    /// Splits the node, and returns the upper half.
    fn split(&mut self) -> Self {
        let upper = match &mut self.children {
            Children::Items(items) => Children::Items(node_vec(items.drain(WIDTH / 2..))),
            Children::Nodes(nodes) => Children::Nodes(node_vec(nodes.drain(WIDTH / 2..))),
        };
        self.recompute();
        Self::new(self.first, upper)
    }

    /// Moves children from the front of `next` to this node, until this one has `width`.
    fn take_from(&mut self, next: &mut Self, width: usize) {
        let count = width - self.width();
        match (&mut self.children, &mut next.children) {
            (Children::Items(left), Children::Items(right)) => left.extend(right.drain(..count)),
            (Children::Nodes(left), Children::Nodes(right)) => left.extend(right.drain(..count)),
            _ => unreachable!("all leaves are equally deep"),
        }
        self.recompute();
        next.recompute();
    }

    /// Moves all children of `next` to this node if there is room, and returns whether it did.
    fn try_merge(&mut self, next: &mut Self) -> bool {
        let width = self.width() + next.width();
        if width <= MAX_MERGED {
            self.take_from(next, width);
        }
        width <= MAX_MERGED
    }

    fn visit<'a, Found>(
        &'a self,
        keys: &Range<T::Key>,
        wanted: &impl Fn(&T::Summary) -> bool,
        visit: &mut impl FnMut(&'a T) -> ControlFlow<Found>,
    ) -> ControlFlow<Found> {
        match &self.children {
            _ if !wanted(&self.summary) => ControlFlow::Continue(()),
            Children::Items(items) => (items[..rank(items, keys.end)].iter().rev())
                .take_while(|item| item.key() >= keys.start)
                .filter(|item| wanted(&item.summary()))
                .try_for_each(visit),
            Children::Nodes(nodes) => (nodes[child_range(nodes, keys)].iter().rev())
                .try_for_each(|node| node.visit(keys, wanted, visit)),
        }
    }

    fn scan(
        &self,
        start: T::Key,
        wanted: &impl Fn(&T::Summary) -> bool,
        visit: &mut impl FnMut(&T) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        match &self.children {
            _ if !wanted(&self.summary) => ControlFlow::Continue(()),
            Children::Items(items) => items[rank(items, start)..].iter().try_for_each(visit),
            Children::Nodes(nodes) => (nodes[child_index(nodes, start)..].iter())
                .try_for_each(|node| node.scan(start, wanted, visit)),
        }
    }

    /// Edits the subtree, and returns whether the parent must merge nodes or recompute its summary.
    fn edit(
        &mut self,
        keys: &Range<T::Key>,
        wanted: &impl Fn(&T::Summary) -> bool,
        change: &mut impl FnMut(&mut T) -> ItemEdit,
    ) -> bool {
        if !wanted(&self.summary) {
            return false;
        }
        let (first, summary, width) = (self.first, self.summary, self.width());
        let mut changed = false;
        match &mut self.children {
            Children::Items(items) => {
                let start = rank(items, keys.start);
                let inside = (items[start..].iter()).take_while(|item| item.key() < keys.end);
                let removed = items.extract_if(start..start + inside.count(), |item| {
                    let before = item.summary();
                    let remove = wanted(&before) && matches!(change(item), ItemEdit::Remove);
                    changed |= remove || item.summary() != before;
                    remove
                });
                removed.for_each(drop);
            }
            Children::Nodes(nodes) => {
                let span = child_range(nodes, keys);
                for node in &mut nodes[span] {
                    changed |= node.edit(keys, wanted, change);
                }
                if changed {
                    nodes.retain(|node| node.width() > 0);
                    nodes.dedup_by(|next, node| node.try_merge(next));
                }
            }
        }
        if changed {
            self.recompute();
        }
        let may_merge = self.width() < width && self.width() <= WIDTH / 2;
        may_merge || (first, summary) != (self.first, self.summary)
    }
}

/// Works like `partition_point`, in two rounds. The loads of each round overlap, whereas a binary
/// search would wait for memory at every step.
fn partition_point<E>(list: &[E], holds: impl Fn(&E) -> bool) -> usize {
    let groups = list.chunks_exact(GROUP_SIZE);
    let start = GROUP_SIZE * groups.filter(|group| holds(&group[GROUP_SIZE - 1])).count();
    let group = list[start..].iter().take(GROUP_SIZE - 1);
    start + group.filter(|element| holds(element)).count()
}

/// Returns how many items sort before `key`.
fn rank<T: TreeItem>(items: &[T], key: T::Key) -> usize {
    partition_point(items, |item| item.key() < key)
}

/// Returns the index of the node where `key` belongs.
fn child_index<T: TreeItem>(nodes: &[Node<T>], key: T::Key) -> usize {
    partition_point(nodes, |node| node.first <= key).saturating_sub(1)
}

/// Returns the range of nodes that may hold some of `keys`.
fn child_range<T: TreeItem>(nodes: &[Node<T>], keys: &Range<T::Key>) -> Range<usize> {
    let end = partition_point(nodes, |node| node.first < keys.end);
    match &nodes[..end] {
        [.., last] if last.first <= keys.start => end - 1..end,
        [first, ..] if first.first >= keys.start => 0..end,
        nodes => child_index(nodes, keys.start)..end,
    }
}

/// Makes room in a full node. Moving children to the previous node, rather than splitting, keeps
/// nodes well filled even when a table arrives in order.
fn make_room<T: TreeItem>(nodes: &mut Vec<Node<T>>, full: usize) {
    match &mut nodes[..=full] {
        [.., before, node] if before.width() + WIDTH <= 2 * MAX_MERGED => {
            before.take_from(node, MAX_MERGED)
        }
        _ => {
            let upper = nodes[full].split();
            nodes.insert(full + 1, upper);
        }
    }
}

fn node_vec<E>(elements: impl IntoIterator<Item = E>) -> Vec<E> {
    let mut list = Vec::with_capacity(WIDTH);
    list.extend(elements);
    list
}

#[cfg(test)]
mod tests;
