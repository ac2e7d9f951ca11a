//! Builds Ethernet frames from short descriptions.

use std::net::IpAddr;

use floodwall_flowspec::{Fragment, IpVersion, Packet, Transport};

use crate::{Framing, frame};

/// The IP length of a packet whose description gives none.
pub const LENGTH: u64 = 100;
/// The length of the Ethernet header, and so the offset of the IP header.
pub const ETHERNET: usize = 14;

/// Returns the frame of a UDP packet. The first word is its destination, and these may follow:
/// `src=ADDRESS`, `sport=N`, `dport=N`, `length=N`, `dscp=N`, `ecn=N`, `ttl=N`, `label=N`,
/// `tcp=FLAGS`, `icmp=TYPE`, `dont`, `first`, `middle`, `last` and `options` (IPv4 options, or an
/// IPv6 destination options header). A port goes before `tcp`.
pub fn packet(words: &str) -> Vec<u8> {
    let mut words = words.split(' ');
    let destination: IpAddr = words.next().unwrap().parse().unwrap();
    let version = IpVersion::of(destination);
    let source = match version {
        IpVersion::V4 => "198.19.0.1",
        IpVersion::V6 => "2001:2::1",
    };
    let mut packet = Packet {
        source: source.parse().unwrap(),
        destination,
        protocol: Some(Transport::UDP),
        length: LENGTH as u32,
        dscp: 0,
        fragment: Fragment::Whole,
        dont_fragment: false,
        flow_label: 0,
        transport: None,
    };
    let mut wrapping = Framing::default();
    let (mut source_port, mut destination_port, mut transport) = (40000, 4000, None);
    let (mut ecn, mut ttl) = (1, 64);
    for word in words {
        match word.split_once('=').unwrap_or((word, "")) {
            ("src", address) => packet.source = address.parse().unwrap(),
            ("sport", port) => source_port = port.parse().unwrap(),
            ("dport", port) => destination_port = port.parse().unwrap(),
            ("length", length) => packet.length = length.parse().unwrap(),
            ("dscp", dscp) => packet.dscp = dscp.parse().unwrap(),
            ("ecn", bits) => ecn = bits.parse().unwrap(),
            ("ttl", hops) => ttl = hops.parse().unwrap(),
            ("label", label) => packet.flow_label = u32::from_str_radix(label, 16).unwrap(),
            ("tcp", letters) => {
                let bits = letters
                    .chars()
                    .map(|letter| 1 << "FSRPA".find(letter).unwrap());
                packet.protocol = Some(Transport::TCP);
                transport = Some(Transport::Tcp {
                    source_port,
                    destination_port,
                    flags: bits.sum(),
                });
            }
            ("icmp", kind) => {
                packet.protocol = Some(Transport::icmp_protocol(version));
                transport = Some(Transport::Icmp {
                    kind: kind.parse().unwrap(),
                    code: 0,
                });
            }
            ("dont", _) => packet.dont_fragment = true,
            ("first", _) => packet.fragment = Fragment::First,
            ("middle", _) => packet.fragment = Fragment::Middle,
            ("last", _) => packet.fragment = Fragment::Last,
            ("options", _) => (wrapping.option_words, wrapping.extensions) = (2, vec![(60, 8)]),
            _ => panic!("{word} does not describe a packet"),
        }
    }
    if !packet.fragment.is_later() {
        packet.transport = transport.or(Some(Transport::Udp {
            source_port,
            destination_port,
        }));
    }
    let mut frame = frame(&packet, &wrapping);
    set_ecn_and_ttl(&mut frame[ETHERNET..], ecn, ttl);
    frame
}

fn set_ecn_and_ttl(ip: &mut [u8], ecn: u8, ttl: u8) {
    if ip[0] >> 4 == 6 {
        (ip[1], ip[7]) = (ip[1] & !0x30 | ecn << 4, ttl);
        return;
    }
    (ip[1], ip[8], ip[10], ip[11]) = (ip[1] & !3 | ecn, ttl, 0, 0);
    let words = ip[..usize::from(ip[0] & 15) * 4].as_chunks().0.iter();
    let sum: u32 = words.map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    ip[10..12].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
}
