//! Finds the rules that must not reach a neighbour without each other.
//!
//! An *exception* to a rule precedes it, overlaps it, and lets through more of their common
//! traffic. A neighbour that has the rule but not the exception drops more than was asked.

use std::collections::BTreeMap;
use std::ops::Range;

use floodwall_flowspec::{Actions, Family, MatchSpace, Nlri, Prefix};

use crate::rule_store::RuleIndex;

/// The work after which a search assumes that it has found a rule, which errs on the safe side.
/// The searches along one chain of exceptions share it, as a customer can make a chain long.
const SEARCH_BUDGET: usize = 8192;
/// The least cost of comparing two matches, where comparing two rules' actions costs 1.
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

/// A rule that a search has found.
struct Found<'a> {
    rule: RuleIndex,
    nlri: &'a Nlri,
    effect: Effect,
}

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

    /// Returns whether an exception to this rule waits.
    pub fn has_waiting_exception(&self, nlri: &Nlri, effect: Effect) -> bool {
        self.waiting_exception(nlri, effect, &mut 0).is_some()
    }

    /// Finds an admitted rule that this one is an exception to.
    pub fn any_dependent(&self, nlri: &Nlri, effect: Effect) -> Option<RuleIndex> {
        Some(self.admitted_dependent(nlri, effect, &mut 0)?.rule)
    }

    /// Follows the waiting exceptions from this rule, to one that has none and so can be admitted.
    pub fn first_exception(&self, nlri: &Nlri, effect: Effect) -> Option<RuleIndex> {
        let work = &mut 0;
        let mut last = self.waiting_exception(nlri, effect, work)?;
        while *work <= SEARCH_BUDGET {
            match self.waiting_exception(last.nlri, last.effect, work) {
                Some(next) => last = next,
                None => return Some(last.rule),
            }
        }
        // The first of all the rules that could be exceptions can have none itself.
        let firsts = before(last.nlri).flat_map(|range| {
            self.waiting
                .each_ref()
                .map(|it| it.range(range.clone()).next())
        });
        Some(
            firsts
                .flatten()
                .min_by_key(|it| it.0)
                .map_or(last.rule, |(_, it)| it.0),
        )
    }

    /// Follows the admitted rules that need this one, to one that none needs and so can be evicted.
    pub fn last_dependent(&self, nlri: &Nlri, effect: Effect) -> Option<RuleIndex> {
        let work = &mut 0;
        let mut last = self.admitted_dependent(nlri, effect, work)?;
        while *work <= SEARCH_BUDGET {
            match self.admitted_dependent(last.nlri, last.effect, work) {
                Some(next) => last = next,
                None => return Some(last.rule),
            }
        }
        // The last of all the rules that could need it can be an exception to none.
        let lasts = after(last.nlri).flat_map(|range| {
            self.admitted
                .each_ref()
                .map(|it| it.range(range.clone()).next_back())
        });
        Some(
            lasts
                .flatten()
                .max_by_key(|it| it.0)
                .map_or(last.rule, |(_, it)| it.0),
        )
    }

    /// Finds a waiting exception to this rule. What it finds always precedes the rule.
    fn waiting_exception(
        &self,
        nlri: &Nlri,
        effect: Effect,
        work: &mut usize,
    ) -> Option<Found<'_>> {
        // A rule that continues is no exception to a drop.
        let maps = &self.waiting[usize::from(effect.drops)..];
        (effect.can_have_exception() && maps.iter().any(|map| !map.is_empty()))
            .then(|| search(maps, before(nlri), nlri, |it| it.exempts_from(effect), work))?
    }

    /// Finds an admitted rule that this one is an exception to. What it finds always follows it.
    fn admitted_dependent(
        &self,
        nlri: &Nlri,
        effect: Effect,
        work: &mut usize,
    ) -> Option<Found<'_>> {
        let maps = &self.admitted[..=usize::from(!effect.continues)];
        (effect.can_be_exception() && maps.iter().any(|map| !map.is_empty()))
            .then(|| search(maps, after(nlri), nlri, |it| effect.exempts_from(it), work))?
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

/// Finds a rule in these ranges of `maps` that overlaps `nlri`, and adds the effort to `work`.
fn search<'a>(
    maps: &'a [RuleMap],
    ranges: impl Iterator<Item = Range<Key>>,
    nlri: &Nlri,
    has_wanted_effect: impl Fn(Effect) -> bool,
    work: &mut usize,
) -> Option<Found<'a>> {
    let mut space = None;
    let entries = ranges.flat_map(|range| maps.iter().flat_map(move |it| it.range(range.clone())));
    entries.filter_map(found).find(|other| {
        *work += 1;
        if other.nlri == nlri || *work > SEARCH_BUDGET {
            return other.nlri != nlri;
        }
        has_wanted_effect(other.effect) && {
            *work += OVERLAP_COST.max((nlri.as_bytes().len() + other.nlri.as_bytes().len()) / 2);
            let space = space.get_or_insert_with(|| MatchSpace::of(nlri));
            space.may_overlap(&MatchSpace::of(other.nlri))
        }
    })
}

fn found<'a>(((.., nlri), &(rule, effect)): (&'a Key, &(RuleIndex, Effect))) -> Option<Found<'a>> {
    match nlri {
        Is(nlri) => Some(Found { rule, nlri, effect }),
        _ => None,
    }
}
