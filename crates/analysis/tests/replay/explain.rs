//! Tests of `explain`, and of the syntax that describes a packet.

use floodwall_analysis::{ExplainedRule, Explanation, RuleSet};
use floodwall_syntax::{parse_match, print_packet};

use crate::{rule_set, rule_set_with, with_kind};

const DNS: &str = "src 198.51.100.7 dst 192.0.2.1 proto udp sport 53 dport 9 length 100";

fn explain(rule_set: &RuleSet, packet: &str) -> Explanation {
    rule_set.explain(&rule_set.vocabulary.parse_packet(packet).unwrap())
}

/// Formats each rule as its line, and its role, failed component or state.
fn summary(rules: &[ExplainedRule]) -> String {
    let each = rules.iter().map(|one| {
        let remark = one.role.as_ref().or(one.failed.as_ref());
        let remark = remark.unwrap_or(&one.label.state);
        format!("{} {remark}", one.label.line.unwrap())
    });
    Vec::from_iter(each).join(", ")
}

#[test]
fn rules_come_in_the_order_of_the_rfc_with_their_roles() {
    let mut rule_set = rule_set(
        "dst 192.0.0.0/16 then drop
        dst 192.0.2.0/24 then limit 5pps mark 2 sample
        dst 192.0.2.1 sport 53 then limit 10pps continue
        dst 192.0.2.2 sport 53 then drop
        dst 192.0.2.1 sport 53 length >100 then drop
        dst 192.0.2.2 sport 54 then drop
        dst 192.0.2.1 proto udp then extended-community 8009000000000001 extended-community 8009000000000002
        rd 1:1 dst 192.0.2.1 then drop
        dst 192.0.2.1 dport 9 then drop extended-community 0702000000014001
        dst 2001:db8::1 then drop",
    );
    let found = explain(&rule_set, DNS);
    assert_eq!(summary(&found.rules), "3 continues, 2 decides, 1 unreached");
    assert_eq!(
        [found.verdict, found.actions],
        ["limit", "limit 10pps mark 2 sample"]
    );
    assert_eq!(summary(&found.near_misses), "5 length, 4 dst");
    assert_eq!(
        summary(&found.inactive),
        "7 refused, 9 unenforced, 8 elsewhere"
    );

    rule_set.protected = vec![parse_match("dport 9").unwrap()];
    let found = explain(&rule_set, DNS);
    assert_eq!(
        summary(&found.rules),
        "3 unreached, 2 unreached, 1 unreached"
    );
    assert_eq!(
        [found.verdict, found.protected.unwrap()],
        ["pass", "dport 9"]
    );
}

#[test]
fn each_action_has_its_verdict() {
    for (rules, verdict, actions) in [
        ("sport 54 then drop", "pass", "accept"),
        (
            "sport 53 then mirror-ip 192.0.2.9",
            "pass",
            "mirror-ip 192.0.2.9",
        ),
        (
            "sport 53 then redirect-vrf 1:2",
            "redirect",
            "redirect-vrf 1:2",
        ),
        (
            "dport 9 then mark 1 continue\nsport 53 then drop",
            "drop",
            "drop",
        ),
        ("sport 53 then drop\nsport 53 then accept", "pass", "accept"),
    ] {
        let found = explain(&rule_set(rules), DNS);
        assert_eq!([found.verdict, found.actions], [verdict, actions]);
    }
}

#[test]
fn declared_components_go_by_name_and_near_misses_are_bounded() {
    let rules = String::from_iter((0..30).map(|kind| format!("kind {kind} then drop\n")));
    let found = explain(
        &rule_set_with(with_kind(), &rules),
        &format!("{DNS} kind 7"),
    );
    assert_eq!(summary(&found.rules), "8 decides");
    assert_eq!(summary(&found.near_misses[..1]), "1 kind");
    assert_eq!((found.near_misses.len(), found.more_near_misses), (20, 9));
}

#[test]
fn a_packet_reads_as_it_prints() {
    for text in [
        DNS,
        "src 192.0.2.1 dst 192.0.2.2 proto tcp sport 1 dport 2 tcp-flags syn+ack+ns+512 length 60 dscp 46 fragment dont+first",
        "src 192.0.2.1 dst 192.0.2.2 proto tcp length 1500 fragment first",
        "src 192.0.2.1 dst 192.0.2.2 proto udp length 90 fragment later",
        "src 192.0.2.1 dst 192.0.2.2 proto icmp icmp-type 3 icmp-code 4 length 90",
        "src ::1 dst ::2 proto icmpv6 icmp-type 128 icmp-code 0 length 48 flow-label 7",
        "src ::1 dst ::2 length 48 fragment last",
    ] {
        assert_eq!(
            print_packet(&with_kind().parse_packet(text).unwrap().packet),
            text
        );
    }
    let portless = explain(
        &rule_set("sport 53 then drop"),
        "dst 192.0.2.1 src 192.0.2.2 proto udp",
    );
    assert_eq!(
        (portless.verdict.as_str(), portless.warnings.len()),
        ("pass", 1)
    );
}

#[test]
fn a_port_that_is_left_out_is_ephemeral_with_a_warning() {
    let rules = rule_set("sport 53 then drop\ndport <1024 then drop");
    for (given, ports, verdict, warnings) in [
        ("sport 53", "sport 53 dport 49152", "drop", 1),
        ("sport 54", "sport 54 dport 49152", "pass", 1),
        ("dport 80", "sport 49152 dport 80", "drop", 1),
        ("tcp-flags syn", "sport 49152 dport 49152", "pass", 2),
    ] {
        let found = explain(
            &rules,
            &format!("src 192.0.2.1 dst 192.0.2.2 proto tcp {given}"),
        );
        assert!(found.packet.contains(ports), "{}", found.packet);
        assert_eq!(
            (found.verdict.as_str(), found.warnings.len()),
            (verdict, warnings)
        );
    }
}

#[test]
fn an_invalid_packet_is_refused_with_the_reason() {
    for (words, cause) in [
        ("", "needs `proto`"),
        ("proto udp sport 1,2 dport 3", "one value"),
        ("proto udp sport 1 dport 65536", "out of range"),
        ("proto udp proto tcp", "twice"),
        ("proto udp tcp-flags syn", "needs `proto tcp`"),
        ("proto icmp sport 1 dport 2", "needs `proto tcp` or"),
        (
            "proto udp sport 1 dport 2 fragment later",
            "not in a later fragment",
        ),
        ("proto udp fragment any", "one of"),
        ("proto udp flow-label 1", "IPv6 only"),
        ("proto udp sport 1 dport 2 length 27", "take 28 octets"),
        ("proto udp lenght 1", "lenght"),
    ] {
        let error = with_kind().parse_packet(&format!("src 192.0.2.1 dst 192.0.2.2 {words}"));
        let error = error.unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
    for text in ["", "src ::1 dst 192.0.2.1 proto udp", "src ::1 dst ::/0"] {
        assert!(with_kind().parse_packet(text).is_err(), "{text}");
    }
}
