//! IP versions and Flowspec address families.

use std::fmt;
use std::net::IpAddr;

/// IPv4 or IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum IpVersion {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl IpVersion {
    /// Returns the version of `address`.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }

    /// Returns the number of bits in an address.
    pub fn width(self) -> u8 {
        match self {
            Self::V4 => 32,
            Self::V6 => 128,
        }
    }
}

impl fmt::Display for IpVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::V4 => "IPv4",
            Self::V6 => "IPv6",
        })
    }
}

/// A Flowspec address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    /// AFI 1, SAFI 133.
    Flow4,
    /// AFI 2, SAFI 133.
    Flow6,
    /// AFI 1, SAFI 134.
    VpnFlow4,
    /// AFI 2, SAFI 134.
    VpnFlow6,
}

impl Family {
    /// Every family, in order.
    pub const ALL: [Self; 4] = [Self::Flow4, Self::Flow6, Self::VpnFlow4, Self::VpnFlow6];

    /// Returns the family for `version`, with or without a route distinguisher.
    pub fn new(version: IpVersion, vpn: bool) -> Self {
        match (version, vpn) {
            (IpVersion::V4, false) => Self::Flow4,
            (IpVersion::V6, false) => Self::Flow6,
            (IpVersion::V4, true) => Self::VpnFlow4,
            (IpVersion::V6, true) => Self::VpnFlow6,
        }
    }

    /// Returns the family with this AFI and SAFI.
    pub fn from_afi_safi(afi: u16, safi: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|family| family.afi_safi() == (afi, safi))
    }

    /// Returns the family with this [`name`](Self::name).
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|family| family.name() == name)
    }

    /// Returns the AFI and SAFI.
    pub fn afi_safi(self) -> (u16, u8) {
        let safi = if self.is_vpn() { 134 } else { 133 };
        (self.version() as u16 + 1, safi)
    }

    /// Returns the name used in configuration and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flow4 => "flow4",
            Self::Flow6 => "flow6",
            Self::VpnFlow4 => "vpnflow4",
            Self::VpnFlow6 => "vpnflow6",
        }
    }

    /// Returns the IP version of the packets that this family's rules match.
    pub fn version(self) -> IpVersion {
        match self {
            Self::Flow4 | Self::VpnFlow4 => IpVersion::V4,
            Self::Flow6 | Self::VpnFlow6 => IpVersion::V6,
        }
    }

    /// Returns whether this family's rules begin with a route distinguisher.
    pub fn is_vpn(self) -> bool {
        matches!(self, Self::VpnFlow4 | Self::VpnFlow6)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
