//! Ethernet frames, built octet by octet.

use std::net::{Ipv4Addr, Ipv6Addr};

use floodwall_flowspec::{Frame, Packet};

/// The protocol number of TCP.
pub const TCP: u8 = 6;
/// The protocol number of UDP.
pub const UDP: u8 = 17;
/// The "more fragments" bit in IPv4's word of flags and offset.
pub const MORE_FRAGMENTS: u16 = 0x2000;
/// Where the IP header starts in a frame with no VLAN tag.
pub const IP: usize = 14;

/// Builds an IPv4 frame from 203.0.113.9 to 192.0.2.1.
pub fn ipv4(protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    [
        &[0; 12][..],
        &[0x08, 0x00, 0x45, 0],
        &(20 + payload.len() as u16).to_be_bytes(),
        &[0, 0],
        &fragment.to_be_bytes(),
        &[64, protocol, 0, 0],
        &Ipv4Addr::new(203, 0, 113, 9).octets(),
        &Ipv4Addr::new(192, 0, 2, 1).octets(),
        payload,
    ]
    .concat()
}

/// Builds an IPv6 frame from ::1234:5678:9a00:1 to 2001:db8::1.
pub fn ipv6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    [
        &[0; 12][..],
        &[0x86, 0xdd, 0x60, 0, 0, 0],
        &(payload.len() as u16).to_be_bytes(),
        &[next_header, 64],
        &Ipv6Addr::new(0, 0, 0, 0, 0x1234, 0x5678, 0x9a00, 1).octets(),
        &Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).octets(),
        payload,
    ]
    .concat()
}

/// Builds an IPv6 fragment header followed by `payload`. `offset` is in units of eight octets.
pub fn fragment_header(next_header: u8, offset: u16, more: bool, payload: &[u8]) -> Vec<u8> {
    let word = (offset << 3 | u16::from(more)).to_be_bytes();
    [&[next_header, 0][..], &word, &[0; 4], payload].concat()
}

/// Builds the shortest IPv6 options or routing header, followed by `payload`.
pub fn extension(next_header: u8, payload: &[u8]) -> Vec<u8> {
    [&[next_header, 0, 0, 0, 0, 0, 0, 0], payload].concat()
}

/// Builds a UDP header from port 40000 to `port`.
pub fn udp(port: u16) -> Vec<u8> {
    [40000, port, 8, 0].map(u16::to_be_bytes).concat()
}

/// Builds a TCP header from port 40000 to `port`.
pub fn tcp(port: u16, flags: u16) -> Vec<u8> {
    [40000, port, 0, 0, 0, 0, 0x5000 | flags, 0, 0, 0]
        .map(u16::to_be_bytes)
        .concat()
}

/// Returns `frame` with `octets` written over it, starting at `at`.
pub fn patched(mut frame: Vec<u8>, at: usize, octets: &[u8]) -> Vec<u8> {
    frame[at..][..octets.len()].copy_from_slice(octets);
    frame
}

/// Parses a frame, which must hold an IP packet.
pub fn packet(frame: &[u8]) -> Packet {
    match Frame::from_ethernet(frame) {
        Frame::Ip(packet) => packet,
        other => panic!("{other:?}"),
    }
}
