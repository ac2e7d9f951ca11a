//! Encodings that violate a MUST, and legal ones that peers mishandle.

use floodwall_flowspec::Family::{Flow4, Flow6, VpnFlow4};
use floodwall_flowspec::{
    EncodingSummary, EncodingViolation, Family, Incompatibilities, Incompatibility, Nlri,
};

/// Inspects a rule whose `body` is given in hex, without the length field.
fn summary(family: Family, body: &str) -> EncodingSummary {
    let framed = match body.len() / 2 {
        length @ ..240 => format!("{length:02x}{body}"),
        length => format!("f{length:03x}{body}"),
    };
    Nlri::parse(family, &hex::decode(framed).unwrap())
        .unwrap()
        .encoding_summary()
}

/// Returns a rule's violation, and the first of its incompatibilities that is rare.
fn problems(family: Family, body: &str) -> (Option<EncodingViolation>, Option<Incompatibility>) {
    let summary = summary(family, body);
    (
        summary.violation,
        summary
            .incompatibilities
            .first_common(Incompatibilities::RARE),
    )
}

#[test]
fn an_ordinary_rule_has_an_empty_summary() {
    assert_eq!(
        summary(Flow6, "01200020010db80381060d8107"),
        EncodingSummary::default()
    );
    assert!(size_of::<EncodingSummary>() <= 8);
}

#[test]
fn an_operator_can_violate_the_rfc_in_any_component() {
    for code in 3..=13 {
        let violation = |terms| summary(Flow6, &format!("{code:02x}{terms}")).violation;
        let reserved = Some(EncodingViolation::ReservedOperatorBits);
        assert_eq!(violation("0102c102"), None);
        assert_eq!(violation("c102"), Some(EncodingViolation::AndOnFirstTerm));
        assert_eq!(violation("01028902"), reserved);
        assert_eq!(
            violation("8502"),
            reserved.filter(|_| code == 9 || code == 12)
        );
    }
}

#[test]
fn a_wide_value_breaks_a_must_or_a_should() {
    for (code, widest, violation) in [
        (3, 1, None),
        (4, 2, None),
        (5, 2, None),
        (6, 2, None),
        (7, 1, None),
        (8, 1, None),
        (9, 2, Some(EncodingViolation::WideTcpFlags)),
        (10, 2, None),
        (11, 1, Some(EncodingViolation::WideDscp)),
        (12, 1, Some(EncodingViolation::WideFragment)),
        (13, 4, None),
    ] {
        for (operator, size) in [("81", 1), ("91", 2), ("a1", 4), ("b1", 8)] {
            let body = format!("{code:02x}0102{operator}{}02", "00".repeat(size - 1));
            let expected = if size > widest {
                (violation, Some(Incompatibility::WideValue))
            } else {
                (None, None)
            };
            assert_eq!(problems(Flow6, &body), expected, "{body}");
        }
    }
}

#[test]
fn setting_bits_that_must_be_zero_is_a_violation() {
    for (family, body, violation) in [
        (Flow4, "0c80f2", EncodingViolation::ReservedFragmentBits),
        (Flow4, "0c00028010", EncodingViolation::ReservedFragmentBits),
        (Flow6, "0c8103", EncodingViolation::ReservedFragmentBits),
        (Flow6, "011f0020010db9", EncodingViolation::Padding),
        (Flow6, "0268412468acf135", EncodingViolation::Padding),
    ] {
        assert_eq!(summary(family, body).violation, Some(violation), "{body}");
    }
}

#[test]
fn unusual_but_legal_encodings_are_not_withheld() {
    for (family, body) in [
        (Flow4, "0b81ee"),
        (Flow4, "0c810f"),
        (Flow4, "0217c00003"),
        (Flow4, "038700"),
        (Flow4, "09900fff"),
        (Flow4, "0980ff"),
        (Flow6, "010000"),
        (Flow6, "026840123456789a"),
        (Flow6, "0da1000fffff"),
    ] {
        assert_eq!(problems(family, body), (None, None), "{body}");
    }
    let long_form = Nlri::parse(Flow4, &[0xf0, 3, 3, 0x81, 6]).unwrap();
    assert_eq!(long_form.encoding_summary(), summary(Flow4, "038106"));
}

#[test]
fn every_incompatibility_of_a_legal_rule_is_found() {
    use Incompatibility::*;
    let cases: [(_, _, &[_]); 14] = [
        (Flow4, "09911002", &[DataOffset]),
        (Flow4, "0117c00003", &[HostBits]),
        (Flow6, "026840123456789a", &[Offset]),
        (Flow6, "01443cff", &[Offset, UnalignedOffset]),
        (Flow6, "0268412468acf134", &[Offset, UnalignedOffset]),
        (Flow4, "038700", &[True]),
        (Flow4, "038000", &[False]),
        (Flow4, "038606", &[NotEqual]),
        (Flow4, "0301010202030304048505", &[]),
        (Flow4, "03010101020103010401058106", &[ManyTerms]),
        (Flow4, "09000100020004000800108020", &[ManyTerms]),
        (Flow4, "0301010102810305010101028103", &[]),
        (Flow4, "0980020c8002", &[]),
        (Flow4, "03960006058700", &[WideValue, NotEqual, True]),
    ];
    for (family, body, incompatibilities) in cases {
        let summary = summary(family, body);
        let expected = (None, Incompatibilities::of(incompatibilities));
        assert_eq!(
            (summary.violation, summary.incompatibilities),
            expected,
            "{body}"
        );
        for &member in incompatibilities {
            let found = summary
                .incompatibilities
                .first_common(Incompatibilities::of(&[member]));
            assert_eq!(found, Some(member));
        }
    }
}

#[test]
fn a_rule_is_long_from_239_octets() {
    let ports = |count| format!("05{}817b", "0135".repeat(count));
    let long = (None, Some(Incompatibility::Long));
    assert_eq!(
        problems(Flow4, &format!("0118c00002{}", ports(115))),
        (None, None)
    );
    assert_eq!(
        problems(Flow4, &format!("0120c0000201{}", ports(115))),
        long
    );
    assert_eq!(problems(Flow4, &ports(1000)), long);
    assert_eq!(
        problems(VpnFlow4, &format!("0000fde800000001{}", ports(114))),
        long
    );
}
