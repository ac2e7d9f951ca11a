//! The prefixes by which a trie is keyed.

use floodwall_flowspec::Prefix;

/// Stands for the offset in a blackhole's key, which has none. No prefix has so large an offset.
const BLACKHOLE: u8 = u8::MAX - 1;

/// The prefix of an entry, or the prefix that all entries under a node begin with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrieKey {
    pub bits: u128,
    pub offset: u8,
    pub length: u8,
}

impl TrieKey {
    /// Converts a rule's prefix. `None` matches as a /0 does, but sorts after every offset.
    pub fn of(prefix: Option<Prefix>) -> Self {
        match prefix {
            Some(prefix) => Self {
                bits: prefix.bits(),
                offset: prefix.offset(),
                length: prefix.length(),
            },
            None => Self {
                bits: 0,
                offset: u8::MAX,
                length: u8::MAX,
            },
        }
    }

    /// Returns the key for a blackhole with this key's prefix.
    pub fn for_blackhole(self) -> Self {
        Self {
            offset: BLACKHOLE,
            ..self
        }
    }

    /// Returns the key's tier. Each tier is a trie of its own, and a walk takes them in this order.
    /// A node holds only prefixes longer than its own, so the /0 has a separate tier.
    pub fn tier(self) -> (Option<u8>, bool) {
        (self.prefix_offset(), self.length == 0)
    }

    /// Returns the offset, or for a blackhole `None`, which sorts before every offset.
    pub fn prefix_offset(self) -> Option<u8> {
        Some(self.offset).filter(|&offset| offset != BLACKHOLE)
    }

    /// Returns the longest key that a node over both keys could have.
    pub fn common(self, other: Self) -> Self {
        let agreed = (self.bits ^ other.bits).leading_zeros() as u8;
        let length = agreed.min(self.length - 1).min(other.length - 1);
        Self {
            bits: self.bits & Prefix::mask_of(0, length),
            offset: self.offset,
            length,
        }
    }

    pub fn mask(self) -> u128 {
        Prefix::mask_of(self.prefix_offset().unwrap_or(0), self.length)
    }
}
