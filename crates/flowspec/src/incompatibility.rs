//! Legal NLRI encodings that other BGP implementations mishandle, by implementation.

use std::fmt;

/// A legal encoding that a common peer mishandles. Displays as a phrase to follow "it has".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Incompatibility {
    /// A value in more octets than its component SHOULD have.
    WideValue,
    /// A mask of TCP flags with bits of the data offset.
    DataOffset,
    /// An IPv4 destination with bits set past its length.
    HostBits,
    /// An IPv6 offset other than 0.
    Offset,
    /// An IPv6 offset that is not a multiple of 8.
    UnalignedOffset,
    /// The numeric operator that is always true: less, greater and equal.
    True,
    /// The numeric operator that is always false: none of those bits.
    False,
    /// The numeric operator "less or greater".
    NotEqual,
    /// A component with more than five terms.
    ManyTerms,
    /// A rule of 239 octets or more, not counting the length field.
    Long,
    /// 240 octets or more, which need a second octet of length.
    TwoOctetLength,
}

impl Incompatibility {
    const ALL: [Self; 11] = [
        Self::WideValue,
        Self::DataOffset,
        Self::HostBits,
        Self::Offset,
        Self::UnalignedOffset,
        Self::True,
        Self::False,
        Self::NotEqual,
        Self::ManyTerms,
        Self::Long,
        Self::TwoOctetLength,
    ];
}

/// A set of peer incompatibilities. The default is empty.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Incompatibilities(u16);

impl Incompatibilities {
    /// The encodings that BIRD 2.0.12 misreads, ignores or resets its session on.
    pub const BIRD: Self = Self::of(&[
        Incompatibility::WideValue,
        Incompatibility::DataOffset,
        Incompatibility::HostBits,
        Incompatibility::UnalignedOffset,
    ]);
    /// The encodings that GoBGP 3.10 misreads or loses.
    pub const GOBGP: Self = Self::of(&[
        Incompatibility::Offset,
        Incompatibility::True,
        Incompatibility::False,
        Incompatibility::TwoOctetLength,
    ]);
    /// The encodings that FRR 8.4 misreads, corrupts or resets its session on.
    pub const FRR: Self = Self::of(&[
        Incompatibility::Offset,
        Incompatibility::True,
        Incompatibility::NotEqual,
        Incompatibility::ManyTerms,
        Incompatibility::TwoOctetLength,
    ]);
    /// The encodings that few rules need, so that withholding them from any neighbour costs little.
    pub const RARE: Self = Self::BIRD.union(Self::of(&[Incompatibility::Long]));

    /// Returns the set with these members.
    pub const fn of(incompatibilities: &[Incompatibility]) -> Self {
        match incompatibilities {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u16).union(Self::of(rest)),
        }
    }

    /// Returns the members of either set.
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Returns the first member of both sets, if there is one.
    pub fn first_common(self, other: Self) -> Option<Incompatibility> {
        let position = (self.0 & other.0).trailing_zeros();
        Incompatibility::ALL.get(position as usize).copied()
    }

    pub(crate) fn add_if(&mut self, is_present: bool, member: Incompatibility) {
        self.0 |= u16::from(is_present) << member as u16;
    }
}

impl fmt::Debug for Incompatibilities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = Incompatibility::ALL.map(|member| self.first_common(Self::of(&[member])));
        f.debug_set().entries(each.iter().flatten()).finish()
    }
}

impl fmt::Display for Incompatibility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::WideValue => "a value in more octets than is recommended",
            Self::DataOffset => "bits of the data offset set in a mask of TCP flags",
            Self::HostBits => "bits set past the length of its destination",
            Self::Offset => "an IPv6 offset",
            Self::UnalignedOffset => "an IPv6 offset that is not a multiple of 8",
            Self::True => "the test `true`",
            Self::False => "the test `false`",
            Self::NotEqual => "a test with `!=`",
            Self::ManyTerms => "more than five tests in one component",
            Self::Long => "239 octets or more",
            Self::TwoOctetLength => "240 octets or more",
        })
    }
}
