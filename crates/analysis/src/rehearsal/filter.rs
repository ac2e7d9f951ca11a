//! A filter in user space for a detector's rules, which only drop and limit, and which change.

use std::time::Duration;

use floodwall_classifier::{
    Classifier, MAX_DECLARED, NO_MEMBER, Unenforced, Verdict, VrfScope, walk_in,
};
use floodwall_detect::AttackId;
use floodwall_flowspec::{Actions, DeclaredComponent, Frame, Nlri, Packet};
use foldhash::HashMap;

use super::RehearsalSettings;
use crate::replay::Policer;

pub struct Filter {
    classifier: Classifier,
    declared: Vec<DeclaredComponent>,
    /// In order of precedence.
    rules: Vec<FilterRule>,
    /// The index in `rules` for each of the classifier's counters. `None` after a change.
    by_counter: Option<HashMap<u32, usize>>,
}

struct FilterRule {
    nlri: Nlri,
    attack: AttackId,
    drops: bool,
    /// The byte-rate policer and the packet-rate policer.
    policers: [Option<Policer>; 2],
}

impl Filter {
    pub fn new(settings: &RehearsalSettings) -> Result<Self, Unenforced> {
        let codes = Vec::from_iter(settings.declared.iter().map(|one| one.code));
        let mut classifier = Classifier::new(&codes);
        classifier.protect(&settings.protected)?;
        Ok(Self {
            classifier,
            declared: settings.declared.clone(),
            rules: Vec::new(),
            by_counter: None,
        })
    }

    pub fn insert(
        &mut self,
        attack: AttackId,
        nlri: &Nlri,
        actions: &Actions,
    ) -> Result<(), Unenforced> {
        self.remove(nlri);
        self.by_counter = None;
        self.classifier.insert(nlri, actions)?;
        let rule = FilterRule {
            nlri: nlri.clone(),
            attack,
            drops: actions.drop,
            policers: [actions.byte_rate, actions.packet_rate].map(|rate| rate.map(Policer::new)),
        };
        (self.rules).insert(self.rules.partition_point(|it| it.nlri < *nlri), rule);
        Ok(())
    }

    /// Returns whether the filter had the rule.
    pub fn remove(&mut self, nlri: &Nlri) -> bool {
        let Ok(index) = self.rules.binary_search_by(|it| it.nlri.cmp(nlri)) else {
            return false;
        };
        self.classifier.remove(nlri);
        self.rules.remove(index);
        self.by_counter = None;
        true
    }

    /// Returns the attack whose rule drops a packet that stands for `weight` packets, if any does.
    pub fn dropper(
        &mut self,
        packet: &Packet,
        (ip, unsaved): (&[u8], usize),
        weight: u32,
        now: Duration,
    ) -> Option<AttackId> {
        if self.rules.is_empty() {
            return None;
        }
        let by_counter = self.by_counter.get_or_insert_with(|| {
            // The writes are for a copy of the index, and there is none.
            let commit = self.classifier.commit();
            self.classifier.reclaim(commit.retired);
            let rules = self.rules.iter().enumerate();
            let counters = rules
                .flat_map(|(at, it)| self.classifier.counters(&it.nlri).map(move |it| (it, at)));
            counters.collect()
        });
        let mut declared = [None; MAX_DECLARED];
        for (value, field) in declared.iter_mut().zip(&self.declared) {
            *value = Frame::declared_value(ip, unsaved, field);
        }
        // For each kind of limit the first rule wins, but a walk does not report rules in order.
        let (mut dropper, mut limits) = (None, [usize::MAX; 2]);
        let note = |counter| {
            let Some(&at) = by_counter.get(&counter) else {
                return;
            };
            let rule = &self.rules[at];
            dropper = dropper.or(rule.drops.then_some(rule.attack));
            for (first, _) in (limits.iter_mut().zip(&rule.policers)).filter(|it| it.1.is_some()) {
                *first = at.min(*first);
            }
        };
        let index = self.classifier.index();
        let load = |word| index[word];
        if walk_in(load, VrfScope::GLOBAL, NO_MEMBER, packet, &declared, note) != Verdict::Pass {
            return dropper;
        }
        for (kind, at) in limits.into_iter().enumerate() {
            if let Some(rule) = self.rules.get(at)
                && (rule.policers[kind].as_ref()).is_some_and(|it| it.is_exceeded(now))
            {
                return Some(rule.attack);
            }
        }
        for (kind, amount) in [packet.length, 1].into_iter().enumerate() {
            let rule = self.rules.get_mut(limits[kind]);
            if let Some(policer) = rule.and_then(|rule| rule.policers[kind].as_mut()) {
                policer.charge(u64::from(amount) * u64::from(weight), now);
            }
        }
        None
    }
}
