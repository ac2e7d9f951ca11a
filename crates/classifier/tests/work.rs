//! How much of the index a packet reads, and a change writes. These are counts, not times.

use std::cell::Cell;

use floodwall_classifier::{Classifier, Placement, Unenforced, Verdict, VrfScope, walk};
use floodwall_flowspec::{
    Actions, Component, Family, IpVersion, Nlri, Packet, ParseOptions, Prefix, Redirect,
    RouteTarget,
};
use floodwall_testkit::workloads::{
    Workload, botnet, dropping, host, signatures, udp, udp_rule, victims,
};

/// Loads the rules `batch` at a time, and also returns the number of writes.
fn load(workload: &Workload, batch: usize) -> (Classifier, usize) {
    let (mut classifier, mut writes) = (Classifier::default(), 0);
    for rules in workload.chunks(batch) {
        rules
            .iter()
            .for_each(|(nlri, _)| classifier.insert(nlri, &dropping()).unwrap());
        let commit = classifier.commit();
        writes += commit.writes.len();
        classifier.reclaim(commit.retired);
    }
    (classifier, writes)
}

fn verdict_and_loads(classifier: &Classifier, packet: &Packet) -> (Verdict, usize) {
    let loads = Cell::new(0);
    let load = |word| {
        loads.set(loads.get() + 1);
        classifier.index()[word]
    };
    (walk(load, packet, |_| {}), loads.get())
}

fn mean_loads(classifier: &Classifier, workload: &Workload) -> usize {
    let walks = workload
        .iter()
        .map(|(_, packet)| verdict_and_loads(classifier, packet));
    walks
        .inspect(|(verdict, _)| assert_eq!(*verdict, Verdict::Drop))
        .map(|(_, loads)| loads)
        .sum::<usize>()
        / workload.len()
}

fn either_port(count: usize) -> Workload {
    let address = [192, 0, 2, 1].into();
    let rule = |port| udp_rule(Some(host(address)), None, &[(Component::Port, port, port)]);
    (1..=count as u16)
        .map(|port| (rule(port * 3), udp(address, 1, address, port * 3)))
        .collect()
}

#[test]
fn a_hundred_times_the_rules_do_not_double_what_a_packet_reads() {
    let workloads: [fn(usize) -> Workload; 5] = [
        |count| victims(count, IpVersion::V4),
        |count| victims(count, IpVersion::V6),
        botnet,
        signatures,
        either_port,
    ];
    for (shape, make) in workloads.into_iter().enumerate() {
        let (small, mut large) = (make(200), make(20_000));
        let few = mean_loads(&load(&small, 200).0, &small);
        for (sorted, batch) in [(false, 20_000), (false, 1), (true, 1)] {
            if sorted {
                large.sort_by(|a, b| a.0.cmp(&b.0));
            }
            let (classifier, writes) = load(&large, batch);
            let many = mean_loads(&classifier, &large);
            assert!(
                many < 2 * few,
                "shape {shape}, sorted {sorted}, batch {batch}: {few} loads, then {many}"
            );
            assert!(
                writes < 600 * large.len(),
                "shape {shape}, sorted {sorted}, batch {batch}: {writes} writes"
            );
            assert!(
                classifier.live_bytes() < 500 * large.len(),
                "shape {shape}: {} bytes",
                classifier.live_bytes()
            );
        }
    }
}

#[test]
fn a_prefix_over_many_hosts_is_a_local_change() {
    let hosts = victims(20_000, IpVersion::V4);
    let (mut classifier, _) = load(&hosts, 20_000);
    let wide = udp_rule(Prefix::new(hosts[0].1.destination, 0, 8).ok(), None, &[]);
    classifier.insert(&wide, &dropping()).unwrap();
    assert!(classifier.commit().writes.len() < 50);
    let other_port = udp(hosts[0].1.source, 1, hosts[0].1.destination, 1);
    assert_eq!(verdict_and_loads(&classifier, &other_port).0, Verdict::Drop);
}

#[test]
fn a_rule_that_cannot_be_enforced_takes_its_earlier_form_with_it() {
    let workload = victims(1, IpVersion::V4);
    let (nlri, packet) = &workload[0];
    for (redirect, drop) in [
        (Redirect::Vrf(RouteTarget::As2(1, 1)), true),
        (Redirect::MissingNextHop, false),
    ] {
        let actions = Actions {
            redirect: Some(redirect),
            drop,
            ..Actions::default()
        };
        let (mut classifier, _) = load(&workload, 1);
        assert_eq!(classifier.insert(nlri, &actions), Err(Unenforced::Unrouted));
        classifier
            .commit()
            .writes
            .first()
            .expect("the earlier form is unlinked");
        assert_eq!(
            (
                verdict_and_loads(&classifier, packet).0,
                classifier.counters(nlri).next()
            ),
            (Verdict::Pass, None)
        );
    }
}

fn vpn_rule() -> Nlri {
    let bytes = [13, 0, 0, 0xfb, 0xf0, 0, 0, 0, 1, 1, 24, 192, 0, 2];
    Nlri::parse(Family::VpnFlow4, &bytes).unwrap()
}

#[test]
fn a_vpn_rule_that_moves_to_another_vrf_keeps_its_action_record() {
    let mut classifier = Classifier::default();
    let mut insert = |nlri: &Nlri, mark, vrf| {
        let actions = Actions {
            mark: Some(mark),
            ..Actions::default()
        };
        let placement = Placement {
            vrfs: vec![VrfScope::vrf(vrf).unwrap()],
            ..Placement::default()
        };
        classifier
            .insert_placed(nlri, &actions, &placement)
            .unwrap();
        let commit = classifier.commit();
        classifier.reclaim(commit.retired);
        commit
            .action_slots
            .last()
            .map(|update| update.action_record)
    };
    let first = insert(&vpn_rule(), 8, 0);
    let record = insert(&vpn_rule(), 8, 1).or(first);
    for (mark, (other, _)) in (9..).zip(victims(20, IpVersion::V4)) {
        assert_ne!(insert(&other, mark, 0), record);
    }
}

#[test]
fn a_vpn_rule_never_filters_global_traffic() {
    let nlri = vpn_rule();
    let (mut classifier, address) = (Classifier::default(), [192, 0, 2, 1].into());
    assert_eq!(classifier.insert(&nlri, &dropping()), Err(Unenforced::Vpn));
    assert_eq!(classifier.commit().writes, []);
    assert_eq!(
        verdict_and_loads(&classifier, &udp(address, 1, address, 1)).0,
        Verdict::Pass
    );
}

#[test]
fn a_rule_is_never_indexed_without_a_component_that_cannot_be_tested() {
    let bytes = [8, 1, 24, 192, 0, 2, 200, 0x81, 1];
    for (declared, why) in [
        (200, Unenforced::Declared(200)),
        (201, Unenforced::Opaque(200)),
    ] {
        let readable = ParseOptions {
            declared: [declared].into_iter().collect(),
            relay_unknown: true,
        };
        let nlri = Nlri::parse_with(Family::Flow4, &bytes, &readable).unwrap();
        let mut classifier = Classifier::default();
        assert_eq!(classifier.insert(&nlri, &dropping()), Err(why));
        assert_eq!(classifier.commit().writes, []);
    }
}
