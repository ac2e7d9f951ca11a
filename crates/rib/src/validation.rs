//! Validates paths against the unicast routes (RFC 8955 6, RFC 9117, and the two redirect drafts).

use std::collections::BTreeSet;
use std::net::IpAddr;

use floodwall_bgp::{Destination, PathAttributes, SegmentKind};
use floodwall_flowspec::{FlowCommunity, Nlri, Prefix, RuleAttributes};

use crate::path::{PathData, SourceNeighbor, TargetOriginCheck};
use crate::reject_reason::{RejectReason, RelayOnlyReason, reject_if};
use crate::{RuleOrigin, UnicastRib, ValidationMode};

/// Returns the redirect targets whose origin to check. One that our own policy set is trusted.
pub(crate) fn targets(
    sender: &SourceNeighbor,
    received: &PathAttributes,
    edited: &PathAttributes,
) -> Vec<TargetOriginCheck> {
    let mut targets = Vec::new();
    if !sender.settings.redirect_origin_check {
        return targets;
    }
    let as_path = &received.as_path;
    let is_from_our_as = sender.neighbor.internal && as_path.is_local();
    if sender.settings.validation != ValidationMode::Off && !is_from_our_as {
        let sets = [SegmentKind::Set, SegmentKind::ConfederationSet];
        let has_set = as_path.segments.iter().any(|one| sets.contains(&one.kind));
        let mut asked: Vec<_> = community_targets(&received.rule).collect();
        asked.sort_unstable();
        let kept: BTreeSet<_> = community_targets(&edited.rule)
            .filter(|address| asked.binary_search(address).is_ok())
            .collect();
        targets.extend(kept.into_iter().map(|address| TargetOriginCheck {
            address,
            asn: as_path.origin_asn().filter(|_| !has_set),
            in_attribute: false,
        }));
    }
    if let Some(attribute) = edited.rule.redirect_attribute
        && attribute.asn != 0
        && received.rule.redirect_attribute == Some(attribute)
    {
        targets.push(TargetOriginCheck {
            address: attribute.address,
            asn: Some(attribute.asn),
            in_attribute: true,
        });
    }
    targets
}

fn community_targets(rule: &RuleAttributes) -> impl Iterator<Item = IpAddr> {
    rule.flow_communities().filter_map(|meaning| match meaning {
        FlowCommunity::RedirectIp(target) => Some(target.address),
        FlowCommunity::RedirectNextHop { .. } => rule.next_hop,
        _ => None,
    })
}

fn validated_sender<'a>(nlri: &Nlri, data: &'a PathData) -> Option<&'a SourceNeighbor> {
    data.sender().filter(|sender| {
        sender.settings.validation != ValidationMode::Off
            && !(sender.neighbor.internal && nlri.family().is_vpn())
    })
}

/// Checks clause 1, that the rule has a destination. This needs no unicast route.
pub(crate) fn check_destination(nlri: &Nlri, data: &PathData) -> Result<(), RejectReason> {
    if validated_sender(nlri, data)
        .is_none_or(|sender| sender.settings.validation == ValidationMode::Relaxed)
    {
        return Ok(());
    }
    let destination = nlri.destination().ok_or(RejectReason::NoDestination)?;
    reject_if(destination.offset() > 0, RejectReason::DestinationOffset)
}

/// Returns the destination and origin to validate, unless exempt from clauses 2 to 4.
pub(crate) fn destination_and_origin(
    nlri: &Nlri,
    data: &PathData,
) -> Option<(Destination, RuleOrigin)> {
    let neighbor = &validated_sender(nlri, data)?.neighbor;
    if neighbor.internal && data.received.as_path.is_local() {
        return None;
    }
    let destination = Destination {
        route_distinguisher: nlri.route_distinguisher(),
        prefix: nlri.destination().filter(|prefix| prefix.offset() == 0)?,
    };
    Some((destination, RuleOrigin::of(neighbor, &data.received)))
}

/// Returns the destinations whose unicast routes [`validate`] depends on.
pub(crate) fn dependencies(nlri: &Nlri, data: &PathData) -> impl Iterator<Item = Destination> {
    let hosts = data.targets.iter().map(|target| Destination {
        route_distinguisher: None,
        prefix: Prefix::host(target.address),
    });
    let destination = destination_and_origin(nlri, data).map(|(destination, _)| destination);
    destination.into_iter().chain(hosts)
}

/// Validates a path against the current unicast routes. `asn` is our AS.
pub(crate) fn validate(
    unicast: &UnicastRib,
    asn: u32,
    nlri: &Nlri,
    data: &PathData,
) -> Result<Option<RelayOnlyReason>, RejectReason> {
    if let Some((destination, origin)) = destination_and_origin(nlri, data) {
        (unicast.validate(destination, origin)).map_err(RejectReason::Validation)?;
    }
    match failed_target(unicast, asn, data) {
        Some(target) if target.in_attribute => Ok(Some(RelayOnlyReason::RedirectOrigin)),
        Some(_) => Err(RejectReason::RedirectOrigin),
        None => Ok(None),
    }
}

/// Returns the first target in the wrong AS. An address with no BGP route is in our own AS.
fn failed_target<'a>(
    unicast: &UnicastRib,
    asn: u32,
    data: &'a PathData,
) -> Option<&'a TargetOriginCheck> {
    data.targets.iter().find(|target| {
        let route = unicast.origin_of(target.address);
        target.asn != Some(route.map_or(asn, |(_, origin)| origin))
    })
}

/// Returns the explanation of why a redirect fails its origin check.
pub(crate) fn explain_target(unicast: &UnicastRib, asn: u32, data: &PathData) -> Option<String> {
    let target = failed_target(unicast, asn, data)?;
    let claimed = match (target.asn, target.in_attribute) {
        (Some(asn), true) => format!("says that this is in AS {asn}"),
        (Some(asn), false) => format!("comes from AS {asn}"),
        (None, _) => "has a set in its AS path, or an empty path".into(),
    };
    let found = match unicast.origin_of(target.address) {
        Some((route, 0)) => format!("our route {route} has no one origin"),
        Some((route, origin)) => format!("our route {route} comes from AS {origin}"),
        None => "we hold no route to that address".into(),
    };
    Some(format!(
        "redirect origin check: it redirects to {} and {claimed}, and {found} \
         (redirect-origin-check = false allows that)",
        target.address
    ))
}
