//! The extended communities that carry actions and route targets.

use std::fmt;
use std::net::IpAddr;

use crate::{InterfaceSet, RouteTarget};

/// An extended community, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ExtendedCommunity {
    /// From path attribute 16 (RFC 4360).
    Short([u8; 8]),
    /// From path attribute 25, with an IPv6 address (RFC 5701).
    Long([u8; 20]),
}

/// An [`ExtendedCommunity`] of a type that Flowspec uses, decoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FlowCommunity {
    /// At most this many bytes a second (RFC 8955 7.1). Any float can arrive.
    ByteRate(f32),
    /// At most this many packets a second (RFC 8955 7.2). Any float can arrive.
    PacketRate(f32),
    /// The two bits of RFC 8955 7.3.
    Traffic {
        /// Log samples of the traffic.
        sample: bool,
        /// Go on to later rules. The RFC calls this bit "terminal".
        continues: bool,
    },
    /// Send the traffic to the VRF that imports this target (RFC 8955 7.4, RFC 8956 6.1).
    RedirectVrf(RouteTarget),
    /// Set the DSCP (RFC 8955 7.5).
    Mark(u8),
    /// Send the traffic, or a copy, to an address (draft-ietf-idr-flowspec-redirect-ip).
    RedirectIp(IpTarget),
    /// Like `RedirectIp`, but to the path's next hop. Early versions of that draft used this.
    RedirectNextHop {
        /// Send a copy.
        mirror: bool,
    },
    /// No action: names the VRFs that import a VPN rule.
    RouteTarget(RouteTarget),
}

/// The address of a redirect or mirror action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IpTarget {
    /// The address that the traffic is sent to.
    pub address: IpAddr,
    /// Send only a copy, and forward the original as usual.
    pub mirror: bool,
}

/// Why a community must not be sent. The actions among them are accepted on receipt (RFC 8955 7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ActionViolation {
    /// A rate is negative (RFC 8955 7.1 and 7.2).
    #[error("the action {0} has a negative rate, which must not be sent: write `drop`")]
    NegativeRate(ExtendedCommunity),
    /// Reserved bits are set (RFC 8955 7.3 and 7.5, and the redirect-ip draft).
    #[error("the action {0} has reserved bits set, which must not be sent: clear them")]
    ReservedBits(ExtendedCommunity),
    /// An interface set has neither of its two direction bits, which makes the rule malformed.
    #[error("the interface set {0} is neither inbound nor outbound")]
    NoDirection(ExtendedCommunity),
}

impl IpTarget {
    /// Returns the target that redirects to `address`, rather than mirroring.
    pub fn redirect(address: IpAddr) -> Self {
        let mirror = false;
        Self { address, mirror }
    }
}

impl ExtendedCommunity {
    /// Returns the community with these octets, or `None` unless there are 8 or 20.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes
            .try_into()
            .map(Self::Short)
            .or_else(|_| bytes.try_into().map(Self::Long))
            .ok()
    }

    /// Returns the wire form.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Short(octets) => octets,
            Self::Long(octets) => octets,
        }
    }

    /// Decodes the community if Flowspec uses its type. Reserved bits are ignored.
    pub fn decode(&self) -> Option<FlowCommunity> {
        match *self {
            Self::Short([kind, subtype, value @ ..]) => decode_short(kind, subtype, value),
            Self::Long([kind, subtype, value @ ..]) => decode_long(kind, subtype, value),
        }
    }

    /// Returns the MUST that sending this community would violate, if any.
    pub fn violation(&self) -> Option<ActionViolation> {
        if InterfaceSet::decode(self).is_some_and(|set| !set.has_direction()) {
            return Some(ActionViolation::NoDirection(*self));
        }
        match self.decode()? {
            FlowCommunity::ByteRate(rate) | FlowCommunity::PacketRate(rate) => {
                (rate.is_sign_negative()).then_some(ActionViolation::NegativeRate(*self))
            }
            FlowCommunity::RedirectVrf(_) | FlowCommunity::RouteTarget(_) => None,
            // The other actions have one encoding each, so any difference is in reserved bits.
            decoded => {
                (Self::from(decoded) != *self).then_some(ActionViolation::ReservedBits(*self))
            }
        }
    }

    fn short(kind: u8, subtype: u8, [a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self::Short([kind, subtype, a, b, c, d, e, f])
    }

    fn low_octets(kind: u8, subtype: u8, value: u32) -> Self {
        let [a, b, c, d] = value.to_be_bytes();
        Self::short(kind, subtype, [0, 0, a, b, c, d])
    }

    /// Builds a community laid out like `target`. Its type is `base` plus the layout's number.
    fn with_target(target: RouteTarget, base: u8, short_subtype: u8, long_subtype: u8) -> Self {
        match (target, target.short_form()) {
            (_, Some((kind, value))) => Self::short(base | kind, short_subtype, value),
            (RouteTarget::Ipv6(address, number), None) => {
                let mut octets = [0; 20];
                octets[1] = long_subtype;
                octets[2..18].copy_from_slice(&address.octets());
                octets[18..].copy_from_slice(&number.to_be_bytes());
                Self::Long(octets)
            }
            (_, None) => unreachable!("only an IPv6 target has no short form"),
        }
    }
}

impl InterfaceSet {
    /// Decodes a community, if it is an interface set.
    pub fn decode(community: &ExtendedCommunity) -> Option<Self> {
        Self::from_octets(community.as_bytes().try_into().ok()?)
    }
}

impl From<InterfaceSet> for ExtendedCommunity {
    fn from(set: InterfaceSet) -> Self {
        Self::Short(set.octets())
    }
}

fn decode_short(kind: u8, subtype: u8, value: [u8; 6]) -> Option<FlowCommunity> {
    let [a, b, c, d, e, last] = value;
    let (rate, address) = (f32::from_be_bytes([c, d, e, last]), [a, b, c, d].into());
    let (sample, continues, mirror) = (last & 2 != 0, last & 1 != 0, last & 1 != 0);
    let target = || RouteTarget::from_short_form(kind & 0x7f, value);
    Some(match (kind, subtype) {
        (0x80, 0x06) => FlowCommunity::ByteRate(rate),
        (0x80, 0x0c) => FlowCommunity::PacketRate(rate),
        (0x80, 0x07) => FlowCommunity::Traffic { sample, continues },
        (0x80..=0x82, 0x08) => FlowCommunity::RedirectVrf(target()?),
        (0x80, 0x09) => FlowCommunity::Mark(last & 0x3f),
        (0x01, 0x0c) => FlowCommunity::RedirectIp(IpTarget { address, mirror }),
        (0x08, 0x00) => FlowCommunity::RedirectNextHop { mirror },
        (0x00..=0x02, 0x02) => FlowCommunity::RouteTarget(target()?),
        _ => return None,
    })
}

fn decode_long(kind: u8, subtype: u8, value: [u8; 18]) -> Option<FlowCommunity> {
    let [octets @ .., high, low] = value;
    let target = RouteTarget::Ipv6(octets.into(), u16::from_be_bytes([high, low]));
    let (address, mirror) = (octets.into(), low & 1 != 0);
    Some(match (kind, subtype) {
        (0x00, 0x02) => FlowCommunity::RouteTarget(target),
        (0x00, 0x0c) => FlowCommunity::RedirectIp(IpTarget { address, mirror }),
        // 0x800b is from the drafts of RFC 8956, and GoBGP still sends it.
        (0x00, 0x0d) | (0x80, 0x0b) => FlowCommunity::RedirectVrf(target),
        _ => return None,
    })
}

impl From<FlowCommunity> for ExtendedCommunity {
    fn from(decoded: FlowCommunity) -> Self {
        match decoded {
            FlowCommunity::ByteRate(rate) => Self::low_octets(0x80, 0x06, rate.to_bits()),
            FlowCommunity::PacketRate(rate) => Self::low_octets(0x80, 0x0c, rate.to_bits()),
            FlowCommunity::Traffic { sample, continues } => {
                Self::low_octets(0x80, 0x07, u32::from(sample) << 1 | u32::from(continues))
            }
            FlowCommunity::RedirectVrf(target) => Self::with_target(target, 0x80, 0x08, 0x0d),
            FlowCommunity::Mark(dscp) => Self::low_octets(0x80, 0x09, u32::from(dscp & 0x3f)),
            FlowCommunity::RedirectIp(IpTarget { address, mirror }) => {
                let layout = match address {
                    IpAddr::V4(address) => RouteTarget::Ipv4(address, mirror.into()),
                    IpAddr::V6(address) => RouteTarget::Ipv6(address, mirror.into()),
                };
                Self::with_target(layout, 0x00, 0x0c, 0x0c)
            }
            FlowCommunity::RedirectNextHop { mirror } => {
                Self::low_octets(0x08, 0x00, mirror.into())
            }
            FlowCommunity::RouteTarget(target) => Self::with_target(target, 0x00, 0x02, 0x02),
        }
    }
}

/// Formats the wire form in hex.
impl fmt::Display for ExtendedCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}
