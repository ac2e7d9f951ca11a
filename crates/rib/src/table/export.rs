//! Drains the Adj-RIBs-Out into the neighbours' send queues, in round-robin turns.

use super::Rib;
use crate::export::{EncodedUpdates, Recipient, SendQueues};

/// An export starts no new round after this many turns, so that other work need not wait long.
const MAX_TURNS: usize = 64;

impl Rib {
    /// Sends pending changes, a turn at a time, to the neighbours that have room. Returns true if
    /// it stopped before they were all served, and so must be called again.
    #[must_use]
    pub fn export(&mut self, queues: &mut dyn SendQueues) -> bool {
        let is_partial = self.has_lost_rules || self.peers.iter().any(|peer| peer.awaited);
        let deferring = self.deferral_ends.is_some() && is_partial;
        self.blackholes.export(queues);
        let mut turns = 0;
        while turns < MAX_TURNS {
            let taken = self.export_round(queues);
            for peer in &mut self.peers {
                if let Some(session) = &mut peer.session {
                    let deferring = deferring && session.negotiated.restart.is_some()
                        || self.blackholes.has_pending(peer.settings.address);
                    let markers = session.adj_rib_out.take_markers(deferring);
                    if !markers.is_empty() {
                        queues.send(peer.settings.address, markers.into());
                    }
                }
            }
            if taken == 0 {
                return false;
            }
            turns += taken;
        }
        true
    }

    /// Gives one turn to each neighbour that can use it, and returns how many could.
    fn export_round(&mut self, queues: &mut dyn SendQueues) -> usize {
        // Neighbours that keep pace get the same rules in the same round, and so share the bytes.
        let mut encoded = EncodedUpdates::default();
        let (rules, mut withdrawn, mut turns) = (&mut self.rules, Vec::new(), 0);
        for peer in &mut self.peers {
            let (Some(neighbor), Some(session)) = (&peer.neighbor, &mut peer.session) else {
                continue;
            };
            if session.adj_rib_out.has_work() && queues.has_room(neighbor.address) {
                let recipient = Recipient {
                    speaker: &self.settings,
                    neighbor,
                    settings: &peer.settings,
                    negotiated: &session.negotiated,
                };
                let batch = session.adj_rib_out.take_turn(&recipient, rules, queues);
                withdrawn.extend(batch.withdrawn());
                for messages in batch.encode(session.negotiated.encoding, rules, &mut encoded) {
                    queues.send(neighbor.address, messages);
                }
                turns += 1;
            }
        }
        for rule in withdrawn {
            if rules.get(rule).is_some() {
                rules.release(rule);
            }
        }
        turns
    }
}
