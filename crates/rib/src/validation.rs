//! Validates paths against the unicast routes (RFC 8955 6, RFC 9117, and the two redirect drafts).

use std::collections::BTreeSet;
use std::net::IpAddr;

use floodwall_bgp::{Destination, PathAttributes, SegmentKind};
use floodwall_flowspec::{Meaning, Nlri, Prefix, RuleAttributes};

use crate::import::{Rejection, reject_if};
use crate::path::{Sender, Shared};
use crate::{Claim, Unicast, Validation};

/// Why an eligible path is only passed on, and stays out of the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caveat {
    Opaque,
    InterfaceSet,
    RedirectOrigin,
}

/// An address that a neighbour redirects to, and the AS that our route to it must come from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target {
    address: IpAddr,
    /// `None` if the rule's AS path is empty or has a set, and so has no single origin.
    asn: Option<u32>,
    /// Whether the address is from the redirect attribute, rather than a community.
    in_attribute: bool,
}

/// Returns the redirect targets whose origin to check. One that our own policy set is trusted.
pub(crate) fn targets(
    sender: &Sender,
    received: &PathAttributes,
    edited: &PathAttributes,
) -> Vec<Target> {
    let mut targets = Vec::new();
    if !sender.settings.redirect_origin_check {
        return targets;
    }
    let as_path = &received.as_path;
    let began_here = sender.neighbor.internal && as_path.is_local();
    if sender.settings.validation != Validation::Off && !began_here {
        let has_set = (as_path.segments.iter()).any(|segment| {
            matches!(
                segment.kind,
                SegmentKind::Set | SegmentKind::ConfederationSet
            )
        });
        let mut asked: Vec<_> = community_targets(&received.rule).collect();
        asked.sort_unstable();
        let kept: BTreeSet<_> = community_targets(&edited.rule)
            .filter(|address| asked.binary_search(address).is_ok())
            .collect();
        targets.extend(kept.into_iter().map(|address| Target {
            address,
            asn: as_path.origin_asn().filter(|_| !has_set),
            in_attribute: false,
        }));
    }
    if let Some(attribute) = edited.rule.redirect_attribute
        && attribute.asn != 0
        && received.rule.redirect_attribute == Some(attribute)
    {
        targets.push(Target {
            address: attribute.address,
            asn: Some(attribute.asn),
            in_attribute: true,
        });
    }
    targets
}

fn community_targets(rule: &RuleAttributes) -> impl Iterator<Item = IpAddr> {
    rule.meanings().filter_map(|meaning| match meaning {
        Meaning::RedirectIp(target) => Some(target.address),
        Meaning::RedirectNextHop { .. } => rule.next_hop,
        _ => None,
    })
}

fn validated_sender<'a>(nlri: &Nlri, shared: &'a Shared) -> Option<&'a Sender> {
    shared.sender().filter(|sender| {
        sender.settings.validation != Validation::Off
            && !(sender.neighbor.internal && nlri.family().is_vpn())
    })
}

/// Checks clause 1, that the rule has a destination. This needs no unicast route.
pub(crate) fn first_clause(nlri: &Nlri, shared: &Shared) -> Result<(), Rejection> {
    if validated_sender(nlri, shared)
        .is_none_or(|sender| sender.settings.validation == Validation::Relaxed)
    {
        return Ok(());
    }
    let destination = nlri.destination().ok_or(Rejection::NoDestination)?;
    reject_if(destination.offset() > 0, Rejection::DestinationOffset)
}

/// Returns the destination and origin to validate, unless exempt from clauses 2 to 4.
pub(crate) fn claim(nlri: &Nlri, shared: &Shared) -> Option<(Destination, Claim)> {
    let neighbor = &validated_sender(nlri, shared)?.neighbor;
    if neighbor.internal && shared.received.as_path.is_local() {
        return None;
    }
    let destination = Destination {
        route_distinguisher: nlri.route_distinguisher(),
        prefix: nlri.destination().filter(|prefix| prefix.offset() == 0)?,
    };
    Some((destination, Claim::of(neighbor, &shared.received)))
}

/// Returns the destinations whose unicast routes [`validate`] depends on.
pub(crate) fn dependencies(nlri: &Nlri, shared: &Shared) -> impl Iterator<Item = Destination> {
    let hosts = shared.targets.iter().map(|target| Destination {
        route_distinguisher: None,
        prefix: Prefix::host(target.address),
    });
    (claim(nlri, shared)
        .map(|(destination, _)| destination)
        .into_iter())
    .chain(hosts)
}

/// Validates a path against the current unicast routes. `asn` is our AS.
pub(crate) fn judge(
    unicast: &Unicast,
    asn: u32,
    nlri: &Nlri,
    shared: &Shared,
) -> Result<Option<Caveat>, Rejection> {
    if let Some((destination, claim)) = claim(nlri, shared) {
        unicast
            .judge(destination, claim)
            .map_err(Rejection::Clause)?;
    }
    match failed_target(unicast, asn, shared) {
        Some(Target {
            in_attribute: true, ..
        }) => Ok(Some(Caveat::RedirectOrigin)),
        Some(_) => Err(Rejection::RedirectOrigin),
        None => Ok(None),
    }
}

/// Returns the first target in the wrong AS. An address with no BGP route is in our own AS.
fn failed_target<'a>(unicast: &Unicast, asn: u32, shared: &'a Shared) -> Option<&'a Target> {
    shared.targets.iter().find(|target| {
        target.asn
            != Some(
                unicast
                    .origin_of(target.address)
                    .map_or(asn, |(_, origin)| origin),
            )
    })
}

/// Returns the explanation of why a redirect fails its origin check.
pub(crate) fn explain_target(unicast: &Unicast, asn: u32, shared: &Shared) -> Option<String> {
    let target = failed_target(unicast, asn, shared)?;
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
