//! Checks rules that are limited to some interfaces, in test runs.

use std::collections::BTreeMap;

use floodwall_classifier::{Classifier, walk_in};
use floodwall_dataplane::{
    Filter, FilterSettings, Hook, InterfaceConfig, MEMBERS, NO_MEMBER, Placement, TestRunHook,
    Unenforced, Verdict, VrfScope,
};
use floodwall_flowspec::reference::ReferenceMatcher;
use floodwall_flowspec::{Actions, Frame, IpVersion, Nlri};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, victims};
use floodwall_testkit::{Framing, RuleGenerator, frame};

const HOOKS: [TestRunHook; 2] = [TestRunHook::Xdp, TestRunHook::Tc];
const LAST: u16 = MEMBERS as u16 - 1;

fn load() -> Filter {
    let settings = FilterSettings {
        has_groups: true,
        ..FilterSettings::default()
    };
    Filter::load(settings).unwrap()
}

fn on(members: &[u16]) -> Placement {
    Placement {
        members: Some(members.iter().copied().map(u32::from).collect()),
        ..Placement::default()
    }
}

fn run(filter: &Filter, hook: TestRunHook, member: u16, bytes: &[u8]) -> Verdict {
    let interface = InterfaceConfig {
        member,
        ..InterfaceConfig::new("lo", Hook::Auto)
    };
    filter.test_run_as(hook, &interface, bytes).unwrap().verdict
}

#[test]
fn each_interface_gets_the_verdicts_of_just_its_own_rules_under_churn() {
    if !isolate() {
        return;
    }
    const NUMBERS: [u16; 5] = [NO_MEMBER, 1, 2, 4, LAST];
    let (mut filter, mut classifier) = (load(), Classifier::default());
    let (mut rules, mut differing) = (BTreeMap::<Nlri, (Actions, Placement)>::new(), 0);
    for mut tangle in RuleGenerator::all() {
        for nlri in std::mem::take(&mut rules).keys() {
            filter.remove(nlri);
            classifier.remove(nlri);
        }
        for added in [3, 10, 0, 100, 0] {
            // About half of the old rules move to other interfaces, and keep their actions.
            let moved = rules.iter().filter(|_| tangle.rng.bool());
            let mut changes = Vec::from_iter(moved.map(|(nlri, it)| (nlri.clone(), it.0.clone())));
            changes.extend((0..added).map(|_| (tangle.nlri(), tangle.actions())));
            for (nlri, actions) in changes {
                let members = NUMBERS[1..].iter().filter(|_| tangle.rng.u8(..3) == 0);
                let placement = match Vec::from_iter(members.copied()) {
                    members if members.is_empty() => Placement::default(),
                    members => on(&members),
                };
                filter.insert_placed(&nlri, &actions, &placement).unwrap();
                classifier
                    .insert_placed(&nlri, &actions, &placement)
                    .unwrap();
                rules.insert(nlri, (actions, placement));
            }
            filter.commit().unwrap();
            drop(classifier.commit());
            let references = NUMBERS.map(|number| {
                let mut reference = ReferenceMatcher::default();
                for (nlri, (actions, Placement { members, .. })) in &rules {
                    if members.as_ref().is_none_or(|it| it.contains(number.into())) {
                        reference.insert(nlri.clone(), actions.clone());
                    }
                }
                reference
            });
            for round in 0..60 {
                let mut bytes = frame(&tangle.packet(), &Framing::default());
                // A test run of tc takes less than a page.
                bytes.truncate(2000);
                let Frame::Ip(packet) = Frame::from_ethernet(&bytes) else {
                    continue;
                };
                let drops = references.each_ref().map(|it| it.evaluate(&packet).dropped);
                differing += usize::from(drops.contains(&!drops[0]));
                for (number, drops) in NUMBERS.into_iter().zip(drops) {
                    let load = |word: usize| classifier.index()[word];
                    let walked = walk_in(load, VrfScope::GLOBAL, number, &packet, &[], |_| {});
                    let found = [walked, run(&filter, HOOKS[round % 2], number, &bytes)];
                    let found = found.map(|verdict| verdict == Verdict::Drop);
                    assert_eq!(found, [drops; 2], "{tangle}, member {number}: {packet:?}");
                }
            }
        }
    }
    assert!(
        differing > 100,
        "only {differing} packets tell the interfaces apart"
    );
}

#[test]
fn many_rules_that_differ_only_in_their_interfaces_keep_them_and_their_counts() {
    if !isolate() {
        return;
    }
    // This many rules are kept in slabs.
    let (mut filter, workload) = (load(), victims(200, IpVersion::V4));
    for round in 0..2 {
        let member = |number: usize| 1 + (number + round) as u16 % 2;
        for (number, (nlri, _)) in workload.iter().enumerate() {
            (filter.insert_placed(nlri, &dropping(), &on(&[member(number)]))).unwrap();
        }
        filter.commit().unwrap();
        for (number, (nlri, packet)) in workload.iter().enumerate() {
            let bytes = frame(packet, &Framing::default());
            let verdicts = [member(number), member(number + 1), NO_MEMBER]
                .map(|member| run(&filter, TestRunHook::Xdp, member, &bytes));
            assert_eq!(verdicts, [Verdict::Drop, Verdict::Pass, Verdict::Pass]);
            assert_eq!(filter.counter(nlri).packets, 1 + round as u64);
        }
    }
    let refusal = filter.insert_placed(&workload[0].0, &dropping(), &on(&[]));
    assert_eq!(refusal, Err(Unenforced::NoMembers));
}

#[test]
fn an_ipv6_rule_drops_opaque_packets_only_on_its_own_interfaces() {
    if !isolate() {
        return;
    }
    let (mut filter, (nlri, packet)) = (load(), victims(1, IpVersion::V6).remove(0));
    let framing = Framing {
        extensions: vec![(60, 8); 16],
        ..Framing::default()
    };
    let mut long = packet;
    long.length = 300;
    let bytes = frame(&long, &framing);
    for members in [&[1, LAST][..], &[2]] {
        (filter.insert_placed(&nlri, &dropping(), &on(members))).unwrap();
        filter.commit().unwrap();
        for (hook, member) in HOOKS
            .into_iter()
            .flat_map(|hook| [0, 1, 2, LAST].map(|it| (hook, it)))
        {
            let drops = run(&filter, hook, member, &bytes) == Verdict::Drop;
            assert_eq!(drops, members.contains(&member), "{member} {hook:?}");
        }
    }
}

#[test]
fn a_program_that_looks_up_no_interface_applies_no_such_rule() {
    if !isolate() {
        return;
    }
    let mut filter = Filter::load(FilterSettings::default()).unwrap();
    let (nlri, packet) = victims(1, IpVersion::V4).remove(0);
    filter.insert_placed(&nlri, &dropping(), &on(&[1])).unwrap();
    filter.commit().unwrap();
    let bytes = frame(&packet, &Framing::default());
    assert_eq!(filter.test_run(&bytes).unwrap(), Verdict::Pass);
}
