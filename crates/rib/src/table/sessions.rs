//! Handles session events and timers, including graceful restart (RFC 4724).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use floodwall_bgp::{AddressFamily, Event, FamilySet, SessionInfo};

use super::{Change, Emit, Rib};
use crate::export::Exporter;
use crate::peer::Session;
use crate::{Neighbor, Path};

/// How long stale paths are kept after a neighbour returns, if it sends no End-of-RIB.
const STALE_TIME: Duration = Duration::from_secs(360);

impl Rib {
    /// Handles a session event. An address that is not in the settings is ignored.
    pub fn handle(&mut self, now: Instant, address: IpAddr, event: Event, emit: &mut dyn Emit) {
        let Some(&peer) = self.places.get(&address) else {
            return;
        };
        match (event, &mut self.peers[peer].session) {
            (Event::Up(agreed), _) => self.open(now, peer, agreed, emit),
            (_, None) => {}
            (Event::Update(update), _) => self.update(peer, update, emit),
            (Event::Routes(routes), _) => {
                self.unicast.update(address, &routes);
                self.limit_routes(now, peer, emit);
            }
            (Event::Refresh(family), Some(session)) => {
                session.exporter.refresh(&self.rules, family)
            }
            (Event::EndOfRib(family), _) => self.complete(peer, family, emit),
            (Event::Down(error), _) => self.close(now, peer, error.allows_restart(), emit),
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

    /// Records that local rules from before a restart may be missing. Our End-of-RIB then waits for
    /// the whole deferral, so that neighbours keep those rules as if we had not come back.
    pub fn note_lost_rules(&mut self) {
        self.has_lost_rules = true;
    }

    /// Returns whether every neighbour has, at some time, sent End-of-RIB for all the families of
    /// its session, and no local rule is lost.
    pub fn has_heard_all(&self) -> bool {
        !self.has_lost_rules && (self.places.values()).all(|&peer| self.peers[peer].has_sent_all)
    }

    /// Runs the timers. Call it about once a second.
    pub fn tick(&mut self, now: Instant, emit: &mut dyn Emit) {
        self.deferral_ends.take_if(|until| *until <= now);
        for peer in 0..self.peers.len() {
            if self.peers[peer]
                .stale
                .is_some_and(|(_, until)| until <= now)
            {
                self.sweep(peer, FamilySet::ALL, emit);
            }
            // A reload may have lowered the limit.
            self.limit_routes(now, peer, emit);
            let peer = &mut self.peers[peer];
            let has_room = peer.has_room_again(self.settings.max_rules);
            let Some(session) = &mut peer.session else {
                continue;
            };
            session.exporter.tick(&self.rules);
            if session.discarded > 0 && session.agreed.route_refresh && has_room {
                session.discarded = 0;
                session.exporter.ask_for_refresh();
            }
        }
        self.rules.shrink();
    }

    fn open(&mut self, now: Instant, peer: usize, agreed: SessionInfo, emit: &mut dyn Emit) {
        if self.peers[peer].session.is_some() {
            self.close(now, peer, false, emit);
        }
        let kept = agreed.restart.map_or_else(FamilySet::default, |restart| {
            restart.forwarding_kept.intersection(agreed.families)
        });
        self.sweep(peer, FamilySet::ALL.difference(kept), emit);
        let peer = &mut self.peers[peer];
        if let Some((_, until)) = &mut peer.stale {
            *until = now + STALE_TIME;
        }
        // Two speakers that restart together must not wait for each other (RFC 4724 4.1).
        peer.awaited &= agreed.restart.is_some_and(|restart| !restart.restarting);
        let neighbor = Neighbor {
            address: peer.settings.address,
            asn: agreed.remote_asn,
            router_id: agreed.remote_id,
            internal: agreed.internal,
        };
        self.unicast.open(&neighbor, peer.settings.enforce_first_as);
        peer.neighbor = Some(neighbor);
        peer.session = Some(Session {
            agreed,
            exporter: Exporter::new(&self.rules, agreed.families),
            last_importer: None,
            complete: FamilySet::default(),
            discarded: 0,
        });
    }

    /// Ends the session if it is over `max_routes`. Dropping routes would make validation wrong.
    fn limit_routes(&mut self, now: Instant, peer: usize, emit: &mut dyn Emit) {
        let settings = &self.peers[peer].settings;
        let (neighbor, limit) = (settings.address, settings.max_routes);
        if self.peers[peer].session.is_some() && self.unicast.routes_held(neighbor) > limit {
            emit(Change::TooManyRoutes { neighbor, limit });
            self.close(now, peer, false, emit);
        }
    }

    fn complete(&mut self, peer: usize, family: AddressFamily, emit: &mut dyn Emit) {
        self.sweep(peer, [family].into_iter().collect(), emit);
        let peer = &mut self.peers[peer];
        if let Some(session) = &mut peer.session {
            session.complete.insert(family);
            let is_done = session
                .agreed
                .families
                .difference(session.complete)
                .is_empty();
            peer.awaited &= !is_done;
            peer.has_sent_all |= is_done;
        }
    }

    /// Ends a session. If the neighbour `may_restart`, its graceful restart families become stale.
    pub(super) fn close(
        &mut self,
        now: Instant,
        peer: usize,
        may_restart: bool,
        emit: &mut dyn Emit,
    ) {
        let restart = self.end_session(peer).and_then(|agreed| {
            let restart = agreed
                .restart
                .filter(|restart| may_restart && restart.time > 0)?;
            let until = now + Duration::from_secs(restart.time.into());
            Some((restart.families.intersection(agreed.families), until))
        });
        // Paths that are still stale from the previous restart are removed (RFC 4724 4.2).
        self.sweep(peer, FamilySet::ALL, emit);
        let kept = restart.map(|(families, _)| families).unwrap_or_default();
        self.remove_all(peer, FamilySet::ALL.difference(kept), emit);
        self.peers[peer].stale = restart;
        if !kept.is_empty() {
            self.unicast
                .mark_stale(self.peers[peer].settings.address, kept);
            for path in self.rules.iter_mut().flat_map(|rule| rule.paths.iter_mut()) {
                path.stale |= path.peer() == Some(peer);
            }
        }
    }

    pub(super) fn end_session(&mut self, peer: usize) -> Option<SessionInfo> {
        let session = self.peers[peer].session.take()?;
        session.exporter.close(&mut self.rules);
        Some(session.agreed)
    }

    pub(super) fn remove_all(&mut self, peer: usize, families: FamilySet, emit: &mut dyn Emit) {
        self.unicast
            .remove(self.peers[peer].settings.address, families);
        self.remove_paths(peer, families, |_| true, emit);
    }

    /// Removes the neighbour's stale routes and paths in these families.
    fn sweep(&mut self, peer: usize, families: FamilySet, emit: &mut dyn Emit) {
        let Some((stale, until)) = self.peers[peer].stale else {
            return;
        };
        let (swept, left) = (stale.intersection(families), stale.difference(families));
        self.peers[peer].stale = (!left.is_empty()).then_some((left, until));
        if !swept.is_empty() {
            self.unicast.sweep(self.peers[peer].settings.address, swept);
            self.remove_paths(peer, swept, Path::is_stale, emit);
        }
    }

    fn remove_paths(
        &mut self,
        peer: usize,
        families: FamilySet,
        doomed: fn(&Path) -> bool,
        emit: &mut dyn Emit,
    ) {
        if self.peers[peer].held == 0 {
            return;
        }
        let rules = self.rules.select(|rule| {
            rule.paths
                .iter()
                .any(|path| path.peer() == Some(peer) && doomed(path))
                && families.contains(rule.nlri.family())
        });
        for rule in rules {
            self.withdraw(rule, Some(peer), emit);
        }
    }
}
