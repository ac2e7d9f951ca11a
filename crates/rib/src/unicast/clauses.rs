//! Clauses 2 to 4 of validation (RFC 8955 6, RFC 9117 4), and the text that explains a failure.

use std::net::IpAddr;
use std::num::NonZeroU32;

use floodwall_bgp::{Destination, PathAttributes};
use floodwall_flowspec::Prefix;

use crate::NeighborInfo;
use crate::decision::DecisionAttributes;

/// The originator and first AS of a rule, which must match the best route's (RFC 8955 6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RuleOrigin {
    /// The ORIGINATOR_ID, or else the neighbour's address.
    pub originator: IpAddr,
    /// The first AS in the AS path.
    pub first_asn: Option<u32>,
}

impl RuleOrigin {
    /// Returns the origin of a rule that `neighbor` announces with these attributes.
    pub fn of(neighbor: &NeighborInfo, attributes: &PathAttributes) -> Self {
        Self::new(neighbor.address, &DecisionAttributes::of(attributes))
    }

    pub(super) fn new(neighbor: IpAddr, attributes: &DecisionAttributes) -> Self {
        Self {
            originator: attributes.originator_id.map_or(neighbor, IpAddr::V4),
            first_asn: attributes.first_asn,
        }
    }
}

/// The first clause of validation that a rule fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailedClause {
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
pub(super) struct RouteOrigin {
    pub rule_origin: RuleOrigin,
    pub neighboring_as: NonZeroU32,
    pub origin_asn: u32,
}

/// A route that decides a rule's validation.
pub(super) struct MatchedRoute {
    pub prefix: Prefix,
    pub neighbor: IpAddr,
    pub origin: RouteOrigin,
}

/// The best route to a destination, and any more specific route from another AS.
pub(super) struct RouteLookup {
    pub best: MatchedRoute,
    pub conflict: Option<MatchedRoute>,
}

impl RouteLookup {
    pub fn validate(&self, origin: RuleOrigin) -> Result<(), FailedClause> {
        let expected = self.best.origin.rule_origin;
        if origin.originator != expected.originator {
            Err(FailedClause::Originator)
        } else if self.conflict.is_some() {
            Err(FailedClause::MoreSpecific)
        } else if origin.first_asn.is_none() || origin.first_asn != expected.first_asn {
            Err(FailedClause::FirstAs)
        } else {
            Ok(())
        }
    }
}

/// Returns why a rule with `origin` fails validation, if it does.
pub(super) fn explain(
    destination: Destination,
    origin: RuleOrigin,
    lookup: Option<RouteLookup>,
) -> Option<String> {
    let Some(lookup) = lookup else {
        let family = destination.family();
        return Some(format!(
            "validation clause 2: no {family} route covers {destination}"
        ));
    };
    let name = |route: &MatchedRoute| {
        let (prefix, asn) = (route.prefix, route.origin.neighboring_as);
        format!("{prefix} from {} (AS {asn})", route.neighbor)
    };
    let first = |origin: RuleOrigin| match origin.first_asn {
        Some(asn) => format!("begins with AS {asn}"),
        None => "has no first AS".into(),
    };
    let (best, expected) = (name(&lookup.best), lookup.best.origin.rule_origin);
    Some(match (lookup.validate(origin).err()?, &lookup.conflict) {
        (FailedClause::MoreSpecific, Some(conflict)) => format!(
            "validation clause 3: the more specific route {} comes from another AS than the best \
             route, {best}",
            name(conflict)
        ),
        (FailedClause::FirstAs, _) => format!(
            "validation clause 4: its path {}, and that of the best route, {best}, {}",
            first(origin),
            first(expected)
        ),
        _ => format!(
            "validation clause 2: its originator is {}, but that of the best route, {best}, is {}",
            origin.originator, expected.originator
        ),
    })
}
