//! Finds the rules that must not reach a neighbour without each other.
//!
//! An *exception* to a rule precedes it, overlaps it, and lets through more of their common
//! traffic. A neighbour that has the rule but not the exception drops more than was asked.

use std::collections::BTreeMap;
use std::ops::Range;

use floodwall_flowspec::{Actions, Family, MatchSpace, Nlri, Prefix};

use crate::rule_store::RuleIndex;

/// The work after which a search assumes that it has found a rule, which errs on the safe side.
const SEARCH_BUDGET: usize = 8192;
/// The cost of comparing two matches, where comparing two rules' actions costs 1.
const OVERLAP_COST: usize = 32;

/// The part of a rule's actions that decides how much traffic gets through.
#[derive(Clone, Copy, PartialEq)]
pub struct Effect {
    drops: bool,
    continues: bool,
    redirects: bool,
    /// Bytes and packets a second, or infinity.
    rates: [f32; 2],
}

impl Effect {
    pub fn of(actions: &Actions) -> Self {
        let rates = [actions.byte_rate, actions.packet_rate];
        Self {
            drops: actions.drop,
            continues: actions.continues,
            redirects: actions.redirect.is_some(),
            rates: rates.map(|rate| rate.unwrap_or(f32::INFINITY)),
        }
    }

    fn limits(self) -> bool {
        self.rates.iter().any(|rate| rate.is_finite())
    }

    fn can_be_exception(self) -> bool {
        !self.drops && (!self.continues || self.limits())
    }

    fn can_have_exception(self) -> bool {
        self.drops || self.redirects || self.limits()
    }

    /// Returns whether a packet fares better for meeting this rule before `later`.
    fn exempts_from(self, later: Self) -> bool {
        let mut rates = self.rates.into_iter().zip(later.rates);
        match self.continues {
            // The first of two limits wins.
            true => !later.drops && rates.any(|(own, other)| own.is_finite() && other < own),
            false => later.drops || later.redirects || rates.any(|(own, other)| other < own),
        }
    }
}

/// One part of a [`Key`]. `First` and `Last` only bound ranges.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part<T> {
    First,
    Is(T),
    Absent,
    Last,
}
use Part::{Absent, First, Is, Last};

/// A rule's family, destination, source and match. Keys sort as the rules do.
type Key = (Family, Part<Prefix>, Part<Prefix>, Part<Nlri>);
type RuleMap = BTreeMap<Key, (RuleIndex, Effect)>;

/// The rules of one share between which the limit could come.
#[derive(Clone, Default)]
pub struct ExceptionIndex {
    /// The waiting rules that can be exceptions: those that continue, and those that do not.
    waiting: [RuleMap; 2],
    /// The admitted rules that can have exceptions: those that do not drop, and those that do.
    admitted: [RuleMap; 2],
}

impl ExceptionIndex {
    pub fn insert(&mut self, rule: RuleIndex, nlri: &Nlri, effect: Effect, is_admitted: bool) {
        if let Some(map) = self.map_for(effect, is_admitted) {
            map.insert(key(nlri), (rule, effect));
        }
    }

    pub fn remove(&mut self, nlri: &Nlri, effect: Effect, is_admitted: bool) {
        if let Some(map) = self.map_for(effect, is_admitted) {
            map.remove(&key(nlri));
        }
    }

    fn map_for(&mut self, effect: Effect, is_admitted: bool) -> Option<&mut RuleMap> {
        match is_admitted {
            true => {
                (effect.can_have_exception()).then(|| &mut self.admitted[usize::from(effect.drops)])
            }
            false => (effect.can_be_exception())
                .then(|| &mut self.waiting[usize::from(!effect.continues)]),
        }
    }

    /// Finds a waiting exception to this rule. What it finds always precedes the rule.
    pub fn waiting_exception(&self, nlri: &Nlri, effect: Effect) -> Option<RuleIndex> {
        // A rule that continues is no exception to a drop.
        let maps = self.waiting[usize::from(effect.drops)..].iter();
        let mut maps = maps.filter(|map| effect.can_have_exception() && !map.is_empty());
        maps.find_map(|map| search(map, before(nlri), nlri, |it| it.exempts_from(effect)))
    }

    /// Finds an admitted rule that this one is an exception to. What it finds always follows it.
    pub fn admitted_dependent(&self, nlri: &Nlri, effect: Effect) -> Option<RuleIndex> {
        let maps = self.admitted[..=usize::from(!effect.continues)].iter();
        let mut maps = maps.filter(|map| effect.can_be_exception() && !map.is_empty());
        maps.find_map(|map| search(map, after(nlri), nlri, |it| effect.exempts_from(it)))
    }
}

fn key(nlri: &Nlri) -> Key {
    let [dst, src] = [nlri.destination(), nlri.source()].map(|it| it.map_or(Absent, Is));
    (nlri.family(), dst, src, Is(nlri.clone()))
}

/// Returns the ranges that hold every rule which precedes and overlaps `nlri`.
fn before(nlri: &Nlri) -> impl Iterator<Item = Range<Key>> {
    let own @ (family, dst, src, _) = key(nlri);
    // The prefixes within a prefix come just before it.
    let first_within = |part: Part<Prefix>| match part {
        Is(prefix) if prefix.offset() == 0 => Is(Prefix::host(prefix.address())),
        _ => First,
    };
    [
        (family, dst, first_within(src), First)..own,
        (family, first_within(dst), First, First)..(family, dst, First, First),
    ]
    .into_iter()
}

/// Returns the ranges that hold every rule which follows and overlaps `nlri`.
fn after(nlri: &Nlri) -> impl Iterator<Item = Range<Key>> {
    let own @ (family, dst, src, _) = key(nlri);
    let later = (family, dst, src, Last);
    let by_source = wider(src).map(move |(from, to)| {
        later.clone().max((family, dst, from, First))..(family, dst, to, Last)
    });
    let by_destination = wider(dst).map(move |(from, to)| {
        (family, dst, Last, Last).max((family, from, First, First))..(family, to, Last, Last)
    });
    let same_addresses = own..(family, dst, src, Last);
    [same_addresses]
        .into_iter()
        .chain(by_source)
        .chain(by_destination)
}

/// Returns the first and last of each run of later prefixes that can overlap this one.
fn wider(part: Part<Prefix>) -> impl Iterator<Item = (Part<Prefix>, Part<Prefix>)> {
    let plain = match part {
        Is(prefix) if prefix.offset() == 0 => Some(prefix),
        _ => None,
    };
    let cut = move |length| Prefix::new(plain?.address(), 0, length).ok().map(Is);
    let lengths = (1..plain.map_or(0, |prefix| prefix.length())).rev();
    // After the prefix of length 0 come those with offsets, and then none.
    (lengths.filter_map(cut).map(|it| (it, it))).chain([(cut(0).unwrap_or(part), Absent)])
}

fn search(
    map: &RuleMap,
    ranges: impl Iterator<Item = Range<Key>>,
    nlri: &Nlri,
    has_wanted_effect: impl Fn(Effect) -> bool,
) -> Option<RuleIndex> {
    let (mut space, mut work) = (None, 0);
    for ((.., other), &(rule, effect)) in ranges.flat_map(|range| map.range(range)) {
        work += 1;
        match other {
            Is(other) if other == nlri => {}
            _ if work > SEARCH_BUDGET => return Some(rule),
            Is(other) if has_wanted_effect(effect) => {
                work += OVERLAP_COST;
                let space = space.get_or_insert_with(|| MatchSpace::of(nlri));
                if space.may_overlap(&MatchSpace::of(other)) {
                    return Some(rule);
                }
            }
            _ => {}
        }
    }
    None
}
