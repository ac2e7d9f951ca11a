//! The walk agrees with the reference matcher, after every change and in the middle of one.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use floodwall_classifier::{Classifier, IndexWrite, Retired, Unenforced, Verdict, walk};
use floodwall_flowspec::reference::{MatchResult, ReferenceMatcher};
use floodwall_flowspec::{Actions, Nlri, Packet};
use floodwall_testkit::RuleGenerator;

/// The same rules in a classifier, in a copy of its index fed by writes, and in the reference.
#[derive(Default)]
struct Model {
    classifier: Classifier,
    copy: RefCell<Vec<u32>>,
    unapplied: RefCell<VecDeque<IndexWrite>>,
    reference: ReferenceMatcher,
    live: Vec<Nlri>,
    counters: HashMap<u32, Nlri>,
}

impl Model {
    fn insert(&mut self, nlri: Nlri, actions: Actions) {
        let is_new = self.classifier.counters(&nlri).next().is_none();
        if let Err(why) = self.classifier.insert(&nlri, &actions) {
            // Hundreds of long lists in one bucket reach the bound on a walk.
            assert!(
                why == Unenforced::OverCostLimit && self.live.len() > 300,
                "{why}"
            );
            self.live.retain(|live| *live != nlri);
            self.reference.remove(&nlri);
            return;
        }
        if is_new {
            self.live.push(nlri.clone());
        }
        self.reference.insert(nlri, actions);
    }

    fn remove(&mut self, position: usize) {
        let nlri = self.live.swap_remove(position);
        self.classifier.remove(&nlri);
        self.reference.remove(&nlri);
    }

    /// Adds, removes or changes one rule, tending towards `size` of them.
    fn change(&mut self, tangle: &mut RuleGenerator, size: usize) {
        let choice = tangle.rng.u8(..8);
        let position = tangle.rng.usize(..self.live.len().max(1));
        if choice == 0 && !self.live.is_empty() {
            self.insert(self.live[position].clone(), tangle.actions());
        } else if self.live.is_empty() || (self.live.len() < size) != (choice == 1) {
            self.insert(tangle.nlri(), tangle.actions());
        } else {
            self.remove(position);
        }
    }

    fn commit(&mut self) -> Retired {
        let commit = self.classifier.commit();
        self.copy.get_mut().resize(self.classifier.index().len(), 0);
        self.unapplied.get_mut().extend(commit.writes);
        for nlri in &self.live {
            self.counters.extend(
                self.classifier
                    .counters(nlri)
                    .map(|counter| (counter, nlri.clone())),
            );
        }
        commit.retired
    }

    fn apply(&self, count: usize) {
        let mut unapplied = self.unapplied.borrow_mut();
        let count = count.min(unapplied.len());
        for write in unapplied.drain(..count) {
            self.copy.borrow_mut()[write.word as usize] = write.value;
        }
    }

    fn commit_and_reclaim(&mut self) {
        let retired = self.commit();
        self.apply(usize::MAX);
        self.classifier.reclaim(retired);
    }

    /// Walks the copy, which takes `writes_per_load()` more writes before each word is read.
    fn outcome(&self, packet: &Packet, writes_per_load: impl Fn() -> usize) -> MatchResult {
        let load = |word| {
            self.apply(writes_per_load());
            self.copy.borrow()[word]
        };
        let mut rules = Vec::new();
        let verdict = walk(load, packet, |counter| {
            rules.push(self.counters[&counter].clone())
        });
        // Within a large bucket, the rules that continue are met in no order.
        rules.sort();
        MatchResult {
            rules,
            dropped: verdict == Verdict::Drop,
        }
    }
}

#[test]
fn the_walk_agrees_with_the_reference_under_churn() {
    for mut tangle in RuleGenerator::all() {
        let (mut model, mut verdicts, mut matched_rules) =
            (Model::default(), BTreeMap::new(), BTreeSet::new());
        for (size, batch) in [
            (3, 1),
            (12, 1),
            (60, 1),
            (700, 40),
            (150, 7),
            (400, 1),
            (5, 300),
            (30, 2),
        ] {
            for round in 0..(model.live.len().abs_diff(size) * 2 + 100).div_ceil(batch) {
                (0..batch).for_each(|_| model.change(&mut tangle, size));
                model.commit_and_reclaim();
                for packet in std::iter::repeat_with(|| tangle.packet()).take(batch.min(30) + 1) {
                    let expected = model.reference.evaluate(&packet);
                    assert_eq!(
                        model.outcome(&packet, || 0),
                        expected,
                        "{tangle}, round {round} towards {size}: {packet:?}"
                    );
                    *verdicts.entry(expected.dropped).or_insert(0) += 1;
                    matched_rules.extend(expected.rules);
                }
            }
            assert_eq!(*model.copy.borrow(), model.classifier.index());
        }
        assert!(
            verdicts.len() == 2
                && verdicts.values().all(|&count| count > 50)
                && matched_rules.len() > 50,
            "{tangle} tries too little: {verdicts:?}"
        );
    }
}

#[test]
fn a_walk_during_a_change_sees_the_old_rule_or_the_new() {
    for mut tangle in RuleGenerator::all() {
        let (mut model, mut changed) = (Model::default(), 0);
        let packets: Vec<Packet> = std::iter::repeat_with(|| tangle.packet())
            .take(40)
            .collect();
        let mut before = vec![MatchResult::default(); packets.len()];
        for size in [10, 120, 4].into_iter().flat_map(|size| [size; 200]) {
            model.change(&mut tangle, size);
            let retired = model.commit();
            let copy = model.copy.borrow().clone();
            let writes = model.unapplied.borrow().clone();
            for (packet, before) in packets.iter().zip(&mut before) {
                let after = model.reference.evaluate(packet);
                changed += usize::from(after != *before);
                // The stores that publish come last, so the walk mostly starts near the end.
                model.apply(
                    writes.len() - (tangle.rng.usize(..=writes.len()) >> tangle.rng.u8(..4)),
                );
                let rng = RefCell::new(tangle.rng.fork());
                let max_writes = 1 + writes.len() / tangle.rng.usize(4..200);
                let seen = model.outcome(packet, || rng.borrow_mut().usize(..=max_writes));
                assert!(
                    seen == *before || seen == after,
                    "{tangle}: {packet:?} saw {seen:?}, between {before:?} and {after:?}"
                );
                model.copy.borrow_mut().clone_from(&copy);
                model.unapplied.borrow_mut().clone_from(&writes);
                *before = after;
            }
            model.apply(usize::MAX);
            model.classifier.reclaim(retired);
        }
        assert!(changed > 5, "{tangle}: only {changed} walks met a change");
    }
}

#[test]
fn all_space_comes_back_and_is_used_again() {
    for mut tangle in RuleGenerator::all() {
        let mut model = Model::default();
        let empty = model.classifier.live_bytes();
        let rules: Vec<_> = std::iter::repeat_with(|| (tangle.nlri(), tangle.actions()))
            .take(300)
            .collect();
        let mut sizes = Vec::new();
        for _ in 0..4 {
            for (nlri, actions) in &rules {
                model.insert(nlri.clone(), actions.clone());
                model.commit_and_reclaim();
            }
            while !model.live.is_empty() {
                model.remove(0);
                model.commit_and_reclaim();
            }
            assert_eq!(
                (
                    model.classifier.live_bytes(),
                    model.classifier.counters_taken()
                ),
                (empty, 0),
                "{tangle}"
            );
            sizes.push((
                model.classifier.index().len(),
                model.classifier.counter_extent(),
            ));
        }
        assert!(
            sizes[3].0 <= 2 * sizes[0].0 && sizes[3].1 <= 2 * sizes[0].1,
            "{tangle}: {sizes:?}"
        );
    }
}
