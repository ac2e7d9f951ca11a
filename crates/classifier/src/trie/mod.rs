//! A multibit, path-compressed trie of prefixes, kept in the index itself.
//!
//! A slot of a node leads to a chain: first whatever lies deeper under that slot, then the prefixes
//! of this level that cover it, longest first, then up to the node. So the `NEXT` of any header
//! leads through every shorter prefix that covers it. That holds for each link on its own, old or
//! new, which is why a walk may see any mix of them while the trie changes.

mod build;
mod header;
mod hosts;
mod key;
mod list;

use floodwall_flowspec::IpVersion;
use smallvec::SmallVec;

pub use self::header::TrieHeader;
use self::header::TrieNode;
pub use self::key::TrieKey;
use crate::layout::{CHANGES_LEFT, ENTRY_COUNT, Link, NEXT, Word};
use crate::memory::Memory;

/// The tries, one for each [tier](TrieKey::tier), that the word `root` links to.
pub struct Trie<'a> {
    pub memory: &'a mut Memory,
    pub version: IpVersion,
    pub root: Word,
}

/// The nodes over a key, from the top, each with the word that links to it.
type Ancestors = SmallVec<[(Word, TrieNode); 4]>;

/// Where an entry is, or would go.
enum EntrySite {
    /// In the chains of this node's slots.
    InChains(TrieNode),
    /// Linked from this word alone, which may already link to another header.
    Single(Word, Option<TrieHeader>),
    /// In the list that this word links to.
    InList(Word),
}

impl Trie<'_> {
    /// Links in an entry for a key that has none yet.
    pub fn insert(&mut self, key: TrieKey, entry: Link) {
        let (ancestors, site) = loop {
            match self.locate(key) {
                (_, EntrySite::Single(word, Some(occupant))) => self.fork(word, occupant, key),
                found => break found,
            }
        };
        let first = match site {
            EntrySite::InChains(node) => self.word_in_chain(&node, *node.slots(key).start(), key),
            EntrySite::Single(word, _) | EntrySite::InList(word) => word,
        };
        self.memory
            .store_link(entry.word(NEXT), self.memory.link(first));
        self.relink(&site, key, entry);
        self.swap_host(&ancestors, key, Link::END, entry);
        self.count_change(&ancestors, 1);
    }

    pub fn replace(&mut self, key: TrieKey, old: Link, new: Link) {
        self.memory
            .store_link(new.word(NEXT), self.memory.link(old.word(NEXT)));
        let (ancestors, site) = self.locate(key);
        self.relink(&site, key, new);
        self.swap_host(&ancestors, key, old, new);
    }

    pub fn remove(&mut self, key: TrieKey, entry: Link) {
        let (ancestors, site) = self.locate(key);
        match site {
            EntrySite::InList(word) => self.rebuild_list(word, key, None),
            _ => self.relink(&site, key, self.memory.link(entry.word(NEXT))),
        }
        self.swap_host(&ancestors, key, entry, Link::END);
        self.count_change(&ancestors, -1);
    }

    fn swap_host(&mut self, ancestors: &Ancestors, key: TrieKey, old: Link, new: Link) {
        for hosts in ancestors.iter().filter_map(|(_, node)| node.hosts) {
            hosts.swap(self.memory, key, old, new);
        }
    }

    fn follow(&self, word: Word) -> Option<TrieHeader> {
        TrieHeader::read(self.memory, self.version, self.memory.link(word))
    }

    fn locate(&self, key: TrieKey) -> (Ancestors, EntrySite) {
        let mut word = self.root;
        let mut occupant = self.follow(word);
        while let Some(earlier) = occupant.filter(|header| header.tier() < key.tier()) {
            word = earlier.next();
            occupant = self.follow(word);
        }
        occupant = occupant.filter(|header| header.tier() == key.tier());
        let mut ancestors = Ancestors::new();
        while let Some(header) = occupant.filter(|header| header.holds(key)) {
            let Some(node) = header.as_node(self.memory) else {
                return (ancestors, EntrySite::InList(word));
            };
            ancestors.push((word, node));
            if key.length <= node.end {
                return (ancestors, EntrySite::InChains(node));
            }
            word = node.table.word(*node.slots(key).start());
            occupant = self.follow(word).filter(|header| node.is_above(header));
        }
        (ancestors, EntrySite::Single(word, occupant))
    }

    /// Returns the word in a slot's chain that follows every header longer than `key`.
    fn word_in_chain(&self, node: &TrieNode, slot: u32, key: TrieKey) -> Word {
        let mut word = node.table.word(slot);
        while let Some(longer) = self
            .follow(word)
            .filter(|header| !header.is_entry() || header.key.length > key.length)
        {
            word = longer.next();
        }
        word
    }

    /// Points every link that should reach `key` at `target`.
    fn relink(&mut self, site: &EntrySite, key: TrieKey, target: Link) {
        match site {
            EntrySite::Single(word, _) => self.memory.store_link(*word, target),
            EntrySite::InList(word) => self.rebuild_list(*word, key, Some(target)),
            EntrySite::InChains(node) => {
                for slot in node.slots(key) {
                    let word = self.word_in_chain(node, slot, key);
                    self.memory.store_link(word, target);
                }
            }
        }
    }

    /// Counts an entry in or out, and rebuilds the highest node that has used up its changes. A
    /// node takes as many changes as it has entries, so rebuilding has a constant amortised cost.
    fn count_change(&mut self, ancestors: &Ancestors, change: i32) {
        for (word, node) in ancestors {
            let [count_word, changes_word] =
                [ENTRY_COUNT, CHANGES_LEFT].map(|at| node.link.word(at));
            let entry_count = self.memory.load(count_word).saturating_add_signed(change);
            let used = if change > 0 { 1 } else { 2 };
            let changes_left = self.memory.load(changes_word).saturating_sub(used);
            if changes_left == 0 || entry_count < 2 {
                return self.rebuild(*word, node);
            }
            self.memory.store(count_word, entry_count);
            self.memory.store(changes_word, changes_left);
        }
    }
}
