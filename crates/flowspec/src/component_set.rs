//! Sets of component types, as a BGP capability carries them.

use std::fmt;

/// A set of component types, laid out as the capability of draft-haas-flowspec-capability-bits.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct ComponentSet([u8; 32]);

impl ComponentSet {
    /// Types 1 to 13: those of RFC 8955 and RFC 8956.
    pub const BASE: Self = {
        let mut octets = [0; 32];
        (octets[0], octets[1]) = (0x7f, 0xfc);
        Self(octets)
    };

    /// Decodes a capability's value. Octets past the 32nd stand for no type, and are ignored.
    pub fn from_capability(value: &[u8]) -> Self {
        Self(std::array::from_fn(|index| {
            value.get(index).copied().unwrap_or(0)
        }))
    }

    /// Encodes the capability's value, in the fewest octets but at least one.
    pub fn to_capability(&self) -> &[u8] {
        &self.0[..=self.0.iter().rposition(|&octet| octet != 0).unwrap_or(0)]
    }

    /// Adds a type.
    pub fn insert(&mut self, code: u8) {
        self.0[usize::from(code / 8)] |= 0x80 >> (code % 8);
    }

    /// Returns whether the set has this type.
    pub fn contains(&self, code: u8) -> bool {
        self.0[usize::from(code / 8)] & 0x80 >> (code % 8) != 0
    }

    /// Returns whether the set is empty.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Iterates over the types, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = u8> + use<> {
        let set = *self;
        (0..=u8::MAX).filter(move |&code| set.contains(code))
    }

    /// Returns the types that are in either set.
    pub fn union(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }

    /// Returns the types that are in both sets.
    pub fn intersection(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }

    /// Returns the types that are not in `other`.
    pub fn difference(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }

    fn combine(self, other: Self, octet: impl Fn(u8, u8) -> u8) -> Self {
        Self(std::array::from_fn(|at| octet(self.0[at], other.0[at])))
    }
}

impl FromIterator<u8> for ComponentSet {
    fn from_iter<I: IntoIterator<Item = u8>>(codes: I) -> Self {
        let mut set = Self::default();
        codes.into_iter().for_each(|code| set.insert(code));
        set
    }
}

/// Formats the set as `1-13, 200`, or `none`.
impl fmt::Display for ComponentSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.pad("none");
        }
        let codes: Vec<u8> = self.iter().collect();
        let runs = codes.chunk_by(|a, b| b - a == 1).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        f.pad(&runs.collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Debug for ComponentSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{self}}}")
    }
}
