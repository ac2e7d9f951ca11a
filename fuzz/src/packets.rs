//! Fuzzes the packet header parser against etherparse, and the syntax that describes a packet.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use floodwall_flowspec::{Anchor, DeclaredComponent, Fragment, Frame, Packet, Transport};
use floodwall_syntax::print_packet;
use floodwall_testkit::{RuleGenerator, frame};

use crate::dialects::assert_valid_error;
use crate::oracles::VOCABULARY;

/// Checks the input both as an Ethernet frame and as text.
pub fn check(input: &[u8]) {
    if let Frame::Ip(packet) = Frame::from_ethernet(input) {
        assert!(packet.transport.is_none() || !packet.fragment.is_later());
        assert_packet_round_trips(&packet);
        assert_declared_fields_are_its_octets(input, &packet);
    }
    let ip = input.get(14..).unwrap_or_default();
    if let Frame::Ip(packet) = Frame::from_ip(ip, 0) {
        assert_agrees_with_etherparse(ip, &packet);
        assert_truncation_changes_no_field(ip, &packet, usize::from(input[0]));
    }
    if let Ok(text) = str::from_utf8(input) {
        match VOCABULARY.parse_packet(text) {
            Ok(described) => assert_packet_round_trips(&described.packet),
            Err(error) => assert_valid_error(&error, Some(text)),
        }
    }
}

fn assert_packet_round_trips(packet: &Packet) {
    // The packet syntax rejects a length shorter than the header, which only a damaged frame has.
    if packet.length < 20 {
        return;
    }
    let text = print_packet(packet);
    let again = (VOCABULARY.parse_packet(&text)).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(again.packet, *packet, "{text}");
}

fn assert_declared_fields_are_its_octets(frame: &[u8], packet: &Packet) {
    let anchors = [Anchor::Ip, Anchor::Transport, Anchor::Payload];
    let declared = anchors.map(|anchor| DeclaredComponent {
        anchor,
        offset: 0,
        ..VOCABULARY.declared[0].clone()
    });
    let values = Frame::declared_values(frame, &declared);
    let first = packet.transport.map(|transport| match transport {
        Transport::Tcp { source_port, .. } | Transport::Udp { source_port, .. } => source_port,
        Transport::Icmp { kind, code } => u16::from_be_bytes([kind, code]),
    });
    let version = if packet.source.is_ipv4() { 4 } else { 6 };
    assert!(values[0].is_none_or(|word| word >> 12 == version));
    assert!(first.is_none_or(|word| values[1] == Some(word.into())));
    assert!(values[2].is_none() || first.is_some());
}

/// etherparse rejects much that floodwall accepts, but both must agree on what it does accept.
fn assert_agrees_with_etherparse(ip: &[u8], packet: &Packet) {
    let Ok(theirs) = SlicedPacket::from_ip(ip) else {
        return;
    };
    let (source, destination, dscp) = match &theirs.net {
        Some(NetSlice::Ipv4(net)) => {
            let header = net.header();
            assert_eq!(packet.length, u32::from(header.total_len()));
            assert_eq!(packet.dont_fragment, header.dont_fragment());
            let is_whole = packet.fragment == Fragment::Whole;
            assert_eq!(is_whole, !header.is_fragmenting_payload());
            // etherparse skips an AH in IPv4 too, where floodwall treats AH as the protocol.
            if net.extensions().auth.is_some() {
                return;
            }
            let addresses = (header.source_addr(), header.destination_addr());
            (addresses.0.into(), addresses.1.into(), header.dcp())
        }
        Some(NetSlice::Ipv6(net)) => {
            let header = net.header();
            assert_eq!(packet.flow_label, header.flow_label().value());
            // etherparse treats a length of zero as a jumbogram.
            if header.payload_length() == 0 {
                return;
            }
            let addresses = (header.source_addr(), header.destination_addr());
            (addresses.0.into(), addresses.1.into(), header.dscp())
        }
        _ => return,
    };
    let ours = (packet.source, packet.destination, packet.dscp);
    assert_eq!(ours, (source, destination, dscp.value()));
    let transport = match theirs.transport {
        Some(TransportSlice::Tcp(tcp)) => Transport::Tcp {
            source_port: tcp.source_port(),
            destination_port: tcp.destination_port(),
            flags: u16::from_be_bytes([tcp.slice()[12] & 15, tcp.slice()[13]]),
        },
        Some(TransportSlice::Udp(udp)) => Transport::Udp {
            source_port: udp.source_port(),
            destination_port: udp.destination_port(),
        },
        Some(TransportSlice::Icmpv4(icmp)) if packet.source.is_ipv4() => Transport::Icmp {
            kind: icmp.type_u8(),
            code: icmp.code_u8(),
        },
        Some(TransportSlice::Icmpv6(icmp)) if packet.source.is_ipv6() => Transport::Icmp {
            kind: icmp.type_u8(),
            code: icmp.code_u8(),
        },
        _ => return,
    };
    assert_eq!(packet.transport, Some(transport));
}

/// Asserts that cutting a packet to `saved` octets may lose fields, but changes none.
fn assert_truncation_changes_no_field(ip: &[u8], whole: &Packet, saved: usize) {
    let (saved, unsaved) = ip.split_at(saved.min(ip.len()));
    if let Frame::Ip(cut) = Frame::from_ip(saved, unsaved.len()) {
        assert!(cut.protocol.is_none() || cut.protocol == whole.protocol);
        assert!(cut.transport.is_none() || cut.transport == whole.transport);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for mut generator in RuleGenerator::all() {
        for _ in 0..30 {
            let packet = generator.packet();
            let mut frame = frame(&packet, &generator.framing());
            frame.truncate(400);
            seeds.extend([frame, (print_packet(&packet) + " word 7").into_bytes()]);
        }
    }
    seeds
}
