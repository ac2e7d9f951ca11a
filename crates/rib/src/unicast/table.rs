//! One family's routes and watches, kept in step, behind a trait that hides the address width.

use floodwall_bgp::{AddressFamily, Destination};
use smallvec::SmallVec;

use super::clauses::{MatchedRoute, RouteLookup};
use super::listing::RouteListing;
use super::net::Net;
use super::route::NeighborId;
use super::store::{
    FoundRoute, NeighborChecks, RouteAttributes, RouteChange, RouteCounts, RouteStore,
};
use super::tree::PREFETCH;
use super::watches::Watches;

/// One family's table. Every destination given to it must be of that family, with no offset.
pub(super) trait FamilyTable: Send + Sync {
    fn set_neighbor(&mut self, id: NeighborId, checks: NeighborChecks);
    /// Announces routes, or with no `attributes` withdraws them.
    fn set(
        &mut self,
        id: NeighborId,
        destinations: &[Destination],
        attributes: Option<&RouteAttributes>,
    );
    fn mark_stale(&mut self, id: NeighborId);
    fn remove_stale(&mut self, id: NeighborId);
    fn counts(&self, id: NeighborId) -> RouteCounts;
    fn lookup(&self, destination: &Destination) -> Option<RouteLookup>;
    fn watch(&mut self, destination: &Destination, token: u32);
    fn unwatch(&mut self, destination: &Destination, token: u32);
    fn take_affected(&mut self, tokens: &mut Vec<u32>);
    fn list(&self, id: NeighborId, family: AddressFamily, listing: &mut RouteListing) -> bool;
    fn copy(&self) -> Box<dyn FamilyTable>;
}

impl Clone for Box<dyn FamilyTable> {
    fn clone(&self) -> Self {
        self.copy()
    }
}

/// The table of a family whose addresses, with any route distinguisher, take `N` words.
#[derive(Clone, Default)]
pub(super) struct SizedTable<const N: usize> {
    store: RouteStore<N>,
    watches: Watches<N>,
}

impl<const N: usize> SizedTable<N> {
    /// Makes many changes, and then checks either each change or each watch, whichever are fewer.
    fn in_bulk(&mut self, edit: impl FnOnce(&mut RouteStore<N>, &mut dyn FnMut(RouteChange<N>))) {
        let limit = self.watches.len();
        let mut changes = Vec::new();
        edit(&mut self.store, &mut |change| {
            if changes.len() <= limit {
                changes.push(change);
            }
        });
        if changes.len() > limit {
            return self.watches.recheck(&self.store);
        }
        for change in changes {
            self.watches.apply_change(change, &self.store);
        }
    }
}

impl<const N: usize> FamilyTable for SizedTable<N> {
    fn set_neighbor(&mut self, id: NeighborId, checks: NeighborChecks) {
        self.in_bulk(|store, changed| store.set_neighbor(id, checks, changed));
    }

    fn set(
        &mut self,
        id: NeighborId,
        destinations: &[Destination],
        attributes: Option<&RouteAttributes>,
    ) {
        for group in destinations.chunks(PREFETCH) {
            let nets: SmallVec<[_; PREFETCH]> = group.iter().map(Net::of).collect();
            self.store.prefetch(id, &nets);
            self.watches.prefetch(&nets);
            for net in nets {
                let change = match attributes {
                    Some(attributes) => Some(self.store.announce(id, net, attributes)),
                    None => self.store.withdraw(id, net),
                };
                if let Some(change) = change {
                    self.watches.apply_change(change, &self.store);
                }
            }
        }
    }

    fn mark_stale(&mut self, id: NeighborId) {
        self.store.mark_stale(id);
    }

    fn remove_stale(&mut self, id: NeighborId) {
        self.in_bulk(|store, changed| store.remove_stale(id, changed));
    }

    fn counts(&self, id: NeighborId) -> RouteCounts {
        self.store.counts(id)
    }

    fn lookup(&self, destination: &Destination) -> Option<RouteLookup> {
        let matched = |route: FoundRoute<N>| MatchedRoute {
            prefix: route.net.prefix(destination),
            neighbor: route.neighbor,
            origin: route.origin,
        };
        let net = Net::of(destination);
        let best = self.store.best_match(net)?;
        let conflict = self.store.conflict(net, best.origin.neighboring_as);
        Some(RouteLookup {
            best: matched(best),
            conflict: conflict.map(matched),
        })
    }

    fn watch(&mut self, destination: &Destination, token: u32) {
        self.watches.add(Net::of(destination), token, &self.store);
    }

    fn unwatch(&mut self, destination: &Destination, token: u32) {
        self.watches.remove(Net::of(destination), token);
    }

    fn take_affected(&mut self, tokens: &mut Vec<u32>) {
        self.watches.take_affected(&self.store, tokens);
    }

    fn list(&self, id: NeighborId, family: AddressFamily, listing: &mut RouteListing) -> bool {
        let after = listing.after.filter(|last| last.family() == family);
        let start = after.map_or(Net::ALL, |last| Net::of(&last).next());
        let outcome = self.store.visit_from(id, start, |net, facts| {
            listing.visit(net.destination(), facts)
        });
        outcome.is_continue()
    }

    fn copy(&self) -> Box<dyn FamilyTable> {
        Box::new(self.clone())
    }
}
