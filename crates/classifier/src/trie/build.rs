//! Builds trie nodes, each as wide as its entries can fill.

use floodwall_flowspec::IpVersion;

use super::Trie;
use super::header::{TrieHeader, TrieNode};
use super::hosts::HostTable;
use super::key::TrieKey;
use super::list::MAX_LIST_ENTRIES;
use crate::layout::{
    CHANGES_LEFT, ENTRY_COUNT, HeaderInfo, HeaderKind, LAST_SLOT, Link, NEXT, TABLE, Word,
};

/// A table of fewer slots would take the same space.
const MIN_BITS: u8 = 3;
/// Bounds the writes for one prefix, which can cover half of a node's slots.
const MAX_BITS: u8 = 18;
/// The most slots for each slot in use. Sparse tables spare most packets a second node.
const SLOTS_PER_USE: usize = 16;
/// The most slots for each entry, if a quarter more are then in use: real prefixes lie in clusters.
const SLOTS_PER_ENTRY: usize = 128;
const MIN_CHANGES: u32 = 2;
/// A fork over fewer entries than this is rebuilt as soon as the new entry is in.
const REBUILD_FORK_BELOW: u32 = 2048;

impl Trie<'_> {
    /// Puts a small node over `occupant`, with room for `key`.
    pub(super) fn fork(&mut self, word: Word, occupant: TrieHeader, key: TrieKey) {
        let (mut shortest_inside, mut deepest_end) = (occupant.key, u8::MAX);
        if !occupant.is_entry() {
            shortest_inside.length += 1;
            deepest_end = occupant.key.length;
        }
        let common = shortest_inside.common(key);
        let end = (common.length + MIN_BITS)
            .min(self.furthest_end(common))
            .min(deepest_end);
        let entry_count = occupant.entry_count(self.memory);
        let next = self.memory.link(occupant.next());
        let node = self.new_node(common, end, entry_count, next, None);
        // A fork is as narrow as can be, so without rebuilding the trie would become a long chain.
        let changes_left = if entry_count < REBUILD_FORK_BELOW {
            1
        } else {
            entry_count / 8
        };
        self.memory
            .store(node.link.word(CHANGES_LEFT), changes_left);
        let covered = node.slots(occupant.key);
        let slots = (0..=node.last_slot).map(|slot| match covered.contains(&slot) {
            true => occupant.link.0,
            false => node.link.up().0,
        });
        self.memory.store_all(node.table.word(0), slots);
        self.memory.store_link(occupant.next(), node.link.up());
        self.memory.store_link(word, node.link);
    }

    /// Replaces `node` and the nodes under it. The entries stay where they are.
    pub(super) fn rebuild(&mut self, word: Word, node: &TrieNode) {
        let mut entries = Vec::new();
        self.retire_node(node, &mut entries);
        self.replace_node(word, entries);
    }

    /// Puts a trie of `entries` in place of the retired node that `word` links to.
    pub(super) fn replace_node(&mut self, word: Word, mut entries: Vec<(TrieKey, Link)>) {
        entries.sort_unstable_by_key(|(key, _)| (key.bits, key.length));
        let next = self.memory.link(self.memory.link(word).word(NEXT));
        let top = self.build(&entries, next);
        self.memory.store_link(word, top);
    }

    fn retire_node(&mut self, node: &TrieNode, entries: &mut Vec<(TrieKey, Link)>) {
        for slot in 0..=node.last_slot {
            let mut word = node.table.word(slot);
            // A prefix of this level is in the chain of each slot that it covers. Take it once.
            while let Some(header) = self
                .follow(word)
                .filter(|header| *node.slots(header.key).start() == slot)
            {
                match header.as_node(self.memory) {
                    Some(child) => self.retire_node(&child, entries),
                    None if header.is_entry() => entries.push((header.key, header.link)),
                    None => self.retire_list(header.link, entries),
                }
                word = header.next();
            }
        }
        self.memory.retire(node.table, node.last_slot + 1);
        self.memory
            .retire(node.link, TrieNode::header_words(self.version, node.hosts));
        if let Some(hosts) = node.hosts {
            hosts.retire(self.memory);
        }
    }

    /// Builds a trie and returns its top. `entries` are sorted, a prefix before those within it.
    fn build(&mut self, entries: &[(TrieKey, Link)], next: Link) -> Link {
        let common = match entries {
            [] => return next,
            [(_, entry)] => {
                self.memory.store_link(entry.word(NEXT), next);
                return *entry;
            }
            [(first, _), rest @ ..] => {
                let lengths = entries.iter().map(|(key, _)| key.length);
                let length = lengths.min().unwrap_or(first.length);
                TrieKey { length, ..*first }.common(rest[rest.len() - 1].0)
            }
        };
        let end = self.choose_end(common, entries);
        let under_one_slot = |(a, _): &(TrieKey, Link), (b, _): &(TrieKey, Link)| {
            a.length > end && (a.bits ^ b.bits) >> (128 - end) == 0
        };
        let groups: Vec<_> = entries.chunk_by(under_one_slot).collect();
        if self.version == IpVersion::V4
            && entries.len() <= MAX_LIST_ENTRIES
            && groups.len() < entries.len()
        {
            return self.build_list(common, entries, next);
        }
        let hosts = (self.version == IpVersion::V4 && end < 32)
            .then(|| HostTable::build(self.memory, &groups))
            .flatten();
        let node = self.new_node(common, end, entries.len() as u32, next, hosts);
        let mut slots = vec![node.link.up(); node.last_slot as usize + 1];
        for group in groups {
            let (first, last) = node.slots(group[0].0).into_inner();
            let top = self.build(group, slots[first as usize]);
            slots[first as usize..=last as usize].fill(top);
        }
        self.memory
            .store_all(node.table.word(0), slots.into_iter().map(|link| link.0));
        node.link
    }

    /// Returns the last bit of the widest table that is not too sparse and needs that bit.
    fn choose_end(&self, common: TrieKey, entries: &[(TrieKey, Link)]) -> u8 {
        let mut separated_by_bit = [0; 129];
        for pair in entries.windows(2) {
            separated_by_bit[usize::from(pair[0].0.common(pair[1].0).length) + 1] += 1;
        }
        let furthest = self.furthest_end(common);
        let (mut chosen, mut used, mut used_by_chosen) =
            (furthest.min(common.length + MIN_BITS), 1, 1);
        for end in common.length + 1..=furthest {
            let (separated, slots) = (
                separated_by_bit[usize::from(end)],
                1 << (end - common.length),
            );
            used += separated;
            let is_dense = slots <= used * SLOTS_PER_USE;
            let spares_a_level =
                4 * used >= 5 * used_by_chosen && slots <= entries.len() * SLOTS_PER_ENTRY;
            if separated > 0 && (is_dense || spares_a_level) {
                (chosen, used_by_chosen) = (chosen.max(end), used);
            }
        }
        chosen
    }

    /// Returns the last bit that a table may use. No index spans both halves of an IPv6 address.
    fn furthest_end(&self, common: TrieKey) -> u8 {
        let boundary = if common.length < 64 { 64 } else { 128 };
        (common.length + MAX_BITS)
            .min(boundary)
            .min(self.version.width())
    }

    /// Allocates a node whose table is yet to be filled.
    fn new_node(
        &mut self,
        key: TrieKey,
        end: u8,
        entry_count: u32,
        next: Link,
        hosts: Option<HostTable>,
    ) -> TrieNode {
        let slots = 1 << (end - key.length);
        let header_words = TrieNode::header_words(self.version, hosts);
        let link = self.memory.allocate(header_words);
        let table = self.memory.allocate(slots);
        let kind = hosts.map_or(HeaderKind::Table, |_| HeaderKind::TableAndHosts);
        let info = HeaderInfo::new(kind, end);
        TrieHeader::write(self.memory, self.version, link, key, info);
        if let Some(hosts) = hosts {
            hosts.write(self.memory, link);
        }
        self.memory.store_link(link.word(NEXT), next);
        self.memory.store_link(link.word(TABLE), table);
        self.memory.store(link.word(LAST_SLOT), slots - 1);
        self.memory.store(link.word(ENTRY_COUNT), entry_count);
        let changes_left = entry_count.max(MIN_CHANGES);
        self.memory.store(link.word(CHANGES_LEFT), changes_left);
        TrieNode {
            link,
            end,
            table,
            last_slot: slots - 1,
            hosts,
        }
    }
}
