//! Stores the rules of a neighbour's UPDATEs, within the neighbour's memory limits.

use floodwall_bgp::{Announcement, Update};
use floodwall_flowspec::Nlri;

use super::Rib;
use crate::import::Importer;
use crate::path::PathSource;
use crate::{ChangeSink, Path, RibChange};

impl Rib {
    pub(super) fn update(&mut self, peer: usize, update: Update, emit: &mut dyn ChangeSink) {
        for nlri in &update.withdrawn {
            if let Some(rule) = self.rules.find(nlri) {
                self.withdraw(rule, Some(peer), emit);
            }
        }
        if let Some(announcement) = update.announced {
            // Paths that waited for room come before new ones.
            self.admit_waiting(emit);
            self.announce(peer, announcement, emit);
        }
    }

    fn announce(&mut self, peer: usize, announcement: Announcement, emit: &mut dyn ChangeSink) {
        let Announcement { attributes, rules } = announcement;
        let sender = self.peers[peer].sender(peer);
        let (Some(sender), Some(session)) = (sender, &mut self.peers[peer].session) else {
            return;
        };
        let mut importer = (session.last_importer.take())
            .filter(|last| *last.received() == *attributes)
            .unwrap_or_else(|| {
                Importer::new(&self.settings, PathSource::Neighbor(sender), attributes)
            });
        let mut discarded = 0;
        for nlri in rules {
            let path = importer.import(&nlri);
            if !self.can_store(peer, &nlri, &path) {
                // The discarded path still replaces the neighbour's earlier one.
                if let Some(rule) = self.rules.find(&nlri) {
                    self.withdraw(rule, Some(peer), emit);
                }
                discarded += 1;
                continue;
            }
            self.add_path(nlri, path, emit);
        }
        let peer = &mut self.peers[peer];
        if let Some(session) = &mut peer.session {
            if discarded > 0 && session.discarded == 0 {
                emit(RibChange::Overflow(peer.settings.address));
            }
            session.discarded += discarded;
            session.last_importer = Some(importer);
        }
    }

    /// Returns whether the neighbour's memory limits allow this path, replacing any earlier one.
    fn can_store(&self, index: usize, nlri: &Nlri, path: &Path) -> bool {
        let (peer, octets) = (&self.peers[index], path.octets(nlri));
        if !peer.is_storage_full(self.settings.max_rules) && peer.has_room_for(octets) {
            return true;
        }
        let earlier = self.rules.find(nlri).and_then(|rule| {
            let stored = &self.rules[rule];
            Some(&stored.paths[stored.position(Some(index))?])
        });
        earlier
            .is_some_and(|earlier| peer.has_room_for(octets.saturating_sub(earlier.octets(nlri))))
    }
}
