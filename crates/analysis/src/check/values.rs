//! Sets of values of one header field.

use floodwall_flowspec::Ranges;
use smallvec::{SmallVec, smallvec};

/// The value of a field that a packet does not have. No rule's test matches it.
pub const ABSENT: u64 = 1 << 32;

/// Ascending edges of half-open ranges: `[2, 5, 9, 10]` is the set {2, 3, 4, 9}.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ValueSet(SmallVec<[u64; 2]>);

impl ValueSet {
    pub fn between(low: u64, high: u64) -> Self {
        Self(smallvec![low, high + 1])
    }

    pub fn one(value: u64) -> Self {
        Self::between(value, value)
    }

    /// Returns the values up to `max` for which `holds` is true.
    pub fn matching(max: u64, holds: impl Fn(u64) -> bool) -> Self {
        let mut set = Self::default();
        (0..=max).for_each(|value| set.push_edge(value, holds(value)));
        set.push_edge(max + 1, false);
        set
    }

    /// Sets whether the values from `edge` upward are in the set. Edges must be given in order.
    fn push_edge(&mut self, edge: u64, is_in: bool) {
        if is_in != (self.0.len() % 2 == 1) {
            self.0.push(edge);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the lowest and the highest value. Panics if the set is empty.
    pub fn bounds(&self) -> (u64, u64) {
        (self.0[0], self.0[self.0.len() - 1] - 1)
    }

    /// Returns the lowest value from `preferred` up, or else the highest. Panics if empty.
    pub fn nearest(&self, preferred: u64) -> u64 {
        match self.0.partition_point(|&edge| edge <= preferred) {
            passed if passed % 2 == 1 => preferred,
            passed => self.0.get(passed).copied().unwrap_or(self.bounds().1),
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        (self.edges_with(other)).any(|(_, ours, theirs)| ours && theirs)
    }

    pub fn is_within(&self, other: &Self) -> bool {
        (self.edges_with(other)).all(|(_, ours, theirs)| !ours || theirs)
    }

    pub fn and(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && theirs)
    }

    pub fn or(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours || theirs)
    }

    pub fn without(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && !theirs)
    }

    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool) -> Self {
        let mut set = Self::default();
        for (edge, ours, theirs) in self.edges_with(other) {
            set.push_edge(edge, keep(ours, theirs));
        }
        set
    }

    /// Yields each edge of either set, and whether that value is in `self` and in `other`.
    fn edges_with(&self, other: &Self) -> impl Iterator<Item = (u64, bool, bool)> {
        let (mut ours, mut theirs) = (self.0.as_slice(), other.0.as_slice());
        std::iter::from_fn(move || {
            let edge = *ours.first().into_iter().chain(theirs.first()).min()?;
            ours = ours.strip_prefix(&[edge]).unwrap_or(ours);
            theirs = theirs.strip_prefix(&[edge]).unwrap_or(theirs);
            Some((edge, ours.len() % 2 == 1, theirs.len() % 2 == 1))
        })
    }
}

impl From<&Ranges> for ValueSet {
    fn from(ranges: &Ranges) -> Self {
        let edges = |&(low, high): &(u32, u32)| [u64::from(low), u64::from(high) + 1];
        Self(ranges.as_slice().iter().flat_map(edges).collect())
    }
}
