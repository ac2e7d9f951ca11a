//! Read-only queries of the RIB: snapshots, export status and counts.

use std::net::IpAddr;

use floodwall_bgp::FamilySet;
use floodwall_flowspec::{Actions, Meaning, Nlri};

use super::Rib;
use crate::export::Withheld;
use crate::peer::{Peer, Session};
use crate::rules::{HeldRule, RuleIndex};
use crate::{Entry, Path, State};

/// How many paths there are in each state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Census {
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

/// The numbers of rules and routes exchanged with one neighbour.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NeighborCensus {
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
    /// The rules withheld from the neighbour.
    pub withheld: usize,
    /// The changes that are pending for the neighbour.
    pub queued: usize,
    /// The families in which stale paths from before the neighbour's restart are still in use.
    pub stale: FamilySet,
}

/// Whether a rule that is to be exported to a neighbour has been sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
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
        let routes = (self.places.keys()).map(|&address| self.unicast.routes_held(address));
        self.rules.len() + routes.sum::<usize>()
    }

    /// Returns a snapshot of every rule, unordered. Sorting by `nlri` gives their precedence.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let withholding: Vec<_> = self
            .sessions()
            .filter(|(_, session)| session.exporter.withheld().len() > 0)
            .collect();
        (self.rules.iter())
            .filter(|(_, held)| !held.paths.is_empty())
            .map(move |(rule, held)| self.copy(rule, held, withholding.iter().copied()))
    }

    /// Returns the NLRI of every rule, at far less cost than [`snapshots`](Self::snapshots).
    pub fn keys(&self) -> impl Iterator<Item = &Nlri> {
        (self.rules.iter())
            .filter(|(_, held)| !held.paths.is_empty())
            .map(|(_, held)| &held.nlri)
    }

    /// Returns a snapshot of one rule.
    pub fn entry(&self, nlri: &Nlri) -> Option<Entry> {
        let rule = self
            .rules
            .find(nlri)
            .filter(|&rule| !self.rules[rule].paths.is_empty())?;
        Some(self.copy(rule, &self.rules[rule], self.sessions()))
    }

    /// Returns a rule's best path and its actions, if the rule belongs in the filter.
    pub fn enforceable(&self, nlri: &Nlri) -> Option<(&Path, &Actions)> {
        let path = self.rules[self.rules.find(nlri)?].chosen()?;
        Some((path, path.enforceable()?))
    }

    /// Returns a rule's status for each neighbour that it is exported to, sorted by address.
    pub fn deliveries(&self, nlri: &Nlri) -> Vec<(IpAddr, Delivery)> {
        let Some(rule) = self.rules.find(nlri) else {
            return Vec::new();
        };
        let mut deliveries: Vec<_> = (self.sessions())
            .filter_map(|(peer, Session { exporter, .. })| {
                let delivery = match exporter.why_withheld(rule) {
                    _ if exporter.is_queued(rule) => Delivery::Queued,
                    Some(why) => Delivery::Withheld(why.to_string()),
                    None if exporter.is_sent(rule) => Delivery::Sent,
                    None => return None,
                };
                Some((peer.settings.address, delivery))
            })
            .collect();
        deliveries.sort_by_key(|(address, _)| *address);
        deliveries
    }

    /// Returns the rules that are withheld from a neighbour, in no order.
    pub fn withheld_from(&self, address: IpAddr) -> impl Iterator<Item = (&Nlri, &Path, Withheld)> {
        let session = self.peer(address).and_then(|peer| peer.session.as_ref());
        let withheld = session
            .into_iter()
            .flat_map(|session| session.exporter.withheld());
        withheld.filter_map(|(rule, why)| {
            let held = self.rules.get(rule)?;
            Some((&held.nlri, held.chosen()?, why))
        })
    }

    /// Returns the VRFs that import a VPN rule by their route targets, lowest RD first.
    pub fn importing_vrfs(&self, nlri: &Nlri, path: &Path) -> Vec<&str> {
        let imports = |import: &[_]| {
            (path.attributes().rule.meanings())
                .any(|meaning| matches!(meaning, Meaning::RouteTarget(target) if import.contains(&target)))
        };
        let mut vrfs: Vec<_> = (self.settings.vrfs.iter())
            .filter(|vrf| nlri.family().is_vpn() && imports(&vrf.import))
            .collect();
        vrfs.sort_by_key(|vrf| vrf.route_distinguisher);
        vrfs.into_iter().map(|vrf| vrf.name.as_str()).collect()
    }

    /// Counts the paths in each state, in one pass over the table.
    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for rule in self.glimpses(0..self.places()) {
            for (_, state) in rule.paths() {
                *match state {
                    State::Active => &mut census.enforceable,
                    State::Unenforced => &mut census.unenforceable,
                    State::Observed => &mut census.observed,
                    State::Backup => &mut census.backup,
                    State::Invalid => &mut census.invalid,
                    State::Refused => &mut census.refused,
                } += 1;
            }
        }
        census
    }

    /// Returns the counts for one neighbour, or zeros for an unknown address.
    pub fn neighbor_census(&self, address: IpAddr) -> NeighborCensus {
        let Some(peer) = self.peer(address) else {
            return NeighborCensus::default();
        };
        let of_session = |count: fn(&Session) -> usize| peer.session.as_ref().map_or(0, count);
        NeighborCensus {
            received: peer.held,
            accepted: peer.eligible,
            discarded: of_session(|session| session.discarded),
            routes: self.unicast.route_count(address),
            sent: of_session(|session| session.exporter.sent_count()),
            withheld: of_session(|session| session.exporter.withheld().len()),
            queued: of_session(|session| session.exporter.queued_count()),
            stale: peer.stale.map(|(families, _)| families).unwrap_or_default(),
        }
    }

    fn peer(&self, address: IpAddr) -> Option<&Peer> {
        self.places.get(&address).map(|&place| &self.peers[place])
    }

    fn sessions(&self) -> impl Iterator<Item = (&Peer, &Session)> {
        self.peers
            .iter()
            .filter_map(|peer| Some((peer, peer.session.as_ref()?)))
    }

    fn copy<'a>(
        &self,
        rule: RuleIndex,
        held: &HeldRule,
        sessions: impl Iterator<Item = (&'a Peer, &'a Session)>,
    ) -> Entry {
        let explainer = self.explainer();
        let unused = (held.paths.iter().enumerate())
            .filter(|(_, path)| !path.is_eligible() || path.caveat.is_some());
        Entry {
            nlri: held.nlri.clone(),
            paths: held.paths[..].into(),
            unused: unused
                .map(|(position, path)| (position, explainer.standing(&held.nlri, path)))
                .collect(),
            withheld: sessions
                .filter_map(|(peer, session)| {
                    Some((peer.settings.address, session.exporter.why_withheld(rule)?))
                })
                .collect(),
        }
    }
}
