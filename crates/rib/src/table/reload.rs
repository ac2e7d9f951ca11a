//! Applies new settings to the rules that are already stored.

use std::sync::Arc;

use floodwall_bgp::FamilySet;
use foldhash::HashMap;

use super::{Emit, Rib};
use crate::import::Importer;
use crate::path::Source;
use crate::peer::Peer;
use crate::{Path, Settings, Unicast};

impl Rib {
    /// Applies new settings. Only the resulting differences reach the filter and the neighbours.
    ///
    /// With another AS or router ID every session counts as ended, as it must be restarted.
    pub fn reconfigure(&mut self, settings: Settings, emit: &mut dyn Emit) {
        let same_speaker =
            (settings.asn, settings.router_id) == (self.settings.asn, self.settings.router_id);
        let gone: Vec<_> = (self.places.iter())
            .filter(|(address, _)| {
                !same_speaker
                    || !settings
                        .neighbors
                        .iter()
                        .any(|new| new.address == **address)
            })
            .map(|(&address, &peer)| (address, peer))
            .collect();
        for (address, peer) in gone {
            self.end_session(peer);
            self.remove_all(peer, FamilySet::ALL, emit);
            self.peers[peer] = Peer::new(self.peers[peer].settings.clone());
            self.places.remove(&address);
        }
        if !same_speaker {
            self.unicast = Unicast::new(settings.asn, settings.router_id);
        }
        let guard_changed = settings.allow_broad != self.settings.allow_broad;
        self.settings = settings;
        let changed = self.adopt_neighbors(guard_changed);
        self.import_again(&changed, emit);
        self.settle(emit);
    }

    /// Gives each neighbour its new settings, and returns whose paths must be imported again.
    fn adopt_neighbors(&mut self, guard_changed: bool) -> Changed {
        let mut changed = Changed {
            peers: Vec::new(),
            all: guard_changed,
        };
        for new in &self.settings.neighbors {
            let Some(&place) = self.places.get(&new.address) else {
                // Paths refer to their peer by index, so only a vacant index can be reused.
                let is_vacant = |place: &usize| {
                    self.places.get(&self.peers[*place].settings.address) != Some(place)
                };
                let peer = Peer::new(Arc::new(new.clone()));
                let place = (0..self.peers.len())
                    .find(is_vacant)
                    .unwrap_or(self.peers.len());
                match self.peers.get_mut(place) {
                    Some(vacant) => *vacant = peer,
                    None => self.peers.push(peer),
                }
                self.places.insert(new.address, place);
                continue;
            };
            let peer = &mut self.peers[place];
            let old = std::mem::replace(&mut peer.settings, Arc::new(new.clone()));
            if *old != *new {
                changed.peers.push(place);
            }
            if let Some(neighbor) = &peer.neighbor
                && old.enforce_first_as != new.enforce_first_as
            {
                self.unicast.open(neighbor, new.enforce_first_as);
            }
            if let Some(session) = &mut peer.session {
                session.last_importer = None;
                if !old.exports_as(new) || guard_changed && new.export.is_some() {
                    session.exporter.resend(&self.rules, FamilySet::ALL);
                }
            }
        }
        changed
    }

    fn import_again(&mut self, changed: &Changed, emit: &mut dyn Emit) {
        let in_doubt = |path: &Path| {
            changed.all
                || path
                    .peer()
                    .is_some_and(|peer| changed.peers.contains(&peer))
        };
        // Keyed by pointer, which is safe as each importer keeps its attributes alive.
        let mut importers = HashMap::default();
        for rule in self.rules.select(|rule| rule.paths.iter().any(in_doubt)) {
            self.edit(rule, emit, |rib, had_place, emit| {
                for position in 0..rib.rules[rule].paths.len() {
                    let held = &rib.rules[rule];
                    let old = &held.paths[position];
                    if !in_doubt(old) {
                        continue;
                    }
                    let received = &old.shared.received;
                    let importer = importers
                        .entry((Arc::as_ptr(received), old.peer()))
                        .or_insert_with(|| {
                            let mut source = old.shared.source.clone();
                            if let Source::Neighbor(sender) = &mut source {
                                sender.settings = rib.peers[sender.peer].settings.clone();
                            }
                            Importer::new(&rib.settings, source, received.clone())
                        });
                    let path = Path {
                        stale: old.stale,
                        ..importer.import(&held.nlri)
                    };
                    rib.put_at(rule, Some(position), path, had_place, emit);
                }
            });
        }
    }
}

/// Whose paths must be imported again after a reload.
struct Changed {
    all: bool,
    peers: Vec<usize>,
}
