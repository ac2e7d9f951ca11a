//! Applies new settings to the rules that are already stored.

use std::sync::Arc;

use floodwall_bgp::FamilySet;
use foldhash::{HashMap, HashSet};

use super::Rib;
use crate::import::Importer;
use crate::isolation::{CustomerRules, DetectorLimits};
use crate::path::{PathSource, Tier};
use crate::peer::PeerState;
use crate::{ChangeSink, Path, RibSettings, UnicastRib};

impl Rib {
    /// Applies new settings. Only the resulting differences reach the filter and the neighbours.
    ///
    /// With another AS or router ID every session counts as ended, as it must be restarted.
    pub fn reconfigure(&mut self, mut settings: RibSettings, emit: &mut dyn ChangeSink) {
        // An unchanged customer keeps its pointer, so comparing its paths' settings is quick.
        for new in &mut settings.customers {
            if let Some(old) = self.settings.customer(&new.name).filter(|old| *old == new) {
                *new = old.clone();
            }
        }
        let same_speaker =
            (settings.asn, settings.router_id) == (self.settings.asn, self.settings.router_id);
        let is_kept = |address| settings.neighbors.iter().any(|new| new.address == address);
        let gone: Vec<_> = (self.peer_by_address.iter())
            .filter(|&(&address, _)| !same_speaker || !is_kept(address))
            .map(|(&address, &peer)| (address, peer))
            .collect();
        for (address, peer) in gone {
            self.take_session(peer);
            self.remove_all(peer, FamilySet::ALL, emit);
            self.peers[peer] = PeerState::new(self.peers[peer].settings.clone());
            self.peer_by_address.remove(&address);
        }
        if !same_speaker {
            self.unicast = UnicastRib::new(settings.asn, settings.router_id);
        }
        let guard_changed = settings.allow_broad != self.settings.allow_broad;
        let groups_changed = settings.interface_groups != self.settings.interface_groups;
        self.blackholes.reconfigure(&settings);
        self.settings = settings;
        if self.customers.is_none() && !self.settings.customers.is_empty() {
            self.customers = Some(CustomerRules::new(&self.rules));
        }
        if self.detector.is_some() != self.settings.has_detector {
            self.detector = (self.settings.has_detector).then(|| DetectorLimits::new(&self.rules));
            let is_limit = |path: &Path| path.tier() == Tier::DetectorLimit;
            (self.recheck).extend(self.rules.select(|rule| rule.paths.iter().any(is_limit)));
        }
        let changed = self.apply_neighbor_settings(guard_changed);
        self.reimport(&changed, guard_changed, emit);
        if self.settings.customers.is_empty() {
            self.customers = None;
        }
        if groups_changed {
            let has_set = |path: &Path| path.data.attributes.rule.has_interface_set();
            (self.recheck).extend(self.rules.select(|rule| rule.paths.iter().any(has_set)));
        }
        self.revalidate(emit);
    }

    /// Gives each neighbour its new settings, and returns the peers whose settings changed.
    fn apply_neighbor_settings(&mut self, guard_changed: bool) -> HashSet<usize> {
        let mut changed = HashSet::default();
        for new in &self.settings.neighbors {
            let Some(&index) = self.peer_by_address.get(&new.address) else {
                // Paths refer to their peer by index, so only a vacant index can be reused.
                let is_vacant = |index: &usize| {
                    self.peer_by_address
                        .get(&self.peers[*index].settings.address)
                        != Some(index)
                };
                let peer = PeerState::new(Arc::new(new.clone()));
                let count = self.peers.len();
                let index = (0..count).find(is_vacant).unwrap_or(count);
                match self.peers.get_mut(index) {
                    Some(vacant) => *vacant = peer,
                    None => self.peers.push(peer),
                }
                self.peer_by_address.insert(new.address, index);
                continue;
            };
            let peer = &mut self.peers[index];
            let old = std::mem::replace(&mut peer.settings, Arc::new(new.clone()));
            if *old != *new {
                changed.insert(index);
            }
            if let Some(neighbor) = &peer.neighbor {
                self.unicast
                    .set_neighbor(neighbor, new.enforce_first_as, new.customer.as_ref());
            }
            if let Some(session) = &mut peer.session {
                session.last_importer = None;
                session.adj_rib_out.only_rules_of = new.only_rules_of().cloned();
                (session.adj_rib_out).set_limit(
                    &self.rules,
                    &session.negotiated,
                    new.max_rules_out,
                );
                if !old.exports_as(new) || guard_changed && new.export.is_some() {
                    session.adj_rib_out.resend(&self.rules, FamilySet::ALL);
                }
            }
        }
        changed
    }

    /// Imports again the paths of the `changed` peers and of changed customers, or `all` paths.
    fn reimport(&mut self, changed: &HashSet<usize>, all: bool, emit: &mut dyn ChangeSink) {
        let settings = self.settings.clone();
        let is_affected = |path: &Path| {
            let is_outdated =
                |name: &Arc<str>| settings.customer(name) != path.data.customer.as_ref();
            all || path.peer().is_some_and(|peer| changed.contains(&peer))
                || path.class().customer().is_some_and(is_outdated)
        };
        // Keyed by pointer, which is safe as each importer keeps its attributes alive.
        let mut importers = HashMap::default();
        for rule in self.rules.select(|rule| rule.paths.iter().any(is_affected)) {
            self.edit_paths(rule, emit, |rib, old_tier, emit| {
                for position in 0..rib.rules[rule].paths.len() {
                    let stored = &rib.rules[rule];
                    let old = &stored.paths[position];
                    if !is_affected(old) {
                        continue;
                    }
                    let received = &old.data.received;
                    let importer = importers
                        .entry((Arc::as_ptr(received), old.peer()))
                        .or_insert_with(|| {
                            let mut source = old.data.source.clone();
                            if let PathSource::Neighbor(sender) = &mut source {
                                sender.settings = rib.peers[sender.peer].settings.clone();
                            }
                            Importer::new(&rib.settings, source, received.clone())
                        });
                    let path = Path {
                        stale: old.stale,
                        ..importer.import(&stored.nlri)
                    };
                    rib.store_at(rule, Some(position), path, old_tier, emit);
                }
            });
        }
    }
}
