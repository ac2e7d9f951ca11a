//! Clauses 2 to 4 of validation (RFC 8955 6, RFC 9117 4), and the text that explains a failure.

use std::net::IpAddr;
use std::num::NonZeroU32;

use floodwall_bgp::{Destination, PathAttributes};
use floodwall_flowspec::Prefix;

use crate::Neighbor;
use crate::decision::Metrics;

/// The originator and first AS of a rule, which must match the best route's (RFC 8955 6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Claim {
    /// The ORIGINATOR_ID, or else the neighbour's address.
    pub originator: IpAddr,
    /// The first AS in the AS path.
    pub first_asn: Option<u32>,
}

impl Claim {
    /// Returns the origin of a rule that `neighbor` announces with these attributes.
    pub fn of(neighbor: &Neighbor, attributes: &PathAttributes) -> Self {
        Self::new(neighbor.address, &Metrics::of(attributes))
    }

    pub(super) fn new(neighbor: IpAddr, metrics: &Metrics) -> Self {
        Self {
            originator: metrics.originator_id.map_or(neighbor, IpAddr::V4),
            first_asn: metrics.first_asn,
        }
    }
}

/// The first clause of validation that a rule fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clause {
    /// Clause 2: no unicast route covers the rule's destination.
    NoRoute,
    /// Clause 2: the best route to the destination has another originator.
    Originator,
    /// Clause 3: a more specific route has another neighbouring AS than the best route.
    MoreSpecific,
    /// Clause 4: the AS paths of the rule and the best route do not begin with the same AS.
    FirstAs,
}

/// Where a unicast route came from, and the origin that a rule must have to match it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Voucher {
    pub claim: Claim,
    pub neighboring_as: NonZeroU32,
    pub origin_asn: u32,
}

/// A route that decides a rule's validation.
pub(super) struct Witness {
    pub prefix: Prefix,
    pub neighbor: IpAddr,
    pub voucher: Voucher,
}

/// The best route to a destination, and any more specific route from another AS.
pub(super) struct Evidence {
    pub best: Witness,
    pub rival: Option<Witness>,
}

impl Evidence {
    pub fn judge(&self, claim: Claim) -> Result<(), Clause> {
        let vouched = self.best.voucher.claim;
        if claim.originator != vouched.originator {
            Err(Clause::Originator)
        } else if self.rival.is_some() {
            Err(Clause::MoreSpecific)
        } else if claim.first_asn.is_none() || claim.first_asn != vouched.first_asn {
            Err(Clause::FirstAs)
        } else {
            Ok(())
        }
    }
}

/// Returns why a rule with `origin` fails validation, if it does.
pub(super) fn explain(
    destination: Destination,
    claim: Claim,
    evidence: Option<Evidence>,
) -> Option<String> {
    let Some(evidence) = evidence else {
        let family = destination.family();
        return Some(format!(
            "validation clause 2: no {family} route covers {destination}"
        ));
    };
    let name = |route: &Witness| {
        let (prefix, asn) = (route.prefix, route.voucher.neighboring_as);
        format!("{prefix} from {} (AS {asn})", route.neighbor)
    };
    let first = |claim: Claim| match claim.first_asn {
        Some(asn) => format!("begins with AS {asn}"),
        None => "has no first AS".into(),
    };
    let (best, vouched) = (name(&evidence.best), evidence.best.voucher.claim);
    Some(match (evidence.judge(claim).err()?, &evidence.rival) {
        (Clause::MoreSpecific, Some(rival)) => format!(
            "validation clause 3: the more specific route {} comes from another AS than the best \
             route, {best}",
            name(rival)
        ),
        (Clause::FirstAs, _) => format!(
            "validation clause 4: its path {}, and that of the best route, {best}, {}",
            first(claim),
            first(vouched)
        ),
        _ => format!(
            "validation clause 2: its originator is {}, but that of the best route, {best}, is {}",
            claim.originator, vouched.originator
        ),
    })
}
