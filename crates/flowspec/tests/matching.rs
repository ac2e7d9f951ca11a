//! Rules that other implementations have misread, tried on frames by the reference matcher.

use floodwall_flowspec::reference::{self, ReferenceMatcher};
use floodwall_flowspec::{Actions, Family, MatchSpace, Nlri};
use floodwall_testkit::raw_frames::*;

fn nlri(family: Family, digits: &str) -> Nlri {
    Nlri::parse(family, &hex::decode(digits).unwrap()).unwrap()
}

/// Returns `x` for each frame that the rule matches and `.` for the others, in the frames' family.
fn hits(digits: &str, frames: &[Vec<u8>]) -> String {
    let flow = nlri(Family::new(packet(&frames[0]).version(), false), digits).to_flow();
    let mark = |frame: &Vec<u8>| {
        if reference::matches(&flow, &packet(frame)) {
            'x'
        } else {
            '.'
        }
    };
    frames.iter().map(mark).collect()
}

fn udp_to<const N: usize>(ports: [u16; N]) -> [Vec<u8>; N] {
    ports.map(|port| ipv4(UDP, 0, &udp(port)))
}

/// Builds an unfragmented packet, and a first, a middle and a last fragment.
fn fragments() -> [Vec<u8>; 4] {
    [0, MORE_FRAGMENTS, MORE_FRAGMENTS | 1, 1].map(|word| ipv4(UDP, word, &udp(53)))
}

#[test]
fn long_rules_keep_their_last_term() {
    for (head, terms) in [
        ("ef0120c000020105", 115),
        ("f0f00118c0000205", 116),
        ("f0f10120c000020105", 116),
        ("f0ff0120c000020105", 123),
        ("f1000118c0000205", 124),
        ("f3e80118c0000205", 496),
    ] {
        let digits = format!("{head}{}817b", "0135".repeat(terms));
        assert_eq!(hits(&digits, &udp_to([53, 123, 80])), "xx.");
        let rule = nlri(Family::Flow4, &digits);
        assert_eq!(rule.to_flow().encode(), Ok(rule.clone()));
        let followed = [rule.as_bytes(), b"next"].concat();
        assert_eq!(
            Nlri::split_first(&followed),
            Ok((rule.as_bytes(), &b"next"[..]))
        );
    }
}

#[test]
fn a_rule_needs_all_its_components() {
    let elsewhere = patched(ipv4(UDP, 0, &udp(53)), IP + 16, &[198, 51, 100, 1]);
    let frames = [ipv4(UDP, 0, &udp(53)), ipv4(TCP, 0, &tcp(53, 2)), elsewhere];
    assert_eq!(hits("080118c00002038111", &frames), "x..");
    assert_eq!(hits("080118c63364038111", &frames), "..x");
    assert_eq!(hits("020100", &frames), "xxx");
    let everything = nlri(Family::Flow4, "020100").to_flow();
    assert!(!reference::matches(
        &everything,
        &packet(&ipv6(UDP, &udp(53)))
    ));
}

#[test]
fn each_numeric_operator_means_what_rfc_8955_says() {
    for (operator, expected) in ["...", ".x.", "..x", ".xx", "x..", "xx.", "x.x", "xxx"]
        .into_iter()
        .enumerate()
    {
        assert_eq!(
            hits(&format!("03058{operator}35"), &udp_to([52, 53, 54])),
            expected
        );
    }
}

#[test]
fn and_binds_tighter_than_or_and_is_ignored_first() {
    // ==1, >=5 & <=6
    assert_eq!(hits("070501010305c506", &udp_to([1, 4, 5, 6, 7])), "x.xx.");
    assert_eq!(hits("0305c135", &udp_to([53, 54])), "x.");
}

#[test]
fn values_of_any_size_are_read_whole() {
    assert_eq!(hits("0a05b10000000000000035", &udp_to([53, 54])), "x.");
    assert_eq!(hits("0605a100010035", &udp_to([53, 1])), "..");
}

#[test]
fn a_port_list_must_hold_for_one_port_as_a_whole() {
    // >=100 & <=200. Source port 40000 meets only the first term, and port 53 only the second.
    assert_eq!(hits("05040364c5c8", &udp_to([53, 150])), ".x");
    assert_eq!(hits("0404919c40", &udp_to([53])), "x");
}

#[test]
fn a_missing_field_fails_even_a_negation() {
    assert_eq!(hits("03058650", &fragments()), "xx..");
    assert_eq!(
        hits(
            "03058700",
            &[
                ipv4(1, 0, &[8; 8]),
                ipv4(132, 0, &udp(53)),
                ipv4(UDP, 0, &[0; 7])
            ]
        ),
        "..."
    );
    assert_eq!(
        hits(
            "03098202",
            &[ipv4(TCP, 0, &tcp(80, 0x10)), ipv4(UDP, 0, &udp(53))]
        ),
        "x."
    );
}

#[test]
fn a_flow_label_has_twenty_bits() {
    let frames = [0x600a_bcde_u32, 0x6b8a_bcde, 0x6000_bcde, 0x6000_0007]
        .map(|word| patched(ipv6(UDP, &udp(53)), IP, &word.to_be_bytes()));
    assert_eq!(hits("0d01200020010db80da1000abcde", &frames), "xx..");
    assert_eq!(hits("0a01200020010db80d8107", &frames), "...x");
}

#[test]
fn the_protocol_of_ipv6_is_the_upper_layer() {
    let frames = [
        ipv6(TCP, &tcp(80, 2)),
        ipv6(UDP, &udp(53)),
        ipv6(60, &extension(UDP, &udp(53))),
        ipv6(58, &[128, 0, 0, 0]),
    ];
    assert_eq!(hits("0c01200020010db80301068111", &frames), "xxx.");
    assert_eq!(hits("03078180", &frames), "...x");
    let contradictory = "0f01200020010db80301068111078180";
    assert_eq!(hits(contradictory, &frames), "....");
    assert!(
        MatchSpace::of(&nlri(Family::Flow6, contradictory))
            .why_empty()
            .is_some()
    );
}

#[test]
fn an_offset_skips_leading_bits() {
    let frames = [(0, 0xff), (8, 0x92), (12, 0x9b), (13, 0xff)]
        .map(|(at, octet)| patched(ipv6(TCP, &tcp(80, 2)), IP + 8 + at, &[octet]));
    assert_eq!(
        hits("1201200020010db8026840123456789a038106", &frames),
        "x..x"
    );
    assert_eq!(hits("0f01200020010db80268412468acf134", &frames), "xx.x");
}

#[test]
fn tcp_flags_are_all_of_or_any_of() {
    let mut frames = [0x02, 0x10, 0x12, 0x1a, 0x04]
        .map(|flags| ipv4(TCP, 0, &tcp(80, flags)))
        .to_vec();
    frames.push(ipv4(UDP, 0, &udp(53)));
    assert_eq!(hits("080118c00002098112", &frames), "..xx..");
    assert_eq!(hits("080118c00002098012", &frames), "xxxx..");
    // The data offset shares the two octets, and is ignored.
    assert_eq!(hits("040991f012", &frames), "..xx..");
}

#[test]
fn fragment_masks() {
    for (digits, expected) in [
        ("0a0118c000020c00048008", ".x.x"),
        ("080118c000020c800c", ".x.x"),
        ("080118c000020c810c", "...."),
        ("080118c000020c8002", "..xx"),
        ("080118c000020c8000", "...."),
        ("080118c000020c8100", "xxxx"),
    ] {
        assert_eq!(hits(digits, &fragments()), expected, "{digits}");
    }
}

#[test]
fn reserved_bits_are_masked_off() {
    let frames = [(0, true), (1, true), (1, false)]
        .map(|(offset, more)| ipv6(44, &fragment_header(UDP, offset, more, &udp(53))));
    assert_eq!(hits("0a01200020010db80c8103", &frames), ".xx");
    assert_eq!(hits("080118c000020c80f2", &fragments()), "..xx");
    let frames = [46, 47].map(|dscp| patched(ipv4(UDP, 0, &udp(53)), IP + 1, &[dscp << 2]));
    assert_eq!(hits("080118c000020b81ee", &frames), "x.");
}

#[test]
fn matching_goes_on_only_past_rules_that_continue() {
    let [host, network, any] =
        ["060120c0000201", "050118c00002", "03038111"].map(|digits| nlri(Family::Flow4, digits));
    let actions = |drop, continues| Actions {
        drop,
        continues,
        ..Actions::default()
    };
    let mut matcher = ReferenceMatcher::default();
    let result = |matcher: &ReferenceMatcher| {
        let result = matcher.evaluate(&packet(&ipv4(UDP, 0, &udp(53))));
        (result.rules, result.dropped)
    };
    matcher.insert(any.clone(), actions(true, false));
    matcher.insert(host.clone(), actions(false, true));
    matcher.insert(network.clone(), actions(false, false));
    assert_eq!(
        result(&matcher),
        (vec![host.clone(), network.clone()], false)
    );
    matcher.remove(&network);
    assert_eq!(result(&matcher), (vec![host.clone(), any], true));
    matcher.insert(host.clone(), actions(true, true));
    assert_eq!(result(&matcher), (vec![host], true));
}
