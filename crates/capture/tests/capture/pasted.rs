//! Tests of decoding hex, and BGP messages outside any session.

use floodwall_capture::{HexError, parse_hex};
use floodwall_testkit::captures::files::gzip;
use floodwall_testkit::captures::messages::*;

use crate::{announced, decode};

#[test]
fn messages_are_read_however_they_were_pasted() {
    let update = announcement(1);
    let digits = hex::encode(&update);
    let each = |form: fn(&u8) -> String| String::from_iter(update.iter().map(form));
    let utf16 = format!("\u{feff}{digits}\r\n");
    for file in [
        each(|octet| format!("{octet:02X}:")).into_bytes(),
        each(|octet| format!("0x{octet:02x},\n")).into_bytes(),
        each(|octet| format!("{octet:02x}\u{a0}")).into_bytes(),
        format!("{}\r\n  {}", &digits[..79], &digits[79..]).into_bytes(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        gzip(digits.as_bytes()),
        update.clone(),
    ] {
        assert_eq!(decode(&file).clean(), announced([1]));
    }
}

#[test]
fn an_odd_number_of_digits_is_an_error() {
    for text in ["5 1 18", "0x5,\n0x1,", "5:\n1:", "5\n1\n", "051"] {
        assert!(
            matches!(parse_hex(text), Err(HexError::OddDigits(_))),
            "{text}"
        );
    }
}

#[test]
fn path_identifiers_are_skipped() {
    let rules = format!("00000001 {} 00000002 {}", rule(1), rule(2));
    let announcement = announcement_with(FOUR_OCTET_PATH, &rules);
    assert_eq!(decode(&announcement).clean(), announced([1, 2]));
    assert_eq!(
        decode(&withdrawal(&rules)).clean()[1],
        format!("-{}", rule(2))
    );
}

#[test]
fn unicast_errors_are_not_reported_and_do_not_hide_a_rule() {
    let unreach = attribute("800f", &format!("000185 {}", rule(1)));
    let mixed = message(2, &format!("0001 ff {}", with_length(&unreach)));
    let decoded = decode(&[message(2, "0001 ff 0000"), mixed].concat());
    assert_eq!(decoded.clean(), [format!("-{}", rule(1))]);
}

#[test]
fn an_update_is_read_without_its_start() {
    // The cuts are in the marker, after it, after the length, after the type, and at the attributes.
    for cut in [3, 16, 18, 19, 23] {
        let digits = hex::encode(&announcement(1)[cut..]);
        assert_eq!(decode(digits.as_bytes()).clean(), announced([1]), "{cut}");
        let decoded = decode(&digits.as_bytes()[..digits.len() - 2]);
        assert!(
            decoded.rules.is_empty() && !decoded.malformed.is_empty(),
            "{decoded:?}"
        );
    }
}

#[test]
fn an_nlri_is_read_as_ios_xr_prints_it() {
    let (first, second) = (&rule(1)[2..], &rule(2)[2..]);
    assert_eq!(decode(format!("0x{first}").as_bytes()).clean(), [rule(1)]);
    let decoded = decode(b"0x038111");
    assert_eq!((&*decoded.rules[0], decoded.notes.len()), ("03038111", 1));
    let both = [rule(1), rule(2)];
    assert_eq!(
        decode(format!("{first}/48\n{second}/48\n").as_bytes()).clean(),
        both
    );
    let listing = format!(
        "RP/0/RP0/CPU0:edge#show flowspec ipv4 nlri\nAFI: IPv4\n  NLRI (hex)     :0x{first}\n    \
         Actions      :Traffic-rate: 0 bps  (bgp.1)\nNLRI in Hex: {second}/48\n"
    );
    let decoded = decode(listing.as_bytes());
    assert_eq!(decoded.rules, both);
    assert!(decoded.notes[0].contains("not the actions"), "{decoded:?}");
    assert!(matches!(
        parse_hex(&format!("{first}/56")),
        Err(HexError::WrongLength(_))
    ));
}
