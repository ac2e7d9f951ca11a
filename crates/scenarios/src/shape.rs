//! What a stream's packets look like: protocols, ports, flags and lengths.

use std::net::IpAddr;

use fastrand::Rng;
use floodwall_flowspec::{Fragment, IpVersion, Packet, Transport};

pub const FIN: u16 = 0x01;
pub const SYN: u16 = 0x02;
pub const RST: u16 = 0x04;
pub const PSH: u16 = 0x08;
pub const ACK: u16 = 0x10;
/// The two flags with which a SYN asks for ECN.
pub const ECN: u16 = 0xc0;

pub const GRE: u8 = 47;
pub const ESP: u8 = 50;

const MTU: u32 = 1500;

/// How a flow chooses a port.
#[derive(Clone, Copy, Debug)]
pub enum Port {
    Fixed(u16),
    OneOf(&'static [u16]),
    Between(u16, u16),
    /// From the range of Linux, of Windows and Apple's systems, or of a NAT.
    Ephemeral,
}

/// Any port that is not privileged.
pub const HIGH: Port = Port::Between(1024, u16::MAX);

/// What follows the IP header.
#[derive(Clone, Copy, Debug)]
pub enum Header {
    Tcp(u16),
    /// TCP with each of the six classic flags set at random.
    RandomFlags,
    Udp,
    /// A later fragment of UDP, with no first one.
    StrayFragment,
    EchoRequest,
    EchoReply,
    PortUnreachable,
    Protocol(u8),
}

/// The length of a datagram in IPv4. One that is longer than the MTU arrives in fragments.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    Exactly(u32),
    /// A new length for each packet.
    Within(u32, u32),
    /// One length for each flow, such as that of its full segments.
    PerFlow(&'static [u32]),
}

/// Kinds of packet, each with its weight in the mix.
pub type Mix = Vec<(u32, Header, Length)>;

/// What a stream's packets look like.
#[derive(Clone, Debug)]
pub struct Shape {
    pub source_port: Port,
    pub destination_port: Port,
    pub mix: Mix,
}

impl Port {
    fn pick(self, flow: &mut Rng) -> u16 {
        match self {
            Self::Fixed(port) => port,
            Self::OneOf(ports) => ports[flow.usize(..ports.len())],
            Self::Between(low, high) => flow.u16(low..=high),
            Self::Ephemeral => match flow.u8(..5) {
                0 | 1 => flow.u16(32768..=60999),
                2 | 3 => flow.u16(49152..),
                _ => flow.u16(1024..),
            },
        }
    }
}

impl Shape {
    /// Makes one packet. What stays the same within a flow is drawn from `flow`.
    pub fn packet(
        &self,
        (source, destination): (IpAddr, IpAddr),
        flow: &mut Rng,
        rng: &mut Rng,
    ) -> Packet {
        let version = IpVersion::of(destination);
        let is_ipv4 = version == IpVersion::V4;
        let source_port = self.source_port.pick(flow);
        let destination_port = self.destination_port.pick(flow);
        // Most networks clear the DSCP, and not every system sets a flow label or DF.
        let dscp = [8, 10, 46].get(flow.usize(..60)).copied().unwrap_or(0);
        let flow_label = flow.u32(..1 << 20) * u32::from(flow.u8(..4) > 0);
        let sets_dont_fragment = flow.u8(..100);

        let (header, length) = self.kind(rng);
        let length = match length {
            Length::Exactly(length) => length,
            Length::Within(low, high) => rng.u32(low..=high),
            Length::PerFlow(lengths) => lengths[flow.usize(..lengths.len())],
        };
        let (fragment, length) = match header {
            Header::StrayFragment => (Fragment::Middle, length),
            _ => on_the_wire(length, is_ipv4, rng),
        };
        let tcp = |flags| Transport::Tcp {
            source_port,
            destination_port,
            flags,
        };
        let udp = Transport::Udp {
            source_port,
            destination_port,
        };
        let icmp = |ipv4, ipv6| {
            let (kind, code) = if is_ipv4 { ipv4 } else { ipv6 };
            let protocol = Transport::icmp_protocol(version);
            (protocol, Some(Transport::Icmp { kind, code }))
        };
        let (protocol, transport) = match header {
            Header::Tcp(flags) => (Transport::TCP, Some(tcp(flags))),
            Header::RandomFlags => (Transport::TCP, Some(tcp(rng.u16(..64)))),
            Header::Udp | Header::StrayFragment => (Transport::UDP, Some(udp)),
            Header::EchoRequest => icmp((8, 0), (128, 0)),
            Header::EchoReply => icmp((0, 0), (129, 0)),
            Header::PortUnreachable => icmp((3, 3), (1, 4)),
            Header::Protocol(protocol) => (protocol, None),
        };
        let percent_with_df = if protocol == Transport::TCP { 95 } else { 60 };
        Packet {
            source,
            destination,
            protocol: Some(protocol),
            length,
            dscp,
            fragment,
            dont_fragment: is_ipv4
                && fragment == Fragment::Whole
                && sets_dont_fragment < percent_with_df,
            flow_label: if is_ipv4 { 0 } else { flow_label },
            transport: transport.filter(|_| !fragment.is_later()),
        }
    }

    fn kind(&self, rng: &mut Rng) -> (Header, Length) {
        let mut left = rng.u32(..self.mix.iter().map(|kind| kind.0).sum::<u32>());
        for &(weight, header, length) in &self.mix {
            match left.checked_sub(weight) {
                Some(rest) => left = rest,
                None => return (header, length),
            }
        }
        unreachable!("the pick is below the sum of the weights")
    }
}

/// Returns one of the packets that carry a datagram whose length in IPv4 is `length`.
fn on_the_wire(length: u32, is_ipv4: bool, rng: &mut Rng) -> (Fragment, u32) {
    if length <= MTU {
        let longer_header = if is_ipv4 { 0 } else { 20 };
        return (Fragment::Whole, (length + longer_header).min(MTU));
    }
    let (header, room) = if is_ipv4 { (20, 1480) } else { (48, 1448) };
    let payload = length - 20;
    let count = payload.div_ceil(room);
    match rng.u32(..count) {
        0 => (Fragment::First, header + room),
        index if index + 1 < count => (Fragment::Middle, header + room),
        index => (Fragment::Last, header + payload - index * room),
    }
}
