//! One neighbour's unicast route to one [`Net`] (a prefix), kept to validate rules (RFC 8955 6).

use std::cmp::Ordering;
use std::num::NonZeroU32;
use std::ops::Range;

use super::net::{self, Net};
use super::tree::{SubtreeSummary, TreeItem};

/// A neighbour's number, in the order in which neighbours were first added.
pub(super) type NeighborId = u32;
const NEIGHBOR_BITS: u32 = 24;

/// A net and a neighbour. The routes to one net sort next to each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RouteKey<const N: usize> {
    address: [u32; N],
    length_and_neighbor: u32,
}

impl<const N: usize> RouteKey<N> {
    pub fn new(net: Net<N>, neighbor: NeighborId) -> Self {
        Self {
            address: net.address,
            length_and_neighbor: u32::from(net.length) << NEIGHBOR_BITS | neighbor,
        }
    }

    /// Returns the key range of all routes to `nets`.
    pub fn range(nets: Range<Net<N>>) -> Range<Self> {
        Self::new(nets.start, 0)..Self::new(nets.end, 0)
    }

    pub fn net(&self) -> Net<N> {
        Net {
            address: self.address,
            length: (self.length_and_neighbor >> NEIGHBOR_BITS) as u8,
        }
    }

    pub fn neighbor(&self) -> NeighborId {
        self.length_and_neighbor & ((1 << NEIGHBOR_BITS) - 1)
    }
}

impl<const N: usize> Ord for RouteKey<N> {
    fn cmp(&self, other: &Self) -> Ordering {
        let (a, b) = (self.length_and_neighbor, other.length_and_neighbor);
        net::compare((self.address, a), (other.address, b))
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
    /// The neighbouring AS, or `None` while the route fails the first-AS check. The route is then
    /// ineligible, and stored only because a reload may turn the check off.
    pub eligible_asn: Option<NonZeroU32>,
    pub origin_asn: u32,
    /// The id in the neighbour's attribute pool.
    pub pool_id: u32,
}

/// The summary of a subtree of routes. Every field but `neighbors` covers only eligible routes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RouteSummary<const N: usize> {
    /// The highest address that any route covers.
    last_address: [u32; N],
    /// Exceeds `max_neighboring_as` if the subtree has no eligible route.
    min_neighboring_as: u32,
    max_neighboring_as: u32,
    /// A bit for each neighbour with a route here. Neighbours whose ids are 64 apart share a bit.
    neighbors: u64,
}

impl<const N: usize> RouteSummary<N> {
    pub fn reaches(&self, address: [u32; N]) -> bool {
        let has_eligible_route = self.min_neighboring_as <= self.max_neighboring_as;
        self.last_address >= address && has_eligible_route
    }

    pub fn has_as_other_than(&self, asn: NonZeroU32) -> bool {
        self.min_neighboring_as < asn.get() || self.max_neighboring_as > asn.get()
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
        min_neighboring_as: u32::MAX,
        max_neighboring_as: 0,
        neighbors: 0,
    };

    fn merge(self, other: Self) -> Self {
        Self {
            last_address: self.last_address.max(other.last_address),
            min_neighboring_as: self.min_neighboring_as.min(other.min_neighboring_as),
            max_neighboring_as: self.max_neighboring_as.max(other.max_neighboring_as),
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
        match self.eligible_asn {
            Some(asn) => RouteSummary {
                last_address: self.key.net().last(),
                min_neighboring_as: asn.get(),
                max_neighboring_as: asn.get(),
                neighbors,
            },
            None => RouteSummary {
                neighbors,
                ..RouteSummary::NONE
            },
        }
    }
}
