//! One neighbour's route to one prefix, as stored in the B+ tree.

use std::cmp::Ordering;
use std::num::NonZeroU32;
use std::ops::Range;

use super::net::{self, Net};
use super::tree::{SubtreeSummary, TreeItem};

/// A neighbour's number, in the order in which neighbours were first added.
pub(super) type NeighborId = u32;
const NEIGHBOR_BITS: u32 = 24;

/// A net and a neighbour. The routes to one prefix sort next to each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RouteKey<const N: usize> {
    first: [u32; N],
    length_and_id: u32,
}

impl<const N: usize> RouteKey<N> {
    pub fn new(net: Net<N>, neighbor: NeighborId) -> Self {
        Self {
            first: net.first,
            length_and_id: u32::from(net.length) << NEIGHBOR_BITS | neighbor,
        }
    }

    /// Returns the key range of all routes to `nets`.
    pub fn range(nets: Range<Net<N>>) -> Range<Self> {
        Self::new(nets.start, 0)..Self::new(nets.end, 0)
    }

    pub fn net(&self) -> Net<N> {
        Net {
            first: self.first,
            length: (self.length_and_id >> NEIGHBOR_BITS) as u8,
        }
    }

    pub fn neighbor(&self) -> NeighborId {
        self.length_and_id & ((1 << NEIGHBOR_BITS) - 1)
    }
}

impl<const N: usize> Ord for RouteKey<N> {
    fn cmp(&self, other: &Self) -> Ordering {
        let (a, b) = (self.length_and_id, other.length_and_id);
        net::compare((self.first, a), (other.first, b))
    }
}

impl<const N: usize> PartialOrd for RouteKey<N> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A stored route: 20 bytes for IPv4, and 32 for IPv6.
#[derive(Clone, Copy)]
pub(super) struct Route<const N: usize> {
    pub key: RouteKey<N>,
    /// `None` while the route fails the first-AS check. It is then ineligible, and stored only
    /// because a reload may turn the check off.
    pub neighboring_as: Option<NonZeroU32>,
    pub origin_asn: u32,
    /// The id in the neighbour's attribute pool.
    pub pool_id: u32,
}

/// The summary of a subtree of routes. Every field but `neighbors` covers only eligible routes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RouteSummary<const N: usize> {
    /// The highest address that any route covers.
    last_address: [u32; N],
    lowest_as: u32,
    highest_as: u32,
    /// A bit for each neighbour with a route here. Neighbours whose ids are 64 apart share a bit.
    neighbors: u64,
}

impl<const N: usize> RouteSummary<N> {
    pub fn reaches(&self, address: [u32; N]) -> bool {
        self.last_address >= address && self.lowest_as <= self.highest_as
    }

    pub fn has_as_other_than(&self, asn: NonZeroU32) -> bool {
        self.lowest_as < asn.get() || self.highest_as > asn.get()
    }

    pub fn may_have(&self, neighbor: NeighborId) -> bool {
        self.neighbors & bit(neighbor) != 0
    }
}

fn bit(neighbor: NeighborId) -> u64 {
    1 << (neighbor % u64::BITS)
}

impl<const N: usize> SubtreeSummary for RouteSummary<N> {
    const NONE: Self = Self {
        last_address: [0; N],
        lowest_as: u32::MAX,
        highest_as: 0,
        neighbors: 0,
    };

    fn merge(self, other: Self) -> Self {
        Self {
            last_address: self.last_address.max(other.last_address),
            lowest_as: self.lowest_as.min(other.lowest_as),
            highest_as: self.highest_as.max(other.highest_as),
            neighbors: self.neighbors | other.neighbors,
        }
    }
}

impl<const N: usize> TreeItem for Route<N> {
    type Key = RouteKey<N>;
    type Summary = RouteSummary<N>;

    fn key(&self) -> RouteKey<N> {
        self.key
    }

    fn summary(&self) -> RouteSummary<N> {
        let neighbors = bit(self.key.neighbor());
        match self.neighboring_as {
            Some(asn) => RouteSummary {
                last_address: self.key.net().last(),
                lowest_as: asn.get(),
                highest_as: asn.get(),
                neighbors,
            },
            None => RouteSummary {
                neighbors,
                ..RouteSummary::NONE
            },
        }
    }
}
