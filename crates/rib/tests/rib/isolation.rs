//! Proves against the reference matcher that no customer's rule weakens anyone else's, and that
//! none of the detector's does.
//!
//! Two RIBs get the same history, but one hears nothing from the customers. Each limit, mark and
//! redirect has a value of its own, so equal actions on a packet come from the same rule.

use fastrand::Rng;
use floodwall_flowspec::reference::{ReferenceMatcher, matches};
use floodwall_flowspec::{Actions, Fragment, MatchSpace, Packet, Transport};
use floodwall_rib::policy::ActionKind;
use floodwall_rib::{CustomerSettings, PathState, RuleClass};
use floodwall_testkit::RuleGenerator;

use crate::customers::{configure, customer};
use crate::*;

/// The customers' names, with their neighbours' numbers and AS numbers.
const CUSTOMERS: [(&str, u8, u32); 2] = [("a", 2, 7), ("b", 3, 8)];
const CONTROLLER: u8 = 4;
/// An internal neighbour that enforces what we send it.
const EDGE: u8 = 5;
const OTHER_COMPONENTS: [&str; 7] = [
    "",
    "",
    "proto tcp",
    "proto udp",
    "dport 80",
    "port 53",
    "sport 80 dport 53",
];

/// The addresses of one IP version. Customer a has the first four destinations, and b the fifth.
/// The last of the packets' destinations is nobody's.
struct Addresses {
    destinations: [&'static str; 9],
    sources: [&'static str; 6],
    packet_destinations: [&'static str; 6],
    packet_sources: [&'static str; 5],
}

const VERSIONS: [Addresses; 2] = [
    Addresses {
        destinations: [
            "10.1.0.0/16",
            "10.1.1.0/24",
            "10.1.1.1",
            "10.1.1.2",
            "10.2.0.0/16",
            "10.0.0.0/8",
            "0.0.0.0/0",
            "",
            "",
        ],
        sources: ["", "", "", "src 20.0.0.0/8", "src 20.0.0.1", "src 21.0.0.1"],
        packet_destinations: [
            "10.1.1.1", "10.1.1.2", "10.1.1.3", "10.1.2.1", "10.2.0.1", "10.3.0.1",
        ],
        packet_sources: ["20.0.0.1", "20.0.0.2", "21.0.0.1", "22.0.0.1", "22.0.0.2"],
    },
    Addresses {
        destinations: [
            "a:1::/32",
            "a:1:1::/48",
            "a:1:1::1",
            "a:1:1::2",
            "a:2::/32",
            "a::/16",
            "::1/112-128",
            "",
            "",
        ],
        sources: [
            "",
            "",
            "src ::1/112-128",
            "src b::/16",
            "src b::2",
            "src c::1",
        ],
        packet_destinations: [
            "a:1:1::1", "a:1:1::2", "a:1:1::3", "a:1:2::1", "a:2::1", "a:3::1",
        ],
        packet_sources: ["b::1", "b::2", "c::1", "d::1", "d::2"],
    },
];

impl Addresses {
    fn rule(&self, rng: &mut Rng, serial: usize) -> String {
        let destination = match rng.choice(self.destinations).unwrap() {
            "" => String::new(),
            prefix => format!("dst {prefix}"),
        };
        let source = rng.choice(self.sources).unwrap();
        let others = rng.choice(OTHER_COMPONENTS).unwrap();
        let rate = rng.usize(1..1000) * 1000 + serial;
        let actions = match rng.u8(..9) {
            0 => "drop".into(),
            1 => "accept".into(),
            2 => format!("limit {rate}pps"),
            3 => format!("mark {serial}"),
            4 => format!("redirect-vrf 1:{serial}"),
            5 => format!("mirror-ip 10.9.9.{serial} limit {rate}pps"),
            _ => format!("limit {rate}B/s"),
        };
        let continues = if rng.u8(..4) == 0 && actions != "accept" {
            "continue"
        } else {
            ""
        };
        let version = if self.sources[3].contains(':') {
            "ipv6"
        } else {
            "ipv4"
        };
        format!("{version} {destination} {source} {others} length >= 1 then {actions} {continues}")
    }

    /// Returns a packet for every combination of the rules' components that a packet can meet.
    fn packets(&self) -> Vec<Packet> {
        let mut packets = Vec::new();
        for (destination, source) in (self.packet_destinations.iter())
            .flat_map(|destination| self.packet_sources.iter().map(move |it| (destination, it)))
        {
            for (source_port, destination_port) in [(1, 1), (53, 80), (80, 53), (1, 80), (1, 53)] {
                let tcp = Transport::Tcp {
                    source_port,
                    destination_port,
                    flags: 0,
                };
                let udp = Transport::Udp {
                    source_port,
                    destination_port,
                };
                packets.extend([(6, tcp), (17, udp)].map(|(protocol, transport)| Packet {
                    source: source.parse().unwrap(),
                    destination: destination.parse().unwrap(),
                    protocol: Some(protocol),
                    transport: Some(transport),
                    length: 100,
                    dscp: 0,
                    flow_label: 0,
                    fragment: Fragment::Whole,
                    dont_fragment: false,
                }));
            }
        }
        packets
    }
}

fn provider(addresses: &Addresses) -> Harness {
    let [a, b] = CUSTOMERS.map(|(_, number, asn)| neighbor(number, asn));
    let mut test = Harness::new(&[a, b, client(CONTROLLER), client(EDGE)]);
    test.reload(|settings| {
        (settings.allow_broad, settings.max_rules) = (true, 12);
        for ((name, number, _), prefix) in CUSTOMERS.into_iter().zip([0, 4]) {
            let trusted = CustomerSettings {
                allow_actions: ActionKind::ALL.into_iter().collect(),
                max_rules: 10,
                ..customer(name, &[addresses.destinations[prefix]])
            };
            configure(settings, trusted, &[number]);
        }
    });
    test
}

/// Returns the matchers of our own filter and of the edge's.
fn matchers(test: &mut Harness) -> [ReferenceMatcher; 2] {
    let (mut here, mut edge) = (ReferenceMatcher::default(), ReferenceMatcher::default());
    for (nlri, actions) in &test.filter.rules {
        here.insert(nlri.clone(), actions.clone());
    }
    for (nlri, path) in &test.received(EDGE).rules {
        edge.insert(nlri.clone(), path.rule.actions().unwrap());
    }
    [here, edge]
}

/// Returns whether `with` does to a packet at least what `without` does.
fn is_as_strict(with: &Actions, without: &Actions) -> bool {
    fn keeps<T: PartialEq>(with: &Option<T>, without: &Option<T>) -> bool {
        without.is_none() || with == without
    }
    with.drop
        || !without.drop
            && keeps(&with.byte_rate, &without.byte_rate)
            && keeps(&with.packet_rate, &without.packet_rate)
            && keeps(&with.mark, &without.mark)
            && keeps(&with.redirect, &without.redirect)
}

/// Checks that a rule is refused for weakening exactly if it would override some other's action.
/// Returns how many are.
fn check_refusals(
    all: &Harness,
    alone: &Harness,
    packets: &[Packet],
    is_checked: fn(&RuleClass) -> bool,
) -> usize {
    let mut refusals = 0;
    for snapshot in all.rib.snapshots() {
        for (path, status) in snapshot.statuses(None) {
            let is_refused = status
                .reason
                .is_some_and(|it| it.contains("would override"));
            if !is_checked(path.class()) || !is_refused && status.state == PathState::Refused {
                continue;
            }
            let ours = path.attributes().rule.actions().unwrap();
            let flow = snapshot.nlri.to_flow();
            let overrides = alone.filter.rules.iter().any(|(nlri, theirs)| {
                let other = nlri.to_flow();
                snapshot.nlri < *nlri
                    && all.filter.rules.get(nlri) == Some(theirs)
                    && (ours.byte_rate.and(theirs.byte_rate).is_some()
                        || ours.packet_rate.and(theirs.packet_rate).is_some()
                        || ours.mark.and(theirs.mark).is_some()
                        || ours.redirect.is_some() && theirs.redirect.is_some())
                    && (packets.iter()).any(|it| matches(&flow, it) && matches(&other, it))
            });
            assert_eq!(is_refused, overrides, "{:?}", snapshot.nlri);
            refusals += usize::from(is_refused);
        }
    }
    refusals
}

#[test]
fn no_customers_rule_weakens_anothers_whichever_came_first() {
    let mut rng = Rng::with_seed(floodwall_testkit::seed());
    let (mut refusals, mut tightened) = (0, 0);
    for addresses in VERSIONS.iter().cycle().take(24) {
        let (mut all, mut alone) = (provider(addresses), provider(addresses));
        let (packets, mut history) = (addresses.packets(), Vec::<(u8, String)>::new());
        for serial in 0..60 {
            // A rule from the history is withdrawn, or comes again from someone else.
            let (who, text, is_withdrawal) = match (rng.choice(&history).cloned(), rng.u8(..8)) {
                (Some((who, text)), 0 | 1) => (who, text, true),
                (Some((_, text)), 2) => {
                    let other = addresses.rule(&mut rng, serial);
                    let (components, _) = text.split_once("then").unwrap();
                    let (_, actions) = other.split_once("then").unwrap();
                    (rng.u8(..7), format!("{components} then {actions}"), false)
                }
                _ => (rng.u8(..7), addresses.rule(&mut rng, serial), false),
            };
            let (name, number, asn) = CUSTOMERS[usize::from(who == 6)];
            let rule = parse_rule(&text).unwrap();
            let path = |as_path: &[u32]| path_with(as_path, text.split_once("then").unwrap().1);
            // The store gives the RIB one local path for a match, and the operator's comes first.
            let is_operators = (alone.rib.snapshot(&rule.nlri)).is_some_and(|it| {
                it.statuses(None)
                    .iter()
                    .any(|(path, _)| path.neighbor().is_none())
            });
            match (who, is_withdrawal) {
                (0, false) => [&mut all, &mut alone]
                    .into_iter()
                    .for_each(|it| it.add(&text, false).unwrap()),
                (0, true) => [&mut all, &mut alone]
                    .into_iter()
                    .for_each(|it| _ = it.delete(&rule.nlri)),
                (1, false) => [&mut all, &mut alone]
                    .into_iter()
                    .for_each(|it| it.announce(CONTROLLER, &rule.nlri, &path(&[]))),
                (1, true) => [&mut all, &mut alone]
                    .into_iter()
                    .for_each(|it| it.withdraw(CONTROLLER, &rule.nlri)),
                (2 | 3, _) if is_operators => {}
                (2 | 3, false) => _ = all.add_for(name, &text),
                (2 | 3, true) => _ = all.delete(&rule.nlri),
                (_, false) => all.announce(number, &rule.nlri, &path(&[asn])),
                (_, true) => all.withdraw(number, &rule.nlri),
            }
            history.push((who, text));
            if serial % 4 != 3 {
                continue;
            }
            refusals += check_refusals(&all, &alone, &packets, |it| it.customer().is_some());
            for (with, without) in matchers(&mut all).iter().zip(matchers(&mut alone)) {
                for packet in &packets {
                    let [with, without] =
                        [with, &without].map(|it| it.combined_actions(&it.evaluate(packet)));
                    let is_customers =
                        packet.destination.to_string() != addresses.packet_destinations[5];
                    assert!(
                        is_as_strict(&with, &without) && (is_customers || with == without),
                        "{packet:?} gets {with:?} in place of {without:?} after {history:#?}"
                    );
                    tightened += usize::from(with != without);
                }
            }
        }
    }
    assert!(
        refusals > 100 && tightened > 1000,
        "{refusals}, {tightened}"
    );
}

#[test]
fn no_rule_of_the_detectors_weakens_anothers_and_no_customer_weakens_its_drops() {
    let mut rng = Rng::with_seed(floodwall_testkit::seed());
    let (mut refusals, mut tightened) = (0, 0);
    for addresses in VERSIONS.iter().cycle().take(16) {
        let mut ribs = [(); 3].map(|()| provider(addresses));
        for rib in &mut ribs {
            rib.reload(|settings| (settings.has_detector, settings.max_rules) = (true, 100));
        }
        // One hears everyone, one not the detector, and one neither customers nor detector's limits.
        let [all, no_detector, only_drops] = &mut ribs;
        let (packets, mut history) = (addresses.packets(), Vec::<(u8, String)>::new());
        for serial in 0..48 {
            let (mut who, mut text) = (rng.u8(..5), addresses.rule(&mut rng, serial));
            let mut is_withdrawal = false;
            match (rng.choice(&history).cloned(), rng.u8(..8)) {
                (Some(old), 0) => ((who, text), is_withdrawal) = (old, true),
                (Some((_, old)), 1..=3) => {
                    let (components, _) = old.split_once("then").unwrap();
                    text = format!("{components} then {}", text.split_once("then").unwrap().1);
                }
                _ => {}
            }
            let rule = parse_rule(&text).unwrap();
            let (_, number, asn) = CUSTOMERS[0];
            let (from, as_path, hearers) = match who {
                0 => (
                    CONTROLLER,
                    &[][..],
                    vec![&mut *all, no_detector, only_drops],
                ),
                1 | 2 => (number, &[asn][..], vec![&mut *all, no_detector]),
                _ => (0, &[][..], vec![&mut *all, only_drops]),
            };
            let path = path_with(as_path, text.split_once("then").unwrap().1);
            let is_drop = text.trim_end().ends_with("drop");
            for (index, rib) in hearers.into_iter().enumerate() {
                match (from, is_withdrawal) {
                    (0, false) if index == 0 || is_drop => {
                        rib.add_as(RuleClass::Detector, &text);
                    }
                    (0, _) => _ = rib.delete(&rule.nlri),
                    (_, false) => rib.announce(from, &rule.nlri, &path),
                    (_, true) => rib.withdraw(from, &rule.nlri),
                }
            }
            history.push((who, text));
            if serial % 4 != 3 {
                continue;
            }
            refusals += check_refusals(all, no_detector, &packets, |it| *it == RuleClass::Detector);
            let others = [matchers(no_detector), matchers(only_drops)];
            for (index, with) in matchers(all).iter().enumerate() {
                for packet in &packets {
                    let [with, without, drops] = [with, &others[0][index], &others[1][index]]
                        .map(|it| it.combined_actions(&it.evaluate(packet)));
                    assert!(
                        is_as_strict(&with, &without) && (with.drop || !drops.drop),
                        "{packet:?} gets {with:?}, not {without:?} or {drops:?}: {history:#?}"
                    );
                    tightened += usize::from(with != without);
                }
            }
        }
    }
    assert!(refusals > 20 && tightened > 1000, "{refusals}, {tightened}");
}

#[test]
fn on_one_match_a_customer_displaces_only_the_detectors_limit_and_only_with_an_action() {
    let (_, number, asn) = CUSTOMERS[0];
    for (ours, theirs, is_ours) in [
        ("drop", "limit 5pps", true),
        ("limit 9pps", "accept", true),
        ("limit 9pps", "limit 5pps", false),
        ("limit 9pps", "drop", false),
    ] {
        let mut test = provider(&VERSIONS[0]);
        test.reload(|settings| settings.has_detector = true);
        let nlri = test.add_as(RuleClass::Detector, &format!("dst 10.1.1.1 then {ours}"));
        test.announce(number, &nlri, &path_with(&[asn], theirs));
        let snapshot = test.rib.snapshot(&nlri).unwrap();
        let active = (snapshot.statuses(None).into_iter())
            .find(|(_, status)| status.state == PathState::Active);
        let is_detectors = *active.unwrap().0.class() == RuleClass::Detector;
        assert_eq!(is_detectors, is_ours, "{ours} and {theirs}");
    }
}

#[test]
fn the_detectors_limit_waits_for_the_end_of_an_inherited_limit() {
    let mut test = provider(&VERSIONS[0]);
    test.reload(|settings| settings.has_detector = true);
    let inherited = parse_rule("dst 10.1.0.0/16 then limit 5pps").unwrap();
    test.rib.inherit(&inherited, true);
    let nlri = test.add_as(RuleClass::Detector, "dst 10.1.1.1 then limit 9pps");
    assert!(test.filter.rules.is_empty() && test.rib.end_takeover());
    test.flush();
    assert!(test.filter.rules[&nlri].continues);
}

#[test]
fn the_detectors_drop_replaces_only_its_own_inherited_rule() {
    let mut test = provider(&VERSIONS[0]);
    test.reload(|settings| settings.has_detector = true);
    let texts = [1, 2, 3].map(|host| format!("dst 10.1.1.{host} then drop"));
    let rules = texts.each_ref().map(|text| parse_rule(text).unwrap());
    test.rib.inherit_from_detector(&rules[0]);
    test.rib.inherit(&rules[1], true);
    test.rib.inherit(&rules[2], false);
    let keys = texts.map(|text| test.add_as(RuleClass::Detector, &text));
    let drops = |test: &Harness| {
        keys.each_ref()
            .map(|nlri| test.filter.rules.get(nlri).is_some_and(|it| it.drop))
    };
    assert_eq!(drops(&test), [true, false, false]);

    // Once the customer's rule has a path again, it outlasts the drop that wins over it.
    let (_, number, asn) = CUSTOMERS[0];
    test.announce(number, &keys[1], &path_with(&[asn], "limit 5pps"));
    test.flush();
    assert_eq!(drops(&test), [true, true, false]);
    assert!(test.rib.end_takeover());
    test.flush();
    assert_eq!(drops(&test), [true; 3]);
}

#[test]
fn an_inherited_limit_that_returns_as_a_drop_no_longer_keeps_out_the_detectors() {
    let mut test = provider(&VERSIONS[0]);
    test.reload(|settings| settings.has_detector = true);
    let inherited = parse_rule("dst 10.1.0.0/16 then limit 5pps").unwrap();
    test.rib.inherit(&inherited, false);
    let nlri = test.add_as(RuleClass::Detector, "dst 10.1.1.1 then limit 9pps");
    assert!(test.filter.rules.is_empty());
    test.add_as(RuleClass::Operator, "dst 10.1.0.0/16 then drop");
    test.flush();
    assert!(test.filter.rules.contains_key(&nlri));
}

#[test]
fn rules_of_every_shape_that_share_a_packet_are_found_to_overlap() {
    let (mut sharing, mut disjoint) = (0, 0);
    for mut generator in RuleGenerator::all() {
        let packets = Vec::from_iter((0..128).map(|_| generator.packet()));
        let rules = Vec::from_iter((0..60).map(|_| {
            let nlri = generator.nlri();
            let mut flow = nlri.to_flow();
            (flow.destination, flow.source) = (None, None);
            let matched = (packets.iter()).fold(0_u128, |bits, it| {
                bits << 1 | u128::from(matches(&flow, it))
            });
            (MatchSpace::of(&nlri), matched)
        }));
        for (one, ours) in &rules {
            for (other, theirs) in &rules {
                let overlaps = one.overlaps_beyond_prefixes(other);
                assert!(overlaps || ours & theirs == 0, "{one:?} and {other:?}");
                sharing += usize::from(ours & theirs != 0);
                disjoint += usize::from(!overlaps);
            }
        }
    }
    assert!(sharing > 1000 && disjoint > 1000, "{sharing}, {disjoint}");
}
