//! Typed access to the records of the index, whose layout is in [`floodwall_layout::index`].

use floodwall_flowspec::{Fragment, IpVersion};
pub use floodwall_layout::index::*;
use floodwall_layout::words;

/// The position of a word in the index.
pub type Word = u32;

/// Records start at multiples of this many words, which leaves a link's low bits free.
pub const UNIT: u32 = words::<Header>();
pub const SLAB_WORDS: u32 = SLAB_BYTES / 4;
pub const SLAB_COMMON_WORDS: u32 = SLAB_COMMON_BYTES / 4;
pub const HOST_LINE_WORDS: u32 = HOST_CELLS * words::<HostCell>();

/// A record's offset in bytes, with [`LINK_UP`] or [`LINK_IN_SLAB`] in its low bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link(pub u32);

impl Link {
    pub const END: Self = Self(LINK_END);

    pub fn to_word(word: Word) -> Self {
        Self(word * 4)
    }

    pub fn up(self) -> Self {
        Self(self.0 | LINK_UP)
    }

    pub fn is_up(self) -> bool {
        self.0 & LINK_UP != 0
    }

    pub fn in_slab(self) -> Self {
        Self(self.0 | LINK_IN_SLAB)
    }

    pub fn is_in_slab(self) -> bool {
        self.0 & LINK_IN_SLAB != 0
    }

    pub fn slab(self) -> Self {
        Self(self.0 / SLAB_BYTES * SLAB_BYTES)
    }

    /// Returns the part of the slab that its entries share. Its offset differs from slab to slab,
    /// or all such parts would fall in the same cache sets.
    pub fn slab_common(self) -> Self {
        Self(self.slab().0 + self.0 / SLAB_BYTES * SLAB_COMMON_BYTES % SLAB_BYTES)
    }

    /// Returns an entry's position in its slab. The entry's counters lie this many times the number
    /// of rules past the counters that the slab's rules name.
    pub fn position_in_slab(self, version: IpVersion) -> u32 {
        self.word(0) % SLAB_WORDS / trie_header_words(version)
    }

    /// Returns the position of the record's word at `index`.
    pub fn word(self, index: u32) -> Word {
        self.0 / 4 + index
    }
}

/// Selects a set of rules: those for the interfaces in no VRF, or those for one VRF.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VrfScope(u16);

impl VrfScope {
    /// The interfaces that are in no VRF.
    pub const GLOBAL: Self = Self(SCOPE_GLOBAL);
    /// The guard's rules, whose packets pass ahead of all other rules, on every interface.
    pub(crate) const GUARD: Self = Self(SCOPE_GUARD);
    /// The blackholes. They have no root of their own, as they lead the global scope's trie.
    pub(crate) const BLACKHOLES: Self = Self(u16::MAX);
    const FIRST_VRF: u16 = SCOPE_GUARD + 1;
    /// How many VRFs there can be.
    pub const MAX_VRFS: usize = SCOPES - Self::FIRST_VRF as usize;

    /// Returns the scope of the VRF with this number, counted from 0, unless there are too many.
    pub fn vrf(number: usize) -> Option<Self> {
        (number < Self::MAX_VRFS).then(|| Self(number as u16 + Self::FIRST_VRF))
    }

    /// Returns the scope's number in the BPF program.
    pub fn number(self) -> u32 {
        self.0.into()
    }

    /// Returns the word that links to the scope's destinations of one IP version.
    pub(crate) fn root(self, version: IpVersion) -> Word {
        let is_ipv4 = version == IpVersion::V4;
        let scope = if self == Self::BLACKHOLES {
            Self::GLOBAL
        } else {
            self
        };
        ROOTS + scope.number() * words::<Roots>() + if is_ipv4 { ROOT4 } else { ROOT6 }
    }
}

/// Each port prefilter's field and first word.
pub const PREFILTERS: [(KeyField, Word); 2] = [
    (KeyField::SourcePort, SOURCE_PREFILTER),
    (KeyField::DestinationPort, DESTINATION_PREFILTER),
];

/// Returns the cells of a host table that may hold `address`.
pub fn host_cells(table: Link, lines: u32, address: u32) -> impl Iterator<Item = Link> {
    let line = ((u64::from(address.wrapping_mul(HOST_HASH)) * u64::from(lines)) >> 32) as u32;
    let first = table.word(line * HOST_LINE_WORDS);
    (0..HOST_CELLS).map(move |cell| Link::to_word(first + cell * words::<HostCell>()))
}

pub fn list_group(list: Link, group: u32) -> Link {
    Link::to_word(list.word(LIST_GROUPS + group * words::<ListGroup>()))
}

/// Returns the size of the header of a trie's node or entry.
pub fn trie_header_words(version: IpVersion) -> u32 {
    match version {
        IpVersion::V4 => words::<Header>(),
        IpVersion::V6 => words::<Header6>(),
    }
}

/// Returns the [`INFO`] of a header that is followed by `count` rules.
pub fn rules_info(count: usize) -> HeaderInfo {
    HeaderInfo::new(HeaderKind::Rules, count as u8)
}

/// Each lane's field, lowest bit and width.
pub const LANES: [(KeyField, u32, u32); 4] = [
    lane(KeyField::SourcePort, 0, LANE_DESTINATION_PORT),
    lane(
        KeyField::DestinationPort,
        LANE_DESTINATION_PORT,
        LANE_LENGTH,
    ),
    lane(KeyField::Length, LANE_LENGTH, LANE_PROTOCOL),
    lane(KeyField::Protocol, LANE_PROTOCOL, LANES_END),
];

const fn lane(field: KeyField, start: u32, end: u32) -> (KeyField, u32, u32) {
    (field, start, end - start - 1)
}

pub fn fragment_flag(fragment: Fragment, dont_fragment: bool) -> u32 {
    const { assert!(Fragment::Last as u32 == LAST_FRAGMENT) };
    FLAG_WHOLE << (fragment as u32 + DONT_FRAGMENT * u32::from(dont_fragment))
}

pub fn tcp_flags(set: u8, clear: u8) -> u32 {
    u32::from(set) << TCP_SET_SHIFT | u32::from(clear) << TCP_CLEAR_SHIFT
}

/// What a match of a rule does: the `RESULT_` bits, and the counter to add to. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MatchResult(pub u32);

impl MatchResult {
    pub fn with_counter(self, counter: u32) -> Self {
        Self(counter << RESULT_COUNTER_SHIFT | self.0 & ((1 << RESULT_COUNTER_SHIFT) - 1))
    }

    pub fn counter(self) -> u32 {
        self.0 >> RESULT_COUNTER_SHIFT
    }

    pub fn drops(self) -> bool {
        self.0 & RESULT_DROPS != 0
    }

    pub fn continues(self) -> bool {
        self.0 & RESULT_CONTINUES != 0
    }
}

/// Joins the two words from which a little-endian host reads a 64-bit number.
pub fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}
