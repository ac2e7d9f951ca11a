//! No rules make a walk longer than `MAX_STEPS`, and the cost limits reject no more than they must.

use std::cell::Cell;
use std::net::IpAddr;

use floodwall_classifier::{Classifier, MAX_STEPS, Placement, Unenforced, Verdict, walk};
use floodwall_flowspec::{Actions, Component, Nlri, Packet, Prefix};
use floodwall_testkit::Rng;
use floodwall_testkit::workloads::{botnet, dropping, host, signatures, udp, udp_rule};
use floodwall_testkit::worst_case::{self, ADDRESS4, ADDRESS6, all_actions, wide_ranges};

const LOADS_PER_STEP: usize = 12;

fn commit_and_reclaim(classifier: &mut Classifier) {
    let retired = classifier.commit().retired;
    classifier.reclaim(retired);
}

/// Inserts the rules, and returns those that were accepted.
fn insert_all(
    classifier: &mut Classifier,
    rules: impl IntoIterator<Item = (Nlri, Actions)>,
) -> Vec<Nlri> {
    let mut accepted = Vec::new();
    for (nlri, actions) in rules {
        match classifier.insert(&nlri, &actions) {
            Ok(()) => accepted.push(nlri),
            Err(why) => assert_eq!(why, Unenforced::OverCostLimit),
        }
    }
    commit_and_reclaim(classifier);
    accepted
}

fn fill(classifier: &mut Classifier, destination: Option<Prefix>) -> Vec<Nlri> {
    let accepted = insert_all(
        classifier,
        (0..800).map(|number| all_actions(destination, number)),
    );
    assert!(accepted.len() < 800);
    accepted
}

fn prefix(address: IpAddr, offset: u8, length: u8) -> Option<Prefix> {
    Some(Prefix::new(address, offset, length).unwrap())
}

fn steps(classifier: &Classifier, packet: &Packet) -> u32 {
    let loads = Cell::new(0_usize);
    let load = |word| {
        loads.set(loads.get() + 1);
        classifier.index()[word]
    };
    assert_eq!(walk(load, packet, |_| {}), Verdict::Pass);
    loads.get().div_ceil(LOADS_PER_STEP) as u32
}

#[test]
fn the_worst_packet_of_each_nasty_set_keeps_within_the_bound() {
    let mut rng = Rng::with_seed(1);
    for mut set in worst_case::all() {
        let mut classifier = Classifier::default();
        let (empty, offered) = (classifier.live_bytes(), set.rules.len());
        rng.shuffle(&mut set.rules);
        let accepted = insert_all(&mut classifier, set.rules);
        let steps = steps(&classifier, &set.packet);
        assert!(steps <= MAX_STEPS, "{}: {steps} steps", set.name);
        assert!(
            offered == 1 || (50..offered).contains(&accepted.len()),
            "{}: took {}",
            set.name,
            accepted.len()
        );
        for nlri in &accepted {
            assert!(
                classifier.counters(nlri).next().is_some(),
                "{}: lost {nlri}",
                set.name
            );
            classifier.remove(nlri);
        }
        commit_and_reclaim(&mut classifier);
        assert_eq!(
            (classifier.live_bytes(), classifier.counters_taken()),
            (empty, 0),
            "{}",
            set.name
        );
    }
}

/// The rules that gave a tree its cuts are removed, and new rules get their room, but no more.
#[test]
fn churn_neither_leaks_nor_exceeds_the_cost_limit() {
    let (mut classifier, mut rng) = (Classifier::default(), Rng::with_seed(2));
    let (to, mut live) = (Some(host(ADDRESS4)), Vec::new());
    for _ in 0..30 {
        let rules = (0..200).map(|_| {
            let (length, port) = (rng.u8(30..=32), rng.u16(2..5000));
            let to = prefix(ADDRESS4, 0, length);
            let from = prefix(ADDRESS4, 0, rng.u8(..=32));
            let ports = [(Component::SourcePort, port, port)];
            match rng.u8(..4) {
                0 => (udp_rule(to, from, &ports), dropping()),
                1 => (udp_rule(to, None, &ports), dropping()),
                _ => all_actions(to, port),
            }
        });
        live.extend(insert_all(&mut classifier, rules));
        let mut met = 0;
        walk(
            |word| classifier.index()[word],
            &udp(ADDRESS4, 1, ADDRESS4, 1),
            |_| met += 1,
        );
        assert!((50..450).contains(&met), "{met} rules continue");
        rng.shuffle(&mut live);
        live.drain(..live.len() / 8)
            .for_each(|nlri| classifier.remove(&nlri));
    }
    live.iter().for_each(|nlri| classifier.remove(nlri));
    assert_eq!(
        fill(&mut classifier, to),
        fill(&mut Classifier::default(), to)
    );
}

#[test]
fn a_destination_at_its_cost_limit_leaves_room_for_others() {
    let mut classifier = Classifier::default();
    let first = fill(&mut classifier, prefix(ADDRESS4, 0, 24));
    let neighbour = fill(&mut classifier, prefix([192, 0, 3, 0].into(), 0, 24));
    assert_eq!(first.len(), neighbour.len());
    fill(&mut classifier, prefix(ADDRESS6, 64, 128));
    for (destination, count) in [
        (Some(host(ADDRESS4)), 8),
        (prefix(ADDRESS4, 0, 16), 200),
        (None, 1000),
        (prefix(ADDRESS6, 0, 0), 1000),
        (Some(host(ADDRESS6)), 1000),
    ] {
        let accepted = insert_all(
            &mut classifier,
            (0..count).map(|number| wide_ranges(destination, number)),
        );
        assert_eq!(accepted.len(), usize::from(count), "{destination:?}");
    }
}

#[test]
fn an_accepted_rule_can_change_and_a_rejected_one_fits_once_another_is_removed() {
    let (mut classifier, to) = (Classifier::default(), Some(host(ADDRESS4)));
    let accepted = insert_all(
        &mut classifier,
        (0..2200).map(|number| wide_ranges(to, number)),
    );
    let (late, actions) = wide_ranges(to, 2200);
    assert!(
        classifier
            .insert(&late, &actions)
            .unwrap_err()
            .is_temporary()
    );
    assert_eq!(classifier.commit().writes, []);
    classifier.remove(&accepted[0]);
    assert_eq!(classifier.insert(&late, &actions), Ok(()));
    for nlri in &accepted[1..] {
        assert_eq!(classifier.insert(nlri, &Actions::default()), Ok(()));
    }
    assert_eq!(classifier.insert(&late, &all_actions(to, 0).1), Ok(()));
}

fn insert_for_customer(classifier: &mut Classifier, nlri: &Nlri, actions: &Actions) -> bool {
    let placement = Placement {
        is_customers: true,
        ..Placement::default()
    };
    let is_accepted = classifier.insert_placed(nlri, actions, &placement).is_ok();
    commit_and_reclaim(classifier);
    is_accepted
}

#[test]
fn a_customer_who_crowds_an_address_leaves_half_of_its_limit() {
    let victim = Some(host(ADDRESS4));
    let alone = fill(&mut Classifier::default(), victim).len();
    let mut classifier = Classifier::default();
    for destination in [victim, prefix(ADDRESS4, 0, 24), prefix(ADDRESS4, 0, 8)] {
        for (nlri, actions) in (800..1100).map(|number| all_actions(destination, number)) {
            insert_for_customer(&mut classifier, &nlri, &actions);
        }
    }
    let beside = fill(&mut classifier, victim).len();
    assert!(
        (alone * 2 / 5..alone).contains(&beside),
        "{beside} of {alone}"
    );
}

#[test]
fn a_customers_ordinary_rules_fit_in_its_half() {
    let limit = Actions {
        packet_rate: Some(1000.0),
        continues: true,
        ..Actions::default()
    };
    for workload in [signatures(5000), botnet(5000)] {
        let mut classifier = Classifier::default();
        for (nlri, _) in workload {
            assert!(insert_for_customer(&mut classifier, &nlri, &limit));
        }
    }
}
