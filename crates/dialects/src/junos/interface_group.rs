//! Translates between interface sets and Junos's `interface-group`.
//!
//! `flow interface-group N` limits all flow routes of a table to some of the router's interfaces,
//! and sends nothing. The community has no name in Junos, and is written by its type's number.

use std::net::Ipv4Addr;

use floodwall_flowspec::{ExtendedCommunity, InterfaceSet, RuleAttributes};
use floodwall_syntax::parsing::{Diagnose, Diagnostic};

use super::leaf::Leaf;
use crate::translation::Unsupported;

/// The groups that `interface-group` takes.
const GROUPS: std::ops::RangeInclusive<u16> = 1..=255;

/// Returns the AS and the group that a rule is limited to, if it has an interface set.
pub(super) fn group_of(attributes: &RuleAttributes) -> Result<Option<(u32, u16)>, Unsupported> {
    let mut sets = attributes.interface_sets();
    match (sets.next(), sets.next()) {
        (None, _) => Ok(None),
        (Some(set), None) if set.inbound && !set.outbound && GROUPS.contains(&set.group) => {
            Ok(Some((set.asn, set.group)))
        }
        _ => Err("interface sets other than one, for input, with a group from 1 to 255".into()),
    }
}

/// Formats an interface set as the member of a community: its type, four octets, and two.
pub(super) fn format_member(set: InterfaceSet) -> String {
    let community = ExtendedCommunity::from(set);
    let number = |at: usize| u16::from_be_bytes([0, 1].map(|next| community.as_bytes()[at + next]));
    format!(
        "{:#06x}:{}:{}",
        number(0),
        Ipv4Addr::from(set.asn),
        number(6)
    )
}

/// Limits a route to the group that its table's `interface-group` names, as far as a rule can say
/// that. `asn` is the value of `autonomous-system`. Returns a warning unless nothing changes.
pub(super) fn limit<'a>(
    attributes: &mut RuleAttributes,
    statement: &[Leaf<'a>],
    asn: Option<&str>,
) -> Option<Diagnostic<'a>> {
    let last = statement.last()?;
    let left_out = |why: &str| Some(last.key.diagnose(format!("is left out, as {why}")));
    let everywhere = "the rules are not limited to some interfaces";
    let numbers = statement.iter().map(|leaf| leaf.value.parse::<u16>().ok());
    let group = numbers
        .collect::<Option<Vec<_>>>()
        .and_then(|mut all| all.pop());
    let Some(group) = group.filter(|group| GROUPS.contains(group)) else {
        return left_out(&format!(
            "an interface set can name a group from 1 to 255, but exclude none: {everywhere}"
        ));
    };
    if attributes.has_interface_set() {
        return match group_of(attributes) {
            Ok(Some((_, own))) if own == group => None,
            _ => left_out("a route's community has other interface sets"),
        };
    }
    let Some(asn) = asn.and_then(parse_asn) else {
        return left_out(&format!(
            "an interface set needs the number of `autonomous-system`: {everywhere}"
        ));
    };
    let set = InterfaceSet {
        transitive: true,
        asn,
        inbound: true,
        outbound: false,
        group,
    };
    attributes.extended_communities.push(set.into());
    Some(last.key.diagnose(format!(
        "is read as `interface-set {asn}:{group}`: the rules apply only on interfaces with {group} in their `groups`"
    )))
}

/// Parses an AS, which may be written `HIGH.LOW`.
fn parse_asn(word: &str) -> Option<u32> {
    let half = |digits: &str| digits.parse::<u16>().ok().map(u32::from);
    match word.split_once('.') {
        Some((high, low)) => Some(half(high)? << 16 | half(low)?),
        None => word.parse().ok(),
    }
}
