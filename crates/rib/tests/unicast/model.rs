//! A reference model: a list of routes, validated from scratch by the letter of the RFCs.

use std::net::IpAddr;

use floodwall_bgp::FamilySet;

use crate::*;

pub struct Model {
    /// Each neighbour with its `enforce-first-as`.
    pub neighbors: Vec<(Neighbor, bool)>,
    routes: Vec<Held>,
}

struct Held {
    from: usize,
    destination: Destination,
    attributes: Arc<PathAttributes>,
    stale: bool,
}

/// The result of looking up a destination that some route covers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub prefix: Prefix,
    pub origin_asn: u32,
    pub claim: Claim,
    neighboring_as: u32,
    contested: bool,
}

pub fn judge(outcome: Option<Outcome>, claim: Claim) -> Result<(), Clause> {
    match outcome {
        None => Err(Clause::NoRoute),
        Some(best) if best.claim.originator != claim.originator => Err(Clause::Originator),
        Some(best) if best.contested => Err(Clause::MoreSpecific),
        Some(best) if best.claim == claim && claim.first_asn.is_some() => Ok(()),
        Some(_) => Err(Clause::FirstAs),
    }
}

fn covers(outer: &Destination, inner: &Destination) -> bool {
    outer.prefix.length() <= inner.prefix.length()
        && outer.route_distinguisher == inner.route_distinguisher
        && outer.prefix.contains(inner.prefix.address())
}

fn keep_lowest<Key: Ord>(routes: &mut Vec<&Held>, key: impl Fn(&Held) -> Key) {
    let lowest = routes.iter().map(|route| key(route)).min();
    routes.retain(|route| Some(key(route)) == lowest);
}

impl Model {
    pub fn new(neighbors: Vec<(Neighbor, bool)>) -> Self {
        let routes = Vec::new();
        Self { neighbors, routes }
    }

    pub fn update(&mut self, from: usize, routes: &Routes) {
        for (list, announced) in [(&routes.withdrawn, false), (&routes.announced, true)] {
            for &destination in list {
                (self.routes).retain(|held| held.from != from || held.destination != destination);
                self.routes.extend(announced.then(|| Held {
                    from,
                    destination,
                    attributes: routes.attributes.clone().unwrap(),
                    stale: false,
                }));
            }
        }
    }

    pub fn mark_stale(&mut self, from: usize, families: FamilySet) {
        for held in &mut self.routes {
            held.stale |= held.from == from && families.contains(held.destination.family());
        }
    }

    pub fn remove(&mut self, from: usize, families: FamilySet, only_stale: bool) {
        self.routes.retain(|held| {
            let named = held.from == from && families.contains(held.destination.family());
            !named || only_stale && !held.stale
        });
    }

    pub fn count(&self, from: usize) -> usize {
        let counts = |held: &&Held| held.from == from && self.counts(held);
        self.routes.iter().filter(counts).count()
    }

    pub fn outcome(&self, destination: &Destination) -> Option<Outcome> {
        let best = self.best_match(destination)?;
        let (attributes, neighboring_as) = (&best.attributes, self.neighboring_as(best));
        let contests = |held: &Held| {
            covers(destination, &held.destination)
                && held.destination != *destination
                && self.counts(held)
                && self.neighboring_as(held) != neighboring_as
        };
        Some(Outcome {
            prefix: best.destination.prefix,
            origin_asn: match attributes.as_path.segments.last() {
                None => OUR_AS,
                Some(last) if last.kind == SegmentKind::Set => 0,
                Some(last) => *last.asns.last().unwrap(),
            },
            claim: Claim {
                originator: (attributes.originator_id).map_or(self.of(best).address, IpAddr::V4),
                first_asn: attributes.as_path.first_asn(),
            },
            neighboring_as,
            contested: self.routes.iter().any(contests),
        })
    }

    fn best_match(&self, destination: &Destination) -> Option<&Held> {
        let mut left: Vec<_> = (self.routes.iter())
            .filter(|held| covers(&held.destination, destination) && self.counts(held))
            .collect();
        keep_lowest(&mut left, |held| {
            let attributes = &held.attributes;
            (
                !held.destination.prefix.length(),
                !attributes.local_pref.unwrap_or(100),
                attributes.as_path.length(),
                attributes.origin,
            )
        });
        let beats = |one: &Held, other: &Held| {
            self.neighboring_as(one) == self.neighboring_as(other)
                && one.attributes.med.unwrap_or(0) < other.attributes.med.unwrap_or(0)
        };
        let unbeaten = (left.iter()).filter(|held| !left.iter().any(|other| beats(other, held)));
        unbeaten.copied().min_by_key(|held| {
            let (from, attributes) = (self.of(held), &held.attributes);
            let id = attributes.originator_id.unwrap_or(from.router_id);
            let clusters = attributes.cluster_list.len();
            (from.internal, id, clusters, from.address)
        })
    }

    fn of(&self, held: &Held) -> &Neighbor {
        &self.neighbors[held.from].0
    }

    fn neighboring_as(&self, held: &Held) -> u32 {
        (held.attributes.as_path.first_asn()).unwrap_or(self.of(held).asn)
    }

    fn counts(&self, held: &Held) -> bool {
        let ((from, enforce), attributes) = (&self.neighbors[held.from], &held.attributes);
        !attributes.as_path.contains(OUR_AS)
            && attributes.originator_id != Some(OUR_ID)
            && !attributes.cluster_list.contains(&OUR_ID)
            && (from.internal || !enforce || attributes.as_path.first_asn() == Some(from.asn))
    }
}
