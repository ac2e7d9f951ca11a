//! Read-only queries of the RIB: snapshots, export status and counts.

use std::net::IpAddr;

use floodwall_bgp::{FamilySet, PathAttributes};
use floodwall_flowspec::{Actions, FlowCommunity, Nlri};

use super::{Rib, RuleRef};
use crate::export::{Recipient, WithheldReason, export_policy};
use crate::peer::{PeerSession, PeerState};
use crate::rule_store::{RuleIndex, StoredRule};
use crate::{Path, PathState, RuleSnapshot, UnicastRib};

/// How many paths there are in each state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StateCounts {
    /// Best paths that the filter is to enforce.
    pub enforceable: usize,
    /// Best paths that the filter is only to count and sample.
    pub observed: usize,
    /// Best paths that must stay out of the filter.
    pub unenforceable: usize,
    /// Backup paths.
    pub backup: usize,
    /// Invalid paths.
    pub invalid: usize,
    /// Refused paths.
    pub refused: usize,
}

impl StateCounts {
    /// Applies `change` to the count of each path of a rule.
    #[inline]
    pub(super) fn adjust(&mut self, stored: &StoredRule, change: impl Fn(&mut usize)) {
        for (_, state) in RuleRef::of(stored).paths() {
            change(match state {
                PathState::Active => &mut self.enforceable,
                PathState::Unenforced => &mut self.unenforceable,
                PathState::Observed => &mut self.observed,
                PathState::Backup => &mut self.backup,
                PathState::Invalid => &mut self.invalid,
                PathState::Refused => &mut self.refused,
            });
        }
    }
}

/// The numbers of rules and routes exchanged with one neighbour.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NeighborRuleCounts {
    /// The neighbour's stored rules, in any state.
    pub received: usize,
    /// The stored rules that are neither invalid nor refused.
    pub accepted: usize,
    /// The rules that were discarded, as the neighbour was far past its limit.
    pub discarded: usize,
    /// The neighbour's unicast routes.
    pub routes: usize,
    /// The rules advertised to the neighbour.
    pub sent: usize,
    /// The blackholes advertised to the neighbour.
    pub blackholes_sent: usize,
    /// The rules withheld from the neighbour.
    pub withheld: usize,
    /// The withheld rules that wait for room under the neighbour's `max-rules-out`.
    pub waiting: usize,
    /// The changes that are pending for the neighbour.
    pub queued: usize,
    /// The families in which stale paths from before the neighbour's restart are still in use.
    pub stale: FamilySet,
}

/// Whether a rule that is to be exported to a neighbour has been sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ExportStatus {
    /// The rule is advertised.
    Sent,
    /// A change is pending until the neighbour's send queue has room.
    Queued,
    /// The rule is withheld, for this reason.
    Withheld(String),
}

impl Rib {
    /// Returns the total number of stored rules and unicast routes.
    pub fn size(&self) -> usize {
        let routes =
            (self.peer_by_address.keys()).map(|&address| self.unicast.stored_routes(address));
        self.rules.len() + routes.sum::<usize>()
    }

    /// Returns a snapshot of every rule, unordered. Sorting by `nlri` gives their precedence.
    pub fn snapshots(&self) -> impl Iterator<Item = RuleSnapshot> {
        let withholding: Vec<_> = (self.sessions())
            .filter(|(_, session)| session.adj_rib_out.withheld_count() > 0)
            .collect();
        (self.rules.iter())
            .filter(|(_, stored)| !stored.paths.is_empty())
            .map(move |(rule, stored)| self.snapshot_of(rule, stored, withholding.iter().copied()))
    }

    /// Returns the NLRI of every rule, at far less cost than [`snapshots`](Self::snapshots).
    pub fn keys(&self) -> impl Iterator<Item = &Nlri> {
        (self.rules.iter())
            .filter(|(_, stored)| !stored.paths.is_empty())
            .map(|(_, stored)| &stored.nlri)
    }

    /// Returns a snapshot of one rule.
    pub fn snapshot(&self, nlri: &Nlri) -> Option<RuleSnapshot> {
        let rule = (self.rules.find(nlri)).filter(|&rule| !self.rules[rule].paths.is_empty())?;
        Some(self.snapshot_of(rule, &self.rules[rule], self.sessions()))
    }

    /// Returns a rule's best path and its actions, if the rule belongs in the filter.
    pub fn enforceable(&self, nlri: &Nlri) -> Option<(&Path, &Actions)> {
        self.rules[self.rules.find(nlri)?].enforceable()
    }

    /// Returns a rule's status for each neighbour that it is exported to, sorted by address.
    pub fn export_statuses(&self, nlri: &Nlri) -> Vec<(IpAddr, ExportStatus)> {
        let Some(rule) = self.rules.find(nlri) else {
            return Vec::new();
        };
        let mut statuses: Vec<_> = (self.sessions())
            .filter_map(|(peer, PeerSession { adj_rib_out, .. })| {
                let status = match adj_rib_out.why_withheld(rule) {
                    _ if adj_rib_out.is_pending(rule) => ExportStatus::Queued,
                    Some(why) => ExportStatus::Withheld(why.explain(&self.settings.declared)),
                    None if adj_rib_out.is_advertised(rule) => ExportStatus::Sent,
                    None => return None,
                };
                Some((peer.settings.address, status))
            })
            .collect();
        statuses.sort_by_key(|(address, _)| *address);
        statuses
    }

    /// Returns the path of a rule that is advertised to a neighbour, and the attributes that it has there.
    pub fn advertised(&self, nlri: &Nlri, to: IpAddr) -> Option<(&Path, PathAttributes)> {
        let (rule, peer) = (self.rules.find(nlri)?, self.peer(to)?);
        let session = (peer.session.as_ref()).filter(|it| it.adj_rib_out.is_advertised(rule))?;
        let recipient = Recipient {
            speaker: &self.settings,
            neighbor: peer.neighbor.as_ref()?,
            settings: &peer.settings,
            negotiated: &session.negotiated,
        };
        let path = self.rules[rule].exportable()?;
        let attributes = match export_policy(&peer.settings, &path.data) {
            Some(mut policy) => recipient.attributes(&path.data, &*policy.apply(nlri).ok()?),
            None => recipient.attributes(&path.data, path.attributes()),
        };
        Some((path, attributes))
    }

    /// Returns the rules that are withheld from a neighbour, in no order.
    pub fn withheld_from(
        &self,
        address: IpAddr,
    ) -> impl Iterator<Item = (&Nlri, &Path, WithheldReason)> {
        let session = self.peer(address).and_then(|peer| peer.session.as_ref());
        let withheld = (session.into_iter()).flat_map(|session| session.adj_rib_out.withheld());
        withheld.filter_map(|(rule, why)| {
            let stored = self.rules.get(rule)?;
            Some((&stored.nlri, stored.best()?, why))
        })
    }

    /// Returns the VRFs that import a VPN rule by their route targets, lowest RD first.
    pub fn importing_vrfs(&self, nlri: &Nlri, path: &Path) -> Vec<&str> {
        let imports = |import: &[_]| {
            path.attributes()
                .rule
                .flow_communities()
                .any(|meaning| match meaning {
                    FlowCommunity::RouteTarget(target) => import.contains(&target),
                    _ => false,
                })
        };
        let mut vrfs: Vec<_> = (self.settings.vrfs.iter())
            .filter(|vrf| nlri.family().is_vpn() && imports(&vrf.import))
            .collect();
        vrfs.sort_by_key(|vrf| vrf.route_distinguisher);
        vrfs.into_iter().map(|vrf| vrf.name.as_str()).collect()
    }

    /// Returns the neighbours' unicast routes.
    pub fn unicast(&self) -> &UnicastRib {
        &self.unicast
    }

    /// Returns the number of paths in each state.
    pub fn state_counts(&self) -> StateCounts {
        self.state_counts.clone()
    }

    /// Returns the counts for one neighbour, or zeros for an unknown address.
    pub fn neighbor_counts(&self, address: IpAddr) -> NeighborRuleCounts {
        let Some(peer) = self.peer(address) else {
            return NeighborRuleCounts::default();
        };
        let of_session = |count: fn(&PeerSession) -> usize| peer.session.as_ref().map_or(0, count);
        NeighborRuleCounts {
            received: peer.path_count,
            accepted: peer.eligible,
            discarded: of_session(|session| session.discarded),
            routes: self.unicast.route_count(address),
            sent: of_session(|session| session.adj_rib_out.advertised_count()),
            blackholes_sent: self.blackholes.sent_count(address),
            withheld: of_session(|session| session.adj_rib_out.withheld_count()),
            waiting: of_session(|session| session.adj_rib_out.waiting_count()),
            queued: of_session(|session| session.adj_rib_out.queued_count()),
            stale: peer.stale.map(|(families, _)| families).unwrap_or_default(),
        }
    }

    /// Returns the addresses of the neighbours that have a session.
    pub fn neighbors_with_session(&self) -> impl Iterator<Item = IpAddr> {
        self.sessions().map(|(peer, _)| peer.settings.address)
    }

    fn peer(&self, address: IpAddr) -> Option<&PeerState> {
        Some(&self.peers[*self.peer_by_address.get(&address)?])
    }

    fn sessions(&self) -> impl Iterator<Item = (&PeerState, &PeerSession)> {
        (self.peers.iter()).filter_map(|peer| Some((peer, peer.session.as_ref()?)))
    }

    fn snapshot_of<'a>(
        &self,
        rule: RuleIndex,
        stored: &StoredRule,
        sessions: impl Iterator<Item = (&'a PeerState, &'a PeerSession)>,
    ) -> RuleSnapshot {
        let unusable = (stored.paths.iter().enumerate())
            .filter(|(_, path)| !path.is_eligible() || path.relay_only.is_some());
        let withheld = Vec::from_iter(sessions.filter_map(|(peer, session)| {
            Some((
                peer.settings.address,
                session.adj_rib_out.why_withheld(rule)?,
            ))
        }));
        let first = withheld.iter().min_by_key(|(address, _)| address);
        RuleSnapshot {
            nlri: stored.nlri.clone(),
            paths: stored.paths[..].into(),
            unusable: unusable
                .map(|(position, path)| (position, self.unusable_status(&stored.nlri, path)))
                .collect(),
            withheld: first.map(|(address, why)| {
                let why = why.explain(&self.settings.declared);
                match withheld.len() - 1 {
                    0 => format!("withheld from {address}: {why}"),
                    others => format!("withheld from {address} (and {others} more): {why}"),
                }
            }),
        }
    }
}
