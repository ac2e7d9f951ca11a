//! The rules whose limit, mark or redirect a customer, or the detector, must not override.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use floodwall_flowspec::{IpVersion, MatchSpace, Nlri, Prefix};

use crate::customer::ExclusiveActions;
use crate::rule_store::{RuleIndex, RuleStore};

/// Why a customer's rule is refused. The customer reads this, so it shows nothing of the other rule.
pub const WEAKENS: &str = "it would override the limit, mark or redirect of a rule that is not \
    this customer's (a drop, or a narrower match, may be accepted)";

/// A prefix that sorts directly before the prefixes within it. It stands for all addresses where a
/// rule has no prefix, or one with an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PrefixKey {
    version: IpVersion,
    address: [u8; 16],
    length: u8,
}

impl PrefixKey {
    pub fn destination(nlri: &Nlri) -> Self {
        Self::of(nlri, nlri.destination())
    }

    fn source(nlri: &Nlri) -> Self {
        Self::of(nlri, nlri.source())
    }

    fn of(nlri: &Nlri, prefix: Option<Prefix>) -> Self {
        let prefix = prefix.filter(|prefix| prefix.offset() == 0);
        Self {
            version: nlri.family().version(),
            address: prefix.map_or(0, |it| it.bits()).to_be_bytes(),
            length: prefix.map_or(0, |it| it.length()),
        }
    }

    /// Returns the range of this prefix and those within it.
    pub fn within(self) -> RangeInclusive<Self> {
        let last = u128::from_be_bytes(self.address) | !Prefix::mask_of(0, self.length);
        self..=Self {
            address: last.to_be_bytes(),
            length: u8::MAX,
            ..self
        }
    }

    /// Returns those of `keys` that lie within no other.
    pub fn outermost(mut keys: Vec<Self>) -> Vec<Self> {
        keys.sort_unstable();
        keys.dedup_by(|inner, outer| outer.within().contains(inner));
        keys
    }

    fn shortened(self, length: u8) -> Self {
        let bits = u128::from_be_bytes(self.address) & Prefix::mask_of(0, length);
        Self {
            address: bits.to_be_bytes(),
            length,
            ..self
        }
    }

    /// Returns this prefix and those that cover it.
    fn covering(self) -> impl Iterator<Item = Self> {
        (0..=self.length).map(move |length| self.shortened(length))
    }
}

/// A hash of a rule's exclusive actions and its components other than the prefixes. The entries of
/// a list share one, and so are tested together. Its key is secret, so nobody can make two collide.
type Shape = u64;

/// A rule's destination, shape, source, actions and index.
type Entry = (PrefixKey, Shape, PrefixKey, ExclusiveActions, RuleIndex);

#[derive(Clone, Default)]
pub(crate) struct ProtectedRules {
    entries: BTreeSet<Entry>,
    hasher: RandomState,
}

impl ProtectedRules {
    pub fn insert(&mut self, rule: RuleIndex, nlri: &Nlri, actions: ExclusiveActions) {
        self.entries.insert(self.entry(rule, nlri, actions));
    }

    pub fn remove(&mut self, rule: RuleIndex, nlri: &Nlri, actions: ExclusiveActions) {
        self.entries.remove(&self.entry(rule, nlri, actions));
    }

    /// Changes a rule's actions. A rule with none is not kept.
    pub fn replace(
        &mut self,
        rule: RuleIndex,
        nlri: &Nlri,
        old: ExclusiveActions,
        new: ExclusiveActions,
    ) {
        if !old.is_empty() {
            self.remove(rule, nlri, old);
        }
        if !new.is_empty() {
            self.insert(rule, nlri, new);
        }
    }

    fn entry(&self, rule: RuleIndex, nlri: &Nlri, actions: ExclusiveActions) -> Entry {
        let shape = self.hasher.hash_one((actions, nlri.after_prefixes()));
        let (destination, source) = (PrefixKey::destination(nlri), PrefixKey::source(nlri));
        (destination, shape, source, actions, rule)
    }

    /// Returns whether a rule with this match and these actions would override a protected one.
    ///
    /// Even a lower limit does. A limit is one budget for all of its rule's packets, so traffic that
    /// an earlier rule limits passes on top of it.
    pub fn is_weakened_by(
        &self,
        nlri: &Nlri,
        actions: ExclusiveActions,
        rules: &RuleStore,
    ) -> bool {
        if actions.is_empty() || self.entries.is_empty() {
            return false;
        }
        let (space, own) = (MatchSpace::of(nlri), PrefixKey::destination(nlri));
        let overlap = |one: Option<Prefix>, other: Option<Prefix>| {
            one.zip(other)
                .is_none_or(|(one, other)| one.overlaps(&other))
        };
        let is_overridden = |&(.., rule): &Entry| {
            let other = &rules[rule].nlri;
            overlap(space.source, other.source())
                && overlap(space.destination, other.destination())
                && nlri < other
        };
        // Rules with a longer destination come first, and so cannot be overridden.
        let mut groups = own.covering().flat_map(|it| self.first_of_each_shape(it));
        groups.any(|&(destination, shape, _, theirs, rule)| {
            if !actions.overlaps(theirs)
                || !space.overlaps_beyond_prefixes(&MatchSpace::of(&rules[rule].nlri))
            {
                return false;
            }
            let source = PrefixKey::source(nlri);
            // At the rule's own destination, the same goes for longer sources.
            // A destination with an offset only shares its key with the rules that have none.
            let has_offset = nlri.destination().is_some_and(|it| it.offset() != 0);
            let longer = (destination != own || has_offset).then(|| source.within());
            let mut sources = source.covering().map(|it| it..=it).chain(longer);
            sources.any(|range| {
                let entry = |source, rule| (destination, shape, source, theirs, rule);
                let range = entry(*range.start(), 0)..=entry(*range.end(), RuleIndex::MAX);
                self.entries.range(range).any(is_overridden)
            })
        })
    }

    fn first_of_each_shape(&self, destination: PrefixKey) -> impl Iterator<Item = &Entry> {
        let any_source = destination.shortened(0);
        let from = move |shape| {
            let start = (destination, shape, any_source, Default::default(), 0);
            (self.entries.range(start..).next()).filter(|entry| entry.0 == destination)
        };
        std::iter::successors(from(0), move |entry| from(entry.1.checked_add(1)?))
    }
}
