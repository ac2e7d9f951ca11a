//! Reading and writing NLRIs: the RFCs' examples, and each way to be malformed.

use floodwall_flowspec::Family::{Flow4, Flow6, VpnFlow4};
use floodwall_flowspec::MalformedReason::*;
use floodwall_flowspec::{
    Component, EncodeError, Family, Flow, IpVersion, MalformedNlri, MalformedReason, Nlri, Overrun,
    Prefix, PrefixError, Term,
};

fn parse(family: Family, digits: &str) -> Result<Nlri, MalformedNlri> {
    Nlri::parse(family, &hex::decode(digits.replace(' ', "")).unwrap())
}

fn prefix(address: &str, offset: u8, length: u8) -> Option<Prefix> {
    Some(Prefix::new(address.parse().unwrap(), offset, length).unwrap())
}

fn equal(value: u64) -> Vec<Term> {
    vec![Term::or(Term::EQUAL, value)]
}

fn flow(
    destination: Option<Prefix>,
    source: Option<Prefix>,
    components: &[(Component, Vec<Term>)],
) -> Flow {
    let components = components.iter().cloned().collect();
    Flow {
        destination,
        source,
        components,
        ..Flow::new(destination.unwrap().version())
    }
}

fn assert_both_ways(digits: &str, flow: Flow) {
    let nlri = parse(flow.family(), digits).unwrap();
    assert_eq!(nlri.to_flow(), flow);
    assert_eq!(
        (nlri.destination(), nlri.source()),
        (flow.destination, flow.source)
    );
    assert_eq!(flow.encode(), Ok(nlri));
}

#[test]
fn the_examples_of_rfc_8955() {
    let network = prefix("192.0.2.0", 0, 24);
    let mail = [
        (Component::Protocol, equal(6)),
        (Component::Port, equal(25)),
    ];
    assert_both_ways("0b 0118c00002 038106 048119", flow(network, None, &mail));
    let ports = vec![
        Term::or(Term::GREATER | Term::EQUAL, 137),
        Term::and(Term::LESS | Term::EQUAL, 139),
        Term::or(Term::EQUAL, 8080),
    ];
    assert_both_ways(
        "12 0118c00002 0218cb0071 040389458b911f90",
        flow(
            network,
            prefix("203.0.113.0", 0, 24),
            &[(Component::Port, ports)],
        ),
    );
    let dont_or_first = [(Component::Fragment, vec![Term::or(0, 5)])];
    assert_both_ways(
        "09 0120c0000201 0c8005",
        flow(prefix("192.0.2.1", 0, 32), None, &dont_or_first),
    );
}

#[test]
fn the_examples_of_rfc_8956() {
    let network = prefix("2001:db8::", 0, 32);
    let source = |offset| prefix("::1234:5678:9a00:0", offset, 104);
    // Table 1 misprints the destination's last octet as 0xbb; its text and table 2 have 0xb8.
    assert_both_ways(
        "12 01200020010db8 026840123456789a 038106",
        flow(network, source(64), &[(Component::Protocol, equal(6))]),
    );
    assert_both_ways(
        "0f 01200020010db8 0268412468acf134",
        flow(network, source(65), &[]),
    );
    let padded = parse(Flow6, "0f 01200020010db8 0268412468acf135").unwrap();
    assert_eq!(padded.source(), source(65));
}

#[test]
fn malformed_rules_report_the_reason_and_offset() {
    let overrun = |needed, left| MalformedReason::Overrun(Overrun { needed, left });
    let too_long = |length, version| MalformedReason::Prefix(PrefixError::TooLong(length, version));
    let empty =
        |offset, length| MalformedReason::Prefix(PrefixError::EmptyPattern { offset, length });
    for (family, digits, offset, reason) in [
        (Flow4, "00", 1, Empty),
        (Flow4, "f000", 2, Empty),
        (VpnFlow4, "08 0000fbf000000001", 9, Empty),
        (VpnFlow4, "05 0118c00002", 1, ShortDistinguisher),
        (Flow4, "08 0118c00002 030106", 6, CutShort(3)),
        (Flow4, "03 059100", 1, CutShort(5)),
        (Flow4, "04 0118c000", 1, CutShort(1)),
        (
            Flow4,
            "0f 0118c00002 0218c63364 0218cb0071",
            11,
            Repeated(2),
        ),
        (Flow4, "08 038111 0118c00002", 4, OutOfOrder(1)),
        (Flow4, "08 0118c00002 c88101", 6, UnknownType(200)),
        (Flow4, "03 008101", 1, UnknownType(0)),
        (Flow4, "03 0d8107", 1, UnknownType(13)),
        (Flow4, "03 038106 00", 4, Trailing),
        (Flow4, "20 0118c00002", 0, overrun(33, 6)),
        (Flow4, "f0", 0, overrun(2, 1)),
        (Flow4, "02 0121", 1, too_long(33, IpVersion::V4)),
        (Flow6, "03 018100", 1, too_long(129, IpVersion::V6)),
        (Flow6, "03 014040", 1, empty(64, 64)),
        (Flow6, "03 010008", 1, empty(8, 0)),
    ] {
        assert_eq!(
            parse(family, digits),
            Err(MalformedNlri { offset, reason }),
            "{digits}"
        );
    }
}

/// Parses the rules of an attribute to hex, with `None` for each malformed one.
fn read_all(digits: &str) -> Vec<Option<String>> {
    let bytes = hex::decode(digits).unwrap();
    let (mut rules, mut rest) = (Vec::new(), &bytes[..]);
    while !rest.is_empty() {
        let rule;
        (rule, rest) = Nlri::split_first(rest).unwrap();
        rules.push(Nlri::parse(Flow4, rule).ok().map(|nlri| nlri.to_string()));
    }
    rules
}

#[test]
fn a_malformed_rule_does_not_affect_the_next() {
    let valid = "080118c63364038111";
    for malformed in ["080118c00002030106", "00"] {
        assert_eq!(
            read_all(&format!("{malformed}{valid}")),
            [None, Some(valid.into())]
        );
    }
}

#[test]
fn the_length_limit_is_for_each_rule() {
    let rules = (1000..1600).map(|port| format!("0a0120c00002010591{port:04x}"));
    assert_eq!(
        read_all(&rules.clone().collect::<String>()),
        rules.map(Some).collect::<Vec<_>>()
    );
    let ports = [(Component::Port, equal(1).repeat(2045))];
    let encode = |length| flow(prefix("192.0.2.0", 0, length), None, &ports).encode();
    assert_eq!(encode(16).unwrap().as_bytes()[..2], [0xff, 0xff]);
    assert_eq!(encode(24), Err(EncodeError::TooLong(4096)));
}

#[test]
fn route_distinguishers_keep_rules_apart() {
    let rules = [1, 2]
        .map(|number| parse(VpnFlow4, &format!("0d 0000fbf00000000{number} 0118c00002")).unwrap());
    assert!(rules[0] < rules[1]);
    for (rule, name) in rules.iter().zip(["64496:1", "64496:2"]) {
        assert_eq!(rule.route_distinguisher().unwrap().to_string(), name);
        assert_eq!(rule.destination(), prefix("192.0.2.0", 0, 24));
    }
}

#[test]
fn a_flow_that_would_be_read_as_another_is_not_written() {
    let network = prefix("192.0.2.0", 0, 24);
    let encode = |component, terms| flow(network, None, &[(component, terms)]).encode();
    assert_eq!(
        encode(Component::Dscp, equal(64)),
        Err(EncodeError::ReservedBits(Component::Dscp))
    );
    assert_eq!(
        encode(Component::Port, vec![]),
        Err(EncodeError::NoTerms(Component::Port))
    );
    assert!(matches!(
        encode(Component::FlowLabel, equal(1)),
        Err(EncodeError::Malformed(_))
    ));
    assert!(matches!(
        flow(network, prefix("::", 0, 0), &[]).encode(),
        Err(EncodeError::WrongVersion(..))
    ));
}

#[test]
fn values_are_written_in_the_octets_that_the_rfcs_ask_for() {
    for (component, value, digits) in [
        (Component::Protocol, 255, "0381ff"),
        (Component::Port, 65535, "0491ffff"),
        (Component::DestinationPort, 255, "0581ff"),
        (Component::SourcePort, 256, "06910100"),
        (Component::IcmpType, 255, "0781ff"),
        (Component::IcmpCode, 255, "0881ff"),
        (Component::TcpFlags, 0xfff, "09910fff"),
        (Component::Length, 65535, "0a91ffff"),
        (Component::Dscp, 63, "0b813f"),
        (Component::Fragment, 14, "0c810e"),
        (Component::FlowLabel, 1, "0da100000001"),
    ] {
        // The AND of a first term is not written either.
        let terms = vec![Term::and(Term::EQUAL, value)];
        let nlri = flow(prefix("::", 0, 0), None, &[(component, terms)])
            .encode()
            .unwrap();
        assert_eq!(nlri.to_string()[2..], format!("010000{digits}"));
    }
}

#[test]
fn reserved_operator_bits_are_ignored_and_never_written() {
    for (family, odd, usual) in [
        (Flow4, "03038906", "03038106"),
        (Flow4, "03098d02", "03098102"),
        (Flow4, "030c81f2", "030c8102"),
        (Flow6, "030c81f3", "030c8102"),
    ] {
        let read = parse(family, odd).unwrap().to_flow();
        assert_eq!(read, parse(family, usual).unwrap().to_flow());
        assert_eq!(read.encode().unwrap().to_string(), usual);
    }
}
