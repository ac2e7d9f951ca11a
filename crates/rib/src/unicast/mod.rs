//! The unicast routes that rules are validated against. They are never installed or passed on.

mod net;
mod profiles;
mod route;
mod store;
mod table;
mod tree;
mod verdict;
mod watches;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use floodwall_bgp::{AddressFamily, Destination, FamilySet, PathAttributes, Routes};
use floodwall_flowspec::Prefix;
use foldhash::HashMap;

use self::route::PeerId;
use self::store::{Offer, Peer};
use self::table::Table;
use self::verdict::Evidence;
pub use self::verdict::{Claim, Clause};
use crate::Neighbor;
use crate::decision::{Metrics, Sender};

/// The families of [`Unicast::tables`].
const FAMILIES: [AddressFamily; 4] = [
    AddressFamily::Ipv4,
    AddressFamily::Ipv6,
    AddressFamily::Vpnv4,
    AddressFamily::Vpnv6,
];

/// Every neighbour's unicast routes, and which rules depend on which of them.
///
/// Routes are ignored until their neighbour is [added](Self::set_neighbor). No route covers a
/// destination that has an offset.
pub struct Unicast {
    asn: u32,
    router_id: Ipv4Addr,
    peers: HashMap<IpAddr, PeerId>,
    tables: [Box<dyn Table>; 4],
}

impl Unicast {
    /// Creates empty tables for the speaker with this AS and BGP identifier.
    pub fn new(asn: u32, router_id: Ipv4Addr) -> Self {
        Self {
            asn,
            router_id,
            peers: HashMap::default(),
            tables: [
                table::of_width::<1>(),
                table::of_width::<4>(),
                table::of_width::<3>(),
                table::of_width::<6>(),
            ],
        }
    }

    /// Adds or updates a neighbour, when its session is up or on a reload. Rechecks its routes.
    pub fn open(&mut self, neighbor: &Neighbor, enforce_first_as: bool) {
        let next = self.peers.len() as PeerId;
        let id = *self.peers.entry(neighbor.address).or_insert(next);
        let peer = Peer {
            sender: Sender::of(neighbor),
            enforce_first_as,
            our_asn: self.asn,
        };
        for table in &mut self.tables {
            table.open(id, peer);
        }
    }

    /// Applies an UPDATE. A route that has looped, or fails the first-AS check, is a withdrawal.
    pub fn update(&mut self, neighbor: IpAddr, routes: &Routes) {
        let Some(&id) = self.peers.get(&neighbor) else {
            return;
        };
        let offer = (routes.attributes.as_deref()).and_then(|attributes| self.offer(attributes));
        for (destinations, offer) in [(&routes.withdrawn, None), (&routes.announced, offer)] {
            for run in destinations.chunk_by(|a, b| table_index(a) == table_index(b)) {
                if let Some(index) = table_index(&run[0]) {
                    self.tables[index].set(id, run, offer.as_ref());
                }
            }
        }
    }

    /// Removes all the neighbour's routes of these families.
    pub fn remove(&mut self, neighbor: IpAddr, families: FamilySet) {
        self.mark_stale(neighbor, families);
        self.sweep(neighbor, families);
    }

    /// Marks the neighbour's routes stale (RFC 4724) until announced again. They stay in use.
    pub fn mark_stale(&mut self, neighbor: IpAddr, families: FamilySet) {
        self.in_each(neighbor, families, |table, id| table.mark_stale(id));
    }

    /// Removes the neighbour's stale routes of these families.
    pub fn sweep(&mut self, neighbor: IpAddr, families: FamilySet) {
        self.in_each(neighbor, families, |table, id| table.sweep(id));
    }

    /// Returns how many of the neighbour's routes are eligible, stale ones included.
    pub fn route_count(&self, neighbor: IpAddr) -> usize {
        let count = |&id| self.tables.iter().map(|table| table.count(id)).sum();
        self.peers.get(&neighbor).map_or(0, count)
    }

    /// Returns how many of its routes are stored, including those that fail the first-AS check.
    pub(crate) fn routes_held(&self, neighbor: IpAddr) -> usize {
        let held = |&id| self.tables.iter().map(|table| table.held(id)).sum();
        self.peers.get(&neighbor).map_or(0, held)
    }

    /// Validates a rule for `destination`.
    pub fn judge(&self, destination: Destination, claim: Claim) -> Result<(), Clause> {
        let evidence = self.evidence(&destination).ok_or(Clause::NoRoute)?;
        evidence.judge(claim)
    }

    /// Returns why a rule for `destination` is invalid, if it is.
    pub fn explain(&self, destination: Destination, claim: Claim) -> Option<String> {
        verdict::explain(destination, claim, self.evidence(&destination))
    }

    /// Returns the prefix of the best route to `address`, and that route's origin AS: ours if its
    /// AS path is empty, and 0 if its AS path ends in a set.
    pub fn origin_of(&self, address: IpAddr) -> Option<(Prefix, u32)> {
        let host = Destination {
            route_distinguisher: None,
            prefix: Prefix::host(address),
        };
        let best = self.evidence(&host)?.best;
        Some((best.prefix, best.voucher.origin_asn))
    }

    /// Makes [`take_affected`](Self::take_affected) return `token` when the routes relevant to
    /// `destination` change. Watches are counted: each needs its own [`unwatch`](Self::unwatch).
    pub fn watch(&mut self, destination: Destination, token: u32) {
        if let Some(index) = table_index(&destination) {
            self.tables[index].watch(&destination, token);
        }
    }

    /// Undoes one [`watch`](Self::watch).
    pub fn unwatch(&mut self, destination: Destination, token: u32) {
        if let Some(index) = table_index(&destination) {
            self.tables[index].unwatch(&destination, token);
        }
    }

    /// Returns the sorted, distinct tokens for which [`validate`](Self::validate) or, for a host,
    /// [`origin_of`](Self::origin_of) may have changed its answer at any time since the last call.
    pub fn take_affected(&mut self) -> Vec<u32> {
        let mut tokens = Vec::new();
        for table in &mut self.tables {
            table.take_affected(&mut tokens);
        }
        tokens.sort_unstable();
        tokens.dedup();
        tokens
    }

    /// Returns the attributes to store for a route, or `None` if the route has looped.
    fn offer(&self, attributes: &PathAttributes) -> Option<Offer> {
        let path = &attributes.as_path;
        let looped = path.contains(self.asn)
            || attributes.originator_id == Some(self.router_id)
            || attributes.cluster_list.contains(&self.router_id);
        (!looped).then(|| Offer {
            metrics: Metrics::of(attributes),
            origin_asn: if path.is_local() {
                self.asn
            } else {
                path.origin_asn().unwrap_or(0)
            },
        })
    }

    fn evidence(&self, destination: &Destination) -> Option<Evidence> {
        self.tables[table_index(destination)?].evidence(destination)
    }

    fn in_each(&mut self, neighbor: IpAddr, families: FamilySet, act: fn(&mut dyn Table, PeerId)) {
        let Some(&id) = self.peers.get(&neighbor) else {
            return;
        };
        for (table, family) in self.tables.iter_mut().zip(FAMILIES) {
            if families.contains(family) {
                act(table.as_mut(), id);
            }
        }
    }
}

impl fmt::Debug for Unicast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = (self.peers.keys()).map(|&address| (address, self.route_count(address)));
        f.debug_map().entries(counts).finish()
    }
}

fn table_index(destination: &Destination) -> Option<usize> {
    let family = destination.family();
    let index = FAMILIES.iter().position(|&other| other == family);
    index.filter(|_| destination.prefix.offset() == 0)
}
