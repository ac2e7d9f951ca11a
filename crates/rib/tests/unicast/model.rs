//! A reference model: a list of routes, validated from scratch by the letter of the RFCs.

use std::net::IpAddr;

use floodwall_bgp::FamilySet;

use crate::*;

pub struct Model {
    /// Each neighbour with its `enforce-first-as`.
    pub neighbors: Vec<(NeighborInfo, bool)>,
    routes: Vec<StoredRoute>,
}

struct StoredRoute {
    from: usize,
    destination: Destination,
    attributes: Arc<PathAttributes>,
    stale: bool,
}

/// The result of looking up a destination that some route covers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lookup {
    pub prefix: Prefix,
    pub origin_asn: u32,
    pub origin: RuleOrigin,
    neighboring_as: u32,
    has_conflict: bool,
}

pub fn validate(lookup: Option<Lookup>, origin: RuleOrigin) -> Result<(), FailedClause> {
    match lookup {
        None => Err(FailedClause::NoRoute),
        Some(best) if best.origin.originator != origin.originator => Err(FailedClause::Originator),
        Some(best) if best.has_conflict => Err(FailedClause::MoreSpecific),
        Some(best) if best.origin == origin && origin.first_asn.is_some() => Ok(()),
        Some(_) => Err(FailedClause::FirstAs),
    }
}

fn covers(outer: &Destination, inner: &Destination) -> bool {
    outer.prefix.length() <= inner.prefix.length()
        && outer.route_distinguisher == inner.route_distinguisher
        && outer.prefix.contains(inner.prefix.address())
}

fn keep_lowest<Key: Ord>(routes: &mut Vec<&StoredRoute>, key: impl Fn(&StoredRoute) -> Key) {
    let lowest = routes.iter().map(|route| key(route)).min();
    routes.retain(|route| Some(key(route)) == lowest);
}

impl Model {
    pub fn new(neighbors: Vec<(NeighborInfo, bool)>) -> Self {
        let routes = Vec::new();
        Self { neighbors, routes }
    }

    pub fn update(&mut self, from: usize, routes: &UnicastUpdate) {
        for (list, announced) in [(&routes.withdrawn, false), (&routes.announced, true)] {
            for &destination in list {
                (self.routes)
                    .retain(|route| route.from != from || route.destination != destination);
                self.routes.extend(announced.then(|| StoredRoute {
                    from,
                    destination,
                    attributes: routes.attributes.clone().unwrap(),
                    stale: false,
                }));
            }
        }
    }

    pub fn mark_stale(&mut self, from: usize, families: FamilySet) {
        for route in &mut self.routes {
            route.stale |= route.from == from && families.contains(route.destination.family());
        }
    }

    pub fn remove(&mut self, from: usize, families: FamilySet, only_stale: bool) {
        self.routes.retain(|route| {
            let named = route.from == from && families.contains(route.destination.family());
            !named || only_stale && !route.stale
        });
    }

    pub fn count(&self, from: usize) -> usize {
        let counts = |route: &&StoredRoute| route.from == from && self.counts(route);
        self.routes.iter().filter(counts).count()
    }

    pub fn lookup(&self, destination: &Destination) -> Option<Lookup> {
        let best = self.best_match(destination)?;
        let (attributes, neighboring_as) = (&best.attributes, self.neighboring_as(best));
        let conflicts = |route: &StoredRoute| {
            covers(destination, &route.destination)
                && route.destination != *destination
                && self.counts(route)
                && self.neighboring_as(route) != neighboring_as
        };
        Some(Lookup {
            prefix: best.destination.prefix,
            origin_asn: match attributes.as_path.segments.last() {
                None => OUR_AS,
                Some(last) if last.kind == SegmentKind::Set => 0,
                Some(last) => *last.asns.last().unwrap(),
            },
            origin: RuleOrigin {
                originator: (attributes.originator_id).map_or(self.of(best).address, IpAddr::V4),
                first_asn: attributes.as_path.first_asn(),
            },
            neighboring_as,
            has_conflict: self.routes.iter().any(conflicts),
        })
    }

    fn best_match(&self, destination: &Destination) -> Option<&StoredRoute> {
        let mut left: Vec<_> = (self.routes.iter())
            .filter(|route| covers(&route.destination, destination) && self.counts(route))
            .collect();
        keep_lowest(&mut left, |route| {
            let attributes = &route.attributes;
            (
                !route.destination.prefix.length(),
                !attributes.local_pref.unwrap_or(100),
                attributes.as_path.length(),
                attributes.origin,
            )
        });
        let beats = |one: &StoredRoute, other: &StoredRoute| {
            self.neighboring_as(one) == self.neighboring_as(other)
                && one.attributes.med.unwrap_or(0) < other.attributes.med.unwrap_or(0)
        };
        let unbeaten = (left.iter()).filter(|route| !left.iter().any(|other| beats(other, route)));
        unbeaten.copied().min_by_key(|route| {
            let (from, attributes) = (self.of(route), &route.attributes);
            let id = attributes.originator_id.unwrap_or(from.router_id);
            let clusters = attributes.cluster_list.len();
            (from.internal, id, clusters, from.address)
        })
    }

    fn of(&self, route: &StoredRoute) -> &NeighborInfo {
        &self.neighbors[route.from].0
    }

    fn neighboring_as(&self, route: &StoredRoute) -> u32 {
        (route.attributes.as_path.first_asn()).unwrap_or(self.of(route).asn)
    }

    fn counts(&self, route: &StoredRoute) -> bool {
        let ((from, enforce), attributes) = (&self.neighbors[route.from], &route.attributes);
        !attributes.as_path.contains(OUR_AS)
            && attributes.originator_id != Some(OUR_ID)
            && !attributes.cluster_list.contains(&OUR_ID)
            && (from.internal || !enforce || attributes.as_path.first_asn() == Some(from.asn))
    }
}
