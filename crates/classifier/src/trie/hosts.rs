//! A hash table that leads from a trie node straight to the many scattered IPv4 hosts under it.
//!
//! The trie finds such a host with two or three cache misses, the last of them only to check its
//! address. A hash table whose cells hold the whole address finds it with one. No prefix is longer
//! than a host's, so its entry is the first of its chain. The table need not be complete: a host
//! whose line is full is found through the trie, as is every other address.

use super::key::TrieKey;
use crate::layout::*;
use crate::memory::Memory;

/// Fewer hosts than this stay in the cache, where the trie is as fast.
const MIN_HOSTS: usize = 12_000;
/// A larger group under one slot gets a wide node of its own, which may take in whole addresses.
const SCATTERED_BELOW: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct HostTable {
    table: Link,
    lines: u32,
}

/// Returns the address of an IPv4 key, if it is a single host.
fn address(key: TrieKey) -> Option<u32> {
    (key.length == 32).then_some((key.bits >> 96) as u32)
}

impl HostTable {
    /// Builds a table for an IPv4 node's entries, grouped by slot, if most are scattered hosts.
    pub fn build(memory: &mut Memory, groups: &[&[(TrieKey, Link)]]) -> Option<Self> {
        let entries = || groups.iter().copied().flatten();
        let small = groups.iter().filter(|group| group.len() < SCATTERED_BELOW);
        let scattered = (small.copied().flatten()).filter_map(|entry| address(entry.0));
        let entry_count = entries().count();
        if scattered.count() < MIN_HOSTS.max(entry_count / 2) {
            return None;
        }
        // The node is rebuilt by the time that it has twice as many entries.
        let lines = 2 * entry_count as u32 / HOST_CELLS;
        let table = memory.allocate(lines * HOST_LINE_WORDS);
        memory.store_all(table.word(0), (0..lines * HOST_LINE_WORDS).map(|_| 0));
        let hosts = Self { table, lines };
        entries().for_each(|&(key, entry)| hosts.swap(memory, key, Link::END, entry));
        Some(hosts)
    }

    pub fn read(memory: &Memory, node: Link) -> Self {
        Self {
            table: memory.link(node.word(HOSTS_LINK)),
            lines: memory.load(node.word(HOST_LINE_COUNT)),
        }
    }

    pub fn write(self, memory: &mut Memory, node: Link) {
        memory.store_link(node.word(HOSTS_LINK), self.table);
        memory.store(node.word(HOST_LINE_COUNT), self.lines);
    }

    pub fn retire(self, memory: &mut Memory) {
        memory.retire(self.table, self.lines * HOST_LINE_WORDS);
    }

    /// Replaces the entry `old` for `key` with `new`. Either may be `END`, for no entry.
    pub fn swap(self, memory: &mut Memory, key: TrieKey, old: Link, new: Link) {
        let Some(address) = address(key) else {
            return;
        };
        let has_old = |cell: &Link| memory.link(cell.word(HOST_ENTRY)) == old;
        if let Some(cell) = host_cells(self.table, self.lines, address).find(has_old) {
            // A walk reads both words at once, so the address changes only while there is no link.
            memory.store(cell.word(HOST_ADDRESS), address);
            memory.store_link(cell.word(HOST_ENTRY), new);
            if new == Link::END {
                memory.store(cell.word(HOST_ADDRESS), 0);
            }
        }
    }
}
