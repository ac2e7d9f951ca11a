//! The watched prefixes: which one an address belongs to, and the blocks that it is counted in.

use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Prefix};
use foldhash::{HashMap, HashMapExt};

use crate::Group;
use crate::sample::prefix_of;

/// A host, a subnet or a whole watched prefix, whose traffic is counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block {
    pub length: u8,
    pub version: IpVersion,
    pub bits: u128,
}

impl Block {
    pub fn around(version: IpVersion, bits: u128, length: u8) -> Self {
        Self {
            length,
            version,
            bits: bits & Prefix::mask_of(0, length),
        }
    }

    pub fn of(prefix: &Prefix) -> Self {
        Self::around(prefix.version(), prefix.bits(), prefix.length())
    }

    pub fn prefix(self) -> Prefix {
        prefix_of(self.version, self.bits, self.length)
    }
}

/// Returns the lengths of the blocks within a watched prefix, longest first.
pub fn block_lengths(version: IpVersion) -> [u8; 3] {
    match version {
        IpVersion::V4 => [32, 24, 16],
        IpVersion::V6 => [128, 64, 48],
    }
}

pub struct Watched {
    /// Each prefix, with the index of its group.
    entries: Vec<(Prefix, usize)>,
    indexes: HashMap<Block, usize>,
    /// The lengths that the prefixes have, longest first.
    lengths: Vec<(IpVersion, u8)>,
    holes: HashMap<usize, Vec<Prefix>>,
}

impl Watched {
    pub fn new(groups: &[Group]) -> Self {
        let (mut entries, mut indexes, mut lengths) =
            (Vec::new(), HashMap::<_, usize>::new(), Vec::new());
        for (number, group) in groups.iter().enumerate() {
            for block in group.prefixes.iter().map(Block::of) {
                indexes.entry(block).or_insert_with(|| {
                    entries.push((block.prefix(), number));
                    lengths.push((block.version, block.length));
                    entries.len() - 1
                });
            }
        }
        lengths.sort_unstable_by(|a, b| b.cmp(a));
        lengths.dedup();
        let mut holes = HashMap::<_, Vec<_>>::new();
        for &(prefix, group) in &entries {
            let around = |length| Block::around(prefix.version(), prefix.bits(), length);
            let outer = (0..prefix.length()).filter_map(|length| indexes.get(&around(length)));
            for &index in outer.filter(|&&index| entries[index].1 != group) {
                holes.entry(index).or_default().push(prefix);
            }
        }
        Self {
            entries,
            indexes,
            lengths,
            holes,
        }
    }

    /// Returns the index of the longest watched prefix that encloses a block.
    pub fn find(&self, block: Block) -> Option<usize> {
        let fits = |it: &&(IpVersion, u8)| it.0 == block.version && it.1 <= block.length;
        self.lengths.iter().filter(fits).find_map(|&(_, length)| {
            (self
                .indexes
                .get(&Block::around(block.version, block.bits, length)))
            .copied()
        })
    }

    pub fn index_of(&self, address: IpAddr) -> Option<usize> {
        self.find(Block::of(&Prefix::host(address)))
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.entries.iter().map(|entry| entry.0)
    }

    pub fn prefix(&self, index: usize) -> Prefix {
        self.entries[index].0
    }

    /// Returns the index of the group that has the prefix at `index`.
    pub fn group(&self, index: usize) -> usize {
        self.entries[index].1
    }

    /// Returns the other groups' prefixes within the one at `index`, which its rules must avoid.
    pub fn holes(&self, index: usize) -> &[Prefix] {
        self.holes.get(&index).map_or(&[], Vec::as_slice)
    }

    /// Returns the blocks that an address in the prefix at `index` is counted in, longest first.
    pub fn blocks(&self, index: usize, bits: u128) -> impl Iterator<Item = Block> + Clone + use<> {
        let prefix = self.entries[index].0;
        let (version, shortest) = (prefix.version(), prefix.length());
        let within = block_lengths(version)
            .into_iter()
            .filter(move |&it| it > shortest);
        (within.chain([shortest])).map(move |length| Block::around(version, bits, length))
    }
}
