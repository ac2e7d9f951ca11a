//! Destination and source prefixes, with the offsets of RFC 8956.

use std::cmp::Ordering;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::IpVersion;

/// A match on the address bits from `offset` up to `length`. Only IPv6 has offsets.
///
/// Prefixes sort by precedence (RFC 8955 5.1, RFC 8956 4): lowest offset first, then lowest
/// address, with a more specific prefix before any that contains it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Prefix {
    // Octets rather than a u128, whose alignment would nearly double the size.
    octets: [u8; 16],
    version: IpVersion,
    offset: u8,
    length: u8,
}

/// Why an offset and a length do not make a valid prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PrefixError {
    /// The length exceeds the size of the address.
    #[error("prefix length {0} is more than the {width} bits of an {1} address", width = .1.width())]
    TooLong(u8, IpVersion),
    /// The offset leaves no bits to match.
    #[error("prefix offset {offset} is not less than its length {length}")]
    EmptyPattern {
        /// The number of bits skipped.
        offset: u8,
        /// The prefix length.
        length: u8,
    },
    /// IPv4 has no offsets.
    #[error("only an IPv6 prefix can have an offset")]
    OffsetInIpv4,
}

impl Prefix {
    /// Returns the prefix with bits `offset..length` of `address`. The other bits are cleared.
    pub fn new(address: IpAddr, offset: u8, length: u8) -> Result<Self, PrefixError> {
        let version = IpVersion::of(address);
        Self::from_bits(version, Self::bits_of(address), offset, length)
    }

    /// Returns the /32 or /128 prefix of `address`.
    pub fn host(address: IpAddr) -> Self {
        let version = IpVersion::of(address);
        Self::masked(version, Self::bits_of(address), 0, version.width())
    }

    /// Like [`new`](Self::new), for an address aligned as by [`bits_of`](Self::bits_of).
    pub fn from_bits(
        version: IpVersion,
        bits: u128,
        offset: u8,
        length: u8,
    ) -> Result<Self, PrefixError> {
        Self::check(version, offset, length)?;
        Ok(Self::masked(version, bits, offset, length))
    }

    #[inline]
    pub(crate) fn check(version: IpVersion, offset: u8, length: u8) -> Result<(), PrefixError> {
        if length > version.width() {
            return Err(PrefixError::TooLong(length, version));
        }
        if offset > 0 && version == IpVersion::V4 {
            return Err(PrefixError::OffsetInIpv4);
        }
        if offset > 0 && offset >= length {
            return Err(PrefixError::EmptyPattern { offset, length });
        }
        Ok(())
    }

    /// Builds a prefix from an offset and a length that have already been checked.
    pub(crate) fn masked(version: IpVersion, bits: u128, offset: u8, length: u8) -> Self {
        let octets = (bits & Self::mask_of(offset, length)).to_be_bytes();
        Self {
            octets,
            version,
            offset,
            length,
        }
    }

    /// Returns an IPv4 or IPv6 address left-aligned in 128 bits.
    pub fn bits_of(address: IpAddr) -> u128 {
        match address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        }
    }

    /// Returns a mask with ones in bits `offset..length`, counted from the most significant.
    pub fn mask_of(offset: u8, length: u8) -> u128 {
        let from = |bit: u8| u128::MAX.checked_shr(bit.into()).unwrap_or(0);
        from(offset) & !from(length)
    }

    /// Returns the prefix's address, left-aligned in 128 bits.
    pub fn bits(&self) -> u128 {
        u128::from_be_bytes(self.octets)
    }

    /// Returns the mask of the bits that are matched, left-aligned in 128 bits.
    pub fn mask(&self) -> u128 {
        Self::mask_of(self.offset, self.length)
    }

    /// Returns the prefix's address.
    pub fn address(&self) -> IpAddr {
        match self.version {
            IpVersion::V4 => Ipv4Addr::from_bits((self.bits() >> 96) as u32).into(),
            IpVersion::V6 => Ipv6Addr::from(self.octets).into(),
        }
    }

    /// Returns the IP version.
    pub fn version(&self) -> IpVersion {
        self.version
    }

    /// Returns the number of leading bits that are skipped.
    pub fn offset(&self) -> u8 {
        self.offset
    }

    /// Returns the prefix length, which includes the skipped bits.
    pub fn length(&self) -> u8 {
        self.length
    }

    /// Returns whether `address` matches the prefix.
    pub fn contains(&self, address: IpAddr) -> bool {
        IpVersion::of(address) == self.version
            && Self::bits_of(address) & self.mask() == self.bits()
    }

    /// Returns whether all of `inner` lies in this prefix. Neither may have an offset.
    pub fn encloses(&self, inner: &Self) -> bool {
        self.length <= inner.length && self.contains(inner.address())
    }

    /// Returns the longest prefix that encloses both, which have one IP version and no offset.
    pub fn common_prefix(self, other: Self) -> Self {
        let shared = (self.bits() ^ other.bits()).leading_zeros() as u8;
        let length = shared.min(self.length).min(other.length);
        Self::masked(self.version, self.bits(), 0, length)
    }
}

impl Ord for Prefix {
    fn cmp(&self, other: &Self) -> Ordering {
        let common = Self::mask_of(0, self.length.min(other.length));
        let key = |p: &Self| (p.version, p.offset, p.bits() & common);
        key(self)
            .cmp(&key(other))
            .then(other.length.cmp(&self.length))
    }
}

impl PartialOrd for Prefix {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Formats the prefix as in RFC 8956 3.1: `ADDRESS/LENGTH` or `ADDRESS/OFFSET-LENGTH`.
impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.offset {
            0 => write!(f, "{}/{}", self.address(), self.length),
            offset => write!(f, "{}/{offset}-{}", self.address(), self.length),
        }
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
