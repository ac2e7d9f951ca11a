//! Prints the part of a rule from `then` on.

use std::net::IpAddr;

use floodwall_flowspec::FlowCommunity::*;
use floodwall_flowspec::{
    Actions, ExtendedCommunity, FlowCommunity, InterfaceSet, IpTarget, RedirectAttribute,
    RuleAttributes,
};

use super::rate;
use super::words::{push, push_word};
use crate::parsing::{ValueNames, print_interface_set};

/// Appends `then` and equivalent actions, with unusual encodings normalised.
pub(super) fn write_readable(line: &mut String, attributes: &RuleAttributes) {
    write(line, attributes, |community| {
        canonical_form(community, attributes.next_hop)
    });
}

/// Appends `then` and the actions, using hex for communities that keywords cannot reproduce.
pub(super) fn write_exact(line: &mut String, attributes: &RuleAttributes) {
    write(line, attributes, |community| community);
}

/// Returns the community that floodwall itself would send for the same action.
fn canonical_form(community: ExtendedCommunity, next_hop: Option<IpAddr>) -> ExtendedCommunity {
    match (community.decode(), next_hop) {
        (Some(ByteRate(..=0.0)), _) => ByteRate(0.0).into(),
        (Some(PacketRate(..=0.0)), _) => PacketRate(0.0).into(),
        (Some(RedirectNextHop { mirror }), Some(address)) => {
            RedirectIp(IpTarget { address, mirror }).into()
        }
        (decoded, _) => decoded.map_or(community, Into::into),
    }
}

const REDIRECT_RANK: u8 = 1;

/// Returns a community's position in the printed order, most important first.
fn rank(community: &ExtendedCommunity) -> u8 {
    match community.decode() {
        Some(ByteRate(_) | PacketRate(_)) => 0,
        Some(RedirectVrf(_) | RedirectIp(_) | RedirectNextHop { .. }) => REDIRECT_RANK,
        Some(Mark(_)) => 2,
        Some(Traffic { .. }) => 3,
        Some(RouteTarget(_)) => 4,
        None => 5,
    }
}

fn write(
    line: &mut String,
    attributes: &RuleAttributes,
    form: impl Fn(ExtendedCommunity) -> ExtendedCommunity,
) {
    push_word(line, "then");
    // The communities must parse back on their own, even if the redirect attribute overrides them.
    let mut stripped = attributes.clone();
    let mut redirect_attribute = stripped.redirect_attribute.take();
    let (actions, overrides) = (stripped.actions(), redirect_attribute.is_some());
    if actions == Ok(Actions::default()) && !overrides {
        push_word(line, "accept");
    }
    let communities = &mut stripped.extended_communities;
    if actions.is_ok() {
        communities
            .iter_mut()
            .for_each(|community| *community = form(*community));
        communities.sort_unstable_by_key(|community| (rank(community), *community));
        communities.dedup();
    }
    let has_drop = communities.contains(&ByteRate(0.0).into());
    for &community in &*communities {
        if rank(&community) >= REDIRECT_RANK {
            write_redirect_attribute(line, redirect_attribute.take());
        }
        // Use hex for actions that contradict each other, since the parser refuses their keywords.
        let decoded = community.decode().filter(|&decoded| match decoded {
            RouteTarget(_) => true,
            PacketRate(_) if has_drop => false,
            _ if overrides && rank(&community) == REDIRECT_RANK => false,
            _ => actions.is_ok() && community == decoded.into(),
        });
        write_community(line, community, decoded);
    }
    write_redirect_attribute(line, redirect_attribute);
    if let Some(address) = attributes.next_hop.filter(|_| stripped.uses_next_hop()) {
        push_word(line, format_args!("next-hop {address}"));
    }
    for &community in &attributes.communities {
        push_word(line, "community ");
        match ValueNames::COMMUNITIES.name(community.into()) {
            Some(name) => line.push_str(name),
            None => push(
                line,
                format_args!("{}:{}", community >> 16, community & 0xffff),
            ),
        }
    }
    for [asn, first, second] in &attributes.large_communities {
        push_word(line, format_args!("large-community {asn}:{first}:{second}"));
    }
}

fn write_redirect_attribute(line: &mut String, attribute: Option<RedirectAttribute>) {
    if let Some(RedirectAttribute { asn, address }) = attribute {
        push_word(line, format_args!("redirect-ip {address} as {asn}"));
    }
}

fn write_community(
    line: &mut String,
    community: ExtendedCommunity,
    decoded: Option<FlowCommunity>,
) {
    let has_keyword_form = |rate: f32| rate.is_finite() && rate.is_sign_positive();
    match decoded {
        Some(ByteRate(rate)) if rate.to_bits() == 0 => push_word(line, "drop"),
        Some(ByteRate(rate)) if has_keyword_form(rate) => {
            push_word(line, "limit ");
            rate::write_bytes(line, rate);
        }
        Some(PacketRate(rate)) if has_keyword_form(rate) => {
            push_word(line, "limit ");
            rate::write(line, rate, "pps");
        }
        Some(Traffic { sample, continues }) if sample && continues => {
            push_word(line, "sample continue")
        }
        Some(Traffic { sample: true, .. }) => push_word(line, "sample"),
        Some(Traffic { continues, .. }) if continues => push_word(line, "continue"),
        Some(Mark(dscp)) => push_word(line, format_args!("mark {dscp}")),
        Some(RedirectVrf(target)) => push_word(line, format_args!("redirect-vrf {target}")),
        Some(RedirectIp(IpTarget { address, mirror })) => {
            let keyword = if mirror { "mirror-ip" } else { "redirect-ip" };
            push_word(line, format_args!("{keyword} {address}"));
        }
        Some(RouteTarget(target)) => push_word(line, format_args!("route-target {target}")),
        None if let Some(set) = InterfaceSet::decode(&community).and_then(print_interface_set) => {
            let short = set.trim_start_matches("transitive:").replace("input:", "");
            push_word(line, format_args!("interface-set {short}"));
        }
        _ => push_word(line, format_args!("extended-community {community}")),
    }
}
