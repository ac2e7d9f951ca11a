//! The rules sorted by id, by destination and by source, so that a search needs no table scan.
//!
//! BGP never searches, so an order is built only when a search needs it. From then on a change of
//! the table only leaves a note, which the next search applies.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use floodwall_flowspec::{IpVersion, Nlri, Prefix};
use slab::Slab;

use super::{RuleIndex, StoredRule};
use crate::RuleId;

/// An order keeps this many notes, or as many as a quarter of the table. Past that it is dropped.
const MIN_NOTES: usize = 1024;
/// The key of an address that a rule does not test. No prefix has it.
pub(crate) const NO_PREFIX: u128 = 0;

/// What the rules are sorted by.
#[derive(Clone, Copy)]
pub(crate) enum Order {
    /// The first 30 bits of the id. These keys are all kept with IPv4's.
    Id,
    /// The destination, and then the source.
    Destination,
    /// The source, and then the destination.
    Source,
}

/// A rule's two keys, left-aligned in 128 bits, and its index.
pub(crate) type Entry = ([u128; 2], RuleIndex);

/// The rules in one order.
#[derive(Default)]
pub(crate) struct SortedRules {
    v4: BTreeSet<([u32; 2], RuleIndex)>,
    v6: BTreeSet<Entry>,
    /// The rules at lower indexes are sorted in, apart from `notes`.
    built_to: usize,
    /// The rules below `built_to` that came (true) or went since the last search.
    notes: VecDeque<(Nlri, RuleIndex, bool)>,
}

impl Order {
    pub const ALL: [Self; 3] = [Self::Id, Self::Destination, Self::Source];

    pub fn keys(self, nlri: &Nlri) -> (IpVersion, [u128; 2]) {
        let pair = match self {
            Self::Id => return (IpVersion::V4, [RuleId::of(nlri).key(), 0]),
            Self::Destination => [nlri.destination(), nlri.source()],
            Self::Source => [nlri.source(), nlri.destination()],
        };
        let keys = pair.map(|prefix| prefix.map_or(NO_PREFIX, |it| Node::of(it).key()));
        (nlri.family().version(), keys)
    }
}

impl SortedRules {
    /// Notes that a rule came or went.
    #[inline]
    pub fn note(&mut self, nlri: &Nlri, rule: RuleIndex, is_present: bool) {
        if (rule as usize) < self.built_to {
            self.notes.push_back((nlri.clone(), rule, is_present));
            if self.notes.len() > MIN_NOTES.max(self.built_to / 4) {
                *self = Self::default();
            }
        }
    }

    /// Does at most `steps` of the work that brings the order up to date. Returns how many remain.
    pub fn update(&mut self, order: Order, rules: &Slab<StoredRule>, steps: usize) -> usize {
        for _ in 0..steps {
            if let Some((nlri, rule, is_present)) = self.notes.pop_front() {
                self.set(order.keys(&nlri), rule, is_present);
            } else if self.built_to < rules.capacity() {
                if let Some(stored) = rules.get(self.built_to) {
                    self.set(order.keys(&stored.nlri), self.built_to as RuleIndex, true);
                }
                self.built_to += 1;
            } else {
                break;
            }
        }
        self.notes.len() + rules.capacity().saturating_sub(self.built_to)
    }

    /// Returns the entries from `first` on whose keys are at most `last`, and no more than `count`.
    pub fn range(
        &self,
        version: IpVersion,
        first: Entry,
        last: [u128; 2],
        count: usize,
    ) -> Vec<Entry> {
        let last = (last, RuleIndex::MAX);
        match version {
            IpVersion::V6 => self.v6.range(first..=last).take(count).copied().collect(),
            IpVersion::V4 => (self.v4.range(narrow(first)..=narrow(last)).take(count))
                .map(|&(keys, rule)| (keys.map(|key| u128::from(key) << 96), rule))
                .collect(),
        }
    }

    fn set(&mut self, (version, keys): (IpVersion, [u128; 2]), rule: RuleIndex, is_present: bool) {
        match (version, is_present) {
            (IpVersion::V4, true) => self.v4.insert(narrow((keys, rule))),
            (IpVersion::V4, false) => self.v4.remove(&narrow((keys, rule))),
            (IpVersion::V6, true) => self.v6.insert((keys, rule)),
            (IpVersion::V6, false) => self.v6.remove(&(keys, rule)),
        };
    }
}

fn narrow((keys, rule): Entry) -> ([u32; 2], RuleIndex) {
    (keys.map(|key| (key >> 96) as u32), rule)
}

/// A prefix as a node of the binary tree of addresses. Its key is its bits and then a one, so the
/// keys of all the prefixes within it form a range.
#[derive(Clone, Copy)]
pub(crate) struct Node {
    pub version: IpVersion,
    bits: u128,
    length: u8,
}

impl Node {
    pub fn root(version: IpVersion) -> Self {
        let (bits, length) = (0, 0);
        Self {
            version,
            bits,
            length,
        }
    }

    /// Returns a node that contains the prefix. A host shares its parent's, to leave room for the
    /// one. A prefix with an offset can match anywhere, so it gets the root.
    pub fn of(prefix: Prefix) -> Self {
        let (version, bits) = (prefix.version(), prefix.bits());
        let length = match prefix.offset() {
            0 => prefix.length().min(version.width() - 1),
            _ => 0,
        };
        Self {
            version,
            bits: bits & Prefix::mask_of(0, length),
            length,
        }
    }

    pub fn key(self) -> u128 {
        self.bits | 1 << (127 - self.length)
    }

    /// Returns the keys of the nodes that contain this one, longest first.
    pub fn ancestors(self) -> impl Iterator<Item = u128> {
        let key = move |length| self.bits & Prefix::mask_of(0, length) | 1 << (127 - length);
        (0..self.length).rev().map(key)
    }

    /// Returns the keys of this node and of all within it.
    pub fn subtree(self) -> RangeInclusive<u128> {
        let last = self.bits | Prefix::mask_of(self.length, self.version.width());
        self.bits + self.key_step()..=last
    }

    /// Returns the keys of the nodes within each half of this one. Both ranges may be empty.
    pub fn halves(self) -> [RangeInclusive<u128>; 2] {
        let ((first, last), key, step) = (self.subtree().into_inner(), self.key(), self.key_step());
        let upper = (key.checked_add(step)).map_or(key..=key - step, |next| next..=last);
        [first..=key - step, upper]
    }

    fn key_step(self) -> u128 {
        1 << (128 - self.version.width())
    }
}
