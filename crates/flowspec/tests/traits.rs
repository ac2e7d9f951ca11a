//! Encodings that violate a MUST, and legal ones that peers mishandle.

use floodwall_flowspec::Family::{Flow4, Flow6, VpnFlow4};
use floodwall_flowspec::{Breach, Family, Hazard, Hazards, Nlri, Traits};

/// Inspects a rule whose `body` is given in hex, without the length field.
fn traits(family: Family, body: &str) -> Traits {
    let framed = match body.len() / 2 {
        length @ ..240 => format!("{length:02x}{body}"),
        length => format!("f{length:03x}{body}"),
    };
    Nlri::parse(family, &hex::decode(framed).unwrap())
        .unwrap()
        .traits()
}

/// Returns a rule's violation, and the first of its incompatibilities that is rare.
fn flaws(family: Family, body: &str) -> (Option<Breach>, Option<Hazard>) {
    let traits = traits(family, body);
    (traits.breach, traits.hazards.first_among(Hazards::RARE))
}

#[test]
fn a_plain_rule_has_no_traits() {
    assert_eq!(
        traits(Flow6, "01200020010db80381060d8107"),
        Traits::default()
    );
    assert!(size_of::<Traits>() <= 8);
}

#[test]
fn an_operator_can_breach_in_any_component() {
    for code in 3..=13 {
        let breach = |terms| traits(Flow6, &format!("{code:02x}{terms}")).breach;
        let reserved = Some(Breach::ReservedOperatorBits);
        assert_eq!(breach("0102c102"), None);
        assert_eq!(breach("c102"), Some(Breach::AndOnFirstTerm));
        assert_eq!(breach("01028902"), reserved);
        assert_eq!(breach("8502"), reserved.filter(|_| code == 9 || code == 12));
    }
}

#[test]
fn a_wide_value_breaks_a_must_or_a_should() {
    for (code, widest, breach) in [
        (3, 1, None),
        (4, 2, None),
        (5, 2, None),
        (6, 2, None),
        (7, 1, None),
        (8, 1, None),
        (9, 2, Some(Breach::WideTcpFlags)),
        (10, 2, None),
        (11, 1, Some(Breach::WideDscp)),
        (12, 1, Some(Breach::WideFragment)),
        (13, 4, None),
    ] {
        for (operator, size) in [("81", 1), ("91", 2), ("a1", 4), ("b1", 8)] {
            let body = format!("{code:02x}0102{operator}{}02", "00".repeat(size - 1));
            let expected = if size > widest {
                (breach, Some(Hazard::WideValue))
            } else {
                (None, None)
            };
            assert_eq!(flaws(Flow6, &body), expected, "{body}");
        }
    }
}

#[test]
fn bits_that_must_be_zero_breach() {
    for (family, body, breach) in [
        (Flow4, "0c80f2", Breach::ReservedFragmentBits),
        (Flow4, "0c00028010", Breach::ReservedFragmentBits),
        (Flow6, "0c8103", Breach::ReservedFragmentBits),
        (Flow6, "011f0020010db9", Breach::Padding),
        (Flow6, "0268412468acf135", Breach::Padding),
    ] {
        assert_eq!(traits(family, body).breach, Some(breach), "{body}");
    }
}

#[test]
fn odd_but_legal_encodings_go_to_everyone() {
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
        assert_eq!(flaws(family, body), (None, None), "{body}");
    }
    let long_form = Nlri::parse(Flow4, &[0xf0, 3, 3, 0x81, 6]).unwrap();
    assert_eq!(long_form.traits(), traits(Flow4, "038106"));
}

#[test]
fn every_hazard_of_a_legal_rule_is_found() {
    use Hazard::*;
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
    for (family, body, hazards) in cases {
        let traits = traits(family, body);
        let expected = (None, Hazards::of(hazards));
        assert_eq!((traits.breach, traits.hazards), expected, "{body}");
        for &hazard in hazards {
            let found = traits.hazards.first_among(Hazards::of(&[hazard]));
            assert_eq!(found, Some(hazard));
        }
    }
}

#[test]
fn a_rule_is_long_from_239_octets() {
    let ports = |count| format!("05{}817b", "0135".repeat(count));
    let long = (None, Some(Hazard::Long));
    assert_eq!(
        flaws(Flow4, &format!("0118c00002{}", ports(115))),
        (None, None)
    );
    assert_eq!(flaws(Flow4, &format!("0120c0000201{}", ports(115))), long);
    assert_eq!(flaws(Flow4, &ports(1000)), long);
    assert_eq!(
        flaws(VpnFlow4, &format!("0000fde800000001{}", ports(114))),
        long
    );
}
