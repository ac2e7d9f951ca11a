//! Component types beyond the RFCs: sets of them, declared ones and unknown ones.

use std::collections::HashSet;

use floodwall_flowspec::{
    Component, ComponentSet, EncodeError, EncodingSummary, EncodingViolation, Family, Flow,
    Fragment, IpVersion, MalformedReason, MatchSpace, Nlri, Packet, ParseOptions, Ranges, Term,
    reference,
};
use floodwall_testkit::nlri_strategies::{RawNlri, any_raw_nlri, list, seeded};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;

fn options(declared: &[u8], relay_unknown: bool) -> ParseOptions {
    ParseOptions {
        declared: declared.iter().copied().collect(),
        relay_unknown,
    }
}

fn read(digits: &str, declared: &[u8], relay_unknown: bool) -> Result<Nlri, MalformedReason> {
    let bytes = hex::decode(digits).unwrap();
    Nlri::parse_with(Family::Flow4, &bytes, &options(declared, relay_unknown))
        .map_err(|malformed| malformed.reason)
}

#[test]
fn a_component_set_encodes_in_the_fewest_octets() {
    assert_eq!(ComponentSet::BASE.to_capability(), [0x7f, 0xfc]);
    assert_eq!(ComponentSet::BASE, (1..=13).collect());
    assert_eq!(ComponentSet::default().to_capability(), [0]);
    let more = ComponentSet::BASE.union([200].into_iter().collect());
    let value = [&[0x7f, 0xfc][..], &[0; 23], &[0x80]].concat();
    assert_eq!(more.to_capability(), value);
    assert_eq!(ComponentSet::from_capability(&value), more);
    assert_eq!(
        ComponentSet::from_capability(&[0xff; 40]).to_string(),
        "0-255"
    );
    assert_eq!(more.to_string(), "1-13, 200");
    assert_eq!(more.difference(ComponentSet::BASE).to_string(), "200");
    assert_eq!(more.intersection(ComponentSet::BASE), ComponentSet::BASE);
    assert_eq!(ComponentSet::from_capability(&[]).to_string(), "none");
}

#[test]
fn a_declared_component_is_a_list_of_numbers() {
    let nlri = read("0b0118c00002c80105938000", &[200], false).unwrap();
    let flow = nlri.to_flow();
    let terms = [
        Term::or(Term::EQUAL, 5),
        Term::or(Term::GREATER | Term::EQUAL, 0x8000),
    ];
    assert_eq!(flow.components[&Component::Declared(200)], terms);
    assert_eq!(flow.encode().as_ref(), Ok(&nlri));
    let values = Ranges::between(5, u32::MAX).without(&Ranges::between(6, 0x7fff));
    assert_eq!(MatchSpace::of(&nlri).declared, [(200, values)]);
    assert_eq!(nlri.components().to_string(), "1, 200");
    assert_eq!(
        nlri.encoding_summary(),
        EncodingSummary {
            has_declared: true,
            ..EncodingSummary::default()
        }
    );
    assert_eq!(
        read("03c8c101", &[200], false)
            .unwrap()
            .encoding_summary()
            .violation,
        Some(EncodingViolation::AndOnFirstTerm)
    );
}

#[test]
fn parsing_stops_at_an_unknown_type() {
    for (digits, code, tail) in [
        ("090118c00002c8ff0301", 200, "c8ff0301"),
        ("080118c000020d8107", 13, "0d8107"),
    ] {
        assert_eq!(
            read(digits, &[13], false),
            Err(MalformedReason::UnknownType(code))
        );
        let nlri = read(digits, &[13], true).unwrap();
        assert_eq!(nlri.to_string(), digits);
        assert_eq!(nlri.unknown_type(), Some(code));
        assert_eq!(nlri.components(), [1, code].into_iter().collect());
        assert_eq!(nlri.destination().unwrap().to_string(), "192.0.2.0/24");
        assert_eq!(hex::encode(nlri.to_flow().opaque), tail);
        assert_eq!(
            nlri.encoding_summary(),
            EncodingSummary {
                opaque: true,
                ..EncodingSummary::default()
            }
        );
        assert!(MatchSpace::of(&nlri).opaque);
    }
}

#[test]
fn relaying_unknown_types_still_refuses_other_errors() {
    for (digits, reason) in [
        ("03008101", MalformedReason::UnknownType(0)),
        ("06c88101648101", MalformedReason::OutOfOrder(100)),
        ("06c88101c88101", MalformedReason::Repeated(200)),
        ("06c88101038106", MalformedReason::OutOfOrder(3)),
        ("03c80101", MalformedReason::CutShort(200)),
    ] {
        assert_eq!(read(digits, &[0, 200], true), Err(reason), "{digits}");
    }
}

#[test]
fn declared_and_unknown_components_are_not_ignored_in_matching() {
    let packet = Packet {
        source: [198, 51, 100, 1].into(),
        destination: [192, 0, 2, 1].into(),
        protocol: Some(47),
        length: 100,
        dscp: 0,
        fragment: Fragment::Whole,
        dont_fragment: false,
        flow_label: 0,
        transport: None,
    };
    let matches = |digits, declared| {
        reference::matches(&read(digits, declared, true).unwrap().to_flow(), &packet)
    };
    assert!(matches("050118c00002", &[]));
    assert!(!matches("080118c00002c88700", &[200]));
    assert!(!matches("080118c00002c88700", &[]));
}

#[test]
fn known_components_can_rule_out_every_packet() {
    let why_empty =
        |digits, declared| MatchSpace::of(&read(digits, declared, true).unwrap()).why_empty();
    assert_eq!(
        why_empty("05c80101c102", &[200]).unwrap(),
        "its component-200 holds for no packet"
    );
    assert_eq!(why_empty("05c80101c102", &[]), None);
    assert_eq!(why_empty("06c8a1ffffffff", &[200]), None);
    assert!(why_empty("0ac8b10000000100000000", &[200]).is_some());
    assert_eq!(
        why_empty("04038000c8", &[]).unwrap(),
        "its proto holds for no packet"
    );
}

#[test]
fn an_assigned_type_is_not_encoded_as_declared_or_unknown() {
    let mut flow = Flow::new(IpVersion::V4);
    flow.opaque = vec![3, 0x81, 6];
    assert_eq!(flow.encode(), Err(EncodeError::TypeTaken(3)));
    flow.opaque.clear();
    flow.components
        .insert(Component::Declared(5), vec![Term::or(Term::EQUAL, 1)]);
    assert_eq!(flow.encode(), Err(EncodeError::TypeTaken(5)));
}

#[test]
fn new_types_take_precedence_by_number_and_then_by_bytes() {
    let in_order = [
        "060c8101c88101",
        "030c8101",
        "03648109",
        "05c801018102",
        "06c88101c98101",
        "03c88101",
        "03c88102",
        "03c98100",
    ];
    for declared in [&[][..], &[200], &[100, 200, 201]] {
        let rules = in_order.map(|digits| read(digits, declared, true).unwrap());
        assert!(rules.is_sorted_by(|a, b| a < b), "{rules:?}");
    }
}

/// Generates rules that differ only in component types beyond the RFCs'.
fn extended() -> impl Strategy<Value = Vec<RawNlri>> {
    let terms = prop_oneof![Just(vec![0x81, 1]), list()];
    (any_raw_nlri(), vec(btree_map(200..203u8, terms, 0..3), 4)).prop_map(|(raw, tails)| {
        let extend = |tail| {
            let mut raw = raw.clone();
            raw.components.extend(tail);
            raw
        };
        tails.into_iter().map(extend).collect()
    })
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn identity_and_order_do_not_depend_on_what_is_declared(rules in extended()) {
        let parses = |raw: &RawNlri| {
            [&[][..], &[200], &[200, 201, 202]]
                .map(|declared| Nlri::parse_with(raw.family, &raw.bytes(), &options(declared, true)).unwrap())
        };
        // RFC 8955 5.1: the lower type, then the lower bytes, then the rule with more components.
        let key = |raw: &RawNlri| [&raw.components[..], &[(u8::MAX, vec![])]].concat();
        for a in &rules {
            prop_assert_eq!(HashSet::from(parses(a)).len(), 1);
            if a.components.iter().all(|(code, _)| *code < 200) {
                prop_assert_eq!(parses(a)[0].encoding_summary(), a.nlri().encoding_summary());
            }
            for b in &rules {
                for (x, y) in parses(a).iter().flat_map(|x| parses(b).map(|y| (x, y))) {
                    prop_assert_eq!(x.cmp(&y), key(a).cmp(&key(b)), "{:?} {:?}", x, y);
                }
            }
        }
    }

    #[test]
    fn damaged_rules_are_refused_or_kept_whole(rules in extended(), edits in vec(any::<(Index, u8)>(), 0..3)) {
        let mut bytes = rules[0].bytes();
        for (position, octet) in edits {
            *position.get_mut(&mut bytes) = octet;
        }
        if let Ok(nlri) = Nlri::parse_with(rules[0].family, &bytes, &options(&[200], true)) {
            let (summary, space, flow) = (nlri.encoding_summary(), MatchSpace::of(&nlri), nlri.to_flow());
            prop_assert_eq!(nlri.as_bytes(), &bytes);
            prop_assert!(bytes.ends_with(&flow.opaque));
            prop_assert_eq!(flow.opaque.first().copied(), nlri.unknown_type());
            prop_assert_eq!((summary.opaque, summary.has_declared), (space.opaque, !space.declared.is_empty()));
            prop_assert_eq!(summary.opaque || summary.has_declared, Nlri::parse(nlri.family(), &bytes).is_err());
            prop_assert_eq!(flow.encode().ok().and_then(|again| again.encoding_summary().violation), None);
        }
    }
}
