//! Tests the B+ tree against `BTreeMap`, and its search cost and memory use.

use std::cell::Cell;
use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

/// A key and a value. The summary is the highest value.
impl TreeItem for (u32, u32) {
    type Key = u32;
    type Summary = u32;

    fn key(&self) -> u32 {
        self.0
    }

    fn summary(&self) -> u32 {
        self.1
    }
}

impl SubtreeSummary for u32 {
    const NONE: Self = 0;

    fn merge(self, other: Self) -> Self {
        self.max(other)
    }
}

/// Checks each node's first key and summary, and returns the total capacity of the leaves.
fn room(node: &Node<(u32, u32)>) -> usize {
    let (children, room): (Vec<_>, _) = match &node.children {
        Children::Items(items) => (items.clone(), items.capacity()),
        Children::Nodes(nodes) => (
            (nodes.iter().map(|node| (node.first, node.summary))).collect(),
            nodes.iter().map(room).sum(),
        ),
    };
    assert!(children.len() < WIDTH);
    assert_eq!(node.first, children[0].0);
    assert_eq!(Some(node.summary), children.iter().map(|head| head.1).max());
    room
}

#[test]
fn the_tree_agrees_with_a_btree_map() {
    const KEYS: u32 = 20_000;
    let mut rng = Rng::with_seed(1);
    let (mut tree, mut map) = (Tree::default(), BTreeMap::new());
    for _ in 0..150 {
        for _ in 0..rng.u32(..600) {
            let (key, value) = (rng.u32(..KEYS), rng.u32(..1000));
            tree.prefetch(&[key, KEYS - key]);
            let replaced = map.insert(key, value).map(|old| (key, old));
            assert_eq!(tree.insert((key, value)), replaced);
        }
        let start = rng.u32(..KEYS);
        let (keys, floor) = (start..start + (KEYS >> rng.u32(..16)), rng.u32(..1000));
        let wanted = |value: &u32| *value >= floor;
        let last = map.range(keys.clone()).rfind(|(_, value)| wanted(value));
        let found = tree.last(keys.clone(), wanted);
        assert_eq!(found.map(|(key, value)| (key, value)), last);

        let survives = |value: &mut u32| {
            *value /= 2;
            value.is_multiple_of(8)
        };
        map.retain(|key, value| !keys.contains(key) || !wanted(value) || survives(value));
        tree.edit(keys, wanted, |(_, value)| match survives(value) {
            true => ItemEdit::Keep,
            false => ItemEdit::Remove,
        });
        let mut items = Vec::new();
        tree.each(0..KEYS, |(key, value)| items.push((key, value)));
        assert!(items.into_iter().eq(map.iter().rev()));
        assert!(tree.root.as_ref().map_or(0, room) <= 3 * map.len() + WIDTH);
    }
}

fn ascending(count: u32) -> Tree<(u32, u32)> {
    let mut tree = Tree::default();
    for key in 0..count {
        tree.insert((key, u32::from(key == 777)));
    }
    tree
}

#[test]
fn a_search_skips_subtrees_by_their_summary() {
    let looks = Cell::new(0);
    let wanted = |value: &u32| {
        looks.set(looks.get() + 1);
        *value > 0
    };
    assert_eq!(ascending(50_000).last(1..49_999, wanted), Some(&(777, 1)));
    assert!(looks.get() < 4 * WIDTH, "{looks:?}");
}

#[test]
fn capacity_follows_the_number_of_items() {
    let mut tree = ascending(10_000);
    assert!(tree.root.as_ref().map_or(0, room) < 12_000);
    for key in (0..10_000).filter(|key| key % 100 != 0) {
        tree.edit(key..key + 1, |_| true, |_| ItemEdit::Remove);
    }
    assert!(tree.root.as_ref().map_or(0, room) < 300);
    tree.edit(0..10_000, |_| true, |_| ItemEdit::Remove);
    assert!(tree.root.is_none());
}
