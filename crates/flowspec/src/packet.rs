//! The fields of a packet that rules can test.

use std::net::IpAddr;

use crate::IpVersion;

/// The header fields of one IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The protocol after any IPv6 extension headers; `None` if their end is not in this packet.
    pub protocol: Option<u8>,
    /// The total length according to the IP header, including IPv6's 40-octet header.
    pub length: u32,
    /// The six DSCP bits.
    pub dscp: u8,
    /// Whether the packet is a fragment, and which one.
    pub fragment: Fragment,
    /// IPv4's DF flag.
    pub dont_fragment: bool,
    /// IPv6's flow label; zero in IPv4.
    pub flow_label: u32,
    /// `None` for another protocol, a later fragment, or a header that is cut short.
    pub transport: Option<Transport>,
}

/// Which part of a datagram a packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fragment {
    /// Not fragmented.
    Whole,
    /// Offset zero, with more fragments to come.
    First,
    /// A non-zero offset, with more fragments to come.
    Middle,
    /// A non-zero offset, with no more fragments to come.
    Last,
}

/// The fields of a transport header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields are those of the headers")]
pub enum Transport {
    /// TCP. `flags` are the twelve bits after the data offset.
    Tcp {
        source_port: u16,
        destination_port: u16,
        flags: u16,
    },
    /// UDP.
    Udp {
        source_port: u16,
        destination_port: u16,
    },
    /// ICMP in IPv4, ICMPv6 in IPv6.
    Icmp { kind: u8, code: u8 },
}

impl Packet {
    /// Returns the IP version.
    pub fn version(&self) -> IpVersion {
        IpVersion::of(self.destination)
    }
}

impl Fragment {
    /// The fragment component's bit for "don't fragment".
    pub const DONT_BIT: u8 = 1;
    /// The bit for any fragment but the first (IsF).
    pub const LATER_BIT: u8 = 2;
    /// The bit for the first fragment (FF).
    pub const FIRST_BIT: u8 = 4;
    /// The bit for the last fragment (LF).
    pub const LAST_BIT: u8 = 8;

    /// Every variant, in order.
    pub const ALL: [Self; 4] = [Self::Whole, Self::First, Self::Middle, Self::Last];

    /// Classifies a packet by its fragment offset and its "more fragments" flag.
    pub fn new(offset: u16, more: bool) -> Self {
        match (offset, more) {
            (0, false) => Self::Whole,
            (0, true) => Self::First,
            (_, true) => Self::Middle,
            (_, false) => Self::Last,
        }
    }

    /// Returns whether this is a non-first fragment, which has no transport header.
    pub fn is_later(self) -> bool {
        matches!(self, Self::Middle | Self::Last)
    }

    /// Returns the bits that the fragment component tests (RFC 8955 4.2.2.12).
    pub fn bits(self, dont_fragment: bool) -> u8 {
        let part = match self {
            Self::Whole => 0,
            Self::First => Self::FIRST_BIT,
            Self::Middle => Self::LATER_BIT,
            Self::Last => Self::LATER_BIT | Self::LAST_BIT,
        };
        part | if dont_fragment { Self::DONT_BIT } else { 0 }
    }
}

impl Transport {
    /// TCP's protocol number.
    pub const TCP: u8 = 6;
    /// UDP's protocol number.
    pub const UDP: u8 = 17;

    /// Returns the source and the destination port of TCP or UDP.
    pub fn ports(self) -> Option<(u16, u16)> {
        match self {
            Self::Tcp {
                source_port,
                destination_port,
                ..
            }
            | Self::Udp {
                source_port,
                destination_port,
            } => Some((source_port, destination_port)),
            Self::Icmp { .. } => None,
        }
    }

    /// Returns the protocol number of ICMP or ICMPv6.
    pub fn icmp_protocol(version: IpVersion) -> u8 {
        match version {
            IpVersion::V4 => 1,
            IpVersion::V6 => 58,
        }
    }
}
