//! A bound on the steps through one trie. An address matches at most one of the prefixes that have
//! the same offset and length, so only the costliest of them counts.

use floodwall_flowspec::{IpVersion, Prefix};
use smallvec::SmallVec;

use crate::steps;
use crate::trie::TrieKey;

/// The entries with one offset, length and cost.
struct EntryClass {
    offset: u8,
    length: u8,
    cost: u32,
    count: u32,
}

#[derive(Default)]
pub struct TrieCost {
    /// Sorted by offset, length and cost.
    classes: SmallVec<[EntryClass; 1]>,
    steps: u32,
}

impl TrieCost {
    pub fn steps(&self) -> u32 {
        self.steps
    }

    /// Changes the cost of one entry. Zero means that the entry is absent.
    pub fn set_cost(&mut self, prefix: Option<Prefix>, version: IpVersion, [old, new]: [u32; 2]) {
        if old == new {
            return;
        }
        let TrieKey { offset, length, .. } = TrieKey::of(prefix);
        let find = |classes: &[EntryClass], cost| {
            classes.binary_search_by_key(&(offset, length, cost), |class| {
                (class.offset, class.length, class.cost)
            })
        };
        match find(&self.classes, new) {
            _ if new == 0 => {}
            Ok(at) => self.classes[at].count += 1,
            Err(at) => self.classes.insert(
                at,
                EntryClass {
                    offset,
                    length,
                    cost: new,
                    count: 1,
                },
            ),
        }
        if let Ok(at) = find(&self.classes, old) {
            self.classes[at].count -= 1;
            if self.classes[at].count == 0 {
                self.classes.remove(at);
            }
        }
        let tiers = self.classes.chunk_by(|a, b| a.offset == b.offset);
        self.steps = tiers.map(|tier| steps_through(tier, version)).sum();
    }
}

fn steps_through(tier: &[EntryClass], version: IpVersion) -> u32 {
    let entries: u32 = tier.iter().map(|class| class.count).sum();
    // Each node on the way separates some entries from the others, and uses a bit of the address.
    let nodes = (entries - 1).min(version.width().into());
    let lengths = tier.chunk_by(|a, b| a.length == b.length);
    let max_costs = lengths.filter_map(|same_length| Some(same_length.last()?.cost));
    nodes * steps::NODE + max_costs.sum::<u32>()
}
