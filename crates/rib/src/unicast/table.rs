//! One family's routes and watches, kept in step, behind a trait that hides the address width.

use floodwall_bgp::Destination;
use smallvec::SmallVec;

use super::net::Net;
use super::route::PeerId;
use super::store::{Change, Found, Offer, Peer, Store};
use super::tree::PREFETCH;
use super::verdict::{Evidence, Witness};
use super::watches::Watches;

/// One family's table. Every destination given to it must be of that family, with no offset.
pub(super) trait Table: Send + Sync {
    fn open(&mut self, id: PeerId, peer: Peer);
    /// Announces routes, or with no `attributes` withdraws them.
    fn set(&mut self, id: PeerId, destinations: &[Destination], offer: Option<&Offer>);
    fn mark_stale(&mut self, id: PeerId);
    fn sweep(&mut self, id: PeerId);
    fn count(&self, id: PeerId) -> usize;
    fn held(&self, id: PeerId) -> usize;
    fn evidence(&self, destination: &Destination) -> Option<Evidence>;
    fn watch(&mut self, destination: &Destination, token: u32);
    fn unwatch(&mut self, destination: &Destination, token: u32);
    fn take_affected(&mut self, tokens: &mut Vec<u32>);
}

/// Returns a table for the family whose addresses, with any route distinguisher, take `N` words.
pub(super) fn of_width<const N: usize>() -> Box<dyn Table> {
    Box::new(TableOf::<N> {
        store: Store::new(),
        watches: Watches::new(),
    })
}

struct TableOf<const N: usize> {
    store: Store<N>,
    watches: Watches<N>,
}

impl<const N: usize> TableOf<N> {
    /// Makes many changes, and then checks either each change or each watch, whichever are fewer.
    fn in_bulk(&mut self, edit: impl FnOnce(&mut Store<N>, &mut dyn FnMut(Change<N>))) {
        let limit = self.watches.len();
        let mut changes = Vec::new();
        edit(&mut self.store, &mut |change| {
            if changes.len() <= limit {
                changes.push(change);
            }
        });
        if changes.len() > limit {
            return self.watches.review(&self.store);
        }
        for change in changes {
            self.watches.notice(change, &self.store);
        }
    }
}

impl<const N: usize> Table for TableOf<N> {
    fn open(&mut self, id: PeerId, peer: Peer) {
        self.in_bulk(|store, changed| store.open(id, peer, changed));
    }

    fn set(&mut self, id: PeerId, destinations: &[Destination], offer: Option<&Offer>) {
        for group in destinations.chunks(PREFETCH) {
            let nets: SmallVec<[_; PREFETCH]> = group.iter().map(Net::of).collect();
            self.store.prefetch(id, &nets);
            self.watches.prefetch(&nets);
            for net in nets {
                let change = match offer {
                    Some(offer) => Some(self.store.announce(id, net, offer)),
                    None => self.store.withdraw(id, net),
                };
                if let Some(change) = change {
                    self.watches.notice(change, &self.store);
                }
            }
        }
    }

    fn mark_stale(&mut self, id: PeerId) {
        self.store.mark_stale(id);
    }

    fn sweep(&mut self, id: PeerId) {
        self.in_bulk(|store, changed| store.sweep(id, changed));
    }

    fn count(&self, id: PeerId) -> usize {
        self.store.count(id)
    }

    fn held(&self, id: PeerId) -> usize {
        self.store.held(id)
    }

    fn evidence(&self, destination: &Destination) -> Option<Evidence> {
        let witness = |route: Found<N>| Witness {
            prefix: route.net.prefix(destination),
            neighbor: route.neighbor,
            voucher: route.voucher,
        };
        let net = Net::of(destination);
        let best = self.store.best_match(net)?;
        let rival = self.store.rival(net, best.voucher.neighboring_as);
        Some(Evidence {
            best: witness(best),
            rival: rival.map(witness),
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
}
