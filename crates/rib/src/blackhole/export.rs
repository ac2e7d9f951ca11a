//! Announces blackholes as unicast routes, to each neighbour in its own terms.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use floodwall_bgp::{
    AddressFamily, FamilySet, PathAttributes, SessionInfo, write_route_withdrawals,
};
use floodwall_flowspec::{IpVersion, Prefix};
use foldhash::HashMap;

use super::{BlackholeHold, BlackholeSource, Blackholes, LearnedRoute};
use crate::export::forbidding_community;
use crate::{BlackholeTerms, SendQueues};

/// Whether a neighbour that takes blackholes has one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlackholeDelivery {
    /// The neighbour has the route, with this next hop.
    Sent(IpAddr),
    /// The route waits for the neighbour to read what it has been sent.
    Queued,
    /// The neighbour does not get the route.
    Withheld(BlackholeWithheld),
}

/// Why a neighbour does not get a blackhole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlackholeWithheld {
    /// No hold on the prefix is accepted.
    #[error("the blackhole is refused")]
    Refused,
    /// There is no session.
    #[error("the session is down")]
    SessionDown,
    /// The neighbour is disabled. The RIB does not know that, and itself gives `SessionDown`.
    #[error("the neighbour is disabled")]
    Disabled,
    /// The session does not carry the route's family.
    #[error(
        "the session lacks the family {0}, which both its `families` and the neighbour must offer"
    )]
    Family(AddressFamily),
    /// The blackhole is the neighbour's own.
    #[error("it came from this neighbour")]
    Source,
    /// The customer's route has a well-known community that keeps it from the neighbour.
    #[error("the customer's route has the community no-export or no-advertise")]
    NoExport,
    /// The session is over IPv6, and nothing gives an IPv4 address.
    #[error("an IPv4 route needs an IPv4 next hop, and the session has none: set `next-hop`")]
    NoNextHop,
}

/// What one session has been sent, and what it has yet to be told.
#[derive(Clone, Default)]
pub(super) struct AdjRibOut {
    sent: HashMap<Prefix, Route>,
    pending: BTreeSet<Prefix>,
    /// The families of which every route is to be sent, even if the neighbour has it.
    pub resend: FamilySet,
}

/// What tells one route to a neighbour from another, besides its prefix.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Route {
    next_hop: IpAddr,
    /// What is passed on of a customer's route. `None` for a blackhole that was added here.
    learned: Option<Arc<PathAttributes>>,
}

impl AdjRibOut {
    /// Queues a prefix. One that came and went unsent is dropped, so a stuck session costs nothing.
    pub fn mark_changed(&mut self, prefix: Prefix, is_in_effect: bool) {
        match is_in_effect || self.sent.contains_key(&prefix) {
            true => self.pending.insert(prefix),
            false => self.pending.remove(&prefix),
        };
    }

    fn has_pending(&self) -> bool {
        !self.pending.is_empty() || !self.resend.is_empty()
    }
}

pub(super) fn family_of(prefix: Prefix) -> AddressFamily {
    match prefix.version() {
        IpVersion::V4 => AddressFamily::Ipv4,
        IpVersion::V6 => AddressFamily::Ipv6,
    }
}

impl Blackholes {
    /// Returns, for each neighbour that takes blackholes, whether it has this one.
    pub fn deliveries(&self, prefix: Prefix) -> impl Iterator<Item = (IpAddr, BlackholeDelivery)> {
        self.recipients.iter().map(move |&address| {
            let sent = (self.adj_ribs_out.get(&address)).and_then(|out| out.sent.get(&prefix));
            let delivery = match (self.route_to(address, prefix), sent) {
                (Err(why), _) => BlackholeDelivery::Withheld(why),
                (Ok(_), Some(route)) => BlackholeDelivery::Sent(route.next_hop),
                (Ok(_), None) => BlackholeDelivery::Queued,
            };
            (address, delivery)
        })
    }

    /// Returns what [`deliveries`](Self::deliveries) would come to with `holds` on the prefix.
    pub fn predict_deliveries(
        &self,
        prefix: Prefix,
        holds: &[BlackholeHold],
    ) -> impl Iterator<Item = (IpAddr, BlackholeDelivery)> {
        self.recipients.iter().map(move |&address| {
            let delivery = match self.route_among(address, prefix, holds) {
                Ok(route) => BlackholeDelivery::Sent(route.next_hop),
                Err(why) => BlackholeDelivery::Withheld(why),
            };
            (address, delivery)
        })
    }

    pub(crate) fn sent_count(&self, address: IpAddr) -> usize {
        (self.adj_ribs_out.get(&address)).map_or(0, |out| out.sent.len())
    }

    /// Answers a ROUTE-REFRESH.
    pub(crate) fn refresh(&mut self, address: IpAddr, family: AddressFamily) {
        let is_unicast = matches!(family, AddressFamily::Ipv4 | AddressFamily::Ipv6);
        if let Some(adj_rib_out) = self.adj_ribs_out.get_mut(&address).filter(|_| is_unicast) {
            adj_rib_out.resend.insert(family);
        }
    }

    /// Returns whether routes wait for a neighbour, which must then not be sent End-of-RIB.
    pub(crate) fn has_pending(&self, address: IpAddr) -> bool {
        (self.adj_ribs_out.get(&address)).is_some_and(AdjRibOut::has_pending)
    }

    /// Sends every pending change to each neighbour that has room. A route takes few octets, and
    /// matters more than any rule.
    pub(crate) fn export(&mut self, queues: &mut dyn SendQueues) {
        let mut adj_ribs_out = std::mem::take(&mut self.adj_ribs_out);
        for (&address, adj_rib_out) in &mut adj_ribs_out {
            if adj_rib_out.has_pending() && queues.has_room(address) {
                let messages = self.take_updates(address, adj_rib_out);
                if !messages.is_empty() {
                    queues.send(address, messages.into());
                }
            }
        }
        self.adj_ribs_out = adj_ribs_out;
    }

    fn take_updates(&self, address: IpAddr, out: &mut AdjRibOut) -> Vec<u8> {
        let (mut pending, resend) = (
            std::mem::take(&mut out.pending),
            std::mem::take(&mut out.resend),
        );
        let is_resent = |prefix: &Prefix| resend.contains(family_of(*prefix));
        if !resend.is_empty() {
            pending.extend(self.holds.keys().copied().filter(is_resent));
        }
        let (mut withdrawn, mut announced) = (Vec::new(), HashMap::<_, Vec<_>>::default());
        for prefix in pending {
            let Ok(route) = self.route_to(address, prefix) else {
                withdrawn.extend(out.sent.remove(&prefix).map(|_| prefix));
                continue;
            };
            let old = out.sent.insert(prefix, route.clone());
            if old.as_ref() != Some(&route) || is_resent(&prefix) {
                announced.entry(route).or_default().push(prefix);
            }
        }
        // Withdrawals go first, since the neighbour is likely to limit our routes.
        let mut messages = Vec::new();
        write_route_withdrawals(&withdrawn, &mut messages);
        if let Ok((terms, session)) = self.recipient(address) {
            for (Route { next_hop, learned }, prefixes) in announced {
                let mut path = learned.map(Arc::unwrap_or_clone).unwrap_or_default();
                path.rule.communities = terms.communities.clone();
                path.rule.large_communities = terms.large_communities.clone();
                if !session.internal {
                    path.as_path = path.as_path.prepended(self.asn);
                }
                (session.encoding).announce_routes(&path, next_hop, &prefixes, &mut messages);
            }
        }
        messages
    }

    fn recipient(
        &self,
        address: IpAddr,
    ) -> Result<(&BlackholeTerms, &SessionInfo), BlackholeWithheld> {
        let state = self.neighbors.get(&address);
        (state.and_then(|state| state.terms.as_deref().zip(state.session.as_ref())))
            .ok_or(BlackholeWithheld::SessionDown)
    }

    fn route_to(&self, address: IpAddr, prefix: Prefix) -> Result<Route, BlackholeWithheld> {
        self.route_among(address, prefix, self.holds(prefix))
    }

    /// Returns the route of the first holder whose hold may go to the neighbour. Customers' routes
    /// come last, since a customer can choose an AS path for which the neighbour discards the route.
    fn route_among(
        &self,
        address: IpAddr,
        prefix: Prefix,
        holds: &[BlackholeHold],
    ) -> Result<Route, BlackholeWithheld> {
        let mut outcome = Err(BlackholeWithheld::Refused);
        let accepted = |is_learned: bool| {
            (holds.iter()).filter(move |it| it.is_accepted() && it.route.is_some() == is_learned)
        };
        for hold in accepted(false).chain(accepted(true)) {
            outcome = outcome.or_else(|_| self.route_for(address, prefix, hold));
        }
        outcome
    }

    pub(super) fn route_for(
        &self,
        address: IpAddr,
        prefix: Prefix,
        hold: &BlackholeHold,
    ) -> Result<Route, BlackholeWithheld> {
        let (terms, session) = self.recipient(address)?;
        let is_forbidden = (hold.route.as_ref()).is_some_and(|it| {
            forbidding_community(&it.attributes.rule, !session.internal).is_some()
        });
        if hold.holder.source == BlackholeSource::Neighbor(address) {
            return Err(BlackholeWithheld::Source);
        } else if !session.families.contains(family_of(prefix)) {
            return Err(BlackholeWithheld::Family(family_of(prefix)));
        } else if is_forbidden {
            return Err(BlackholeWithheld::NoExport);
        }
        let next_hop = next_hop(prefix.version(), terms, hold, session);
        Ok(Route {
            next_hop: next_hop.ok_or(BlackholeWithheld::NoNextHop)?,
            learned: hold.route.as_deref().map(|it| self.passed_on(it).into()),
        })
    }

    /// Keeps a customer's AS path, by which upstreams filter and detect loops.
    fn passed_on(
        &self,
        LearnedRoute {
            attributes,
            session,
            ..
        }: &LearnedRoute,
    ) -> PathAttributes {
        let mut path = PathAttributes {
            origin: attributes.origin,
            as_path: attributes.as_path.clone(),
            ..PathAttributes::default()
        };
        // RFC 4456 8. The encoder leaves these out for an external neighbour.
        if session.internal {
            path.originator_id = attributes.originator_id.or(Some(session.remote_id));
            let earlier = attributes.cluster_list.iter().copied();
            path.cluster_list = self.router_id.into_iter().chain(earlier).collect();
        }
        path
    }
}

/// Returns the neighbour's next hop, or else the blackhole's, or else our address. Over IPv4, our
/// address for an IPv6 route is the IPv4-mapped one, as routers send it (RFC 4798 2).
fn next_hop(
    version: IpVersion,
    terms: &BlackholeTerms,
    hold: &BlackholeHold,
    session: &SessionInfo,
) -> Option<IpAddr> {
    let mapped = session.local_address.and_then(|ours| match ours {
        IpAddr::V4(ours) => Some(ours.to_ipv6_mapped().into()),
        IpAddr::V6(_) => None,
    });
    let configured = [
        terms.next_hop.map(IpAddr::V4),
        terms.next_hop6.map(IpAddr::V6),
    ];
    let others = [hold.next_hop, session.local_address, mapped];
    (configured.into_iter().chain(others).flatten()).find(|&it| IpVersion::of(it) == version)
}
