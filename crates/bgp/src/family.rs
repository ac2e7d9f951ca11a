//! The address families that a session can carry (RFC 4760).

use std::fmt;

use floodwall_flowspec::Family;

/// An address family: unicast routes, or Flowspec rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AddressFamily {
    /// AFI 1, SAFI 1.
    Ipv4,
    /// AFI 2, SAFI 1.
    Ipv6,
    /// AFI 1, SAFI 128.
    Vpnv4,
    /// AFI 2, SAFI 128.
    Vpnv6,
    /// One of the four Flowspec families.
    Flow(Family),
}

impl AddressFamily {
    /// Every family, in order.
    pub const ALL: [Self; 8] = [
        Self::Ipv4,
        Self::Ipv6,
        Self::Vpnv4,
        Self::Vpnv6,
        Self::Flow(Family::Flow4),
        Self::Flow(Family::Flow6),
        Self::Flow(Family::VpnFlow4),
        Self::Flow(Family::VpnFlow6),
    ];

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
        match self {
            Self::Ipv4 => (1, 1),
            Self::Ipv6 => (2, 1),
            Self::Vpnv4 => (1, 128),
            Self::Vpnv6 => (2, 128),
            Self::Flow(family) => family.afi_safi(),
        }
    }

    /// Returns the name used in configuration and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
            Self::Vpnv4 => "vpnv4",
            Self::Vpnv6 => "vpnv6",
            Self::Flow(family) => family.name(),
        }
    }

    /// Returns the family whose AFI and SAFI have this wire form.
    pub(crate) fn from_octets([high, low, safi]: [u8; 3]) -> Option<Self> {
        Self::from_afi_safi(u16::from_be_bytes([high, low]), safi)
    }

    pub(crate) fn octets(self) -> [u8; 3] {
        let (afi, safi) = self.afi_safi();
        let [high, low] = afi.to_be_bytes();
        [high, low, safi]
    }

    fn bit(self) -> u8 {
        1 << match self {
            Self::Ipv4 => 0,
            Self::Ipv6 => 1,
            Self::Vpnv4 => 2,
            Self::Vpnv6 => 3,
            Self::Flow(family) => 4 + family as u8,
        }
    }
}

impl From<Family> for AddressFamily {
    fn from(family: Family) -> Self {
        Self::Flow(family)
    }
}

impl fmt::Display for AddressFamily {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A set of address families; `collect` makes one. The default is empty.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct FamilySet(u8);

impl FamilySet {
    /// Every family.
    pub const ALL: Self = Self(u8::MAX);

    /// Returns whether `family` is in the set.
    pub fn contains(self, family: impl Into<AddressFamily>) -> bool {
        self.0 & family.into().bit() != 0
    }

    /// Adds `family`.
    pub fn insert(&mut self, family: impl Into<AddressFamily>) {
        self.0 |= family.into().bit();
    }

    /// Removes `family`.
    pub fn remove(&mut self, family: impl Into<AddressFamily>) {
        self.0 &= !family.into().bit();
    }

    /// Returns the families in either set.
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Returns the families that are not in `other`.
    pub fn difference(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Returns the families in both sets.
    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Returns whether the set is empty.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Returns the families in the set, in order.
    pub fn iter(self) -> impl Iterator<Item = AddressFamily> {
        AddressFamily::ALL
            .into_iter()
            .filter(move |family| self.contains(*family))
    }
}

impl<F: Into<AddressFamily>> FromIterator<F> for FamilySet {
    fn from_iter<I: IntoIterator<Item = F>>(families: I) -> Self {
        let mut set = Self::default();
        families.into_iter().for_each(|family| set.insert(family));
        set
    }
}

/// Prints the names separated by commas, or `none`.
impl fmt::Display for FamilySet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.pad("none");
        }
        let names: Vec<_> = self.iter().map(AddressFamily::name).collect();
        f.pad(&names.join(", "))
    }
}

impl fmt::Debug for FamilySet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{self}}}")
    }
}
