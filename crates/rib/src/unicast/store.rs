//! Stores every neighbour's routes of one family.
//!
//! No best route is stored. Few prefixes are ever looked up, so each lookup selects the best.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use smallvec::SmallVec;

use super::attribute_pool::AttributePool;
use super::clauses::{RouteOrigin, RuleOrigin};
use super::listing::RouteFacts;
use super::net::Net;
use super::route::{NeighborId, Route, RouteKey, RouteSummary};
use super::tree::{ItemEdit, PREFETCH, Tree};
use crate::decision::{self, Candidate, DecisionAttributes};
use crate::{CustomerSettings, NeighborInfo};

/// A neighbour, and what the checks of its routes need.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct NeighborChecks {
    pub neighbor: NeighborInfo,
    pub enforce_first_as: bool,
    pub customer: Option<Arc<CustomerSettings>>,
    pub our_asn: u32,
}

impl NeighborChecks {
    /// Returns the value for [`Route::eligible_asn`].
    fn eligible_asn<const N: usize>(
        &self,
        net: Net<N>,
        attributes: &DecisionAttributes,
    ) -> Option<NonZeroU32> {
        if let Some(customer) = &self.customer {
            net.plain_prefix()
                .filter(|&it| customer.prefixes.covers(it))?;
        }
        let checked = self.enforce_first_as && !self.neighbor.internal;
        if checked && attributes.first_asn != Some(self.neighbor.asn) {
            return None;
        }
        let neighboring_as = attributes.neighboring_as(&self.neighbor);
        NonZeroU32::new(neighboring_as.unwrap_or(self.our_asn))
    }
}

/// The parts of an UPDATE's attributes that are stored with a route.
#[derive(Clone, Copy)]
pub(super) struct RouteAttributes {
    pub decision: DecisionAttributes,
    pub origin_asn: u32,
}

/// A change of one neighbour's route to `net`.
#[derive(Clone, Copy)]
pub(super) struct RouteChange<const N: usize> {
    pub net: Net<N>,
    /// The neighbouring AS of the new route, if there is one and it is eligible.
    pub eligible_asn: Option<NonZeroU32>,
}

/// An eligible route that a lookup found.
#[derive(Clone, Copy)]
pub(super) struct FoundRoute<const N: usize> {
    pub net: Net<N>,
    pub neighbor: IpAddr,
    pub origin: RouteOrigin,
}

#[derive(Clone)]
struct NeighborRoutes {
    checks: NeighborChecks,
    pool: AttributePool,
    counts: RouteCounts,
}

/// How many of a neighbour's routes are stored, and how many of those are eligible.
#[derive(Clone, Copy, Default)]
pub(super) struct RouteCounts {
    pub stored: usize,
    pub eligible: usize,
}

impl NeighborRoutes {
    fn release<const N: usize>(&mut self, route: &Route<N>) {
        self.counts.stored -= 1;
        self.counts.eligible -= usize::from(route.eligible_asn.is_some());
        self.pool.release(route.pool_id);
    }
}

#[derive(Clone, Default)]
pub(super) struct RouteStore<const N: usize> {
    routes: Tree<Route<N>>,
    neighbors: Vec<NeighborRoutes>,
}

impl<const N: usize> RouteStore<N> {
    /// Adds a neighbour with the next id, or rechecks the routes of a known one.
    pub fn set_neighbor(
        &mut self,
        id: NeighborId,
        checks: NeighborChecks,
        mut changed: impl FnMut(RouteChange<N>),
    ) {
        let Some(entry) = self.neighbors.get_mut(id as usize) else {
            return self.neighbors.push(NeighborRoutes {
                checks,
                pool: AttributePool::default(),
                counts: RouteCounts::default(),
            });
        };
        if entry.checks == checks {
            return;
        }
        (entry.checks, entry.counts.eligible) = (checks, 0);
        self.edit(id, Net::everything(), |entry, route| {
            route.eligible_asn = entry
                .checks
                .eligible_asn(route.key.net(), &entry.pool.get(route.pool_id).attributes);
            entry.counts.eligible += usize::from(route.eligible_asn.is_some());
            changed(RouteChange {
                net: route.key.net(),
                eligible_asn: route.eligible_asn,
            });
            ItemEdit::Keep
        });
    }

    pub fn prefetch(&self, id: NeighborId, nets: &[Net<N>]) {
        let keys: SmallVec<[_; PREFETCH]> =
            nets.iter().map(|&net| RouteKey::new(net, id)).collect();
        self.routes.prefetch(&keys);
    }

    pub fn announce(
        &mut self,
        id: NeighborId,
        net: Net<N>,
        attributes: &RouteAttributes,
    ) -> RouteChange<N> {
        let entry = &mut self.neighbors[id as usize];
        let eligible_asn = entry.checks.eligible_asn(net, &attributes.decision);
        entry.counts.eligible += usize::from(eligible_asn.is_some());
        entry.counts.stored += 1;
        let route = Route {
            key: RouteKey::new(net, id),
            eligible_asn,
            origin_asn: attributes.origin_asn,
            pool_id: entry.pool.acquire(attributes.decision),
        };
        if let Some(replaced) = self.routes.insert(route) {
            entry.release(&replaced);
        }
        RouteChange { net, eligible_asn }
    }

    pub fn withdraw(&mut self, id: NeighborId, net: Net<N>) -> Option<RouteChange<N>> {
        let mut change = None;
        self.edit(id, net..net.next(), |entry, route| {
            Self::remove(entry, route, &mut |removed| change = Some(removed))
        });
        change
    }

    pub fn mark_stale(&mut self, id: NeighborId) {
        self.neighbors[id as usize].pool.mark_stale();
    }

    pub fn remove_stale(&mut self, id: NeighborId, mut changed: impl FnMut(RouteChange<N>)) {
        if !self.neighbors[id as usize].pool.has_stale() {
            return;
        }
        self.edit(id, Net::everything(), |entry, route| {
            if entry.pool.get(route.pool_id).stale {
                Self::remove(entry, route, &mut changed)
            } else {
                ItemEdit::Keep
            }
        });
    }

    pub fn counts(&self, id: NeighborId) -> RouteCounts {
        self.neighbors[id as usize].counts
    }

    /// Returns the best route to the longest prefix that covers `net`.
    pub fn best_match(&self, net: Net<N>) -> Option<FoundRoute<N>> {
        let (ahead, last) = (RouteKey::range(Net::ALL..net.next()), net.last());
        let longest = self.routes.last(ahead, |summary| summary.reaches(last))?;
        let longest = longest.key.net();
        let mut routes: SmallVec<[_; 8]> = SmallVec::new();
        let keys = RouteKey::range(longest..longest.next());
        self.routes.each(keys, |route| routes.push(route));
        let eligible =
            (routes.iter().enumerate()).filter(|(_, route)| route.eligible_asn.is_some());
        let candidates = eligible.map(|(index, route)| {
            let (&neighbor, &attributes) = self.source_of(route);
            Candidate {
                index,
                neighbor,
                attributes,
            }
        });
        self.found(routes[decision::select_best(candidates, |_, _| {})?])
    }

    /// Returns a route more specific than `net` that came from an AS other than `asn`.
    ///
    /// RFC 8955 6 speaks of routes "received", so a route that is not the best counts too.
    pub fn conflict(&self, net: Net<N>, asn: NonZeroU32) -> Option<FoundRoute<N>> {
        let inside = RouteKey::range(net.next()..net.end());
        let route = (self.routes).last(inside, |summary| summary.has_as_other_than(asn))?;
        self.found(route)
    }

    /// Calls `visit` for one neighbour's routes from `start` on, in order, until it breaks.
    pub fn visit_from(
        &self,
        id: NeighborId,
        start: Net<N>,
        mut visit: impl FnMut(Net<N>, RouteFacts) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let wanted = |summary: &RouteSummary<N>| summary.may_have(id);
        self.routes.scan(RouteKey::new(start, 0), wanted, |route| {
            if route.key.neighbor() != id {
                return ControlFlow::Continue(());
            }
            let pooled = self.neighbors[id as usize].pool.get(route.pool_id);
            let facts = RouteFacts {
                first_asn: pooled.attributes.first_asn,
                origin_asn: NonZeroU32::new(route.origin_asn).map(u32::from),
                as_path_length: pooled.attributes.as_path_length,
                is_stale: pooled.stale,
                is_ignored: route.eligible_asn.is_none(),
            };
            visit(route.key.net(), facts)
        })
    }

    fn source_of(&self, route: &Route<N>) -> (&NeighborInfo, &DecisionAttributes) {
        let entry = &self.neighbors[route.key.neighbor() as usize];
        let pooled = entry.pool.get(route.pool_id);
        (&entry.checks.neighbor, &pooled.attributes)
    }

    fn found(&self, route: &Route<N>) -> Option<FoundRoute<N>> {
        let (neighbor, attributes) = self.source_of(route);
        Some(FoundRoute {
            net: route.key.net(),
            neighbor: neighbor.address,
            origin: RouteOrigin {
                rule_origin: RuleOrigin::new(neighbor.address, attributes),
                neighboring_as: route.eligible_asn?,
                origin_asn: route.origin_asn,
            },
        })
    }

    /// Lets `change` alter or remove one neighbour's routes to `nets`.
    fn edit(
        &mut self,
        id: NeighborId,
        nets: Range<Net<N>>,
        mut change: impl FnMut(&mut NeighborRoutes, &mut Route<N>) -> ItemEdit,
    ) {
        let entry = &mut self.neighbors[id as usize];
        if entry.pool.is_empty() {
            return;
        }
        let wanted = |summary: &RouteSummary<N>| summary.may_have(id);
        self.routes.edit(RouteKey::range(nets), wanted, |route| {
            if route.key.neighbor() == id {
                change(entry, route)
            } else {
                ItemEdit::Keep
            }
        });
    }

    fn remove(
        entry: &mut NeighborRoutes,
        route: &Route<N>,
        changed: &mut impl FnMut(RouteChange<N>),
    ) -> ItemEdit {
        entry.release(route);
        changed(RouteChange {
            net: route.key.net(),
            eligible_asn: None,
        });
        ItemEdit::Remove
    }
}
