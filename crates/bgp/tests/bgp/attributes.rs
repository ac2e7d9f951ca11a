//! Tests valid and malformed path attributes (RFC 7606).

use floodwall_bgp::ErrorHandling::{DiscardAttribute, TreatAsWithdraw};
use floodwall_flowspec::{IpTarget, Redirect};
use floodwall_testkit::bgp::*;

#[test]
fn these_errors_are_treated_as_withdraw() {
    let alone = [
        "",
        "40010100",
        "400200",
        "40010107 400200",
        "4001020000 400200",
        "c0010100 400200",
        "40010100 400201 02",
        "40010100 400202 0200",
        "40010100 400206 0202 0000fbf0",
        "40010100 400206 0501 0000fbf0",
        "40010100 400206 0201 00000000",
    ];
    let with_basics = [
        "800403 000000",
        "400404 00000000",
        "400500",
        "c00800",
        "c00805 0000000000",
        "800903 000000",
        "800a05 0000000000",
        "c01000",
        "c01007 80060000000000",
        "801008 8006000000000000",
        "c01008 800600007fc00000",
        "c01008 800c00007fc00000",
        "c01008 07020000fde80001",
        "c01010 07020000fde84001 47020000fde83fff",
        "c01913 000d20010db800000000000000000000000100",
        "c02004 00000000",
        "406300",
        "c01008 8006",
        "c0",
    ];
    let with_basics = with_basics.map(|attribute| format!("{BASICS} {attribute}"));
    for others in alone.map(String::from).iter().chain(&with_basics) {
        let update = decode_internal(&announce(RULE, others));
        assert_eq!(error_handling(&update)[0], TreatAsWithdraw, "{others}");
        assert_eq!(update.announced, None);
        assert_eq!(update.withdrawn, [flow4(RULE)]);
    }
}

#[test]
fn these_errors_discard_only_the_attribute() {
    type Start = fn() -> ScriptedSession;
    let cases: [(Start, &[&str]); 3] = [
        (
            ScriptedSession::internal,
            &[
                "40060100",
                "c00600",
                "c00706 fbf0c0000201",
                "c00708 00000000c0000201",
                "40010102",
                "c01008 8006000047f42400",
                "c01106 020100011170",
            ],
        ),
        (
            ScriptedSession::external,
            &[
                "400504 00000064",
                "400501 00",
                "800904 c0000209",
                "800a04 c0000209",
            ],
        ),
        (
            ScriptedSession::two_octet,
            &["c00708 0000fbf0c0000201", "c01103 020100", "c01201 00"],
        ),
    ];
    for (start, attributes) in cases {
        let clean = start().feed_update(&announce(RULE, &format!("{BASICS} {DROP}")));
        for attribute in attributes {
            let update =
                start().feed_update(&announce(RULE, &format!("{BASICS} {DROP} {attribute}")));
            assert_eq!(error_handling(&update), [DiscardAttribute], "{attribute}");
            assert_eq!(update.announced, clean.announced);
        }
    }
}

#[test]
fn these_attributes_are_not_errors() {
    for attribute in [
        "c01008 800600007f800000",
        "c01008 80060000ff800000",
        "c01010 8006000000000000 8006000047f42400",
        "c01914 000d20010db80000000000000000000000010064",
        "f0100008 8006000000000000",
        "400301 00",
        "806301 00",
    ] {
        let update = decode_internal(&announce(RULE, &format!("{BASICS} {attribute}")));
        assert_eq!(update.errors, [], "{attribute}");
        assert_eq!(path(&update).unknown, []);
    }
}

#[test]
fn a_withdrawal_ignores_a_malformed_rate() {
    let attributes = format!(
        "{} c01008 800600007fc00000",
        unreach(&format!("000185{RULE}"))
    );
    assert_eq!(
        decode_internal(&update(&attributes)).withdrawn,
        [flow4(RULE)]
    );
}

#[test]
fn wrong_flags_on_the_rules_own_attribute_withdraw_them() {
    let input = update(&format!("c00e0b 0001850000 {RULE} {BASICS}"));
    assert_eq!(decode_internal(&input).withdrawn, [flow4(RULE)]);
}

#[test]
fn a_confederation_path_must_come_from_inside() {
    let input = announce(RULE, "40010100 400206 0301 0000fdf2");
    let inside = decode_internal(&input);
    let as_path = &path(&inside).as_path;
    assert!(as_path.is_local());
    assert_eq!(as_path.length(), 0);
    assert_eq!(as_path.first_asn(), None);
    assert_eq!(
        error_handling(&ScriptedSession::external().feed_update(&input)),
        [TreatAsWithdraw]
    );
}

#[test]
fn a_next_hop_counts_only_as_a_redirect_target() {
    let (v6, no_distinguisher) = ("20010db8000000000000000000000001", "0000000000000000");
    let to = |address: &str| {
        let address = address.parse().unwrap();
        Some(Redirect::Ip(vec![IpTarget {
            address,
            mirror: false,
        }]))
    };
    let by_next_hop = "0800000000000000";
    for (hop, community, redirect) in [
        ("", "010cc63364010000", to("198.51.100.1")),
        ("c6336401", by_next_hop, to("198.51.100.1")),
        (
            &format!("{no_distinguisher}c6336401"),
            by_next_hop,
            to("198.51.100.1"),
        ),
        (v6, by_next_hop, to("2001:db8::1")),
        (
            &format!("{v6}fe800000000000000000000000000001"),
            by_next_hop,
            to("2001:db8::1"),
        ),
        (
            &format!("{no_distinguisher}{v6}"),
            by_next_hop,
            to("2001:db8::1"),
        ),
        ("", by_next_hop, Some(Redirect::MissingNextHop)),
        ("00000000", by_next_hop, Some(Redirect::MissingNextHop)),
        ("c63364", "8006000000000000", None),
        ("c6336401", "8006000000000000", None),
    ] {
        let reach = reach(&format!("000185 {:02x}{hop} 00 {RULE}", hop.len() / 2));
        let update = decode_internal(&update(&format!("{reach} {BASICS} c01008{community}")));
        let rule = &path(&update).rule;
        assert_eq!(rule.actions().unwrap().redirect, redirect, "{hop}");
        assert!(community == by_next_hop || rule.next_hop.is_none());
    }
}

#[test]
fn a_two_octet_path_is_merged_with_as4_path() {
    let wide = "c01106 0201 00011170";
    for (attributes, merged) in [
        (format!("400206 0202 fbf0 5ba0 {wide}"), "64496 70000"),
        (
            format!("400208 0301 fdf2 0201 5ba0 {wide}"),
            "(65010) 70000",
        ),
        (
            format!("40020a 0102 fbf0fbf1 0201 5ba0 {wide}"),
            "{64496 64497} 70000",
        ),
        (
            "400204 0201 5ba0 c0110a 0202 0001117000011171".into(),
            "23456",
        ),
        (
            "400204 0201 5ba0 c0110c 0301 0000fdf2 0201 00011170".into(),
            "70000",
        ),
        (
            format!("400204 0201 5ba0 {wide} c00706 fbf0c0000201 c01208 00011170c0000201"),
            "23456",
        ),
    ] {
        let update = ScriptedSession::two_octet()
            .feed_update(&announce(RULE, &format!("40010100 {attributes}")));
        assert_eq!(path(&update).as_path.to_string(), merged);
    }
}

#[test]
fn repeated_large_communities_are_removed() {
    let others = format!("{BASICS} c02018 {}", "000000010000000200000003".repeat(2));
    let update = decode_internal(&announce(RULE, &others));
    assert_eq!(path(&update).rule.large_communities, [[1, 2, 3]]);
}
