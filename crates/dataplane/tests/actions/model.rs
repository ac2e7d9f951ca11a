//! The kernel's actions agree with the reference under churn.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use floodwall_dataplane::Counter;
use floodwall_flowspec::reference::{ReferenceMatcher, matches};

use crate::policers::{Policer, limits, policers, simulate};
use crate::*;

/// How many observed limits are evaluated for one packet.
const OBSERVED_LIMITS: usize = 4;

fn mark_of(actions: &Actions) -> Option<u32> {
    match actions.redirect {
        Some(Redirect::Vrf(RouteTarget::As2(_, mark))) => Some(mark),
        _ => None,
    }
}

/// The kernel's filter beside a model of it.
struct Model {
    filter: Filter,
    reference: ReferenceMatcher,
    rules: BTreeMap<Nlri, (Actions, Counter)>,
    protected: Vec<Nlri>,
    /// The policers that a packet has exhausted.
    exhausted: HashSet<Policer>,
    /// What the observed rules would do. In `rules` their only action is to continue.
    observed: BTreeMap<Nlri, Actions>,
    /// The verdict that each observed limit would have given the last packet.
    simulated: BTreeMap<Nlri, FilterVerdict>,
}

impl Model {
    fn new() -> Self {
        Self {
            filter: Filter::load(settings()).unwrap(),
            reference: ReferenceMatcher::default(),
            rules: BTreeMap::new(),
            protected: Vec::new(),
            exhausted: HashSet::new(),
            observed: BTreeMap::new(),
            simulated: BTreeMap::new(),
        }
    }

    /// Observes a rule that is not observed yet.
    fn observe(&mut self, nlri: Nlri, actions: Actions) {
        self.filter
            .observe(&nlri, &actions, &Default::default())
            .unwrap();
        let continuing = Actions {
            continues: true,
            ..Actions::default()
        };
        self.rules.entry(nlri.clone()).or_default().0 = continuing.clone();
        self.exhausted.retain(|(owner, _)| *owner != nlri);
        self.reference.insert(nlri.clone(), continuing);
        self.observed.insert(nlri, actions);
    }

    fn insert(&mut self, nlri: Nlri, actions: Actions) {
        let marks = Vec::from_iter(mark_of(&actions));
        insert_redirect(&mut self.filter, &nlri, &actions, marks);
        let (held, _) = self.rules.entry(nlri.clone()).or_default();
        let rates = |of: &Actions| (!of.drop).then_some((of.byte_rate, of.packet_rate));
        let was_observed = self.observed.remove(&nlri).is_some();
        if rates(&std::mem::replace(held, actions.clone())) != rates(&actions) || was_observed {
            self.exhausted.retain(|(owner, _)| *owner != nlri);
        }
        self.reference.insert(nlri, actions);
    }

    fn churn(&mut self, generator: &mut RuleGenerator, size: usize) {
        for nlri in self.rules.keys().cloned().collect::<Vec<_>>() {
            match generator.rng.u8(..9) {
                choice if choice < 2 || self.rules.len() > size => {
                    self.filter.remove(&nlri);
                    self.reference.remove(&nlri);
                    self.rules.remove(&nlri);
                    self.observed.remove(&nlri);
                    self.exhausted.retain(|(owner, _)| *owner != nlri);
                }
                2 => self.insert(nlri, some_actions(generator)),
                _ => {}
            }
        }
        while self.rules.len() < size {
            self.insert(generator.nlri(), some_actions(generator));
        }
        self.protected = std::iter::repeat_with(|| generator.nlri())
            .take(size % 3)
            .collect();
        self.filter.protect(&self.protected).unwrap();
        self.filter.commit().unwrap();
    }

    /// Updates the model for `packet`, and returns the actions applied to it if it passes.
    fn expected(&mut self, packet: &Packet) -> Option<Actions> {
        self.simulated.clear();
        if self
            .protected
            .iter()
            .any(|nlri| matches(&nlri.to_flow(), packet))
        {
            return Some(Actions::default());
        }
        let outcome = self.reference.evaluate(packet);
        for nlri in &outcome.rules {
            let (_, count) = self.rules.get_mut(nlri).unwrap();
            *count = *count
                + Counter {
                    packets: 1,
                    bytes: packet.length.into(),
                };
        }
        let applied = (outcome.rules.iter()).map(|nlri| (nlri, &self.rules[nlri].0));
        let mut applied = Vec::from_iter(applied);
        let policers = policers(&applied);
        applied.retain(|(nlri, _)| !self.observed.contains_key(nlri));
        for nlri in &outcome.rules {
            if let Some(actions) = self.observed.get(nlri).filter(|actions| limits(actions)) {
                let (verdict, used) = simulate((nlri, actions), &applied, &self.exhausted);
                self.exhausted.extend(used);
                self.simulated.insert(nlri.clone(), verdict);
            }
        }
        if outcome.dropped
            || policers
                .iter()
                .any(|policer| self.exhausted.contains(policer))
        {
            return None;
        }
        self.exhausted.extend(policers);
        Some(self.reference.combined_actions(&outcome))
    }
}

fn some_actions(generator: &mut RuleGenerator) -> Actions {
    let Actions {
        drop, continues, ..
    } = generator.actions();
    let mut one_in = |odds| generator.rng.u8(..odds) == 0;
    let drop = drop && one_in(3);
    let [bytes, packets, marks, sample, redirects] = [25, 25, 3, 5, 4].map(one_in);
    Actions {
        drop,
        byte_rate: bytes.then_some(TINY_RATE),
        packet_rate: packets.then_some(TINY_RATE),
        mark: marks.then(|| generator.rng.u8(..64)),
        sample,
        continues,
        redirect: redirects
            .then(|| redirect(generator.rng.u32(1..256) << 8))
            .flatten(),
    }
}

#[test]
fn collected_actions_agree_with_the_reference_on_every_hook_under_churn() {
    if !isolate() {
        return;
    }
    let mut seen = BTreeSet::new();
    for mut generator in RuleGenerator::all() {
        let mut model = Model::new();
        for size in [3, 4, 20, 60, 300, 301, 300, 29] {
            model.churn(&mut generator, size);
            for hook in HOOKS.into_iter().cycle().take(240) {
                // A test run of tc takes less than a page.
                let (packet, wrapping) = (generator.packet(), generator.framing());
                let bytes = arriving(&packet, &wrapping);
                let (Frame::Ip(read), ..3000) = (Frame::from_ethernet(&bytes), bytes.len()) else {
                    continue;
                };
                let expected = model.expected(&read);
                let result = model
                    .filter
                    .test_run_in(hook, VrfScope::GLOBAL, &bytes)
                    .unwrap();
                let case = format!("{generator}, {size} rules, {hook:?}: {packet:?}");
                assert_eq!(
                    result.verdict == Verdict::Pass,
                    expected.is_some(),
                    "{case}"
                );
                let Some(actions) = expected else {
                    continue;
                };
                let marked = Packet {
                    dscp: actions.mark.unwrap_or(packet.dscp),
                    ..packet
                };
                assert!(
                    result.frame == arriving(&marked, &wrapping),
                    "{case}: {:02x?}",
                    &result.frame[..60.min(bytes.len())]
                );
                let mark = mark_of(&actions).filter(|_| hook != TestRunHook::Xdp);
                assert_eq!(result.mark, mark.unwrap_or(0), "{case}");
                seen.insert([
                    actions.byte_rate.is_some(),
                    actions.packet_rate.is_some(),
                    actions.mark.is_some(),
                    actions.redirect.is_some(),
                ]);
            }
            for (nlri, (_, count)) in &model.rules {
                assert_eq!(
                    model.filter.counter(nlri),
                    *count,
                    "{generator}, {size} rules: {nlri}"
                );
            }
        }
    }
    assert!(seen.len() >= 12, "too few kinds of packet passed: {seen:?}");
}

#[test]
fn observed_limits_tell_what_enforcing_would_do_and_change_no_verdict() {
    if !isolate() {
        return;
    }
    let mut seen = BTreeSet::new();
    for mut generator in RuleGenerator::all() {
        let mut model = Model::new();
        for size in [6, 30, 60] {
            model.churn(&mut generator, size);
            let packets = Vec::from_iter((0..30).map(|_| generator.packet()));
            let frames = Vec::from_iter(packets.iter().map(|it| arriving(it, &Framing::default())));
            let frames = frames.iter().filter(|bytes| bytes.len() < 3000);
            let frames =
                Vec::from_iter(
                    frames.filter_map(|bytes| match Frame::from_ethernet(bytes) {
                        Frame::Ip(packet) => Some((bytes, packet)),
                        _ => None,
                    }),
                );
            // Enforce each observed rule with the same rates, while its policer may be exhausted.
            for (nlri, actions) in model.observed.clone() {
                model.insert(nlri, actions);
            }
            let reached = (frames.iter()).flat_map(|(_, it)| model.reference.evaluate(it).rules);
            let mut reached = Vec::from_iter(BTreeSet::from_iter(reached));
            generator.rng.shuffle(&mut reached);
            for (number, nlri) in reached.into_iter().take(2 * OBSERVED_LIMITS).enumerate() {
                let kinds = generator.rng.u8(1..4);
                let limit = Actions {
                    drop: false,
                    byte_rate: (kinds & 1 != 0).then_some(TINY_RATE),
                    packet_rate: (kinds & 2 != 0).then_some(TINY_RATE),
                    continues: generator.rng.bool(),
                    ..some_actions(&mut generator)
                };
                match number % 2 {
                    0 => model.observe(nlri, limit),
                    _ => model.insert(nlri, limit),
                }
            }
            model.filter.commit().unwrap();
            for hook in HOOKS {
                // Wait until another sample is due, since only sampled packets are checked.
                if hook == TestRunHook::Both {
                    std::thread::sleep(Duration::from_millis(120));
                }
                for (bytes, packet) in &frames {
                    let case = format!("{generator}, {size} rules, {hook:?}: {packet:?}");
                    let passes = model.expected(packet).is_some();
                    let result = model
                        .filter
                        .test_run_in(hook, VrfScope::GLOBAL, bytes)
                        .unwrap();
                    assert_eq!(result.verdict == Verdict::Pass, passes, "{case}");
                    for sample in model.filter.take_samples() {
                        let verdict = model.simulated.get(&sample.nlri).copied();
                        assert_eq!(verdict, sample.observed.then_some(sample.verdict), "{case}");
                        seen.extend(verdict.map(|verdict| format!("{verdict:?}")));
                    }
                }
            }
            for (nlri, (_, count)) in &model.rules {
                assert_eq!(model.filter.counter(nlri), *count, "{generator}: {nlri}");
            }
        }
    }
    assert!(seen.len() >= 3, "too few verdicts were sampled: {seen:?}");
}
