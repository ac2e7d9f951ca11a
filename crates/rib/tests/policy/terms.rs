//! Tests conditions, the order of terms, and the sharing of attributes between rules.

use std::net::Ipv4Addr;

use floodwall_flowspec::{Family, Prefix};
use floodwall_rib::policy::{ActionKind, CommunityPattern, SenderSet};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn check(fill: fn(&mut Conditions), meeting: &[&str], others: &[&str]) {
    let policy = policy([accept(fill)]);
    for (rules, expected) in [(meeting, true), (others, false)] {
        for rule in rules {
            assert_eq!(
                run(&policy, rule, &path("drop")).is_ok(),
                expected,
                "{rule}"
            );
        }
    }
}

#[test]
fn a_rule_is_within_only_if_all_its_addresses_are() {
    check(
        |when| when.destination_within = prefixes("10.0.0.0/8 ::/0"),
        &[
            "dst 10.0.0.0/8",
            "dst 10.255.255.255",
            "dst 2001:db8::/32",
            "rd 1:1 dst 10.0.0.1",
        ],
        &[
            "dst 10.0.0.0/7",
            "dst 11.0.0.0",
            "src 10.0.0.1",
            "ipv6 proto udp",
            "dst ::1/64-128",
        ],
    );
    check(
        |when| when.source_within = prefixes("10.0.0.0/8"),
        &["src 10.0.0.1", "dst 192.0.2.1 src 10.0.0.0/9"],
        &["dst 10.0.0.1", "src a00::/16"],
    );
}

#[test]
fn a_destination_that_is_in_every_network_has_length_zero() {
    check(
        |when| when.destination_length = Some(vec![0..=23, 31..=31]),
        &[
            "dst 10.0.0.0/23",
            "dst 10.0.0.0/31",
            "proto udp",
            "dst ::1/64-128",
        ],
        &["dst 10.0.0.0/24", "dst 10.0.0.1"],
    );
}

#[test]
fn all_conditions_must_hold_and_any_value_of_each() {
    check(
        |when| {
            when.family = Some(vec![Family::Flow6, Family::VpnFlow4]);
            when.component = Some([2, 10].into_iter().collect());
        },
        &["src ::1", "ipv6 length 100", "rd 1:1 length 100"],
        &["src 10.0.0.1", "dst ::1 proto udp"],
    );
}

#[test]
fn senders_are_told_apart() {
    for local in [false, true] {
        let neighbors = prefixes("192.0.2.0/25 2001:db8::1").unwrap();
        let policy = policy([accept(|when| {
            when.from = Some(SenderSet { local, neighbors })
        })]);
        let passes = |from: &str| {
            (policy
                .prepare(from.parse().ok(), &path("drop"))
                .apply(&nlri(HOST)))
            .is_ok()
        };
        let senders = [
            "local",
            "192.0.2.127",
            "192.0.2.128",
            "2001:db8::1",
            "2001:db8::2",
        ];
        assert_eq!(senders.map(passes), [local, true, false, true, false]);
    }
}

#[test]
fn later_terms_see_edits_and_the_end_rejects() {
    let policy = policy([
        term(None, |when, edits| {
            when.community = Some(vec![CommunityPattern::Standard([Some(1), None])]);
            edits.set_actions = Some(actions("limit 1kpps"));
            edits.remove_communities = vec![CommunityPattern::Standard([Some(1), None])];
            edits.add_communities = actions("community 1:9");
            edits.local_pref = Some(50);
        }),
        reject(|when| when.action = Some([ActionKind::Drop].into_iter().collect())),
        accept(|when| when.community = Some(vec![CommunityPattern::Standard([None, Some(9)])])),
    ]);
    let edited = run(&policy, HOST, &path("drop community 1:1,2:2")).unwrap();
    assert_eq!(edited.rule, actions("limit 1kpps community 2:2,1:9"));
    assert_eq!(edited.local_pref, Some(50));
    let refusal = |text| run(&policy, HOST, &path(text)).unwrap_err();
    assert_eq!(
        refusal("drop community 2:9"),
        "term 2 of policy test rejects it"
    );
    assert_eq!(refusal("mark 1"), "no term of policy test accepts it");
}

fn ipv4_prefix() -> impl Strategy<Value = Prefix> {
    (0..16_u32, 0..=4_u8).prop_map(|(top, length)| {
        Prefix::new(Ipv4Addr::from_bits(top << 28).into(), 0, length).unwrap()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Each step is a term: prefixes, and a community to match, one to remove and one to add.
    #[test]
    fn a_burst_gets_what_each_rule_would_and_shares_equal_attributes(
        steps in prop::collection::vec(
            (prop::collection::vec(ipv4_prefix(), 1..5), 0..4_u16, 0..4_u16, 0..4_u16),
            0..12,
        ),
        destinations in prop::collection::vec(ipv4_prefix(), 1..30),
    ) {
        let exactly = |tag| vec![CommunityPattern::Standard([Some(0), Some(tag)])];
        let terms = steps.iter().map(|(within, wanted, removed, added)| {
            term(None, |when, edits| {
                when.destination_within = Some(within.iter().copied().collect());
                when.community = Some(exactly(*wanted));
                edits.remove_communities = exactly(*removed);
                edits.add_communities.communities.push((*added).into());
            })
        });
        let policy = policy(Vec::from_iter(terms.chain([accept(|_| ())])));
        let given = path("drop community 0:0,0:1");
        let (mut prepared, mut seen) = (policy.prepare(None, &given), vec![given]);
        for destination in destinations {
            let mut tags = vec![0, 1];
            for (within, wanted, removed, added) in &steps {
                let holds = |outer: &Prefix| {
                    outer.length() <= destination.length() && outer.contains(destination.address())
                };
                if within.iter().any(holds) && tags.contains(wanted) {
                    tags.retain(|tag| tag != removed);
                    tags.extend((!tags.contains(added)).then_some(added));
                }
            }
            let edited = prepared
                .apply(&nlri(&format!("dst {destination}")))
                .unwrap();
            prop_assert_eq!(
                &edited.rule.communities,
                &Vec::from_iter(tags.into_iter().map(u32::from))
            );
            prop_assert!(
                seen.iter()
                    .all(|other| (*other == edited) == Arc::ptr_eq(other, &edited))
            );
            seen.push(edited);
        }
    }
}
