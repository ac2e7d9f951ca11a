//! Prints the part of a rule from `then` on.

use std::net::IpAddr;

use floodwall_flowspec::{
    Actions, ExtendedCommunity, IpTarget, Meaning, RedirectAttribute, RuleAttributes,
};

use super::rate;
use super::words::{push, push_word};
use crate::parsing::Names;

/// Appends `then` and equivalent actions, with unusual encodings normalised.
pub(super) fn write_readable(line: &mut String, attributes: &RuleAttributes) {
    write(line, attributes, |community| {
        usual_form(community, attributes.next_hop)
    });
}

/// Appends `then` and the actions, using hex for communities that keywords cannot reproduce.
pub(super) fn write_exact(line: &mut String, attributes: &RuleAttributes) {
    write(line, attributes, |community| community);
}

/// Returns the community that floodwall itself would send for the same action.
fn usual_form(community: ExtendedCommunity, next_hop: Option<IpAddr>) -> ExtendedCommunity {
    match (community.meaning(), next_hop) {
        (Some(Meaning::ByteRate(..=0.0)), _) => Meaning::ByteRate(0.0).into(),
        (Some(Meaning::PacketRate(..=0.0)), _) => Meaning::PacketRate(0.0).into(),
        (Some(Meaning::RedirectNextHop { mirror }), Some(address)) => {
            Meaning::RedirectIp(IpTarget { address, mirror }).into()
        }
        (meaning, _) => meaning.map_or(community, Into::into),
    }
}

const REDIRECT_RANK: u8 = 1;

/// Returns a community's position in the printed order, most important first.
fn rank(community: &ExtendedCommunity) -> u8 {
    match community.meaning() {
        Some(Meaning::ByteRate(_) | Meaning::PacketRate(_)) => 0,
        Some(
            Meaning::RedirectVrf(_) | Meaning::RedirectIp(_) | Meaning::RedirectNextHop { .. },
        ) => REDIRECT_RANK,
        Some(Meaning::Mark(_)) => 2,
        Some(Meaning::Traffic { .. }) => 3,
        Some(Meaning::RouteTarget(_)) => 4,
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
    let mut alone = attributes.clone();
    let mut redirect_attribute = alone.redirect_attribute.take();
    let (actions, overrides) = (alone.actions(), redirect_attribute.is_some());
    if actions == Ok(Actions::default()) && !overrides {
        push_word(line, "accept");
    }
    let communities = &mut alone.extended_communities;
    if actions.is_ok() {
        communities
            .iter_mut()
            .for_each(|community| *community = form(*community));
        communities.sort_unstable_by_key(|community| (rank(community), *community));
        communities.dedup();
    }
    let has_drop = communities.contains(&Meaning::ByteRate(0.0).into());
    for &community in &*communities {
        if rank(&community) >= REDIRECT_RANK {
            write_redirect_attribute(line, redirect_attribute.take());
        }
        // Use hex for actions that contradict each other, since the parser refuses their keywords.
        let meaning = community.meaning().filter(|&meaning| match meaning {
            Meaning::RouteTarget(_) => true,
            Meaning::PacketRate(_) if has_drop => false,
            _ if overrides && rank(&community) == REDIRECT_RANK => false,
            _ => actions.is_ok() && community == meaning.into(),
        });
        write_community(line, community, meaning);
    }
    write_redirect_attribute(line, redirect_attribute);
    if let Some(address) = attributes.next_hop.filter(|_| alone.uses_next_hop()) {
        push_word(line, format_args!("next-hop {address}"));
    }
    for &community in &attributes.communities {
        push_word(line, "community ");
        match Names::COMMUNITIES.name(community.into()) {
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

fn write_community(line: &mut String, community: ExtendedCommunity, meaning: Option<Meaning>) {
    let is_typeable = |rate: f32| rate.is_finite() && rate.is_sign_positive();
    match meaning {
        Some(Meaning::ByteRate(rate)) if rate.to_bits() == 0 => push_word(line, "drop"),
        Some(Meaning::ByteRate(rate)) if is_typeable(rate) => {
            push_word(line, "limit ");
            rate::write_bytes(line, rate);
        }
        Some(Meaning::PacketRate(rate)) if is_typeable(rate) => {
            push_word(line, "limit ");
            rate::write(line, rate, "pps");
        }
        Some(Meaning::Traffic { sample, continues }) if sample || continues => {
            push_word(
                line,
                match (sample, continues) {
                    (true, true) => "sample continue",
                    (true, false) => "sample",
                    (false, _) => "continue",
                },
            );
        }
        Some(Meaning::Mark(dscp)) => push_word(line, format_args!("mark {dscp}")),
        Some(Meaning::RedirectVrf(target)) => {
            push_word(line, format_args!("redirect-vrf {target}"))
        }
        Some(Meaning::RedirectIp(IpTarget { address, mirror })) => {
            let keyword = if mirror { "mirror-ip" } else { "redirect-ip" };
            push_word(line, format_args!("{keyword} {address}"));
        }
        Some(Meaning::RouteTarget(target)) => {
            push_word(line, format_args!("route-target {target}"))
        }
        _ => push_word(line, format_args!("extended-community {community}")),
    }
}
