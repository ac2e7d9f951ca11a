//! A trie node that is a sorted list of a few IPv4 entries, for which tables would need many
//! levels.
//!
//! A walk takes the last entry that starts at or before its address. Any prefix that covers the
//! address covers that entry too, and so is in its chain. A list never changes: it is rebuilt.

use floodwall_layout::words;

use super::Trie;
use super::header::TrieHeader;
use super::key::TrieKey;
use crate::layout::*;

pub const MAX_LIST_ENTRIES: usize = (LIST_WAYS * LIST_WAYS) as usize;

impl Trie<'_> {
    /// Builds a list. `entries` are sorted, a prefix before those within it.
    pub(super) fn build_list(
        &mut self,
        common: TrieKey,
        entries: &[(TrieKey, Link)],
        next: Link,
    ) -> Link {
        let list = self.memory.allocate(words::<ListHeader>());
        let info = HeaderInfo::new(HeaderKind::List, 0);
        TrieHeader::write(self.memory, self.version, list, common, info);
        self.memory.store_link(list.word(NEXT), next);
        (self.memory).store(list.word(ENTRY_COUNT), entries.len() as u32);

        // The last entry is repeated to fill the list.
        let entry = |index: u32| entries[(index as usize).min(entries.len() - 1)];
        let start = |index| (entry(index).0.bits >> 96) as u32;
        let group_starts = (1..LIST_WAYS).map(|group| start(group * LIST_WAYS));
        self.memory.store_all(list.word(LIST_STARTS), group_starts);
        for group in 0..LIST_WAYS {
            let indices = group * LIST_WAYS..(group + 1) * LIST_WAYS;
            let starts = indices.clone().skip(1).map(start);
            let links = indices.map(|index| entry(index).1.0);
            let group = list_group(list, group);
            self.memory.store_all(group.word(GROUP_STARTS), starts);
            self.memory.store_all(group.word(GROUP_ENTRIES), links);
        }

        for (index, (key, entry)) in entries.iter().enumerate() {
            let mut earlier = entries[..index].iter().rev();
            let shorter = earlier.find(|(outer, _)| key.bits & outer.mask() == outer.bits);
            let next = shorter.map_or(list.up(), |&(_, outer)| outer);
            self.memory.store_link(entry.word(NEXT), next);
        }
        list
    }

    pub(super) fn retire_list(&mut self, list: Link, entries: &mut Vec<(TrieKey, Link)>) {
        for index in 0..self.memory.load(list.word(ENTRY_COUNT)) {
            let word = list_group(list, index / LIST_WAYS).word(GROUP_ENTRIES + index % LIST_WAYS);
            entries.extend(self.follow(word).map(|entry| (entry.key, entry.link)));
        }
        self.memory.retire(list, words::<ListHeader>());
    }

    /// Replaces the list that `word` links to with a trie in which `key` has `entry`, or none.
    pub(super) fn rebuild_list(&mut self, word: Word, key: TrieKey, entry: Option<Link>) {
        let (list, mut entries) = (self.memory.link(word), Vec::new());
        self.retire_list(list, &mut entries);
        entries.retain(|(other, _)| *other != key);
        entries.extend(entry.map(|entry| (key, entry)));
        self.replace_node(word, entries);
    }
}
