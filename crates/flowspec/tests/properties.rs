//! Random rules and bytes: round trips, no panics, and `MatchSpace` against the reference matcher.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodwall_flowspec::{
    Component, Flow, Fragment, Frame, IpVersion, MatchSpace, Nlri, Packet, Prefix, Ranges, Term,
    Transport, reference,
};
use floodwall_testkit::nlri_strategies::{RawNlri, any_family, any_raw_nlri, seeded};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

/// Matches a packet against a [`MatchSpace`], as the type's users do.
fn contains(space: &MatchSpace, packet: &Packet) -> bool {
    let within = |ranges: &Option<Ranges>, value: u32| {
        ranges.as_ref().is_none_or(|ranges| ranges.contains(value))
    };
    let ports = |(source, destination): (u16, u16)| {
        within(&space.source_port, source.into())
            && within(&space.destination_port, destination.into())
            && (within(&space.port, source.into()) || within(&space.port, destination.into()))
    };
    let allowed = space.transports();
    let transport = match packet.transport {
        None => allowed.none && within(&space.protocol, packet.protocol.unwrap().into()),
        Some(tcp @ Transport::Tcp { flags, .. }) => {
            let has_flags = (space.tcp_flags.as_ref()).is_none_or(|set| set.contains(flags));
            allowed.tcp && ports(tcp.ports().unwrap()) && has_flags
        }
        Some(udp @ Transport::Udp { .. }) => allowed.udp && ports(udp.ports().unwrap()),
        Some(Transport::Icmp { kind, code }) => {
            allowed.icmp
                && within(&space.icmp_type, kind.into())
                && within(&space.icmp_code, code.into())
        }
    };
    transport
        && space
            .destination
            .is_none_or(|prefix| prefix.contains(packet.destination))
        && space
            .source
            .is_none_or(|prefix| prefix.contains(packet.source))
        && within(&space.length, packet.length)
        && within(&space.dscp, packet.dscp.into())
        && within(&space.flow_label, packet.flow_label)
        && space.allows_fragment(packet.fragment, packet.dont_fragment)
}

/// Builds a packet whose fields are at or next to the values in `flow`. `dice` are random numbers.
fn packet_near(flow: &Flow, randoms: &[u32]) -> Packet {
    let mut randoms = randoms.iter().copied().cycle();
    let mut next_random = || randoms.next().unwrap();
    let mut field = |component: Component| {
        let is_port = matches!(
            component,
            Component::SourcePort | Component::DestinationPort
        );
        let named =
            |&(&of, _): &(&Component, _)| of == component || is_port && of == Component::Port;
        let terms: Vec<&Term> = flow
            .components
            .iter()
            .filter(named)
            .flat_map(|(_, terms)| terms)
            .collect();
        let (max, random) = (component.max_value(flow.version), next_random());
        match terms.get((random >> 24) as usize % (terms.len() + 1)) {
            Some(term) => term
                .value
                .saturating_add_signed(i64::from(random % 3) - 1)
                .min(max.into()) as u32,
            None => random % (max + 1),
        }
    };
    let [
        protocol,
        _,
        destination_port,
        source_port,
        kind,
        code,
        flags,
        length,
        dscp,
        _,
        flow_label,
    ] = Component::ALL.map(&mut field);
    let (source_port, destination_port) = (source_port as u16, destination_port as u16);
    let (protocol, transport) = match next_random() % 4 {
        0 => (protocol as u8, None),
        1 => (
            Transport::TCP,
            Some(Transport::Tcp {
                source_port,
                destination_port,
                flags: flags as u16,
            }),
        ),
        2 => (
            Transport::UDP,
            Some(Transport::Udp {
                source_port,
                destination_port,
            }),
        ),
        _ => (
            Transport::icmp_protocol(flow.version),
            Some(Transport::Icmp {
                kind: kind as u8,
                code: code as u8,
            }),
        ),
    };
    let mut address = |prefix: Option<Prefix>| -> IpAddr {
        let flipped = (1u128 << 127).checked_shr(next_random() % 256).unwrap_or(0);
        let bits = prefix.map_or(0, |prefix| prefix.bits()) ^ flipped;
        match flow.version {
            IpVersion::V4 => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
            IpVersion::V6 => Ipv6Addr::from_bits(bits).into(),
        }
    };
    let source = address(flow.source);
    let destination = address(flow.destination);
    let fragment = Fragment::ALL[next_random() as usize % 4];
    Packet {
        source,
        destination,
        protocol: Some(protocol),
        length,
        dscp: dscp as u8,
        fragment,
        dont_fragment: flow.version == IpVersion::V4 && next_random() % 2 == 0,
        flow_label,
        transport: transport.filter(|_| !fragment.is_later()),
    }
}

/// Builds a rule with one component of type `code`, and the terms of the first list in `wire`.
fn retyped(raw: &RawNlri, code: u8) -> Option<Nlri> {
    let (_, list) = raw.components.iter().find(|(code, _)| *code > 2)?;
    Some(
        RawNlri {
            components: vec![(code, list.clone())],
            ..raw.clone()
        }
        .nlri(),
    )
}

/// Returns the protocols or TCP flags that the reference matcher matches.
fn matching_values(nlri: &Nlri, component: Component) -> BTreeSet<u32> {
    let flow = nlri.to_flow();
    let base = packet_near(&flow, &[0]);
    let matches = |&value: &u32| {
        let transport = Some(Transport::Tcp {
            source_port: 0,
            destination_port: 0,
            flags: value as u16,
        });
        reference::matches(
            &flow,
            &Packet {
                protocol: Some(value as u8),
                transport,
                ..base
            },
        )
    };
    (0..=component.max_value(flow.version))
        .filter(matches)
        .collect()
}

fn members(ranges: &Ranges) -> BTreeSet<u32> {
    assert!(
        ranges
            .as_slice()
            .windows(2)
            .all(|pair| pair[0].1 + 1 < pair[1].0),
        "{ranges:?}"
    );
    ranges
        .as_slice()
        .iter()
        .flat_map(|&(low, high)| low..=high)
        .collect()
}

/// Decodes and encodes a rule. Only TCP flags that need over two octets cannot be encoded.
fn written_again(nlri: &Nlri) -> Option<Nlri> {
    let flow = nlri.to_flow();
    let flags = flow.components.get(&Component::TcpFlags);
    let is_too_wide = flags.is_some_and(|terms| terms.iter().any(|term| term.value > 0xffff));
    let written = flow.encode();
    assert_eq!(written.is_err(), is_too_wide, "{nlri:?}: {written:?}");
    written.ok()
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn writing_and_reading_a_flow_gives_it_back(raw in any_raw_nlri()) {
        if let Some(again) = written_again(&raw.nlri()) {
            prop_assert_eq!(again.to_flow(), raw.nlri().to_flow());
            prop_assert_eq!(again.encoding_summary().violation, None);
        }
    }

    #[test]
    fn damaged_rules_are_refused_or_usable(raw in any_raw_nlri(), family in any_family(), edits in vec(any::<(Index, u8)>(), 0..3)) {
        let mut bytes = raw.nlri().as_bytes().to_vec();
        for (position, octet) in edits {
            *position.get_mut(&mut bytes) = octet;
        }
        for size in 0..=bytes.len() {
            // With a correct length field, the parser gets as far as the damaged components.
            let cut = [&[size.min(239) as u8], &bytes[bytes.len() - size..]].concat();
            for bytes in [&cut, &bytes[..size]] {
                match Nlri::parse(family, bytes) {
                    Ok(nlri) => {
                        prop_assert_eq!(nlri.as_bytes(), bytes);
                        prop_assert!(written_again(&nlri).is_none_or(|again| MatchSpace::of(&again) == MatchSpace::of(&nlri)));
                    }
                    Err(malformed) => prop_assert!(malformed.offset <= bytes.len()),
                }
            }
        }
    }

    #[test]
    fn arbitrary_frames_never_panic(
        start in select(&[[0x08, 0x00, 0x45], [0x08, 0x00, 0x4f], [0x86, 0xdd, 0x60], [0x81, 0x00, 0]][..]),
        rest in vec(prop_oneof![select(&[0u8, 0, 1, 6, 17, 43, 44, 51, 58, 60][..]), any::<u8>()], 0..200),
    ) {
        let frame = [&[0; 12][..], &start, &rest].concat();
        for size in 0..=frame.len() {
            if let Frame::Ip(packet) = Frame::from_ethernet(&frame[..size]) {
                prop_assert!(packet.transport.is_none() || !packet.fragment.is_later());
            }
        }
    }

    #[test]
    fn a_space_holds_the_packets_that_the_reference_matches(raw in any_raw_nlri(), randoms in vec(any::<u32>(), 100)) {
        let (flow, space) = (raw.nlri().to_flow(), MatchSpace::of(&raw.nlri()));
        for randoms in randoms.windows(16) {
            let packet = packet_near(&flow, randoms);
            let matches = reference::matches(&flow, &packet);
            prop_assert_eq!(contains(&space, &packet), matches, "{:?}", packet);
            prop_assert!(!matches || space.why_empty().is_none());
        }
    }

    #[test]
    fn ranges_are_the_values_that_the_reference_matches(rules in [any_raw_nlri(), any_raw_nlri()]) {
        let [Some(a), Some(b)] = rules.map(|raw| retyped(&raw, 3)) else { return Ok(()) };
        let [a_values, b_values] = [&a, &b].map(|nlri| matching_values(nlri, Component::Protocol));
        let [a, b] = [a, b].map(|nlri| MatchSpace::of(&nlri).protocol.unwrap());
        prop_assert_eq!(members(&a.intersection(&b)), &a_values & &b_values);
        prop_assert_eq!(members(&a.without(&b)), &a_values - &b_values);
        prop_assert_eq!(a.count(), a_values.len() as u64);
        prop_assert_eq!(a.bounds(), a_values.first().copied().zip(a_values.last().copied()));
        prop_assert_eq!(members(&a), a_values);
    }

    #[test]
    fn a_flag_set_is_the_values_that_the_reference_matches(raw in any_raw_nlri()) {
        let Some(nlri) = retyped(&raw, 9) else { return Ok(()) };
        let (set, values) = (MatchSpace::of(&nlri).tcp_flags.unwrap(), matching_values(&nlri, Component::TcpFlags));
        let fixed = values.iter().fold((0xfff, 0xfff), |(always, never), &value| (always & value as u16, never & !value as u16));
        prop_assert_eq!(set.fixed_bits(), fixed);
        prop_assert_eq!(set.count() as usize, values.len());
        prop_assert!(values.iter().all(|&value| set.contains(value as u16)));
    }
}
