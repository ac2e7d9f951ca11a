//! Chooses which rules a neighbour with `max-rules-out` gets. The others wait.
//!
//! Each [`RuleClass`] has a *share*. A share takes a place from any share of a later class, and a
//! customer's from one that has at least two more. Within a share, the longest wait ends first and
//! the newest rule leaves first, except that a rule is never admitted without its exceptions.

use std::collections::{BTreeMap, BTreeSet};

use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use super::exceptions::{Effect, ExceptionIndex};
use crate::RuleClass;
use crate::rule_store::RuleIndex;

/// Orders the rules in each of a share's two queues. No two rules have the same.
type Sequence = i64;

#[derive(Clone, Default)]
pub struct Admission {
    /// The neighbour's `max-rules-out`.
    pub limit: usize,
    entries: HashMap<RuleIndex, Entry>,
    shares: Vec<Share>,
    share_of: HashMap<RuleClass, usize>,
    /// The shares that have waiting rules. The first gets the next place.
    with_waiting: BTreeSet<ShareKey>,
    /// The shares that have admitted rules. The last loses the next place.
    with_admitted: BTreeSet<ShareKey>,
    admitted_count: usize,
    last_sequence: Sequence,
    /// The admitted rules that are to be announced, in the order of their admission.
    pub unsent: BTreeMap<Sequence, RuleIndex>,
    /// The rules that have begun to wait since the caller last emptied this.
    pub newly_waiting: BTreeSet<RuleIndex>,
}

#[derive(Clone)]
struct Entry {
    nlri: Nlri,
    effect: Effect,
    share: usize,
    sequence: Sequence,
    is_admitted: bool,
}

#[derive(Clone, Default)]
struct Share {
    /// The position of the share's class in the order of [`RuleClass`].
    rank: u8,
    /// The waiting rules, and the admitted ones.
    queues: [BTreeMap<Sequence, RuleIndex>; 2],
    exceptions: ExceptionIndex,
}

/// Orders shares by their right to a place. `next` is the rule that is next to get or lose one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ShareKey {
    rank: u8,
    admitted: usize,
    next: (Sequence, RuleIndex),
}

enum Step {
    Admit(RuleIndex),
    Evict(RuleIndex),
}

fn rank(class: &RuleClass) -> u8 {
    match class {
        RuleClass::Operator => 0,
        RuleClass::Detector => 1,
        RuleClass::Customer(_) => 2,
        RuleClass::List => 3,
    }
}

impl Share {
    /// Returns the share's keys in `with_waiting` and in `with_admitted`.
    fn keys(&self) -> [Option<ShareKey>; 2] {
        let [waiting, admitted] = &self.queues;
        [waiting.first_key_value(), admitted.last_key_value()].map(|next| {
            next.map(|(&sequence, &rule)| ShareKey {
                rank: self.rank,
                admitted: admitted.len(),
                next: (sequence, rule),
            })
        })
    }
}

impl Admission {
    /// Adds or updates a rule that the neighbour is to get. One that `is_held` there has a place.
    pub fn offer(
        &mut self,
        rule: RuleIndex,
        nlri: &Nlri,
        (class, effect): (&RuleClass, Effect),
        is_held: bool,
    ) {
        let share = self.share(class);
        let old = self.entries.get(&rule);
        if let Some(old) = old.filter(|old| (old.share, old.effect) == (share, effect)) {
            self.unsent
                .extend(old.is_admitted.then_some((old.sequence, rule)));
            return;
        }
        let old = self.unlink(rule);
        let has_place = old.as_ref().map_or(is_held, |old| old.is_admitted);
        let entry = Entry {
            nlri: nlri.clone(),
            effect,
            share,
            sequence: old.map_or_else(|| self.next_sequence(), |old| old.sequence),
            is_admitted: false,
        };
        self.link(rule, entry);
        let dependent = (!has_place)
            .then(|| self.find_related(rule, ExceptionIndex::any_dependent))
            .flatten();
        if !has_place && dependent.is_none() {
            self.newly_waiting.insert(rule);
            return;
        }
        // This may pass the limit, which `settle` mends before anything is sent.
        while !self.is_admitted(rule) {
            self.admit_or_its_exception(rule);
        }
        // If the share must give up a place for an exception, it is that of the rule that needs it.
        if let Some(dependent) = dependent {
            let was_unsent = self.is_unsent(dependent);
            let sequence = self.next_sequence();
            self.relink(dependent, sequence, true);
            self.unsent
                .extend(was_unsent.then_some((sequence, dependent)));
        }
    }

    pub fn remove(&mut self, rule: RuleIndex) {
        self.unlink(rule);
    }

    /// Admits and evicts at most `steps` rules, and returns whether that was all.
    pub fn settle(&mut self, steps: usize) -> bool {
        for _ in 0..steps {
            match self.next_step() {
                Some(Step::Admit(rule)) => self.admit_or_its_exception(rule),
                Some(Step::Evict(rule)) => self.evict_or_its_dependent(rule),
                None => return true,
            }
        }
        false
    }

    pub fn is_settled(&self) -> bool {
        self.next_step().is_none()
    }

    fn next_step(&self) -> Option<Step> {
        let first_waiting = self.with_waiting.first();
        if self.admitted_count < self.limit {
            return first_waiting.map(|it| Step::Admit(it.next.1));
        }
        let must_yield = self.admitted_count > self.limit
            || first_waiting.is_some_and(|it| self.can_take_place(it.rank, it.admitted));
        let last_admitted = self.with_admitted.last().filter(|_| must_yield);
        last_admitted.map(|it| Step::Evict(it.next.1))
    }

    fn can_take_place(&self, rank: u8, admitted: usize) -> bool {
        (self.with_admitted.last()).is_some_and(|it| (it.rank, it.admitted) > (rank, admitted + 1))
    }

    /// Admits a rule, or if an exception to it waits, that exception.
    fn admit_or_its_exception(&mut self, rule: RuleIndex) {
        let rule = (self.find_related(rule, ExceptionIndex::first_exception)).unwrap_or(rule);
        let sequence = self.next_sequence();
        self.relink(rule, sequence, true);
        self.unsent.insert(sequence, rule);
    }

    /// Evicts a rule, or if an admitted rule needs it as an exception, that rule.
    fn evict_or_its_dependent(&mut self, rule: RuleIndex) {
        let rule = (self.find_related(rule, ExceptionIndex::last_dependent)).unwrap_or(rule);
        // It is the first of its share to return.
        let sequence = -self.next_sequence();
        self.relink(rule, sequence, false);
        self.newly_waiting.insert(rule);
    }

    /// Runs a search for a rule among the others of its share.
    fn find_related(
        &self,
        rule: RuleIndex,
        search: fn(&ExceptionIndex, &Nlri, Effect) -> Option<RuleIndex>,
    ) -> Option<RuleIndex> {
        let entry = &self.entries[&rule];
        search(
            &self.shares[entry.share].exceptions,
            &entry.nlri,
            entry.effect,
        )
    }

    /// Returns whether a list has a waiting exception to this rule. Lists come last all the same,
    /// since a long one could otherwise keep out the operator's rules or crowd out the customers'.
    pub fn lacks_listed_exception(&self, rule: RuleIndex) -> bool {
        let lists = self.share_of.get(&RuleClass::List);
        (lists.zip(self.entries.get(&rule))).is_some_and(|(&lists, entry)| {
            (self.shares[lists].exceptions).has_waiting_exception(&entry.nlri, entry.effect)
        })
    }

    /// Returns whether a rule that is offered now would be admitted.
    pub fn would_admit(&self, nlri: &Nlri, (class, effect): (&RuleClass, Effect)) -> bool {
        let share = self.share_of.get(class).map(|&share| &self.shares[share]);
        self.admitted_count < self.limit
            || self.can_take_place(rank(class), share.map_or(0, |it| it.queues[1].len()))
            || share.is_some_and(|it| it.exceptions.any_dependent(nlri, effect).is_some())
    }

    pub fn is_admitted(&self, rule: RuleIndex) -> bool {
        self.entries.get(&rule).is_some_and(|it| it.is_admitted)
    }

    pub fn is_waiting(&self, rule: RuleIndex) -> bool {
        self.entries.get(&rule).is_some_and(|it| !it.is_admitted)
    }

    pub fn is_unsent(&self, rule: RuleIndex) -> bool {
        (self.entries.get(&rule)).is_some_and(|it| self.unsent.contains_key(&it.sequence))
    }

    pub fn waiting(&self) -> impl Iterator<Item = RuleIndex> {
        (self.shares.iter()).flat_map(|share| share.queues[0].values().copied())
    }

    pub fn waiting_count(&self) -> usize {
        self.entries.len() - self.admitted_count
    }

    fn next_sequence(&mut self) -> Sequence {
        self.last_sequence += 1;
        self.last_sequence
    }

    fn share(&mut self, class: &RuleClass) -> usize {
        self.share_of.get(class).copied().unwrap_or_else(|| {
            self.share_of.insert(class.clone(), self.shares.len());
            self.shares.push(Share {
                rank: rank(class),
                ..Share::default()
            });
            self.shares.len() - 1
        })
    }

    fn relink(&mut self, rule: RuleIndex, sequence: Sequence, is_admitted: bool) {
        if let Some(mut entry) = self.unlink(rule) {
            (entry.sequence, entry.is_admitted) = (sequence, is_admitted);
            self.link(rule, entry);
        }
    }

    fn link(&mut self, rule: RuleIndex, entry: Entry) {
        self.edit_share(entry.share, |share| {
            share.queues[usize::from(entry.is_admitted)].insert(entry.sequence, rule);
            (share.exceptions).insert(rule, &entry.nlri, entry.effect, entry.is_admitted);
        });
        self.admitted_count += usize::from(entry.is_admitted);
        self.entries.insert(rule, entry);
    }

    fn unlink(&mut self, rule: RuleIndex) -> Option<Entry> {
        let entry = self.entries.remove(&rule)?;
        self.edit_share(entry.share, |share| {
            share.queues[usize::from(entry.is_admitted)].remove(&entry.sequence);
            (share.exceptions).remove(&entry.nlri, entry.effect, entry.is_admitted);
        });
        self.admitted_count -= usize::from(entry.is_admitted);
        self.unsent.remove(&entry.sequence);
        self.newly_waiting.remove(&rule);
        Some(entry)
    }

    /// Changes a share, and keeps its keys up to date.
    fn edit_share(&mut self, share: usize, edit: impl FnOnce(&mut Share)) {
        let share = &mut self.shares[share];
        let before = share.keys();
        edit(share);
        let changes = before.into_iter().zip(share.keys());
        for (set, (old, new)) in [&mut self.with_waiting, &mut self.with_admitted]
            .into_iter()
            .zip(changes)
        {
            if old != new {
                old.inspect(|old| _ = set.remove(old));
                set.extend(new);
            }
        }
    }
}
