//! Stores every neighbour's routes of one family.
//!
//! No best route is stored. Few prefixes are ever looked up, so each lookup selects the best.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::Range;

use smallvec::SmallVec;

use super::net::Net;
use super::profiles::Profiles;
use super::route::{Digest, Key, PeerId, Route};
use super::tree::{Fate, PREFETCH, Tree};
use super::verdict::{Claim, Voucher};
use crate::decision::{self, Contender, Metrics, Sender};

/// A neighbour, and what the first-AS check of its routes needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Peer {
    pub sender: Sender,
    pub enforce_first_as: bool,
    pub our_asn: u32,
}

impl Peer {
    /// Returns the value for [`Route::neighboring_as`].
    fn neighboring_as(&self, metrics: &Metrics) -> Option<NonZeroU32> {
        let checked = self.enforce_first_as && !self.sender.internal;
        if checked && metrics.first_asn != Some(self.sender.asn) {
            return None;
        }
        NonZeroU32::new(self.sender.neighboring_as(metrics).unwrap_or(self.our_asn))
    }
}

/// The parts of an UPDATE's attributes that are stored with a route.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub metrics: Metrics,
    pub origin_asn: u32,
}

/// A change of one neighbour's route to `net`.
#[derive(Clone, Copy)]
pub(super) struct Change<const N: usize> {
    pub net: Net<N>,
    /// The neighbouring AS of the new route, if there is one and it is eligible.
    pub neighboring_as: Option<NonZeroU32>,
}

/// An eligible route that a lookup found.
#[derive(Clone, Copy)]
pub(super) struct Found<const N: usize> {
    pub net: Net<N>,
    pub neighbor: IpAddr,
    pub voucher: Voucher,
}

struct Source {
    peer: Peer,
    profiles: Profiles,
    /// How many of the neighbour's routes are eligible.
    count: usize,
    /// How many of the neighbour's routes are stored, eligible or not.
    held: usize,
}

impl Source {
    fn release<const N: usize>(&mut self, route: &Route<N>) {
        self.held -= 1;
        self.count -= usize::from(route.neighboring_as.is_some());
        self.profiles.release(route.profile);
    }
}

pub(super) struct Store<const N: usize> {
    routes: Tree<Route<N>>,
    sources: Vec<Source>,
}

impl<const N: usize> Store<N> {
    pub fn new() -> Self {
        Self {
            routes: Tree::new(),
            sources: Vec::new(),
        }
    }

    /// Adds a neighbour with the next id, or rechecks the routes of a known one.
    pub fn open(&mut self, id: PeerId, peer: Peer, mut changed: impl FnMut(Change<N>)) {
        let Some(source) = self.sources.get_mut(id as usize) else {
            return self.sources.push(Source {
                peer,
                profiles: Profiles::default(),
                count: 0,
                held: 0,
            });
        };
        if source.peer == peer {
            return;
        }
        (source.peer, source.count) = (peer, 0);
        self.edit(id, Net::everything(), |source, route| {
            route.neighboring_as = peer.neighboring_as(&source.profiles.get(route.profile).metrics);
            source.count += usize::from(route.neighboring_as.is_some());
            changed(Change {
                net: route.key.net(),
                neighboring_as: route.neighboring_as,
            });
            Fate::Keep
        });
    }

    pub fn prefetch(&self, id: PeerId, nets: &[Net<N>]) {
        let keys: SmallVec<[_; PREFETCH]> = nets.iter().map(|&net| Key::new(net, id)).collect();
        self.routes.prefetch(&keys);
    }

    pub fn announce(&mut self, id: PeerId, net: Net<N>, offer: &Offer) -> Change<N> {
        let source = &mut self.sources[id as usize];
        let neighboring_as = source.peer.neighboring_as(&offer.metrics);
        source.count += usize::from(neighboring_as.is_some());
        source.held += 1;
        let route = Route {
            key: Key::new(net, id),
            neighboring_as,
            origin_asn: offer.origin_asn,
            profile: source.profiles.acquire(offer.metrics),
        };
        if let Some(replaced) = self.routes.insert(route) {
            source.release(&replaced);
        }
        Change {
            net,
            neighboring_as,
        }
    }

    pub fn withdraw(&mut self, id: PeerId, net: Net<N>) -> Option<Change<N>> {
        let mut change = None;
        self.edit(id, net..net.next(), |source, route| {
            Self::remove(source, route, &mut |removed| change = Some(removed))
        });
        change
    }

    pub fn mark_stale(&mut self, id: PeerId) {
        self.sources[id as usize].profiles.mark_stale();
    }

    pub fn sweep(&mut self, id: PeerId, mut changed: impl FnMut(Change<N>)) {
        if !self.sources[id as usize].profiles.has_stale() {
            return;
        }
        self.edit(id, Net::everything(), |source, route| {
            if source.profiles.get(route.profile).stale {
                Self::remove(source, route, &mut changed)
            } else {
                Fate::Keep
            }
        });
    }

    pub fn count(&self, id: PeerId) -> usize {
        self.sources[id as usize].count
    }

    pub fn held(&self, id: PeerId) -> usize {
        self.sources[id as usize].held
    }

    /// Returns the best route to the longest prefix that covers `net`.
    pub fn best_match(&self, net: Net<N>) -> Option<Found<N>> {
        let (ahead, last) = (Key::range(Net::ALL..net.next()), net.last());
        let longest = self.routes.last(ahead, |digest| digest.reaches(last))?;
        let longest = longest.key.net();
        let mut paths: SmallVec<[_; 8]> = SmallVec::new();
        let keys = Key::range(longest..longest.next());
        self.routes.each(keys, |route| paths.push(self.path(route)));
        paths[decision::choose(&paths, |_, _| {})?].found()
    }

    /// Returns a route more specific than `net` that came from an AS other than `asn`.
    ///
    /// RFC 8955 6 speaks of routes "received", so a route that is not the best counts too.
    pub fn rival(&self, net: Net<N>, asn: NonZeroU32) -> Option<Found<N>> {
        let inside = Key::range(net.next()..net.end());
        let route = (self.routes).last(inside, |digest| digest.has_as_other_than(asn))?;
        self.path(route).found()
    }

    fn path<'a>(&'a self, route: &'a Route<N>) -> Path<'a, N> {
        let source = &self.sources[route.key.peer() as usize];
        Path { route, source }
    }

    /// Lets `change` alter or remove one neighbour's routes to `nets`.
    fn edit(
        &mut self,
        id: PeerId,
        nets: Range<Net<N>>,
        mut change: impl FnMut(&mut Source, &mut Route<N>) -> Fate,
    ) {
        let source = &mut self.sources[id as usize];
        if source.profiles.is_empty() {
            return;
        }
        let wanted = |digest: &Digest<N>| digest.may_have(id);
        self.routes.edit(Key::range(nets), wanted, |route| {
            if route.key.peer() == id {
                change(source, route)
            } else {
                Fate::Keep
            }
        });
    }

    fn remove(source: &mut Source, route: &Route<N>, changed: &mut impl FnMut(Change<N>)) -> Fate {
        source.release(route);
        changed(Change {
            net: route.key.net(),
            neighboring_as: None,
        });
        Fate::Remove
    }
}

struct Path<'a, const N: usize> {
    route: &'a Route<N>,
    source: &'a Source,
}

impl<const N: usize> Path<'_, N> {
    fn found(&self) -> Option<Found<N>> {
        let neighbor = self.sender().address;
        Some(Found {
            net: self.route.key.net(),
            neighbor,
            voucher: Voucher {
                claim: Claim::new(neighbor, &self.metrics()),
                neighboring_as: self.route.neighboring_as?,
                origin_asn: self.route.origin_asn,
            },
        })
    }
}

impl<const N: usize> Contender for Path<'_, N> {
    fn is_eligible(&self) -> bool {
        self.route.neighboring_as.is_some()
    }

    fn sender(&self) -> Sender {
        self.source.peer.sender
    }

    fn metrics(&self) -> Metrics {
        self.source.profiles.get(self.route.profile).metrics
    }
}
