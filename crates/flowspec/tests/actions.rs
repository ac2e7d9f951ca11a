//! The communities that carry actions, alone and together.

use floodwall_flowspec::FlowCommunity::*;
use floodwall_flowspec::{
    ActionError, Actions, ExtendedCommunity, FlowCommunity, IpTarget, Redirect, RedirectAttribute,
    RouteTarget, RuleAttributes,
};

fn community(digits: &str) -> ExtendedCommunity {
    ExtendedCommunity::from_bytes(&hex::decode(digits).unwrap()).unwrap()
}

fn attributes(communities: &str) -> RuleAttributes {
    let extended_communities = communities.split_whitespace().map(community).collect();
    RuleAttributes {
        extended_communities,
        ..RuleAttributes::default()
    }
}

fn actions(communities: &str) -> Actions {
    attributes(communities).actions().unwrap()
}

fn target(address: &str, mirror: bool) -> IpTarget {
    IpTarget {
        address: address.parse().unwrap(),
        mirror,
    }
}

#[test]
fn every_action_is_read_and_written() {
    let traffic = |sample, continues| Traffic { sample, continues };
    let ipv6_target = RouteTarget::Ipv6("2001:db8::1".parse().unwrap(), 100);
    for (digits, decoded) in [
        ("8006000047f42400", ByteRate(125_000.0)),
        ("800c0000461c4000", PacketRate(10_000.0)),
        ("8007000000000002", traffic(true, false)),
        ("8007000000000001", traffic(false, true)),
        (
            "8008fbf000010000",
            RedirectVrf(RouteTarget::As2(64496, 65536)),
        ),
        (
            "8108c63364010064",
            RedirectVrf(RouteTarget::Ipv4([198, 51, 100, 1].into(), 100)),
        ),
        (
            "8208000100000064",
            RedirectVrf(RouteTarget::As4(65536, 100)),
        ),
        (
            "000d20010db80000000000000000000000010064",
            RedirectVrf(ipv6_target),
        ),
        ("800900000000002e", Mark(46)),
        (
            "010cc63364010000",
            RedirectIp(target("198.51.100.1", false)),
        ),
        ("010cc63364010001", RedirectIp(target("198.51.100.1", true))),
        (
            "000c20010db80000000000000000000000010001",
            RedirectIp(target("2001:db8::1", true)),
        ),
        ("0800000000000000", RedirectNextHop { mirror: false }),
        ("0800000000000001", RedirectNextHop { mirror: true }),
        (
            "0002fde800000001",
            FlowCommunity::RouteTarget(RouteTarget::As2(65000, 1)),
        ),
        (
            "000220010db80000000000000000000000010064",
            FlowCommunity::RouteTarget(ipv6_target),
        ),
    ] {
        assert_eq!(community(digits).decode(), Some(decoded));
        assert_eq!(ExtendedCommunity::from(decoded).to_string(), digits);
    }
}

#[test]
fn reserved_bits_and_older_types_mean_the_same() {
    for (odd, usual) in [
        ("8006fbf047f42400", "8006000047f42400"),
        ("8007fffffffffffd", "8007000000000001"),
        ("8009ffffffffffee", "800900000000002e"),
        ("010cc6336401fffe", "010cc63364010000"),
        (
            "800b20010db80000000000000000000000010064",
            "000d20010db80000000000000000000000010064",
        ),
    ] {
        assert_eq!(actions(odd), actions(usual));
    }
}

#[test]
fn other_communities_are_not_actions() {
    assert_eq!(
        actions("0003fde800000002 0002fde800000001 4006000000000000"),
        Actions::default()
    );
    assert_eq!(ExtendedCommunity::from_bytes(&[0; 19]), None);
}

#[test]
fn a_rate_of_zero_or_less_drops_and_infinity_is_no_limit() {
    for kind in ["8006fbf0", "800c0000"] {
        for rate in ["00000000", "80000000", "bf800000", "ff800000"] {
            assert_eq!(
                actions(&format!("{kind}{rate}")),
                Actions {
                    drop: true,
                    ..Actions::default()
                }
            );
        }
        assert_eq!(actions(&format!("{kind}7f800000")), Actions::default());
        for rate in ["7fc00000", "ffc00001"] {
            assert_eq!(
                attributes(&format!("{kind}{rate}")).actions(),
                Err(ActionError::RateNotANumber)
            );
        }
    }
}

#[test]
fn actions_of_different_types_add_up_and_repeats_are_harmless() {
    let expected = Actions {
        drop: false,
        byte_rate: Some(125_000.0),
        packet_rate: Some(10_000.0),
        mark: Some(8),
        sample: true,
        continues: true,
        redirect: Some(Redirect::Vrf(RouteTarget::As2(64496, 65536))),
    };
    let communities =
        "8006000047f42400 800c0000461c4000 8009000000000008 8007000000000003 8008fbf000010000 ";
    assert_eq!(actions(communities), expected);
    assert_eq!(actions(&communities.repeat(2)), expected);
}

#[test]
fn two_of_a_type_or_two_kinds_of_redirect_interfere() {
    for (first, second, kind) in [
        ("8006000000000000", "8006000047f42400", "byte rates"),
        ("800c000047f42400", "800c0000461c4000", "packet rates"),
        ("8007000000000001", "8007000000000002", "traffic actions"),
        ("8009000000000001", "8009000000000002", "marks"),
        ("8008fbf000010000", "8208000100000064", "redirects"),
        ("8008fbf000010000", "010cc63364010000", "redirects"),
    ] {
        for communities in [format!("{first} {second}"), format!("{second} {first}")] {
            assert_eq!(
                attributes(&communities).actions(),
                Err(ActionError::Interfering(kind))
            );
        }
    }
}

#[test]
fn redirects_to_addresses_come_in_two_encodings_and_share_the_flows() {
    let redirect = |communities| {
        let next_hop = "198.51.100.1".parse().ok();
        RuleAttributes {
            next_hop,
            ..attributes(communities)
        }
        .actions()
        .unwrap()
        .redirect
    };
    let [first, second] = ["198.51.100.1", "198.51.100.2"].map(|address| target(address, false));
    assert_eq!(
        redirect("0800000000000000"),
        Some(Redirect::Ip(vec![first]))
    );
    assert_eq!(
        redirect("010cc63364020000"),
        Some(Redirect::Ip(vec![second]))
    );
    assert_eq!(
        redirect("010cc63364020000 010cc63364010000"),
        Some(Redirect::Ip(vec![first, second]))
    );
    assert_eq!(redirect(""), None);
    assert_eq!(
        actions("0800000000000000").redirect,
        Some(Redirect::MissingNextHop)
    );
}

#[test]
fn resolving_takes_the_lowest_rate_and_the_first_of_the_rest() {
    let (slow, fast, drop) = ("8006000047f42400", "800600004b189680", "80060000bf800000");
    let (few, many) = ("800c00003f800000", "800c0000461c4000");
    let (vrf, other_vrf) = ("8008fbf000000001", "8008fbf000000002");
    let (ip, other_ip) = ("010cc63364020000", "010cc63364010000");
    let (mark, other_mark) = ("8009000000000009", "8009000000000001");
    let (sample, continues) = ("8007000000000002", "8007000000000001");
    for (given, resolved) in [
        (&[fast, slow, fast][..], &[slow][..]),
        (&[slow, drop], &[drop]),
        (&[many, fast, few], &[few, fast]),
        (&[other_vrf, ip, vrf], &[other_vrf]),
        (&[ip, vrf, other_ip], &[ip, other_ip]),
        (&[mark, sample, other_mark, continues], &[mark, sample]),
    ] {
        let given = attributes(&given.join(" "));
        assert!(matches!(given.actions(), Err(ActionError::Interfering(_))));
        assert_eq!(given.resolved_actions(), Ok(actions(&resolved.join(" "))));
    }
    assert_eq!(
        attributes(&format!("{slow} 800600007fc00000")).resolved_actions(),
        Err(ActionError::RateNotANumber)
    );
}

#[test]
fn the_redirect_attribute_has_two_forms() {
    for (digits, asn, address) in [
        ("010a0000fbf4c6336409", 64500, "198.51.100.9"),
        (
            "02160001000020010db8000000000000000000000001",
            65536,
            "2001:db8::1",
        ),
    ] {
        let address = address.parse().unwrap();
        let bytes = hex::decode(digits).unwrap();
        let attribute = RedirectAttribute { asn, address };
        assert_eq!(RedirectAttribute::decode(&bytes), Ok(attribute));
        assert_eq!(attribute.encode(), bytes);
        assert!((0..bytes.len()).all(|size| RedirectAttribute::decode(&bytes[..size]).is_err()));
    }
}

#[test]
fn a_malformed_redirect_attribute_says_why() {
    for (digits, cause) in [
        ("", "cut short"),
        ("01080000fbf4c6336409", "exactly one"),
        ("010a0000fbf4c6336409010a0000fbf4c6336409", "exactly one"),
        ("030a0000fbf4c6336409", "unknown type"),
        ("020a0000fbf4c6336409", "wrong length"),
        (
            "01160001000020010db8000000000000000000000001",
            "wrong length",
        ),
    ] {
        let why = RedirectAttribute::decode(&hex::decode(digits).unwrap()).unwrap_err();
        assert!(why.contains(cause), "{digits}: {why}");
    }
}

#[test]
fn the_redirect_attribute_overrides_redirects_and_nothing_else() {
    let to = target("198.51.100.9", false);
    let with_attribute = |communities| RuleAttributes {
        redirect_attribute: Some(RedirectAttribute {
            asn: 0,
            address: to.address,
        }),
        ..attributes(communities)
    };
    let expected = Actions {
        mark: Some(9),
        redirect: Some(Redirect::Ip(vec![to])),
        ..Actions::default()
    };
    let redirects = "8008fbf000000001 010cc63364020001 0800000000000000 8009000000000009";
    assert_eq!(with_attribute(redirects).actions(), Ok(expected));
    assert_eq!(
        with_attribute("8009000000000009 8009000000000001").actions(),
        Err(ActionError::Interfering("marks"))
    );
}
