//! Tests `max-rules-out`. The model upstream checks the limit at every rule on the wire.

use std::collections::{BTreeMap, BTreeSet};

use floodwall_bgp::SessionEvent;
use floodwall_flowspec::reference::matches;
use floodwall_flowspec::{Packet, Rule};
use floodwall_rib::RuleClass::{self, Detector, List, Operator};
use floodwall_rib::{Delivery, WithheldReason};

use crate::upstream::{Provider, customer, local};
use crate::*;

const CUSTOMERS: u32 = 3;

fn pick<'a>(random: &mut fastrand::Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// Returns a rule from a space so small that many overlap.
fn random_rule(random: &mut fastrand::Rng) -> (String, RuleClass) {
    let number = random.u32(..CUSTOMERS + 4);
    if number == CUSTOMERS + 3 {
        let action = pick(random, &["drop", "limit 8pps"]);
        let (network, host) = (random.u32(..CUSTOMERS), random.u8(..8));
        let text = format!("dst 10.0.{network}.{host} proto udp then {action}");
        return (text, Detector);
    }
    if number < CUSTOMERS {
        let action = pick(random, &["drop", "limit 9pps"]);
        let text = format!("dst 10.0.{number}.{} then {action}", random.u8(..8));
        return (text, customer(number));
    }
    let (destinations, sources) = match random.bool() {
        true => (
            [
                "",
                "dst 11.0.0.0/8",
                "dst 11.0.0.0/31",
                "dst 11.0.0.1",
                "dst 11.0.0.2",
            ],
            ["", "", "src 12.0.0.0/30", "src 12.0.0.1", "src 12.0.0.2"],
        ),
        false => (
            [
                "",
                "dst 2001::/16",
                "dst ::1/64-128",
                "dst 2001::1",
                "dst 2001::2",
            ],
            ["", "", "src 2002::/16", "src 2002::1", "src ::2/64-128"],
        ),
    };
    let parts = [
        pick(random, &destinations),
        pick(random, &sources),
        pick(
            random,
            &["proto udp,tcp", "proto udp", "proto tcp", "dport 53"],
        ),
        "then",
        pick(
            random,
            &[
                "drop",
                "drop",
                "accept",
                "limit 5pps",
                "limit 9pps",
                "limit 7pps continue",
            ],
        ),
    ];
    (
        parts.join(" "),
        if number == CUSTOMERS { List } else { Operator },
    )
}

fn packets() -> Vec<Packet> {
    let mut all = Vec::new();
    for (to, from) in [("11.0.0.", "12.0.0."), ("2001::", "2002::")] {
        for (number, protocol) in (0..18).flat_map(|it| [(it, "udp"), (it, "tcp")]) {
            let (dst, src, port) = (number % 3, number / 3 % 3, 53 + number / 9);
            let text =
                format!("src {from}{src} dst {to}{dst} proto {protocol} sport 1 dport {port}");
            all.push(
                floodwall_syntax::Vocabulary::default()
                    .parse_packet(&text)
                    .unwrap()
                    .packet,
            );
        }
    }
    all
}

/// Returns the rate that gets through some rules, in order, by the reference matcher.
fn rate_through<'a>(rules: impl Iterator<Item = &'a Rule>, packet: &Packet) -> f32 {
    let mut rate = None;
    for rule in rules.filter(|rule| matches(&rule.nlri.to_flow(), packet)) {
        let actions = rule.attributes.actions().unwrap();
        rate = if actions.drop {
            Some(0.0)
        } else {
            rate.or(actions.packet_rate)
        };
        if actions.drop || !actions.continues {
            break;
        }
    }
    rate.unwrap_or(f32::INFINITY)
}

/// Checks what holds whenever nothing is on its way.
fn check_shares(test: &Provider, packets: &[Packet]) {
    let sent = &test.upstream.rules;
    // A customer's or the detector's rule is refused while it would weaken another.
    let mut in_use = test.local.clone();
    in_use.retain(|nlri, _| test.rib.enforceable(nlri).is_some());
    assert!(sent.iter().all(|nlri| in_use.contains_key(nlri)));
    assert_eq!(sent.len(), test.limit().min(in_use.len()));
    assert_eq!(test.counts().waiting, in_use.len() - sent.len());
    let mut shares = BTreeMap::<_, [usize; 2]>::new();
    for (nlri, (_, class)) in &in_use {
        shares.entry(class).or_default()[usize::from(sent.contains(nlri))] += 1;
    }
    for (class, [_, own]) in shares.iter().filter(|(_, [waiting, _])| *waiting > 0) {
        for (other, [_, theirs]) in &shares {
            match class.customer().and(other.customer()) {
                Some(_) => assert!(*theirs <= own + 1, "{shares:?}"),
                None => assert!(other <= class || *theirs == 0, "{shares:?}"),
            }
        }
    }
    // Lists come after the operator even with their exceptions, so each is judged by itself.
    for class in [Operator, List] {
        let ours = || (test.local.values().filter(|it| it.1 == class)).map(|(rule, _)| rule);
        for packet in packets {
            let theirs = ours().filter(|rule| sent.contains(&rule.nlri));
            let (there, here) = (rate_through(theirs, packet), rate_through(ours(), packet));
            assert!(
                there >= here,
                "{packet:?} is held to {there} and not {here}"
            );
        }
    }
}

fn change_a_rule(test: &mut Provider, random: &mut fastrand::Rng) {
    if random.usize(..40) < test.local.len() {
        let nlri = test.local.keys().nth(random.usize(..test.local.len()));
        test.delete(&nlri.unwrap().clone());
    } else {
        let (text, class) = random_rule(random);
        test.add(&text, class);
    }
}

#[test]
fn no_history_passes_the_limit_and_every_one_ends_in_fair_shares() {
    let packets = packets();
    for seed in 0..150 {
        println!("seed {seed}");
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut test = Provider::new(random.usize(1..20), CUSTOMERS, seed % 3 > 0);
        for _ in 0..300 {
            match random.u8(..40) {
                0 => test.set_limit(Some(random.usize(..20)).filter(|&limit| limit > 0)),
                1 => test.handle(SessionEvent::Refresh(FLOW4)),
                2 => test.flap(|test| (0..4).for_each(|_| change_a_rule(test, random))),
                3 => test.flap(|test| {
                    (0..4).for_each(|_| change_a_rule(test, random));
                    test.restart();
                }),
                4 => test.upstream.is_stalled ^= true,
                5 => test.wait([1, 4000][random.usize(..2)]),
                6 => {
                    test.settle();
                    check_shares(&test, &packets);
                }
                7..12 => test.upstream.read(random.usize(..6)),
                12..22 => test.export(),
                _ => change_a_rule(&mut test, random),
            }
        }
    }
}

#[test]
fn a_new_rule_goes_where_a_dry_run_says_and_leaves_its_share_alone() {
    for seed in 0..40 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut test = Provider::new(random.usize(1..20), CUSTOMERS, false);
        for _ in 0..100 {
            change_a_rule(&mut test, random);
            test.flush();
            let (text, class) = random_rule(random);
            let rule = parse_rule(&text).unwrap();
            if !text.ends_with("drop") || test.local.contains_key(&rule.nlri) {
                continue;
            }
            let mut kept = test.upstream.rules.clone();
            kept.retain(|nlri| test.local[nlri].1 == class);
            let predicted = test.rib.predict_deliveries(&local(&rule, &class));
            test.add(&text, class);
            test.flush();
            assert!(kept.is_subset(&test.upstream.rules), "seed {seed}");
            assert_eq!(
                predicted[0].1.is_delivered(),
                test.upstream.rules.contains(&rule.nlri)
            );
        }
    }
}

fn add_drops(test: &mut Provider, hosts: std::ops::Range<u8>) -> Vec<Nlri> {
    Vec::from_iter(hosts.map(|it| test.add(&format!("dst 11.0.0.{it} then drop"), Operator)))
}

fn delivery(test: &Provider, nlri: &Nlri) -> Delivery {
    test.rib
        .deliveries(std::slice::from_ref(nlri), None)
        .remove(0)
        .1
}

#[test]
fn an_exception_takes_the_place_of_the_rule_that_needs_it() {
    let mut test = Provider::new(3, 0, false);
    let drops = add_drops(&mut test, 0..4);
    test.flush();
    let unrelated = test.add("dst 11.0.0.9 proto tcp then accept", Operator);
    let exception = test.add("dst 11.0.0.0 proto tcp then accept", Operator);
    test.flush();
    let expected = [&exception, &drops[1], &drops[2]];
    assert_eq!(BTreeSet::from_iter(&test.upstream.rules), expected.into());
    assert_eq!(
        delivery(&test, &unrelated),
        Delivery::Withheld(WithheldReason::Limit(3))
    );
    test.delete(&drops[2]);
    test.flush();
    assert_eq!(delivery(&test, &drops[0]), Delivery::Sent);
}

#[test]
fn a_lists_exception_waits_behind_the_operator_and_the_rule_says_so() {
    let mut test = Provider::new(1, 0, false);
    test.add("src 12.0.0.1 then accept", List);
    let block = test.add("src 12.0.0.0/24 then drop", Operator);
    test.flush();
    assert_eq!(delivery(&test, &block), Delivery::SentWithoutException);
}

#[test]
fn a_session_that_returns_keeps_its_rules_without_a_gap() {
    let mut test = Provider::new(3, 0, true);
    let drops = add_drops(&mut test, 0..5);
    test.flush();
    test.flap(|test| test.delete(&drops[0]));
    test.flush();
    assert_eq!(Vec::from_iter(test.upstream.rules.clone()), drops[1..4]);
    test.settle();
    assert_eq!(Vec::from_iter(test.upstream.rules), drops[1..4]);
    assert_eq!(test.upstream.withdrawals, 1);
}

#[test]
fn more_lost_withdrawals_than_are_recorded_do_not_pass_the_limit() {
    let (mut test, rules) = (Provider::new(11_000, 0, true), many(0..22_000));
    let attributes = parse_actions("drop").unwrap();
    for nlri in rules.iter().cloned() {
        let attributes = attributes.clone();
        test.originate(&Rule { nlri, attributes }, &Operator);
    }
    test.flush();
    rules[..11_000].iter().for_each(|nlri| test.delete(nlri));
    test.export();
    test.flap(|_| {});
    test.settle();
    assert_eq!(Vec::from_iter(test.upstream.rules), rules[11_000..]);
}

#[test]
fn a_thousand_customers_share_the_room_and_no_rule_is_sent_in_vain() {
    let mut test = Provider::new(10_001, 1000, false);
    let actions = ["drop", "limit 1Mbit/s"].map(|text| parse_actions(text).unwrap());
    for number in 0..1000 {
        // The first 500 customers need less than an equal share.
        let hosts = many(number << 8..(number << 8) + if number < 500 { 2 } else { 198 });
        let rules = Vec::from_iter(hosts.into_iter().map(|nlri| Rule {
            nlri,
            attributes: actions[number as usize % 2].clone(),
        }));
        let rules = rules.iter().map(|rule| local(rule, &customer(number)));
        test.rib
            .originate(rules, &mut |_: floodwall_rib::RibChange<'_>| {});
    }
    test.add("src 12.0.0.1 then drop", List);
    test.add("dst 11.0.0.1 then drop", Operator);
    test.flush();
    let mut shares = BTreeMap::<_, usize>::new();
    for nlri in &test.upstream.rules {
        *shares
            .entry(nlri.destination().unwrap().bits() >> 104)
            .or_default() += 1;
    }
    let expected = [vec![2; 500], vec![18; 500], vec![1]].concat();
    assert_eq!(Vec::from_iter(shares.into_values()), expected);
    assert_eq!(
        (test.upstream.announcements, test.upstream.withdrawals),
        (10_001, 0)
    );
    assert_eq!(test.counts().waiting, 90_001);
    test.add("dst 11.0.0.2 then drop", Operator);
    test.flush();
    assert_eq!(
        (test.upstream.announcements, test.upstream.withdrawals),
        (10_002, 1)
    );
}

/// Each rule is an exception to the next and to no other. Without one budget for a whole chain of
/// exceptions, admitting them takes tens of millions of comparisons.
#[test]
fn a_customers_long_chain_of_exceptions_is_admitted_and_evicted_in_order() {
    let mut test = Provider::new(900, 1, false);
    let mut chain = Vec::from_iter((1000..2000).rev().map(|port| {
        let (next, rate) = (port + 1, 9000 - port);
        let text = format!("dst 10.0.0.1 dport {port},{next} then limit {rate}pps");
        test.add(&text, customer(0))
    }));
    chain.reverse();
    test.flush();
    assert_eq!(Vec::from_iter(test.upstream.rules.clone()), chain[..900]);
    // A new limit takes the rules in the order of their indexes, so the chain is followed forwards.
    test.set_limit(None);
    test.flush();
    test.set_limit(Some(700));
    test.flush();
    assert_eq!(Vec::from_iter(test.upstream.rules), chain[..700]);
}
