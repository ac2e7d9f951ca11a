//! Tests attributes that are passed on without being interpreted, and the Partial bit.

use floodwall_bgp::ErrorHandling::{DiscardAttribute, TreatAsWithdraw};
use floodwall_testkit::bgp::*;

fn with_basics(attribute: &str) -> Vec<u8> {
    announce(RULE, &format!("{BASICS} {attribute}"))
}

#[test]
fn valid_attributes_are_passed_on_with_the_partial_bit() {
    for rest in [
        "170d 0007 0009 0401aa 80 0003 aabbcc",
        "2304 0000fbf0",
        "2815 010007 00000000000001 030008 0000 000064 000010",
        "2808 050005 00 010001aa",
        "800f 0000fbf0 40010100 400504 00000064",
        "6300",
    ] {
        let mut script = ScriptedSession::internal();
        let update = script.feed_update(&with_basics(&format!("c0{rest}")));
        assert_eq!(update.errors, [], "{rest}");
        let sent = script.announce_rule(path(&update));
        assert!(sent.ends_with(&bytes(&format!("e0{rest}"))));
    }
}

#[test]
fn unsafe_attributes_are_not_passed_on() {
    for (attribute, handling) in [
        ("c00001 00", DiscardAttribute),
        ("c01602 0000", DiscardAttribute),
        ("c01700", TreatAsWithdraw),
        ("c01706 0007 0002 0405", TreatAsWithdraw),
        ("c01801 00", TreatAsWithdraw),
        ("c01a0b 01000b 0000000000000001", DiscardAttribute),
        ("c01c00", DiscardAttribute),
        ("c01d01 00", DiscardAttribute),
        ("c02101 00", TreatAsWithdraw),
        ("c02303 000000", TreatAsWithdraw),
        ("802304 0000fbf0", TreatAsWithdraw),
        ("c02806 000000 000000", DiscardAttribute),
        ("c02804 010001 00", DiscardAttribute),
        ("c08003 000000", TreatAsWithdraw),
        ("c08008 0000fbf0 40010107", TreatAsWithdraw),
        ("c0800a 0000fbf0 800f03000185", TreatAsWithdraw),
        ("c0800b 0000fbf0 c08004 0000fbf0", TreatAsWithdraw),
        ("c0f301 00", DiscardAttribute),
    ] {
        let update = decode_internal(&with_basics(attribute));
        assert_eq!(error_handling(&update), [handling], "{attribute}");
        match handling {
            TreatAsWithdraw => assert_eq!(update.withdrawn, [flow4(RULE)]),
            _ => assert_eq!(path(&update).unknown, []),
        }
    }
}

#[test]
fn the_partial_bit_of_a_known_attribute_stays_as_it_was() {
    let attributes = "c00708 00011170c0000207 e00804 fde80050 c01008 8006000000000000 \
        e0200c 000000010000000200000003";
    let mut script = ScriptedSession::internal();
    let update = script.feed_update(&with_basics(attributes));
    let sent = script.announce_rule(path(&update));
    assert!(sent.ends_with(&bytes(attributes)));
}

#[test]
fn the_partial_bit_of_as4_path_goes_only_where_that_attribute_does() {
    let narrow = "40010100 400204 0201 5ba0";
    let as4_path = "e01106 0201 00011170";
    let update =
        ScriptedSession::two_octet().feed_update(&announce(RULE, &format!("{narrow} {as4_path}")));
    let sent_by = |mut script: ScriptedSession| script.announce_rule(path(&update));
    assert!(sent_by(ScriptedSession::two_octet()).ends_with(&bytes(as4_path)));
    assert!(
        sent_by(ScriptedSession::internal())
            .ends_with(&bytes("400206 0201 00011170 400504 00000064"))
    );
}
