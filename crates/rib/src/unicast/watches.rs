//! Tracks the destinations that rules depend on, and finds those that a route change affects.
//!
//! A watch caches the routes that decide its validation. A change checks only the watches under its
//! prefix that have no longer match, and the few above it. An affected watch is skipped until it
//! has been reported, so a flapping route costs no more than one change.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Range, RangeInclusive};

use super::net::Net;
use super::store::{Change, Found, Store};
use super::tree::{Fate, Item, Summary, Tree};
use super::verdict::Voucher;

pub(super) struct Watches<const N: usize> {
    destinations: Tree<Watch<N>>,
    /// How many times each token watches each destination.
    tokens: BTreeMap<(Net<N>, u32), usize>,
}

struct Watch<const N: usize> {
    net: Net<N>,
    /// The prefix length and origin of the best-matching route.
    best: Option<(u8, Voucher)>,
    /// One of the more specific prefixes that make the destination fail clause 3.
    rival: Option<Net<N>>,
    /// Whether the watch waits to be reported. Until then `best` and `conflict` are not updated.
    affected: bool,
}

impl<const N: usize> Watch<N> {
    fn new(net: Net<N>, store: &Store<N>) -> Self {
        let best = store.best_match(net);
        let rival = best.and_then(|best| store.rival(net, best.voucher.neighboring_as));
        Self {
            net,
            best: best.map(essence),
            rival: rival.map(|rival| rival.net),
            affected: false,
        }
    }

    fn review(&mut self, store: &Store<N>) {
        let now = Self::new(self.net, store);
        self.affected = now.best != self.best || now.rival.is_some() != self.rival.is_some();
        self.rival = now.rival;
    }

    fn notice_more_specific(&mut self, change: Change<N>, store: &Store<N>) {
        match (self.best, self.rival, change.neighboring_as) {
            (Some((_, best)), None, Some(asn)) => self.affected = asn != best.neighboring_as,
            (_, Some(rival), _) if rival == change.net => self.review(store),
            _ => {}
        }
    }
}

fn essence<const N: usize>(route: Found<N>) -> (u8, Voucher) {
    (route.net.length, route.voucher)
}

impl<const N: usize> Watches<N> {
    pub fn new() -> Self {
        Self {
            destinations: Tree::new(),
            tokens: BTreeMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.tokens.len()
    }

    pub fn add(&mut self, net: Net<N>, token: u32, store: &Store<N>) {
        if !self.is_watched(net) {
            self.destinations.insert(Watch::new(net, store));
        }
        *self.tokens.entry((net, token)).or_default() += 1;
    }

    pub fn remove(&mut self, net: Net<N>, token: u32) {
        let Entry::Occupied(mut count) = self.tokens.entry((net, token)) else {
            return;
        };
        *count.get_mut() -= 1;
        if *count.get() == 0 {
            count.remove();
        }
        if !self.is_watched(net) {
            (self.destinations).edit(net..net.next(), |_| true, |_| Fate::Remove);
        }
    }

    pub fn prefetch(&self, nets: &[Net<N>]) {
        self.destinations.prefetch(nets);
    }

    /// Marks the watches that are affected by a change, which `store` has already applied.
    pub fn notice(&mut self, change: Change<N>, store: &Store<N>) {
        let net = change.net;

        // The watches with no longer match share one best match, so any one shows a change.
        let exposed = |digest: &Digest<N>| digest.shortest_match <= net.length;
        if let Some(watch) = self.destinations.last(net..net.end(), exposed)
            && watch.best != store.best_match(net).map(essence)
        {
            self.edit(net..net.end(), exposed, |watch| watch.affected = true);
        }

        let last = net.last();
        let covers = |digest: &Digest<N>| digest.shortest < net.length && digest.reach >= last;
        self.edit(Net::ALL..net, covers, |watch| {
            watch.notice_more_specific(change, store);
        });
    }

    /// Rechecks every watch, and marks those that are affected.
    pub fn review(&mut self, store: &Store<N>) {
        let current = |digest: &Digest<N>| digest.shortest_match < u8::MAX;
        self.edit(Net::everything(), current, |watch| watch.review(store));
    }

    pub fn take_affected(&mut self, store: &Store<N>, tokens: &mut Vec<u32>) {
        let affected = |digest: &Digest<N>| digest.affected;
        (self.destinations).edit(Net::everything(), affected, |watch| {
            let watchers = self.tokens.range(every_token(watch.net));
            tokens.extend(watchers.map(|(&(_, token), _)| token));
            *watch = Watch::new(watch.net, store);
            Fate::Keep
        });
    }

    fn is_watched(&self, net: Net<N>) -> bool {
        self.tokens.range(every_token(net)).next().is_some()
    }

    fn edit(
        &mut self,
        nets: Range<Net<N>>,
        wanted: impl Fn(&Digest<N>) -> bool,
        mut change: impl FnMut(&mut Watch<N>),
    ) {
        self.destinations.edit(nets, wanted, |watch| {
            change(watch);
            Fate::Keep
        });
    }
}

fn every_token<const N: usize>(net: Net<N>) -> RangeInclusive<(Net<N>, u32)> {
    (net, 0)..=(net, u32::MAX)
}

/// The summary of a subtree of watches. Every field but `affected` covers only unaffected ones.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Digest<const N: usize> {
    /// The length of the shortest best match; 0 if a watch has no match.
    shortest_match: u8,
    /// Of the watches with a match, the shortest prefix length and the highest address.
    shortest: u8,
    reach: [u32; N],
    affected: bool,
}

impl<const N: usize> Summary for Digest<N> {
    const NONE: Self = Self {
        shortest_match: u8::MAX,
        shortest: u8::MAX,
        reach: [0; N],
        affected: false,
    };

    fn merge(self, other: Self) -> Self {
        Self {
            shortest_match: self.shortest_match.min(other.shortest_match),
            shortest: self.shortest.min(other.shortest),
            reach: self.reach.max(other.reach),
            affected: self.affected || other.affected,
        }
    }
}

impl<const N: usize> Item for Watch<N> {
    type Key = Net<N>;
    type Summary = Digest<N>;

    fn key(&self) -> Net<N> {
        self.net
    }

    fn summary(&self) -> Digest<N> {
        let mut digest = Digest::NONE;
        match self.best {
            _ if self.affected => digest.affected = true,
            None => digest.shortest_match = 0,
            Some((length, _)) => {
                digest.shortest_match = length;
                (digest.shortest, digest.reach) = (self.net.length, self.net.last());
            }
        }
        digest
    }
}
