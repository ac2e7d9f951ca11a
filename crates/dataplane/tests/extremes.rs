//! Checks that the program's loops reach the end of the largest structures that rules can build.

use std::net::{IpAddr, Ipv6Addr};

use floodwall_dataplane::{Filter, FilterSettings, Verdict};
use floodwall_flowspec::{Actions, Component, Flow, IpVersion, Nlri, Packet, Prefix, Term};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, host, udp, udp_rule};
use floodwall_testkit::{Framing, frame};

const ADDRESS: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 3, 5, 7, 11, 13, 17));

fn continuing() -> Actions {
    Actions {
        continues: true,
        ..Actions::default()
    }
}

fn verdict(filter: &Filter, packet: &Packet) -> Verdict {
    filter
        .test_run(&frame(packet, &Framing::default()))
        .unwrap()
}

#[test]
fn a_walk_visits_every_prefix_that_the_lookup_cost_limit_allows() {
    if !isolate() {
        return;
    }
    let shifted = (1..128).flat_map(|offset| (offset + 1..=128).map(move |end| (offset, end)));
    let prefixes = (0..=128).map(|length| (0, length)).chain(shifted);
    let mut rules: Vec<Nlri> = prefixes
        .map(|(offset, length)| Prefix::new(ADDRESS, offset, length).ok())
        .flat_map(|prefix| [udp_rule(prefix, None, &[]), udp_rule(None, prefix, &[])])
        .collect();
    let last = Flow {
        components: [(Component::Length, vec![Term::or(Term::GREATER, 0)])].into(),
        ..Flow::new(IpVersion::V6)
    };
    let mut filter = Filter::load(FilterSettings::default()).unwrap();
    filter.insert(&last.encode().unwrap(), &dropping()).unwrap();
    rules.retain(|rule| filter.insert(rule, &continuing()).is_ok());
    assert!(rules.len() > 500, "{}", rules.len());
    filter.commit().unwrap();
    assert_eq!(
        verdict(&filter, &udp(ADDRESS, 1, ADDRESS, 1)),
        Verdict::Drop
    );
    for rule in &rules {
        assert_eq!(filter.counter(rule).packets, 1, "{rule}");
    }
}

#[test]
fn every_value_of_the_longest_list_is_found_once() {
    if !isolate() {
        return;
    }
    let ports = (0..1407).map(|half| Term::or(Term::EQUAL, 2 * half));
    let rule = Flow {
        components: [(Component::Port, ports.collect())].into(),
        ..Flow::new(IpVersion::V6)
    };
    let rule = rule.encode().unwrap();
    assert!(rule.as_bytes().len() > Nlri::MAX_LENGTH);
    let mut filter = Filter::load(FilterSettings::default()).unwrap();
    filter.insert(&rule, &continuing()).unwrap();
    filter.commit().unwrap();
    for port in 0..2820 {
        let before = filter.counter(&rule).packets;
        for (source, destination) in [(port, 1), (1, port), (port, port)] {
            verdict(&filter, &udp(ADDRESS, source, ADDRESS, destination));
        }
        let listed = port % 2 == 0 && port < 2 * 1407;
        assert_eq!(
            filter.counter(&rule).packets - before,
            3 * u64::from(listed),
            "{port}"
        );
    }
}

#[test]
fn order_holds_when_the_ranks_between_two_rules_run_out() {
    if !isolate() {
        return;
    }
    let from = |low| {
        let ports = [(Component::DestinationPort, low, 9000)];
        udp_rule(Some(host(ADDRESS)), None, &ports)
    };
    let mut filter = Filter::load(FilterSettings::default()).unwrap();
    let unrelated = udp_rule(
        Some(host(ADDRESS)),
        None,
        &[(Component::DestinationPort, 1, 2)],
    );
    filter.insert(&unrelated, &dropping()).unwrap();
    // Each rule sorts just ahead of the previous one, and so halves the gap between ranks.
    for low in (1000..1200).rev() {
        filter.insert(&from(low), &dropping()).unwrap();
        filter.commit().unwrap();
        verdict(&filter, &udp(ADDRESS, 1, ADDRESS, 5000));
        assert_eq!(filter.counter(&from(low)).packets, 1, "{low}");
    }
}
