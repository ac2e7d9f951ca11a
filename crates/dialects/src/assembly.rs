//! Builds a valid rule from the components and communities that a dialect has parsed.

use floodwall_flowspec::{
    ActionViolation, ExtendedCommunity, Flow, FlowCommunity, RouteTarget, Rule, RuleAttributes,
};
use floodwall_syntax::parsing::{Diagnose, Parsed};

use crate::ParseReport;

/// More communities than this cannot fit in an UPDATE of 4096 octets.
const MAX_COMMUNITIES: usize = 1024;

/// Refuses more communities than a rule can have.
pub(crate) fn check_communities<'a>(attributes: &RuleAttributes, at: &'a str) -> Parsed<'a, ()> {
    let count = attributes.communities.len()
        + attributes.large_communities.len()
        + attributes.extended_communities.len();
    if count > MAX_COMMUNITIES {
        let message = format!("the rule passes the limit of {MAX_COMMUNITIES} communities");
        return Err(at.annotate(message));
    }
    Ok(())
}

/// Adds the communities of `more`. An error points at `at`.
pub(crate) fn add_communities<'a>(
    attributes: &mut RuleAttributes,
    more: &RuleAttributes,
    at: &'a str,
) -> Parsed<'a, ()> {
    attributes.communities.extend(&more.communities);
    (attributes.large_communities).extend(&more.large_communities);
    (attributes.extended_communities).extend(&more.extended_communities);
    check_communities(attributes, at)
}

/// Builds the rule that starts at `at`, with its communities sorted and each in its legal form.
pub(crate) fn assemble<'a>(
    at: &'a str,
    flow: &Flow,
    mut attributes: RuleAttributes,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, Rule> {
    let nlri = flow.encode().map_err(|error| at.annotate(error))?;
    (attributes.actions()).map_err(|error| at.annotate(error))?;
    for community in &mut attributes.extended_communities {
        if let Some(violation) = community.violation() {
            let cause = match violation {
                ActionViolation::NegativeRate(_) => "a negative rate",
                ActionViolation::ReservedBits(_) => "reserved bits set",
                ActionViolation::NoDirection(_) => return Err(at.annotate(violation)),
            };
            let given = std::mem::replace(community, legal_form(community));
            let message = format!("the action {given} has {cause}, and is read as {community}");
            report.warn(at.annotate(message));
        }
    }
    sort_and_dedup(&mut attributes.communities);
    sort_and_dedup(&mut attributes.large_communities);
    sort_and_dedup(&mut attributes.extended_communities);
    Ok(Rule { nlri, attributes })
}

pub(crate) fn sort_and_dedup<T: Ord>(communities: &mut Vec<T>) {
    communities.sort_unstable();
    communities.dedup();
}

/// Returns the community with a negative rate changed to zero and reserved bits cleared.
pub(crate) fn legal_form(community: &ExtendedCommunity) -> ExtendedCommunity {
    match community
        .decode()
        .filter(|_| community.violation().is_some())
    {
        Some(FlowCommunity::ByteRate(rate)) if !rate.is_nan() => {
            FlowCommunity::ByteRate(0.0).into()
        }
        Some(FlowCommunity::PacketRate(rate)) if !rate.is_nan() => {
            FlowCommunity::PacketRate(0.0).into()
        }
        decoded => decoded.map_or(*community, Into::into),
    }
}

/// Returns the route origin community (RFC 4360 5) with the same numbers as `target`.
pub(crate) fn route_origin(target: RouteTarget) -> ExtendedCommunity {
    let mut community = FlowCommunity::RouteTarget(target).into();
    match &mut community {
        ExtendedCommunity::Short([_, subtype, ..]) | ExtendedCommunity::Long([_, subtype, ..]) => {
            *subtype = 3;
        }
    }
    community
}
