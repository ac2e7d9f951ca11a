//! Tests the interface-set community's wire form, and which interfaces it selects.

use floodwall_flowspec::{ExtendedCommunity, InterfaceGroups, InterfaceSet, RuleAttributes};

fn community(text: &str) -> ExtendedCommunity {
    ExtendedCommunity::from_bytes(&hex::decode(text).unwrap()).unwrap()
}

#[test]
fn every_field_is_read_and_written() {
    for (text, transitive, asn, inbound, outbound, group) in [
        ("07020000fde84001", true, 65000, true, false, 1),
        ("4702fffffffebfff", false, u32::MAX - 1, false, true, 16383),
        ("070200000001c000", true, 1, true, true, 0),
        ("0702000000010001", true, 1, false, false, 1),
    ] {
        let set = InterfaceSet {
            transitive,
            asn,
            inbound,
            outbound,
            group,
        };
        assert_eq!(InterfaceSet::decode(&community(text)), Some(set));
        assert_eq!(ExtendedCommunity::from(set), community(text));
        assert_eq!(community(text).violation().is_none(), inbound || outbound);
    }
    for other in ["07030000fde84001", "87020000fde84001", "00020000fde84001"] {
        assert_eq!(InterfaceSet::decode(&community(other)), None);
    }
}

#[test]
fn only_an_inbound_set_of_our_as_selects_a_group() {
    let host = InterfaceGroups {
        asn: 65000,
        groups: [1, 5].into(),
    };
    for (sets, reason) in [
        (&[][..], None),
        (&["07020000fde84001"], None),
        (&["47020000fde8c005"], None),
        (&["07020000fde84002", "07020000fde84005"], None),
        (&["07020000fde84002"], Some("none here is in one")),
        (&["07020000fde94001"], Some("in another AS")),
        (&["07020000fde88001"], Some("arrive on them")),
        (&["07020000fde80001"], Some("arrive on them")),
        (
            &["07020000fde88001", "07020000fde94001"],
            Some("another AS"),
        ),
    ] {
        let rule = RuleAttributes {
            extended_communities: sets.iter().map(|text| community(text)).collect(),
            ..RuleAttributes::default()
        };
        assert_eq!(host.is_selected_by(&rule), reason.is_none(), "{sets:?}");
        let found = host.why_unenforced(&rule);
        assert_eq!(found.is_some(), reason.is_some(), "{sets:?}");
        assert!(
            found.unwrap_or("").ends_with(reason.unwrap_or("")),
            "{found:?}"
        );
    }
}
