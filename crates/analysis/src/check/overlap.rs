//! A cheap test for which rules can affect the check of a new rule.

use floodwall_flowspec::{Component, Family, Nlri};

use super::region::AddressPattern;

/// The fields that most often distinguish rules for the same address.
const FIELDS: [Component; 4] = [
    Component::Protocol,
    Component::DestinationPort,
    Component::SourcePort,
    Component::Length,
];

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

    /// Widens the bounds to contain `other`, if that may overlap the new rule.
    pub fn extend(&mut self, other: &Nlri) {
        if self.may_overlap(other) {
            self.all.widen(&MatchBounds::of(other));
        }
    }

    /// Returns whether `nlri` can affect the check of the new rule.
    pub fn includes(&self, nlri: &Nlri) -> bool {
        self.all.overlaps(nlri)
    }

    pub(super) fn may_overlap(&self, nlri: &Nlri) -> bool {
        self.new.overlaps(nlri)
    }
}
