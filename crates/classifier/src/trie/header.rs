//! The headers of a trie's nodes and entries.

use std::ops::RangeInclusive;

use floodwall_flowspec::IpVersion;
use floodwall_layout::words;

use super::hosts::HostTable;
use super::key::TrieKey;
use crate::layout::*;
use crate::memory::Memory;

/// A node or an entry that is in the index.
#[derive(Clone, Copy, Debug)]
pub struct TrieHeader {
    pub link: Link,
    pub key: TrieKey,
    pub kind: HeaderKind,
}

impl TrieHeader {
    /// Reads the header at `link`, unless the link ends a chain or leads up.
    pub fn read(memory: &Memory, version: IpVersion, link: Link) -> Option<Self> {
        if link == Link::END || link.is_up() {
            return None;
        }
        let load = |index| memory.load(link.word(index));
        let half = |index| u128::from(join(load(index), load(index + 1)));
        let bits = match version {
            IpVersion::V4 => u128::from(load(ADDRESS4)) << 96,
            IpVersion::V6 => half(ADDRESS6) << 64 | half(ADDRESS6 + 2),
        };
        let info = memory.info(link);
        Some(Self {
            link,
            key: TrieKey {
                bits,
                offset: info.start,
                length: info.length,
            },
            kind: info.kind(),
        })
    }

    /// Writes the prefix, and `info` with the prefix's offset and length.
    pub fn write(
        memory: &mut Memory,
        version: IpVersion,
        link: Link,
        key: TrieKey,
        info: HeaderInfo,
    ) {
        let info = HeaderInfo {
            start: key.offset,
            length: key.length,
            ..info
        };
        memory.store_info(link, info);
        let (address, mask) = (key.bits, key.mask());
        match version {
            IpVersion::V4 => {
                memory.store(link.word(ADDRESS4), (address >> 96) as u32);
                memory.store(link.word(MASK4), (mask >> 96) as u32);
            }
            IpVersion::V6 => {
                for (at, bits) in [(ADDRESS6, address), (MASK6, mask)] {
                    let words: [u32; 4] = bytemuck::cast([(bits >> 64) as u64, bits as u64]);
                    memory.store_all(link.word(at), words);
                }
            }
        }
    }

    pub fn is_entry(&self) -> bool {
        self.kind == HeaderKind::Rules
    }

    /// Returns whether an entry for `key` belongs under this header.
    pub fn holds(&self, key: TrieKey) -> bool {
        !self.is_entry()
            && key.length > self.key.length
            && key.bits & self.key.mask() == self.key.bits
    }

    /// Returns the tier. A node of length zero is over longer prefixes, and is not itself a /0.
    pub fn tier(&self) -> (Option<u8>, bool) {
        if self.is_entry() {
            self.key.tier()
        } else {
            (self.key.prefix_offset(), false)
        }
    }

    pub fn next(&self) -> Word {
        self.link.word(NEXT)
    }

    /// Returns the number of entries at or under this header.
    pub fn entry_count(&self, memory: &Memory) -> u32 {
        if self.is_entry() {
            1
        } else {
            memory.load(self.link.word(ENTRY_COUNT))
        }
    }

    pub fn as_node(&self, memory: &Memory) -> Option<TrieNode> {
        let hosts = match self.kind {
            HeaderKind::Rules | HeaderKind::List => return None,
            HeaderKind::Table => None,
            HeaderKind::TableAndHosts => Some(HostTable::read(memory, self.link)),
        };
        Some(TrieNode {
            link: self.link,
            end: memory.info(self.link).size,
            table: memory.link(self.link.word(TABLE)),
            last_slot: memory.load(self.link.word(LAST_SLOT)),
            hosts,
        })
    }
}

/// A header that has a table.
#[derive(Clone, Copy, Debug)]
pub struct TrieNode {
    pub link: Link,
    /// The table is indexed by the address bits from the node's prefix length up to this one.
    pub end: u8,
    pub table: Link,
    pub last_slot: u32,
    pub hosts: Option<HostTable>,
}

impl TrieNode {
    pub fn header_words(version: IpVersion, hosts: Option<HostTable>) -> u32 {
        hosts.map_or(trie_header_words(version), |_| words::<HostsHeader>())
    }

    /// Returns the slots that `key` covers, or the one that it lies under.
    pub fn slots(&self, key: TrieKey) -> RangeInclusive<u32> {
        let first = (key.bits >> (128 - self.end)) as u32 & self.last_slot;
        first..=first + ((1 << self.end.saturating_sub(key.length)) - 1)
    }

    /// Returns whether `header` lies under one slot, rather than being a prefix of this level.
    pub fn is_above(&self, header: &TrieHeader) -> bool {
        !header.is_entry() || header.key.length > self.end
    }
}
