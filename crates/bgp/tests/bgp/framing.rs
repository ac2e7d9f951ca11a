//! Tests how the rules and routes in an UPDATE are delimited.

use floodwall_bgp::{AddressFamily, ErrorHandling, Message, SessionEvent};
use floodwall_flowspec::Family;
use floodwall_testkit::bgp::*;

const OTHER: &str = "050118c63364";

#[test]
fn long_rules_share_an_update() {
    let long = |head: &str, terms| format!("{head}{}817b", "0135".repeat(terms));
    let expected = [
        long("ef0120c000020105", 115),
        long("f0f00118c0000205", 116),
        long("f0ff0120c000020105", 123),
        long("f1000118c0000205", 124),
        long("f3e80118c0000205", 496),
        OTHER.into(),
    ];
    let update = decode_internal(&announce(&expected.concat(), BASICS));
    assert_eq!(rules(&update), expected);
    assert_eq!(update.errors, []);
}

#[test]
fn an_extended_message_is_read_from_anyone() {
    let all: Vec<_> = (1000..6953)
        .map(|port| format!("0a0120c00002010591{port:04x}"))
        .collect();
    let longest = announce(
        &all.concat(),
        &format!("{BASICS} c0630a 00112233445566778899"),
    );
    assert_eq!(longest.len(), 65535);
    assert_eq!(rules(&decode_internal(&longest)), all);
    assert!(matches!(&messages(&longest)[..], [Message::Update(update)] if rules(update) == all));
}

#[test]
fn a_malformed_rule_is_skipped_alone() {
    for broken in [
        "080118c00002030106",
        "00",
        "0f0118c000020218c633640218cb0071",
        "080381110118c00002",
        "080118c00002c88101",
    ] {
        let mut script = ScriptedSession::internal();
        let all = format!("{RULE}{broken}{OTHER}");
        let announcing = script.feed_update(&announce(&all, BASICS));
        assert_eq!(rules(&announcing), [RULE, OTHER]);
        assert_eq!(error_handling(&announcing), [ErrorHandling::SkipRule]);
        let error = announcing.errors[0].to_string();
        assert!(error.ends_with(&format!(": {broken}")));

        let withdrawing = script.feed_update(&update(&unreach(&format!("000185{all}"))));
        assert_eq!(withdrawing.withdrawn, [flow4(RULE), flow4(OTHER)]);
        assert_eq!(withdrawing.errors, announcing.errors);
    }
}

#[test]
fn broken_framing_resets_the_session() {
    let reaching = |value| update(&format!("{} {BASICS}", reach(value)));
    let zeros = |count| "00".repeat(count);
    for (input, notification) in [
        (
            announce("200118c00002", BASICS),
            "3/9 900e000b0001850000200118c00002",
        ),
        (announce("f0", BASICS), "3/9"),
        (update(&unreach("000185 200118c00002")), "3/9"),
        (update(&unreach("0001")), "3/9"),
        (reaching("000185 00"), "3/9"),
        (reaching("000185 04 c633"), "3/9"),
        (reaching("000201 04 c6336401 00 00"), "3/9"),
        (
            reaching(&format!("000201 10 {} 00 81 {}", zeros(16), zeros(17))),
            "3/9",
        ),
        (update(&unreach("000180 18 c00002")), "3/9"),
        (message(2, "0001 0000"), "3/1"),
        (message(2, "0000 0001"), "3/1"),
        (announce(RULE, &reach("000185 00 00")), "3/1"),
        (update(&unreach("000185").repeat(2)), "3/1"),
        (update(&format!("{BASICS} 800e20 0001850000 {RULE}")), "3/1"),
        (
            update(&format!(
                "400163 00 {}",
                reach(&format!("0001850000{RULE}"))
            )),
            "3/1",
        ),
        (message(2, "0006 21c000020100 0000"), "3/10"),
        (message(2, &format!("0000 0007 {BASICS} 18c000")), "3/10"),
    ] {
        let mut script = ScriptedSession::internal();
        assert!(
            matches!(script.feed(&input)[..], [SessionEvent::Down(_)]),
            "{}",
            hex::encode(input)
        );
        let sent = script.notification();
        assert!(
            format!("{sent} ").starts_with(&format!("{notification} ")),
            "{sent}"
        );
    }
}

#[test]
fn vpn_rules_differ_by_distinguisher() {
    let first = "0d0000fbf0000000010118c00002";
    let second = "0d0000fbf0000000020118c00002";
    let both = format!(
        "{} {} {BASICS}",
        reach(&format!("000186 00 00 {first}{second}")),
        unreach(&format!("000186 {first}"))
    );
    let update = decode_internal(&update(&both));
    assert_eq!(rules(&update), [first, second]);
    assert_eq!(update.withdrawn, update.announced.unwrap().rules[..1]);
    assert_eq!(update.withdrawn[0].family(), Family::VpnFlow4);
}

#[test]
fn an_empty_withdrawal_is_end_of_rib_only_when_alone() {
    let mut script = ScriptedSession::internal();
    assert_eq!(
        script.feed(&update("")),
        [SessionEvent::EndOfRib(AddressFamily::Ipv4)]
    );
    assert_eq!(
        script.feed(&update("800f03000285")),
        [SessionEvent::EndOfRib(Family::Flow6.into())]
    );
    assert_eq!(script.feed(&update(&format!("800f03000185 {BASICS}"))), []);
    let beside = announce(RULE, &format!("800f03000185 {BASICS}"));
    assert_eq!(rules(&script.feed_update(&beside)), [RULE]);
}

#[test]
fn other_families_are_ignored_with_an_error() {
    let mut script = ScriptedSession::established_with(config(1), "010400020085 41040000fde8");
    for input in [
        announce(RULE, BASICS),
        announce("ff", BASICS),
        update(&unreach("001946 0102")),
        update(&unreach("000185")),
        message(2, "0001 ff 0000"),
    ] {
        let update = script.feed_update(&input);
        assert_eq!(error_handling(&update), [ErrorHandling::IgnoreFamily]);
        assert_eq!((update.announced, update.withdrawn), (None, vec![]));
    }
}

#[test]
fn outside_a_session_a_short_message_is_an_error() {
    let error = Message::decode(&announce(RULE, BASICS)[..30]).unwrap_err();
    assert_eq!(
        error.to_string(),
        "a BGP message is cut short after 30 octets"
    );
}
