//! Tests the warnings about rules that exempt a destination from the source blocks.

use fastrand::Rng;
use floodwall_analysis::check::{Checker, ExemptionInput, InputRule};
use floodwall_flowspec::{Family, Nlri};

use crate::numbered;

const BLOCK: &str = "src 100.64.9.9 then drop";

fn warnings(rules: &[InputRule]) -> Vec<String> {
    Checker::default().exemptions(rules.iter().map(|it| ExemptionInput::of(it, true)))
}

#[test]
fn only_a_rule_that_keeps_packets_from_a_block_is_named() {
    for (rule, block, is_exempt) in [
        ("dst 192.0.2.1 then limit 1Mbit/s", BLOCK, true),
        ("dst 192.0.2.0/24 proto tcp then accept", BLOCK, true),
        (
            "dst 192.0.2.1 then mark 8",
            "src 100.64.0.0/10 port 53 then drop",
            true,
        ),
        ("dst 192.0.2.1 src 100.64.0.0/10 then accept", BLOCK, true),
        (
            "dst 2001:db8::1 then accept",
            "src 2001:db8:1::/48 then drop",
            true,
        ),
        ("dst 192.0.2.1 then limit 1Mbit/s continue", BLOCK, false),
        ("dst 192.0.2.1 then drop", BLOCK, false),
        ("dst 192.0.2.1 src 100.65.0.0/16 then accept", BLOCK, false),
        ("dst 2001:db8::1 then accept", BLOCK, false),
        (
            "dst 192.0.2.1 proto udp then accept",
            "src 100.64.9.9 proto tcp then drop",
            false,
        ),
        (
            "dst 192.0.2.1 then accept",
            "src 100.64.9.9 then limit 1pps",
            false,
        ),
        (
            "dst 192.0.2.1 then accept",
            "dst 192.0.2.0/24 src 100.64.9.9 then drop",
            false,
        ),
        (
            "dst 192.0.2.1 then accept",
            "proto udp sport 123 then drop",
            false,
        ),
        ("rd 1:1 dst 192.0.2.1 then accept", BLOCK, false),
    ] {
        for pair in [[rule, block], [block, rule]] {
            let (rules, checker) = (numbered(&pair), Checker::default());
            let found = checker.check(&rules).warnings;
            assert_eq!(found.len(), usize::from(is_exempt), "{pair:?}");
            assert_eq!(checker.caused_by(&rules).warnings, found);
            let names_both = |it: &String| pair.iter().all(|text| it.contains(text));
            assert!(
                found
                    .iter()
                    .all(|it| names_both(it) && it.contains("add `continue`")),
                "{found:?}"
            );
        }
    }
}

#[test]
fn a_new_rule_is_not_blamed_for_the_old_ones() {
    let rules = numbered(&[
        "dst 192.0.2.1 then accept",
        BLOCK,
        "dst 192.0.2.2 then drop",
    ]);
    assert_eq!(Checker::default().caused_by(&rules).warnings, [""; 0]);
}

#[test]
fn a_block_within_a_named_source_does_not_stand_for_the_block_of_all_of_it() {
    let rules = numbered(&[
        "dst 192.0.2.1 src 10.0.0.0/26 then accept",
        "dst 192.0.2.2 src 10.0.0.56/30 then accept",
        "src 10.0.0.48/29 then drop",
        "src 10.0.0.0/26 then drop",
    ]);
    assert_eq!(warnings(&rules).len(), 2);
}

#[test]
fn one_rule_of_each_shape_finds_what_every_pair_would() {
    let mut rng = Rng::with_seed(floodwall_testkit::seed());
    let mut counts = [0; 2];
    for _ in 0..150 {
        let mut rule = |head: &str, actions: &str| {
            let source = format!("src 10.0.0.{}/{}", 8 * rng.u8(..32), rng.u8(29..=32));
            let wide = format!("src 10.0.0.{}/26", 64 * rng.u8(..4));
            let source = if rng.u8(..4) == 0 { wide } else { source };
            let test = ["", "proto udp", "proto tcp", "dport 53"][rng.usize(..4)];
            format!("{head} {source} {test} then {actions}")
        };
        let exempting = [1, 2, 3].map(|host| rule(&format!("dst 192.0.2.{host}"), "accept"));
        let blocks = [(); 5].map(|()| rule("", "drop"));
        let all = warnings(&numbered(&[&exempting[..], &blocks].concat()));
        for (rule, line) in exempting.iter().zip(1..) {
            let meets = |block: &String| !warnings(&numbered(&[rule, block])).is_empty();
            let is_named = all
                .iter()
                .any(|it| it.starts_with(&format!("line {line} ")));
            assert_eq!(is_named, blocks.iter().any(meets), "{rule} and {blocks:#?}");
            counts[usize::from(is_named)] += 1;
        }
    }
    assert!(counts.iter().all(|&count| count > 50), "{counts:?}");
}

#[test]
fn long_lists_of_both_kinds_give_a_few_warnings_and_a_count() {
    let (block, limit) = (
        &numbered(&[BLOCK])[0],
        &numbered(&["dst 192.0.2.1 then limit 1pps"])[0],
    );
    let host = |kind: u8, like: &InputRule, number: u32| {
        let [_, a, b, c] = number.to_be_bytes();
        let mut input = like.clone();
        input.rule.nlri = Nlri::parse(Family::Flow4, &[6, kind, 32, 10, a, b, c]).unwrap();
        input
    };
    let blocks = (0..500_000).map(|number| host(2, block, number));
    let rules = Vec::from_iter(blocks.chain((0..10_000).map(|number| host(1, limit, number))));
    let found = warnings(&rules);
    assert_eq!(found.len(), 6);
    assert!(found[5].starts_with("9995 more rules exempt"), "{found:?}");
}
