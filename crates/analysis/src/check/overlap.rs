//! A cheap test for which rules can affect the check of a new rule.

use floodwall_flowspec::{Component, Family, Nlri, Prefix};
use floodwall_rib::RuleSearch;

use super::region::AddressPattern;

/// The fields that most often distinguish rules for the same address.
const FIELDS: [Component; 4] = [
    Component::Protocol,
    Component::DestinationPort,
    Component::SourcePort,
    Component::Length,
];

/// A list has at most this many boxes. Its last one grows to hold any further rules.
const MAX_BOXES: usize = 16;

/// A bounding box around one or more rules.
#[derive(Clone, Copy, Debug)]
struct MatchBounds {
    family: Family,
    addresses: [AddressPattern; 2],
    bounds: [(u32, u32); FIELDS.len()],
}

impl MatchBounds {
    fn of(nlri: &Nlri) -> Self {
        Self {
            family: nlri.family(),
            addresses: [nlri.destination(), nlri.source()].map(AddressPattern::of),
            bounds: nlri.bounds(FIELDS),
        }
    }

    /// Returns whether `nlri` may share a packet with the rules inside these bounds.
    fn overlaps(&self, nlri: &Nlri) -> bool {
        let overlap = |(a, b): (&(u32, u32), (u32, u32))| a.0 <= b.1 && b.0 <= a.1;
        nlri.family() == self.family
            && self.addresses[0].overlaps(AddressPattern::of(nlri.destination()))
            && self.addresses[1].overlaps(AddressPattern::of(nlri.source()))
            && self.bounds.iter().zip(nlri.bounds(FIELDS)).all(overlap)
    }

    /// Like [`overlaps`](Self::overlaps), for a rule of the same family that is already parsed.
    fn intersects(&self, other: &Self) -> bool {
        (0..2).all(|side| self.addresses[side].overlaps(other.addresses[side]))
            && (self.bounds.iter().zip(other.bounds)).all(|(a, b)| a.0 <= b.1 && b.0 <= a.1)
    }

    fn widen(&mut self, other: &Self) {
        self.addresses = [0, 1].map(|side| self.addresses[side].hull(other.addresses[side]));
        for (ours, theirs) in self.bounds.iter_mut().zip(other.bounds) {
            *ours = (ours.0.min(theirs.0), ours.1.max(theirs.1));
        }
    }
}

/// Bounds around a new rule and all rules that may overlap it. After every rule has been passed to
/// `extend`, [`Checker::caused_by`](super::Checker::caused_by) needs only the included rules.
#[derive(Clone, Copy, Debug)]
pub struct OverlapBounds {
    new: MatchBounds,
    all: MatchBounds,
}

impl OverlapBounds {
    /// Returns the bounds around `new` alone.
    pub fn around(new: &Nlri) -> Self {
        let new = MatchBounds::of(new);
        Self { new, all: new }
    }

    /// Widens the bounds to contain `other`, if that may overlap the new rule. Returns whether so.
    pub fn extend(&mut self, other: &Nlri) -> bool {
        let may_overlap = self.may_overlap(other);
        if may_overlap {
            self.all.widen(&MatchBounds::of(other));
        }
        may_overlap
    }

    /// Returns a search of the RIB that finds every rule that the bounds include.
    pub fn search(&self) -> RuleSearch {
        let version = self.all.family.version();
        let [destination, source] = self.all.addresses.map(|AddressPattern { bits, mask }| {
            let length = Some(mask.leading_ones() as u8).filter(|&length| length > 0)?;
            Prefix::from_bits(version, bits, 0, length).ok()
        });
        RuleSearch::overlapping(version, destination, source)
    }

    /// Returns whether `nlri` can affect the check of the new rule.
    pub fn includes(&self, nlri: &Nlri) -> bool {
        self.all.overlaps(nlri)
    }

    pub(super) fn may_overlap(&self, nlri: &Nlri) -> bool {
        self.new.overlaps(nlri)
    }
}

/// A few bounding boxes that together hold some rules of one family.
pub(super) struct BoundsList(Vec<MatchBounds>);

impl BoundsList {
    /// Returns whether `nlri` may share a packet with one of the rules.
    pub fn overlaps(&self, nlri: &Nlri) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let other = MatchBounds::of(nlri);
        self.0.iter().any(|bounds| bounds.intersects(&other))
    }
}

impl<'a> FromIterator<&'a Nlri> for BoundsList {
    fn from_iter<T: IntoIterator<Item = &'a Nlri>>(rules: T) -> Self {
        let mut boxes = Vec::<MatchBounds>::new();
        for bounds in rules.into_iter().map(MatchBounds::of) {
            match boxes.get_mut(MAX_BOXES - 1) {
                Some(last) => last.widen(&bounds),
                None => boxes.push(bounds),
            }
        }
        Self(boxes)
    }
}
