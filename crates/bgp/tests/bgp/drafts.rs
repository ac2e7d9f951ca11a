//! Tests capability bits, components beyond the base set, and the redirect attribute.

use floodwall_bgp::ErrorHandling::{DiscardAttribute, SkipRule, TreatAsWithdraw};
use floodwall_bgp::{NeighborConfig, PathAttributes, SendError, SessionEvent, UnknownAttribute};
use floodwall_flowspec::{ComponentSet, Family, RedirectAttribute};
use floodwall_testkit::bgp::*;

const DECLARED: &str = "080118c00002c88101";
const UNKNOWN: &str = "080118c00002c98101";
const REMOTE: &str = "010a 0000fbf0 c6336409";

#[test]
fn our_bits_take_the_fewest_octets_whatever_the_families() {
    let mut config = drafts_config();
    config.families = [Family::Flow4].into_iter().collect();
    let ends_with = |config, bits: &str| {
        ScriptedSession::connected(config)
            .written()
            .ends_with(&bytes(bits))
    };
    assert!(ends_with(
        config.clone(),
        &format!("ef1a 7ffc {} 80", "00".repeat(23))
    ));
    config.extensions.declared = ComponentSet::default();
    assert!(ends_with(config, "ef02 7ffc"));
}

#[test]
fn its_bits_are_read_only_under_our_code() {
    let read = |config, bits: &str| {
        let script = ScriptedSession::established_with(config, &format!("{FAMILIES} {bits}"));
        let components = script.neighbor.session().unwrap().components;
        components.map(|types| types.iter().collect::<Vec<_>>())
    };
    assert_eq!(read(drafts_config(), "ef01 50"), Some(vec![1, 3]));
    assert_eq!(
        read(drafts_config(), &format!("ef20 50{}", "00".repeat(31))),
        Some(vec![1, 3])
    );
    assert_eq!(read(drafts_config(), "ef01 00"), Some(vec![]));
    assert_eq!(read(drafts_config(), "ef01 50 ef01 60"), Some(vec![1]));
    assert_eq!(read(drafts_config(), "ee01 50"), None);
    assert_eq!(read(config(1), "ef01 50 ef00"), None);
}

#[test]
fn bits_of_an_impossible_length_are_refused() {
    for bits in ["ef00".into(), format!("ef21 {}", "ff".repeat(33))] {
        let mut script = ScriptedSession::connected(drafts_config());
        script.feed(&open(
            "04 fde8 005a c0000202",
            &format!("{FAMILIES} {bits}"),
        ));
        assert_eq!(script.notification(), "2/0");
        let error = script.error();
        assert!(error.contains("(239, capability bits) of the wrong length"));
    }
}

#[test]
fn what_can_be_announced_can_be_withdrawn() {
    let relaying = NeighborConfig {
        relay_unknown: true,
        ..drafts_config()
    };
    let all = [RULE, DECLARED, UNKNOWN];
    for (config, readable) in [(config(1), 1), (drafts_config(), 2), (relaying, 3)] {
        let mut script = ScriptedSession::established_with(config, FAMILIES);
        let announcing = script.feed_update(&announce(&all.concat(), BASICS));
        assert_eq!(rules(&announcing), all[..readable]);
        assert_eq!(error_handling(&announcing), vec![SkipRule; 3 - readable]);
        let withdrawing = script.feed_update(&update(&unreach(&format!("000185{}", all.concat()))));
        assert_eq!(withdrawing.withdrawn, announcing.announced.unwrap().rules);
    }
}

#[test]
fn a_malformed_rule_can_be_made_to_reset() {
    let start = || {
        let mut config = config(1);
        config.reset_on_malformed = true;
        ScriptedSession::established_with(config, FAMILIES)
    };
    for input in [
        announce(UNKNOWN, BASICS),
        update(&unreach(&format!("000185{UNKNOWN}"))),
    ] {
        let mut script = start();
        assert!(matches!(script.feed(&input)[..], [SessionEvent::Down(_)]));
        assert!(script.notification().starts_with("3/9"));
        let error = script.error();
        assert!(error.contains("a rule is malformed: flow4: component type 201"));
    }
    let bad_attribute = start().feed_update(&announce(RULE, "40010107 400200"));
    assert_eq!(error_handling(&bad_attribute), [TreatAsWithdraw]);
}

#[test]
fn the_redirect_attribute_is_passed_on_as_it_came() {
    let remote6 = "0216 00000000 20010db8000000000000000000000009";
    for (attribute, asn, address) in [
        (format!("c0ff0a {REMOTE}"), 64496, "198.51.100.9"),
        (format!("e0ff0a {REMOTE}"), 64496, "198.51.100.9"),
        (format!("c0ff16 {remote6}"), 0, "2001:db8::9"),
    ] {
        let mut script = with_drafts();
        let update = script.feed_update(&announce(RULE, &format!("{BASICS} {attribute}")));
        let (path, address) = (path(&update), address.parse().unwrap());
        assert_eq!(
            path.rule.redirect_attribute,
            Some(RedirectAttribute { asn, address })
        );
        assert_eq!(path.unknown, []);
        assert!(script.announce_rule(path).ends_with(&bytes(&attribute)));
    }
}

#[test]
fn a_malformed_redirect_withdraws_and_a_second_is_discarded() {
    let feed = |attributes: &str| {
        with_drafts().feed_update(&announce(RULE, &format!("{BASICS} {attributes}")))
    };
    for attribute in [
        "c0ff00",
        "c0ff0a 0109 0000fbf0 c6336409",
        "c0ff0a 020a 0000fbf0 c6336409",
        "c0ff0a 030a 0000fbf0 c6336409",
        &format!("c0ff14 {REMOTE} {REMOTE}"),
        &format!("80ff0a {REMOTE}"),
        &format!("40ff0a {REMOTE}"),
    ] {
        let update = feed(attribute);
        assert_eq!(error_handling(&update), [TreatAsWithdraw], "{attribute}");
        assert_eq!(update.withdrawn, [flow4(RULE)]);
    }
    let twice = feed(&format!("c0ff0a {REMOTE} c0ff0a 010a 00000000 c6336401"));
    assert_eq!(error_handling(&twice), [DiscardAttribute]);
    assert_eq!(twice.announced, feed(&format!("c0ff0a {REMOTE}")).announced);
}

#[test]
fn with_no_code_the_redirect_attribute_is_unknown() {
    let mut script = ScriptedSession::internal();
    let update = script.feed_update(&announce(RULE, &format!("{BASICS} c0ff0a {REMOTE}")));
    let (code, value) = (255, bytes(REMOTE));
    assert_eq!(path(&update).unknown, [UnknownAttribute { code, value }]);
    assert_eq!(path(&update).rule.redirect_attribute, None);
    let sent = script.announce_rule(path(&update));
    assert!(sent.ends_with(&bytes(&format!("e0ff0a {REMOTE}"))));

    let mut ours = PathAttributes::default();
    ours.rule.redirect_attribute = RedirectAttribute::decode(&bytes(REMOTE)).ok();
    let sent = script.announce(&ours, &[flow4(RULE)]);
    assert_eq!(sent, Err(SendError::NoRedirectCode));
    let encoding = script.neighbor.session().unwrap().encoding;
    let packer = encoding.announcement_packer(Family::Flow4, &ours);
    assert!(!packer.fits(&flow4(RULE)));
}
