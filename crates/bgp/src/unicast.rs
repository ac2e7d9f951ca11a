//! The unicast routes in an UPDATE. We validate rules with them, and pass on only blackholes.

use std::fmt;
use std::sync::Arc;

use floodwall_flowspec::{IpVersion, Prefix, RouteDistinguisher};

use crate::{AddressFamily, PathAttributes};

/// The well-known community 65535:666, which asks that a route's traffic be dropped (RFC 7999).
pub const BLACKHOLE: u32 = 0xffff_029a;

/// The destination of a unicast route: a prefix, and for a VPN route its route distinguisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Destination {
    /// The route distinguisher, in a VPN family.
    pub route_distinguisher: Option<RouteDistinguisher>,
    /// The IP prefix.
    pub prefix: Prefix,
}

impl Destination {
    /// Returns the address family of routes to this destination.
    pub fn family(&self) -> AddressFamily {
        match (self.prefix.version(), self.route_distinguisher) {
            (IpVersion::V4, None) => AddressFamily::Ipv4,
            (IpVersion::V6, None) => AddressFamily::Ipv6,
            (IpVersion::V4, Some(_)) => AddressFamily::Vpnv4,
            (IpVersion::V6, Some(_)) => AddressFamily::Vpnv6,
        }
    }
}

/// Prints `192.0.2.0/24`, or `rd 65000:1 192.0.2.0/24`.
impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(distinguisher) = self.route_distinguisher {
            write!(f, "rd {distinguisher} ")?;
        }
        self.prefix.fmt(f)
    }
}

/// The unicast routes of one UPDATE. Apply `withdrawn` first, then `announced`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UnicastUpdate {
    /// Routes that are withdrawn, or treated as withdrawn because of an error.
    pub withdrawn: Vec<Destination>,
    /// Routes that are announced.
    pub announced: Vec<Destination>,
    /// The attributes of `announced`, if any. `rule` and `unknown` are not decoded for routes,
    /// except for the standard communities of a route that has [`BLACKHOLE`].
    pub attributes: Option<Arc<PathAttributes>>,
}

impl UnicastUpdate {
    pub(crate) fn is_empty(&self) -> bool {
        self.withdrawn.is_empty() && self.announced.is_empty()
    }
}
