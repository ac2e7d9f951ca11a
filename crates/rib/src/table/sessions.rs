//! Handles session events and timers, including graceful restart (RFC 4724).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use floodwall_bgp::{AddressFamily, FamilySet, SessionEvent, SessionInfo};

use super::Rib;
use crate::export::AdjRibOut;
use crate::peer::PeerSession;
use crate::{ChangeSink, NeighborInfo, Path, RibChange};

/// How long stale paths are kept after a neighbour returns, if it sends no End-of-RIB.
const STALE_TIME: Duration = Duration::from_secs(360);

impl Rib {
    /// Handles a session event. An address that is not in the settings is ignored.
    pub fn handle(
        &mut self,
        now: Instant,
        address: IpAddr,
        event: SessionEvent,
        emit: &mut dyn ChangeSink,
    ) {
        let Some(&peer) = self.peer_by_address.get(&address) else {
            return;
        };
        match (event, &self.peers[peer].session) {
            (SessionEvent::Up(negotiated), _) => self.session_up(now, peer, negotiated, emit),
            (_, None) => {}
            (SessionEvent::Update(update), _) => self.update(peer, update, emit),
            (SessionEvent::Routes(routes), _) => {
                self.unicast.update(address, &routes);
                self.blackholes.update(address, &routes);
                self.enforce_max_routes(now, peer, emit);
            }
            (SessionEvent::Refresh(family), _) => self.handle_refresh(peer, family),
            (SessionEvent::EndOfRib(family), _) => self.handle_end_of_rib(peer, family, emit),
            (SessionEvent::Down(error), _) => {
                self.session_down(now, peer, error.allows_restart(), emit)
            }
        }
    }

    /// Defers our End-of-RIB to neighbours with graceful restart, until all of `awaited` have sent
    /// theirs or the time is up. For that long they keep the rules that we sent before restarting.
    pub fn defer_end_of_rib(&mut self, awaited: &[IpAddr], until: Instant) {
        self.deferral_ends = Some(until);
        for peer in &mut self.peers {
            peer.awaited = awaited.contains(&peer.settings.address);
        }
    }

    /// Stops waiting for a neighbour that is disabled. Its stale paths go, and neither our End-of-RIB
    /// nor convergence waits for it any more. Its session must have ended.
    pub fn stop_waiting_for(&mut self, address: IpAddr, emit: &mut dyn ChangeSink) {
        if let Some(&peer) = self.peer_by_address.get(&address) {
            self.remove_stale(peer, FamilySet::ALL, emit);
            let peer = &mut self.peers[peer];
            (peer.awaited, peer.has_sent_end_of_rib) = (false, true);
        }
    }

    /// Records that local rules from before a restart may be missing. Our End-of-RIB then waits for
    /// the whole deferral, so that neighbours keep those rules as if we had not come back.
    pub fn mark_local_rules_lost(&mut self) {
        self.has_lost_rules = true;
    }

    /// Returns whether every neighbour has, at some time, sent End-of-RIB for all the families of
    /// its session, and no local rule is lost.
    pub fn has_converged(&self) -> bool {
        !self.has_lost_rules
            && (self.peer_by_address.values()).all(|&peer| self.peers[peer].has_sent_end_of_rib)
    }

    /// Runs the timers. Call it about once a second.
    pub fn tick(&mut self, now: Instant, emit: &mut dyn ChangeSink) {
        self.deferral_ends.take_if(|until| *until <= now);
        for peer in 0..self.peers.len() {
            if (self.peers[peer].stale).is_some_and(|(_, until)| until <= now) {
                self.remove_stale(peer, FamilySet::ALL, emit);
            }
            // A reload may have lowered the limit.
            self.enforce_max_routes(now, peer, emit);
            self.answer_postponed_refreshes(peer);
            let peer = &mut self.peers[peer];
            let has_room = peer.has_room_again(self.settings.max_rules);
            let Some(session) = &mut peer.session else {
                continue;
            };
            session.adj_rib_out.tick(now);
            if session.discarded > 0 && session.negotiated.route_refresh && has_room {
                session.discarded = 0;
                session.adj_rib_out.request_refresh();
            }
        }
        self.rules.shrink();
    }

    fn session_up(
        &mut self,
        now: Instant,
        peer: usize,
        negotiated: SessionInfo,
        emit: &mut dyn ChangeSink,
    ) {
        if self.peers[peer].session.is_some() {
            self.session_down(now, peer, false, emit);
        }
        let kept = negotiated
            .restart
            .map_or_else(FamilySet::default, |restart| {
                restart.forwarding_kept.intersection(negotiated.families)
            });
        self.remove_stale(peer, FamilySet::ALL.difference(kept), emit);
        let peer = &mut self.peers[peer];
        if let Some((_, until)) = &mut peer.stale {
            *until = now + STALE_TIME;
        }
        // Two speakers that restart together must not wait for each other (RFC 4724 4.1).
        peer.awaited &= negotiated
            .restart
            .is_some_and(|restart| !restart.restarting);
        let neighbor = NeighborInfo {
            address: peer.settings.address,
            asn: negotiated.remote_asn,
            router_id: negotiated.remote_id,
            internal: negotiated.internal,
        };
        self.unicast.set_neighbor(
            &neighbor,
            peer.settings.enforce_first_as,
            peer.settings.customer.as_ref(),
        );
        self.blackholes.session_up(neighbor.address, negotiated);
        peer.neighbor = Some(neighbor);
        let stale = peer.kept_by_neighbor.take();
        peer.session = Some(PeerSession {
            negotiated,
            adj_rib_out: AdjRibOut::new(now, &mut self.rules, &negotiated, &peer.settings, stale),
            last_importer: None,
            complete: FamilySet::default(),
            refreshed: FamilySet::default(),
            postponed: FamilySet::default(),
            discarded: 0,
        });
    }

    /// Answers a ROUTE-REFRESH. That takes a pass over a table, so a repeat waits for a tick.
    fn handle_refresh(&mut self, peer: usize, family: AddressFamily) {
        let peer = &mut self.peers[peer];
        let Some(session) = &mut peer.session else {
            return;
        };
        if session.refreshed.contains(family) {
            session.postponed.insert(family);
            return;
        }
        session.refreshed.insert(family);
        if matches!(family, AddressFamily::Flow(_)) {
            (session.adj_rib_out).resend(&self.rules, [family].into_iter().collect());
        } else {
            self.blackholes.refresh(peer.settings.address, family);
        }
    }

    fn answer_postponed_refreshes(&mut self, peer: usize) {
        if let Some(session) = &mut self.peers[peer].session {
            session.refreshed = FamilySet::default();
            for family in std::mem::take(&mut session.postponed).iter() {
                self.handle_refresh(peer, family);
            }
        }
    }

    /// Ends the session if it is over `max_routes`. Dropping routes would make validation wrong.
    fn enforce_max_routes(&mut self, now: Instant, peer: usize, emit: &mut dyn ChangeSink) {
        let settings = &self.peers[peer].settings;
        let (neighbor, limit) = (settings.address, settings.max_routes);
        if self.peers[peer].session.is_some() && self.unicast.stored_routes(neighbor) > limit {
            emit(RibChange::TooManyRoutes { neighbor, limit });
            self.session_down(now, peer, false, emit);
        }
    }

    fn handle_end_of_rib(&mut self, peer: usize, family: AddressFamily, emit: &mut dyn ChangeSink) {
        self.remove_stale(peer, [family].into_iter().collect(), emit);
        let peer = &mut self.peers[peer];
        if let Some(session) = &mut peer.session {
            session.complete.insert(family);
            let families = session.negotiated.families;
            let is_done = families.difference(session.complete).is_empty();
            peer.awaited &= !is_done;
            peer.has_sent_end_of_rib |= is_done;
        }
    }

    /// Ends a session. If the neighbour `may_restart`, its graceful restart families become stale.
    pub(super) fn session_down(
        &mut self,
        now: Instant,
        peer: usize,
        may_restart: bool,
        emit: &mut dyn ChangeSink,
    ) {
        let restart = self.take_session(peer).and_then(|negotiated| {
            let restart = (negotiated.restart).filter(|offer| may_restart && offer.time > 0)?;
            let until = now + Duration::from_secs(restart.time.into());
            Some((restart.families.intersection(negotiated.families), until))
        });
        // Paths that are still stale from the previous restart are removed (RFC 4724 4.2).
        self.remove_stale(peer, FamilySet::ALL, emit);
        let kept = restart.map(|(families, _)| families).unwrap_or_default();
        self.remove_all(peer, FamilySet::ALL.difference(kept), emit);
        self.peers[peer].stale = restart;
        if !kept.is_empty() {
            (self.blackholes).mark_stale(self.peers[peer].settings.address);
            self.unicast
                .mark_stale(self.peers[peer].settings.address, kept);
            for path in self.rules.iter_mut().flat_map(|rule| rule.paths.iter_mut()) {
                path.stale |= path.peer() == Some(peer);
            }
        }
    }

    pub(super) fn take_session(&mut self, peer: usize) -> Option<SessionInfo> {
        let session = self.peers[peer].session.take()?;
        (self.blackholes).session_down(self.peers[peer].settings.address);
        let was_established = !session.complete.is_empty();
        self.peers[peer].kept_by_neighbor =
            session.adj_rib_out.close(&mut self.rules, was_established);
        Some(session.negotiated)
    }

    pub(super) fn remove_all(
        &mut self,
        peer: usize,
        families: FamilySet,
        emit: &mut dyn ChangeSink,
    ) {
        self.unicast
            .remove(self.peers[peer].settings.address, families);
        (self.blackholes).remove_routes(self.peers[peer].settings.address, families, false);
        self.remove_paths(peer, families, |_| true, emit);
    }

    /// Removes the neighbour's stale routes and paths in these families.
    fn remove_stale(&mut self, peer: usize, families: FamilySet, emit: &mut dyn ChangeSink) {
        let Some((stale, until)) = self.peers[peer].stale else {
            return;
        };
        let (swept, left) = (stale.intersection(families), stale.difference(families));
        self.peers[peer].stale = (!left.is_empty()).then_some((left, until));
        if !swept.is_empty() {
            self.unicast
                .remove_stale(self.peers[peer].settings.address, swept);
            (self.blackholes).remove_routes(self.peers[peer].settings.address, swept, true);
            self.remove_paths(peer, swept, Path::is_stale, emit);
        }
    }

    fn remove_paths(
        &mut self,
        peer: usize,
        families: FamilySet,
        should_remove: fn(&Path) -> bool,
        emit: &mut dyn ChangeSink,
    ) {
        if self.peers[peer].path_count == 0 {
            return;
        }
        let rules = self.rules.select(|rule| {
            (rule.paths.iter()).any(|path| path.peer() == Some(peer) && should_remove(path))
                && families.contains(rule.nlri.family())
        });
        for rule in rules {
            self.withdraw(rule, Some(peer), emit);
        }
    }
}
