//! The unicast routes that rules are validated against. They are never installed or passed on.

mod attribute_pool;
mod clauses;
mod listing;
mod net;
mod route;
mod store;
mod table;
mod tree;
mod watches;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use floodwall_bgp::{AddressFamily, Destination, FamilySet, PathAttributes, UnicastUpdate};
use floodwall_flowspec::Prefix;
use foldhash::HashMap;

use self::clauses::RouteLookup;
pub use self::clauses::{FailedClause, RuleOrigin};
pub use self::listing::{RouteFacts, RouteListing};
use self::route::NeighborId;
use self::store::{NeighborChecks, RouteAttributes, RouteCounts};
use self::table::{FamilyTable, SizedTable};
use crate::decision::DecisionAttributes;
use crate::{CustomerSettings, NeighborInfo};

/// The families of [`UnicastRib::tables`].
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
#[derive(Clone)]
pub struct UnicastRib {
    asn: u32,
    router_id: Ipv4Addr,
    ids: HashMap<IpAddr, NeighborId>,
    tables: [Box<dyn FamilyTable>; 4],
}

impl UnicastRib {
    /// Creates empty tables for the speaker with this AS and BGP identifier.
    pub fn new(asn: u32, router_id: Ipv4Addr) -> Self {
        Self {
            asn,
            router_id,
            ids: HashMap::default(),
            tables: [
                Box::<SizedTable<1>>::default(),
                Box::<SizedTable<4>>::default(),
                Box::<SizedTable<3>>::default(),
                Box::<SizedTable<6>>::default(),
            ],
        }
    }

    /// Adds or updates a neighbour, when its session is up or on a reload. Rechecks its routes.
    pub fn set_neighbor(
        &mut self,
        neighbor: &NeighborInfo,
        enforce_first_as: bool,
        customer: Option<&Arc<CustomerSettings>>,
    ) {
        let next = self.ids.len() as NeighborId;
        let id = *self.ids.entry(neighbor.address).or_insert(next);
        let checks = NeighborChecks {
            neighbor: *neighbor,
            enforce_first_as,
            customer: customer.cloned(),
            our_asn: self.asn,
        };
        for table in &mut self.tables {
            table.set_neighbor(id, checks.clone());
        }
    }

    /// Applies an UPDATE. A route that has looped, fails the first-AS check, or lies outside its
    /// customer's prefixes acts as a withdrawal.
    pub fn update(&mut self, neighbor: IpAddr, routes: &UnicastUpdate) {
        let Some(&id) = self.ids.get(&neighbor) else {
            return;
        };
        let stored = (routes.attributes.as_deref()).and_then(|path| self.route_attributes(path));
        for (destinations, attributes) in [(&routes.withdrawn, None), (&routes.announced, stored)] {
            for run in destinations.chunk_by(|a, b| table_index(a) == table_index(b)) {
                if let Some(index) = table_index(&run[0]) {
                    self.tables[index].set(id, run, attributes.as_ref());
                }
            }
        }
    }

    /// Removes all the neighbour's routes of these families.
    pub fn remove(&mut self, neighbor: IpAddr, families: FamilySet) {
        self.mark_stale(neighbor, families);
        self.remove_stale(neighbor, families);
    }

    /// Marks the neighbour's routes stale (RFC 4724) until announced again. They stay in use.
    pub fn mark_stale(&mut self, neighbor: IpAddr, families: FamilySet) {
        self.for_each_table(neighbor, families, |table, id| table.mark_stale(id));
    }

    /// Removes the neighbour's stale routes of these families.
    pub fn remove_stale(&mut self, neighbor: IpAddr, families: FamilySet) {
        self.for_each_table(neighbor, families, |table, id| table.remove_stale(id));
    }

    /// Returns how many of the neighbour's routes are eligible, stale ones included.
    pub fn route_count(&self, neighbor: IpAddr) -> usize {
        self.counts(neighbor).map(|counts| counts.eligible).sum()
    }

    /// Returns how many routes are stored for the neighbour, ineligible ones included.
    pub(crate) fn stored_routes(&self, neighbor: IpAddr) -> usize {
        self.counts(neighbor).map(|counts| counts.stored).sum()
    }

    /// Takes a listing of the neighbour's routes about `steps` further. Returns whether it has ended.
    pub fn list(&self, neighbor: IpAddr, listing: &mut RouteListing, steps: usize) -> bool {
        let Some(&id) = self.ids.get(&neighbor).filter(|_| !listing.is_full()) else {
            return true;
        };
        listing.steps_left = steps;
        let first = listing.after.as_ref().and_then(table_index).unwrap_or(0);
        let mut tables = self.tables.iter().zip(FAMILIES).skip(first);
        tables.all(|(table, family)| table.list(id, family, listing)) || listing.is_full()
    }

    /// Validates a rule for `destination`.
    pub fn validate(
        &self,
        destination: Destination,
        origin: RuleOrigin,
    ) -> Result<(), FailedClause> {
        let lookup = self.lookup(&destination).ok_or(FailedClause::NoRoute)?;
        lookup.validate(origin)
    }

    /// Returns why a rule for `destination` is invalid, if it is.
    pub fn explain(&self, destination: Destination, origin: RuleOrigin) -> Option<String> {
        clauses::explain(destination, origin, self.lookup(&destination))
    }

    /// Returns the prefix of the best route to `address`, and that route's origin AS: ours if its
    /// AS path is empty, and 0 if its AS path ends in a set.
    pub fn origin_of(&self, address: IpAddr) -> Option<(Prefix, u32)> {
        let host = Destination {
            route_distinguisher: None,
            prefix: Prefix::host(address),
        };
        let best = self.lookup(&host)?.best;
        Some((best.prefix, best.origin.origin_asn))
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
    fn route_attributes(&self, attributes: &PathAttributes) -> Option<RouteAttributes> {
        let path = &attributes.as_path;
        let looped = path.contains(self.asn)
            || attributes.originator_id == Some(self.router_id)
            || attributes.cluster_list.contains(&self.router_id);
        (!looped).then(|| RouteAttributes {
            decision: DecisionAttributes::of(attributes),
            origin_asn: if path.is_local() {
                self.asn
            } else {
                path.origin_asn().unwrap_or(0)
            },
        })
    }

    fn counts(&self, neighbor: IpAddr) -> impl Iterator<Item = RouteCounts> {
        let id = self.ids.get(&neighbor).copied();
        (self.tables.iter()).filter_map(move |table| Some(table.counts(id?)))
    }

    fn lookup(&self, destination: &Destination) -> Option<RouteLookup> {
        self.tables[table_index(destination)?].lookup(destination)
    }

    fn for_each_table(
        &mut self,
        neighbor: IpAddr,
        families: FamilySet,
        act: fn(&mut dyn FamilyTable, NeighborId),
    ) {
        let Some(&id) = self.ids.get(&neighbor) else {
            return;
        };
        for (table, family) in self.tables.iter_mut().zip(FAMILIES) {
            if families.contains(family) {
                act(table.as_mut(), id);
            }
        }
    }
}

fn table_index(destination: &Destination) -> Option<usize> {
    let family = destination.family();
    let index = FAMILIES.iter().position(|&other| other == family);
    index.filter(|_| destination.prefix.offset() == 0)
}
