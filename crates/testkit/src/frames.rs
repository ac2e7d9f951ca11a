//! Builds the Ethernet frame for a given packet.

use std::net::IpAddr::{V4, V6};

use floodwall_flowspec::{Fragment, Packet, Transport};

/// The headers and options of a frame that no rule tests, and that the filter must skip.
#[derive(Clone, Debug, Default)]
pub struct Framing {
    /// The number of VLAN tags.
    pub vlan_tags: usize,
    /// The number of 32-bit words of IPv4 options.
    pub option_words: u8,
    /// IPv6 extension headers before any fragment header, each as its type and size in octets.
    pub extensions: Vec<(u8, usize)>,
}

/// Builds a frame for `packet`, padded with zeros to the packet's length but never cut to it.
pub fn frame(packet: &Packet, framing: &Framing) -> Vec<u8> {
    let mut frame = vec![2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
    for inner_tags in (0..framing.vlan_tags).rev() {
        let (inner, outer) = ([0x81, 0x00, 0, 7], [0x88, 0xa8, 0, 9]);
        frame.extend(if inner_tags == 0 { inner } else { outer });
    }
    let (kind, mut ip) = match (packet.source, packet.destination) {
        (V4(from), V4(to)) => (0x0800, ipv4(packet, [from.octets(), to.octets()], framing)),
        (V6(from), V6(to)) => (0x86dd, ipv6(packet, [from.octets(), to.octets()], framing)),
        _ => panic!("{packet:?} mixes IP versions"),
    };
    let payload = (packet.length as usize).saturating_sub(ip.len()) as u16;
    let words = match packet.transport {
        Some(Transport::Tcp {
            source_port: from,
            destination_port: to,
            flags,
        }) => vec![from, to, 0, 0, 0, 0, 0x5000 | flags, 0, 0, 0],
        Some(Transport::Udp {
            source_port,
            destination_port,
        }) => vec![source_port, destination_port, payload, 0],
        Some(Transport::Icmp { kind, code }) => vec![u16::from_be_bytes([kind, code]), 0, 0, 0],
        // A payload that looks like port 53, to catch a filter that reads it as a header.
        None => vec![53; 10],
    };
    ip.extend(words.into_iter().flat_map(u16::to_be_bytes));
    ip.resize(ip.len().max(packet.length as usize), 0);
    frame.extend(u16::to_be_bytes(kind).into_iter().chain(ip));
    frame
}

/// Returns the fragment offset and the More Fragments bit.
fn fragment_fields(fragment: Fragment) -> (u16, u16) {
    let more = matches!(fragment, Fragment::First | Fragment::Middle);
    (if fragment.is_later() { 185 } else { 0 }, more.into())
}

fn ipv4(packet: &Packet, addresses: [[u8; 4]; 2], framing: &Framing) -> Vec<u8> {
    let (offset, more) = fragment_fields(packet.fragment);
    let mut header = vec![0x45 + framing.option_words, packet.dscp << 2 | 1];
    let fragment = u16::from(packet.dont_fragment) << 14 | more << 13 | offset;
    let words = [packet.length as u16, 1, fragment];
    header.extend(words.into_iter().flat_map(u16::to_be_bytes));
    header.extend([64, packet.protocol.unwrap_or(255), 0, 0]);
    header.extend(addresses.as_flattened());
    header.extend([1; 4].repeat(framing.option_words.into()));
    let words = header.as_chunks().0.iter().copied().map(u16::from_be_bytes);
    let sum: u32 = words.map(u32::from).sum();
    header[10..12].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
    header
}

fn ipv6(packet: &Packet, addresses: [[u8; 16]; 2], framing: &Framing) -> Vec<u8> {
    let (mut next, mut chain) = (packet.protocol.unwrap_or(255), Vec::new());
    if packet.fragment != Fragment::Whole {
        let (offset, more) = fragment_fields(packet.fragment);
        let [high, low] = (offset << 3 | more).to_be_bytes();
        (next, chain) = (44, vec![next, 0, high, low, 0, 0, 0, 1]);
    }
    for &(kind, size) in framing.extensions.iter().rev() {
        // AH counts its length in 4 octets less 2, and the others in 8 octets less 1.
        let (unit, less) = if kind == 51 { (4, 2) } else { (8, 1) };
        let mut header = vec![next, (size / unit - less) as u8];
        header.resize(size, 0);
        (next, chain) = (kind, [header, chain].concat());
    }
    let first_word = 6 << 28 | u32::from(packet.dscp) << 22 | 1 << 20 | packet.flow_label;
    let mut header = first_word.to_be_bytes().to_vec();
    header.extend((packet.length.saturating_sub(40) as u16).to_be_bytes());
    header.extend([next, 64]);
    header.extend(addresses.as_flattened());
    [header, chain].concat()
}
