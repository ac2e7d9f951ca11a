//! Route distinguishers and route targets.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

/// The eight octets that keep one VPN's rules apart from another's (RFC 4364 4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteDistinguisher(pub [u8; 8]);

impl RouteDistinguisher {
    /// Returns the distinguisher with this administrator and number, or `None` for an IPv6 one.
    pub fn from_parts(parts: RouteTarget) -> Option<Self> {
        let (kind, [a, b, c, d, e, f]) = parts.short_form()?;
        Some(Self([0, kind, a, b, c, d, e, f]))
    }

    /// Returns the administrator and number, if the type is one of the three that are defined.
    pub fn parts(self) -> Option<RouteTarget> {
        let [0, kind, value @ ..] = self.0 else {
            return None;
        };
        RouteTarget::from_short_form(kind, value)
    }
}

/// Formats as `ADMINISTRATOR:NUMBER`, or in hex if the type is undefined.
impl fmt::Display for RouteDistinguisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            Some(parts) => parts.fmt(f),
            None => f.write_str(&hex::encode(self.0)),
        }
    }
}

/// A route target, by which VRFs import routes: an administrator and a number that it assigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RouteTarget {
    /// A 2-octet AS.
    As2(u16, u32),
    /// An IPv4 address.
    Ipv4(Ipv4Addr, u16),
    /// A 4-octet AS.
    As4(u32, u16),
    /// An IPv6 address (RFC 5701).
    Ipv6(Ipv6Addr, u16),
}

impl RouteTarget {
    /// Decodes a six-octet layout. Route distinguishers and communities use the same `kind` values.
    pub(crate) fn from_short_form(kind: u8, [a, b, c, d, e, f]: [u8; 6]) -> Option<Self> {
        let (short, long) = (u16::from_be_bytes, u32::from_be_bytes);
        match kind {
            0 => Some(Self::As2(short([a, b]), long([c, d, e, f]))),
            1 => Some(Self::Ipv4(Ipv4Addr::new(a, b, c, d), short([e, f]))),
            2 => Some(Self::As4(long([a, b, c, d]), short([e, f]))),
            _ => None,
        }
    }

    pub(crate) fn short_form(self) -> Option<(u8, [u8; 6])> {
        let (kind, value) = match self {
            Self::As2(asn, number) => (0, u64::from(asn) << 32 | u64::from(number)),
            Self::Ipv4(address, number) => {
                (1, u64::from(address.to_bits()) << 16 | u64::from(number))
            }
            Self::As4(asn, number) => (2, u64::from(asn) << 16 | u64::from(number)),
            Self::Ipv6(..) => return None,
        };
        let [_, _, value @ ..] = value.to_be_bytes();
        Some((kind, value))
    }
}

/// Formats a small AS in the 4-octet layout as `0.AS` (RFC 5396), as it differs from 2-octet `AS`.
impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::As2(asn, number) => write!(f, "{asn}:{number}"),
            Self::Ipv4(address, number) => write!(f, "{address}:{number}"),
            Self::As4(asn @ ..=0xffff, number) => write!(f, "0.{asn}:{number}"),
            Self::As4(asn, number) => write!(f, "{asn}:{number}"),
            Self::Ipv6(address, number) => write!(f, "[{address}]:{number}"),
        }
    }
}
