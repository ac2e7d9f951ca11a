//! Parses a frame into the packet fields that rules test. The XDP program must do the same.

use crate::{Anchor, DeclaredComponent, Fragment, IpVersion, Packet, Transport};

/// The longest chain of IPv6 extension headers that is followed.
pub const MAX_EXTENSION_HEADERS: usize = 15;

const MAX_VLAN_TAGS: usize = 2;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

/// The result of parsing a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// An IP packet that rules can be matched against.
    Ip(Packet),
    /// IPv6 with more than [`MAX_EXTENSION_HEADERS`].
    Opaque,
    /// Not IP, or too little of it to hold the addresses.
    Other,
}

impl Frame {
    /// Reads an Ethernet frame, with up to two VLAN tags.
    pub fn from_ethernet(frame: &[u8]) -> Self {
        Layers::of_ethernet(frame).map_or_else(|other| other, |layers| Self::Ip(layers.packet))
    }

    /// Reads a packet from its IP header on, of which the last `unsaved` octets were not captured.
    /// A transport header counts if it was whole on the link and its tested fields were captured.
    #[inline]
    pub fn from_ip(saved: &[u8], unsaved: usize) -> Self {
        Layers::of_ip(saved, unsaved).map_or_else(|other| other, |layers| Self::Ip(layers.packet))
    }

    /// Reads the field of `declared` from a packet as [`from_ip`](Self::from_ip) takes it.
    pub fn declared_value(
        saved: &[u8],
        unsaved: usize,
        declared: &DeclaredComponent,
    ) -> Option<u32> {
        Layers::of_ip(saved, unsaved).ok()?.read(declared)
    }

    /// Reads each declared field from an Ethernet frame: `None` where the packet lacks its octets.
    pub fn declared_values(frame: &[u8], declared: &[DeclaredComponent]) -> Vec<Option<u32>> {
        let layers = Layers::of_ethernet(frame).ok();
        declared
            .iter()
            .map(|declared| layers.as_ref()?.read(declared))
            .collect()
    }
}

/// A parsed packet, with its octets from the IP header on and from the transport header on.
struct Layers<'a> {
    packet: Packet,
    ip: &'a [u8],
    transport: &'a [u8],
}

impl<'a> Layers<'a> {
    fn of_ethernet(frame: &'a [u8]) -> Result<Self, Frame> {
        let mut rest = frame.get(12..).unwrap_or_default();
        for _ in 0..=MAX_VLAN_TAGS {
            match rest {
                [0x08, 0x00, packet @ ..] => return ipv4(packet, 0),
                [0x86, 0xdd, packet @ ..] => return ipv6(packet, 0),
                [0x81, 0x00, _, _, inner @ ..]
                | [0x88, 0xa8, _, _, inner @ ..]
                | [0x91, 0x00, _, _, inner @ ..] => rest = inner,
                _ => break,
            }
        }
        Err(Frame::Other)
    }

    #[inline]
    fn of_ip(saved: &'a [u8], unsaved: usize) -> Result<Self, Frame> {
        match saved.first().map(|first| first >> 4) {
            Some(4) => ipv4(saved, unsaved),
            _ => ipv6(saved, unsaved),
        }
    }

    /// Reads a declared field. Only TCP, UDP and ICMP have a known header length, and so a payload.
    fn read(&self, declared: &DeclaredComponent) -> Option<u32> {
        let from = match (declared.anchor, self.packet.transport) {
            (Anchor::Ip, _) => self.ip,
            (Anchor::Transport, _) => self.packet.protocol.map(|_| self.transport)?,
            (Anchor::Payload, Some(Transport::Tcp { .. })) => {
                let header = usize::from(self.transport[12] >> 4) * 4;
                self.transport.get(header..).filter(|_| header >= 20)?
            }
            (Anchor::Payload, transport) => transport.and(self.transport.get(8..))?,
        };
        let octets = from
            .get(declared.offset.into()..)?
            .get(..declared.size.into())?;
        Some(
            octets
                .iter()
                .fold(0, |value, &octet| value << 8 | u32::from(octet)),
        )
    }
}

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn octets<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}

/// Returns the packet's octets after the first `header`, without any link-layer padding.
fn payload(packet: &[u8], header: usize, length: u32) -> &[u8] {
    packet
        .get(header..packet.len().min(length as usize))
        .unwrap_or_default()
}

/// Returns how many of the `unsaved` octets belong to the packet rather than link-layer padding.
fn lost(packet: &[u8], length: u32, unsaved: usize) -> usize {
    unsaved.min((length as usize).saturating_sub(packet.len()))
}

#[inline]
fn ipv4(packet: &[u8], unsaved: usize) -> Result<Layers<'_>, Frame> {
    if packet.len() < 20 || packet[0] >> 4 != 4 {
        return Err(Frame::Other);
    }
    let header = usize::from(packet[0] & 0x0f) * 4;
    let length = word(packet, 2).into();
    let flags = word(packet, 6);
    let fragment = Fragment::new(flags & 0x1fff, flags & 0x2000 != 0);
    let rest = if header < 20 || fragment.is_later() {
        &[]
    } else {
        payload(packet, header, length)
    };
    let lost = lost(packet, length, unsaved);
    let fields = Packet {
        source: octets::<4>(packet, 12).into(),
        destination: octets::<4>(packet, 16).into(),
        protocol: Some(packet[9]),
        length,
        dscp: packet[1] >> 2,
        fragment,
        dont_fragment: flags & 0x4000 != 0,
        flow_label: 0,
        transport: transport(IpVersion::V4, packet[9], rest, lost),
    };
    Ok(Layers {
        packet: fields,
        ip: payload(packet, 0, length),
        transport: rest,
    })
}

fn ipv6(packet: &[u8], unsaved: usize) -> Result<Layers<'_>, Frame> {
    if packet.len() < 40 || packet[0] >> 4 != 6 {
        return Err(Frame::Other);
    }
    let first = u32::from_be_bytes(octets(packet, 0));
    let length = u32::from(word(packet, 4)) + 40;
    let (mut next, mut rest) = (packet[6], payload(packet, 40, length));
    let (mut fragment, mut followed) = (Fragment::Whole, 0);
    let protocol = loop {
        if !matches!(
            next,
            HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS
        ) {
            break Some(next);
        }
        if followed == MAX_EXTENSION_HEADERS {
            return Err(Frame::Opaque);
        }
        let Some(header) = rest.first_chunk::<8>() else {
            break None;
        };
        let size = match next {
            FRAGMENT => 8,
            AUTHENTICATION => (usize::from(header[1]) + 2) * 4,
            _ => (usize::from(header[1]) + 1) * 8,
        };
        rest = rest.get(size..).unwrap_or_default();
        // A second fragment header belongs to the reassembled packet, and must not hide the first.
        if next == FRAGMENT {
            let part = Fragment::new(word(header, 2) >> 3, header[3] & 1 != 0);
            if fragment == Fragment::Whole {
                fragment = part;
            }
            if part.is_later() {
                rest = &[];
            }
        }
        (next, followed) = (header[0], followed + 1);
    };
    let fields = Packet {
        source: octets::<16>(packet, 8).into(),
        destination: octets::<16>(packet, 24).into(),
        protocol,
        length,
        dscp: (first >> 22 & 0x3f) as u8,
        fragment,
        dont_fragment: false,
        flow_label: first & 0xf_ffff,
        transport: protocol.and_then(|protocol| {
            transport(IpVersion::V6, protocol, rest, lost(packet, length, unsaved))
        }),
    };
    Ok(Layers {
        packet: fields,
        ip: payload(packet, 0, length),
        transport: rest,
    })
}

/// Parses a transport header. Its fixed part must be complete, counting `lost` uncaptured octets.
#[inline]
fn transport(version: IpVersion, protocol: u8, header: &[u8], lost: usize) -> Option<Transport> {
    let has = |tested, fixed| header.len() >= tested && header.len() + lost >= fixed;
    let icmp_size = if version == IpVersion::V4 { 8 } else { 4 };
    match protocol {
        Transport::TCP if has(14, 20) => Some(Transport::Tcp {
            source_port: word(header, 0),
            destination_port: word(header, 2),
            flags: word(header, 12) & 0x0fff,
        }),
        Transport::UDP if has(4, 8) => Some(Transport::Udp {
            source_port: word(header, 0),
            destination_port: word(header, 2),
        }),
        _ if protocol == Transport::icmp_protocol(version) && has(2, icmp_size) => {
            Some(Transport::Icmp {
                kind: header[0],
                code: header[1],
            })
        }
        _ => None,
    }
}
