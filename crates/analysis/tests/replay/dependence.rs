//! Tests that `explain` names the fields that were left out and matter, and no others.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use floodwall_analysis::{Explanation, RuleSet};
use floodwall_flowspec::Prefix;
use floodwall_syntax::parse_match;

use crate::{rule_set, rule_set_with, with_kind};

const V4: &str = "src 198.51.100.7 dst 192.0.2.1";

fn explain(rule_set: &RuleSet, packet: &str) -> Explanation {
    rule_set.explain(&rule_set.vocabulary.parse_packet(packet).unwrap())
}

fn summary(found: Explanation) -> String {
    let [fields, verdicts] = [found.depends_on, found.possible_verdicts].map(|it| it.join(" "));
    format!("{fields}: {verdicts}")
}

#[test]
fn each_field_is_named_only_while_it_is_left_out() {
    let (tcp, udp, icmp) = ("proto tcp dport 80", "proto udp sport 1", "proto icmp");
    for (test, packet, field, value) in [
        ("length >=400", udp, "length", "400"),
        ("sport 53", "proto udp", "sport", "53"),
        ("port 53", udp, "dport", "53"),
        ("tcp-flags syn", tcp, "tcp-flags", "syn+ack"),
        ("tcp-flags !ack", tcp, "tcp-flags", "0"),
        ("dscp 0", udp, "dscp", "0"),
        ("fragment later", "proto udp", "fragment", "later"),
        ("fragment !dont", udp, "fragment", "0"),
        ("icmp-type 8", icmp, "icmp-type", "8"),
        ("icmp-code 4", "proto icmp icmp-type 3", "icmp-code", "4"),
        ("kind 7", udp, "kind", "7"),
    ] {
        let rules = rule_set_with(with_kind(), &format!("dst 192.0.2.1 {test} then drop"));
        let open = explain(&rules, &format!("{V4} {packet}"));
        assert_eq!(summary(open), format!("{field}: drop pass"), "{test}");
        let given = explain(&rules, &format!("{V4} {packet} {field} {value}"));
        assert_eq!(summary(given), ": drop", "{test}");
    }
}

#[test]
fn the_source_and_the_fields_of_ipv6_can_be_left_out() {
    for (test, packet, expected) in [
        ("src a::/16", "proto udp", "src: drop pass"),
        ("src ::1/127-128", "proto udp", "src: drop pass"),
        ("flow-label 7", "src ::1 proto udp", "flow-label: drop pass"),
        ("proto udp", "src ::1", "proto: drop pass"),
        ("sport 53", "src ::1", "proto sport: drop pass"),
        ("", "", ": drop"),
    ] {
        let rules = rule_set(&format!("dst ::2 {test} then drop"));
        let found = explain(&rules, &format!("dst ::2 {packet}"));
        assert_eq!(summary(found), expected, "{test}");
    }
}

#[test]
fn a_field_that_cannot_change_the_actions_is_not_named() {
    for (rules, expected) in [
        ("dst 192.0.2.1 then accept\nlength >99 then drop", ": pass"),
        ("length >99 then drop\nlength <=99 then drop", ": drop"),
        ("length >99 then drop\ndst 192.0.2.1 then drop", ": drop"),
        ("length >99 then accept\nlength <20 then drop", ": pass"),
        ("proto tcp length >99 then drop", ": pass"),
        ("tcp-flags syn then drop\nicmp-type 8 then drop", ": pass"),
        ("rd 1:1 dst 192.0.2.1 length >99 then drop", ": pass"),
        // A later fragment has no port.
        (
            "sport 53 then accept\nfragment later then drop",
            "fragment: drop pass",
        ),
        ("length >99 dscp 1 then drop", "length dscp: drop pass"),
        ("length >99 then mark 1", "length: pass"),
        ("dport true then drop", "dport: drop pass"),
    ] {
        let found = explain(&rule_set(rules), &format!("{V4} proto udp"));
        assert_eq!(summary(found), expected, "{rules}");
    }
}

#[test]
fn the_guard_and_blackholes_come_first() {
    let (mut rules, packet) = (rule_set("length >99 then drop"), format!("{V4} proto udp"));
    rules.blackholes = vec![Prefix::host([192, 0, 2, 1].into())];
    assert_eq!(summary(explain(&rules, &packet)), ": drop");
    rules.protected = vec![parse_match("dport 9").unwrap()];
    assert_eq!(summary(explain(&rules, &packet)), "dport: drop pass");
}

#[test]
fn among_too_many_rules_every_field_that_they_test_is_named() {
    let source = |n: u32| format!("src 100.{}.{}.1 then drop\n", n / 256, n % 256);
    let rules = rule_set(&String::from_iter((0..3000).map(source)));
    assert_eq!(summary(explain(&rules, "dst 192.0.2.1 proto udp")), "src: ");
    let found = explain(&rules, &format!("{V4} proto udp"));
    assert_eq!(summary(found), ": pass");
}

#[test]
fn the_fields_are_those_that_trying_every_value_finds() {
    let fields: [(&str, &[&str], &[&str]); 5] = [
        ("src", &["1.0.0.1", "2.0.0.1"], &["1.0.0.0/8"]),
        ("dport", &["1", "2", "3"], &["1", "!=1", "1-2"]),
        ("tcp-flags", &["syn", "ack"], &["syn", "!syn"]),
        ("length", &["99", "200"], &[">=200", "<200"]),
        ("fragment", &["0", "first"], &["first", "later"]),
    ];
    let actions = ["drop", "accept", "mark 1 continue", "limit 1pps continue"];
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let mut text = String::new();
        for _ in 0..rng.usize(1..6) {
            text += "dst 192.0.2.1";
            for (name, _, tests) in fields {
                if rng.u8(..3) == 0 {
                    text += &format!(" {name} {}", rng.choice(tests).unwrap());
                }
            }
            text += &format!(" then {}\n", rng.choice(actions).unwrap());
        }
        let (rules, mut packet) = (
            rule_set(&text),
            "dst 192.0.2.1 proto tcp sport 9".to_owned(),
        );
        let mut completions = vec![BTreeMap::new()];
        for (name, values, _) in fields {
            if rng.bool() {
                packet += &format!(" {name} {}", rng.choice(values).unwrap());
                continue;
            }
            let with = |value| {
                let all = completions.iter().cloned();
                all.map(move |it| BTreeMap::from_iter(it.into_iter().chain([(name, value)])))
            };
            completions = values.iter().flat_map(with).collect();
        }
        let answers = Vec::from_iter(completions.iter().map(|values| {
            let words = values.iter().map(|(name, it)| format!(" {name} {it}"));
            (
                values,
                explain(&rules, &(packet.clone() + &String::from_iter(words))),
            )
        }));
        let mut expected = BTreeSet::new();
        for (one, answer) in &answers {
            for (other, _) in answers.iter().filter(|it| it.1.actions != answer.actions) {
                let differing = Vec::from_iter(one.keys().filter(|it| one[*it] != other[*it]));
                expected.extend((differing.len() == 1).then(|| differing[0].to_string()));
            }
        }
        let found = explain(&rules, &packet);
        let verdicts = BTreeSet::from_iter(answers.into_iter().map(|it| it.1.verdict));
        assert_eq!(
            [found.depends_on, found.possible_verdicts].map(BTreeSet::from_iter),
            [expected, verdicts],
            "{packet}\n{text}"
        );
    }
}
