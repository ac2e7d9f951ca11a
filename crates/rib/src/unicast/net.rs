//! A compact prefix: as few 32-bit words as its family needs.

use std::array;
use std::cmp::Ordering;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use floodwall_bgp::Destination;
use floodwall_flowspec::{Prefix, RouteDistinguisher};

const DISTINGUISHER_BITS: u8 = 64;

/// A prefix of `N` words. In a VPN family the route distinguisher is its first 64 bits, so that one
/// table holds every VPN and no prefix reaches from one into another.
///
/// A net sorts after the nets that cover it, and directly before the nets that it covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Net<const N: usize> {
    pub address: [u32; N],
    pub length: u8,
}

impl<const N: usize> Net<N> {
    /// The net that covers all others.
    pub const ALL: Self = Self {
        address: [0; N],
        length: 0,
    };

    pub fn everything() -> Range<Self> {
        Self::ALL..Self::ALL.end()
    }

    /// Converts `destination`, which must be of the family that has `N` words.
    pub fn of(destination: &Destination) -> Self {
        let (bits, length) = (destination.prefix.bits(), destination.prefix.length());
        let word = |index: usize| (bits >> (96 - 32 * index)) as u32;
        let Some(distinguisher) = destination.route_distinguisher else {
            let address = array::from_fn(word);
            return Self { address, length };
        };
        let distinguisher = u64::from_be_bytes(distinguisher.0);
        Self {
            address: array::from_fn(|index| match index {
                0 => (distinguisher >> 32) as u32,
                1 => distinguisher as u32,
                _ => word(index - 2),
            }),
            length: DISTINGUISHER_BITS + length,
        }
    }

    /// Reverses [`of`](Self::of), for a net in the family and VPN of `like`.
    pub fn prefix(&self, like: &Destination) -> Prefix {
        let skipped = like.route_distinguisher.map_or(0, |_| DISTINGUISHER_BITS);
        let words = self.address[usize::from(skipped / 32)..].iter();
        let bits = (words.zip([96, 64, 32, 0]))
            .fold(0, |bits, (&word, shift)| bits | u128::from(word) << shift);
        Prefix::from_bits(like.prefix.version(), bits, 0, self.length - skipped)
            .expect("a net is made from a prefix of its family")
    }

    /// Returns the net as a prefix, unless it is in a VPN.
    pub fn plain_prefix(&self) -> Option<Prefix> {
        let destination = self.destination();
        (destination.route_distinguisher.is_none()).then_some(destination.prefix)
    }

    /// Reverses [`of`](Self::of). Each family has its own number of words.
    pub fn destination(&self) -> Destination {
        let (address, is_vpn) = match N {
            1 | 3 => (Ipv4Addr::UNSPECIFIED.into(), N == 3),
            _ => (Ipv6Addr::UNSPECIFIED.into(), N == 6),
        };
        let words = self.address.iter().take(2);
        let distinguisher = words.fold(0, |high, &low| high << 32 | u64::from(low));
        let like = Destination {
            route_distinguisher: is_vpn.then(|| RouteDistinguisher(distinguisher.to_be_bytes())),
            prefix: Prefix::host(address),
        };
        let prefix = self.prefix(&like);
        Destination { prefix, ..like }
    }

    /// Returns the highest address in the net.
    pub fn last(&self) -> [u32; N] {
        array::from_fn(|index| {
            let fixed = u32::from(self.length).saturating_sub(32 * index as u32);
            self.address[index] | u32::MAX.checked_shr(fixed).unwrap_or(0)
        })
    }

    /// Returns a range bound that sorts between this net and the more specific ones.
    pub fn next(&self) -> Self {
        Self {
            address: self.address,
            length: self.length + 1,
        }
    }

    /// Returns a range bound that sorts just after every net that this one covers.
    pub fn end(&self) -> Self {
        Self {
            address: self.last(),
            length: u8::MAX,
        }
    }
}

impl<const N: usize> Ord for Net<N> {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |net: &Self| (net.address, net.length.into());
        compare(key(self), key(other))
    }
}

impl<const N: usize> PartialOrd for Net<N> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Compares two tuples. For IPv4 that takes one comparison, which keeps searches branch-free.
pub(super) fn compare<const N: usize>(a: ([u32; N], u32), b: ([u32; N], u32)) -> Ordering {
    let joined = |(address, rest): ([u32; N], u32)| u64::from(address[0]) << 32 | u64::from(rest);
    match N {
        1 => joined(a).cmp(&joined(b)),
        _ => a.cmp(&b),
    }
}
