//! One neighbour's route to one prefix, as stored in the B+ tree.

use std::cmp::Ordering;
use std::num::NonZeroU32;
use std::ops::Range;

use super::net::{self, Net};
use super::tree::{Item, Summary};

/// A neighbour's number, in the order in which neighbours were first added.
pub(super) type PeerId = u32;
const PEER_BITS: u32 = 24;

/// A net and a neighbour. The routes to one prefix sort next to each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key<const N: usize> {
    first: [u32; N],
    length_and_peer: u32,
}

impl<const N: usize> Key<N> {
    pub fn new(net: Net<N>, peer: PeerId) -> Self {
        Self {
            first: net.first,
            length_and_peer: u32::from(net.length) << PEER_BITS | peer,
        }
    }

    /// Returns the key range of all routes to `nets`.
    pub fn range(nets: Range<Net<N>>) -> Range<Self> {
        Self::new(nets.start, 0)..Self::new(nets.end, 0)
    }

    pub fn net(&self) -> Net<N> {
        Net {
            first: self.first,
            length: (self.length_and_peer >> PEER_BITS) as u8,
        }
    }

    pub fn peer(&self) -> PeerId {
        self.length_and_peer & ((1 << PEER_BITS) - 1)
    }
}

impl<const N: usize> Ord for Key<N> {
    fn cmp(&self, other: &Self) -> Ordering {
        let (a, b) = (self.length_and_peer, other.length_and_peer);
        net::compare((self.first, a), (other.first, b))
    }
}

impl<const N: usize> PartialOrd for Key<N> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A stored route: 20 bytes for IPv4, and 32 for IPv6.
#[derive(Clone, Copy)]
pub(super) struct Route<const N: usize> {
    pub key: Key<N>,
    /// `None` while the route fails the first-AS check. It is then ineligible, and stored only
    /// because a reload may turn the check off.
    pub neighboring_as: Option<NonZeroU32>,
    pub origin_asn: u32,
    /// The id in the neighbour's attribute pool.
    pub profile: u32,
}

/// The summary of a subtree of routes. Every field but `neighbors` covers only eligible routes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Digest<const N: usize> {
    /// The highest address that any route covers.
    reach: [u32; N],
    lowest_as: u32,
    highest_as: u32,
    /// A bit for each neighbour with a route here. Neighbours whose ids are 64 apart share a bit.
    peers: u64,
}

impl<const N: usize> Digest<N> {
    pub fn reaches(&self, address: [u32; N]) -> bool {
        self.reach >= address && self.lowest_as <= self.highest_as
    }

    pub fn has_as_other_than(&self, asn: NonZeroU32) -> bool {
        self.lowest_as < asn.get() || self.highest_as > asn.get()
    }

    pub fn may_have(&self, peer: PeerId) -> bool {
        self.peers & bit(peer) != 0
    }
}

fn bit(peer: PeerId) -> u64 {
    1 << (peer % u64::BITS)
}

impl<const N: usize> Summary for Digest<N> {
    const NONE: Self = Self {
        reach: [0; N],
        lowest_as: u32::MAX,
        highest_as: 0,
        peers: 0,
    };

    fn merge(self, other: Self) -> Self {
        Self {
            reach: self.reach.max(other.reach),
            lowest_as: self.lowest_as.min(other.lowest_as),
            highest_as: self.highest_as.max(other.highest_as),
            peers: self.peers | other.peers,
        }
    }
}

impl<const N: usize> Item for Route<N> {
    type Key = Key<N>;
    type Summary = Digest<N>;

    fn key(&self) -> Key<N> {
        self.key
    }

    fn summary(&self) -> Digest<N> {
        let peers = bit(self.key.peer());
        match self.neighboring_as {
            Some(asn) => Digest {
                reach: self.key.net().last(),
                lowest_as: asn.get(),
                highest_as: asn.get(),
                peers,
            },
            None => Digest {
                peers,
                ..Digest::NONE
            },
        }
    }
}
