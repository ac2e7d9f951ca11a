//! Tracks the destinations that rules depend on, and finds those that a route change affects.
//!
//! A watch caches the routes that decide its validation. A change checks only the watches under its
//! prefix that have no longer match, and the few above it. An affected watch is skipped until it
//! has been reported, so a flapping route costs no more than one change.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Range, RangeInclusive};

use super::clauses::RouteOrigin;
use super::net::Net;
use super::store::{FoundRoute, RouteChange, RouteStore};
use super::tree::{ItemEdit, SubtreeSummary, Tree, TreeItem};

#[derive(Clone, Default)]
pub(super) struct Watches<const N: usize> {
    destinations: Tree<Watch<N>>,
    /// How many times each token watches each destination.
    tokens: BTreeMap<(Net<N>, u32), usize>,
}

#[derive(Clone)]
struct Watch<const N: usize> {
    net: Net<N>,
    /// The prefix length and origin of the best-matching route.
    best: Option<(u8, RouteOrigin)>,
    /// One of the more specific prefixes that make the destination fail clause 3.
    conflict: Option<Net<N>>,
    /// Whether the watch waits to be reported. Until then `best` and `conflict` are not updated.
    affected: bool,
}

impl<const N: usize> Watch<N> {
    fn new(net: Net<N>, store: &RouteStore<N>) -> Self {
        let best = store.best_match(net);
        let conflict = best.and_then(|best| store.conflict(net, best.origin.neighboring_as));
        Self {
            net,
            best: best.map(length_and_origin),
            conflict: conflict.map(|conflict| conflict.net),
            affected: false,
        }
    }

    fn recheck(&mut self, store: &RouteStore<N>) {
        let now = Self::new(self.net, store);
        self.affected = now.best != self.best || now.conflict.is_some() != self.conflict.is_some();
        self.conflict = now.conflict;
    }

    fn apply_more_specific(&mut self, change: RouteChange<N>, store: &RouteStore<N>) {
        match (self.best, self.conflict, change.eligible_asn) {
            (Some((_, best)), None, Some(asn)) => self.affected = asn != best.neighboring_as,
            (_, Some(conflict), _) if conflict == change.net => self.recheck(store),
            _ => {}
        }
    }
}

fn length_and_origin<const N: usize>(route: FoundRoute<N>) -> (u8, RouteOrigin) {
    (route.net.length, route.origin)
}

impl<const N: usize> Watches<N> {
    pub fn len(&self) -> usize {
        self.tokens.len()
    }

    pub fn add(&mut self, net: Net<N>, token: u32, store: &RouteStore<N>) {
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
            (self.destinations).edit(net..net.next(), |_| true, |_| ItemEdit::Remove);
        }
    }

    pub fn prefetch(&self, nets: &[Net<N>]) {
        self.destinations.prefetch(nets);
    }

    /// Marks the watches that are affected by a change, which `store` has already applied.
    pub fn apply_change(&mut self, change: RouteChange<N>, store: &RouteStore<N>) {
        let net = change.net;

        // The watches with no longer match share one best match, so any one shows a change.
        let unshadowed = |summary: &WatchSummary<N>| summary.shortest_match <= net.length;
        if let Some(watch) = self.destinations.last(net..net.end(), unshadowed)
            && watch.best != store.best_match(net).map(length_and_origin)
        {
            self.edit(net..net.end(), unshadowed, |watch| watch.affected = true);
        }

        let last = net.last();
        let covers = |summary: &WatchSummary<N>| {
            summary.shortest < net.length && summary.last_address >= last
        };
        self.edit(Net::ALL..net, covers, |watch| {
            watch.apply_more_specific(change, store);
        });
    }

    /// Rechecks every watch, and marks those that are affected.
    pub fn recheck(&mut self, store: &RouteStore<N>) {
        let current = |summary: &WatchSummary<N>| summary.shortest_match < u8::MAX;
        self.edit(Net::everything(), current, |watch| watch.recheck(store));
    }

    pub fn take_affected(&mut self, store: &RouteStore<N>, tokens: &mut Vec<u32>) {
        let affected = |summary: &WatchSummary<N>| summary.affected;
        (self.destinations).edit(Net::everything(), affected, |watch| {
            let watchers = self.tokens.range(token_range(watch.net));
            tokens.extend(watchers.map(|(&(_, token), _)| token));
            *watch = Watch::new(watch.net, store);
            ItemEdit::Keep
        });
    }

    fn is_watched(&self, net: Net<N>) -> bool {
        self.tokens.range(token_range(net)).next().is_some()
    }

    fn edit(
        &mut self,
        nets: Range<Net<N>>,
        wanted: impl Fn(&WatchSummary<N>) -> bool,
        mut change: impl FnMut(&mut Watch<N>),
    ) {
        self.destinations.edit(nets, wanted, |watch| {
            change(watch);
            ItemEdit::Keep
        });
    }
}

fn token_range<const N: usize>(net: Net<N>) -> RangeInclusive<(Net<N>, u32)> {
    (net, 0)..=(net, u32::MAX)
}

/// The summary of a subtree of watches. Every field but `affected` covers only unaffected ones.
#[derive(Clone, Copy, PartialEq, Eq)]
struct WatchSummary<const N: usize> {
    /// The length of the shortest best match; 0 if a watch has no match.
    shortest_match: u8,
    /// Of the watches with a match, the shortest prefix length and the highest address.
    shortest: u8,
    last_address: [u32; N],
    affected: bool,
}

impl<const N: usize> SubtreeSummary for WatchSummary<N> {
    const NONE: Self = Self {
        shortest_match: u8::MAX,
        shortest: u8::MAX,
        last_address: [0; N],
        affected: false,
    };

    fn merge(self, other: Self) -> Self {
        Self {
            shortest_match: self.shortest_match.min(other.shortest_match),
            shortest: self.shortest.min(other.shortest),
            last_address: self.last_address.max(other.last_address),
            affected: self.affected || other.affected,
        }
    }
}

impl<const N: usize> TreeItem for Watch<N> {
    type Key = Net<N>;
    type Summary = WatchSummary<N>;

    fn key(&self) -> Net<N> {
        self.net
    }

    fn summary(&self) -> WatchSummary<N> {
        let mut summary = WatchSummary::NONE;
        match self.best {
            _ if self.affected => summary.affected = true,
            None => summary.shortest_match = 0,
            Some((length, _)) => {
                summary.shortest_match = length;
                (summary.shortest, summary.last_address) = (self.net.length, self.net.last());
            }
        }
        summary
    }
}
