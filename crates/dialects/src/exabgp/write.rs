//! Writes one ExaBGP command for each rule, in braces, since the flat form keeps only one action.

use floodwall_flowspec::{
    ExtendedCommunity, Flow, FlowCommunity, InterfaceSet, IpTarget, IpVersion, RouteTarget, Rule,
    RuleAttributes,
};
use floodwall_syntax::parsing::print_interface_set;

use super::actions::MAX_RATE;
use super::lists::FLAGS;
use crate::OutputBuffer;
use crate::gobgp_exabgp::{
    bit_names, community_texts, legal_communities, list_word, normalized_flow, terms_text,
    traffic_word,
};
use crate::translation::{shorten_flow_label, write_keeping_order};

/// The room for a rule and its communities in a BGP message of 4,096 octets.
const MAX_OCTETS: usize = 4000;

pub(crate) fn write(rules: &[Rule], out: &mut OutputBuffer<'_>) {
    write_keeping_order(rules, out, write_rule);
}

fn write_rule(
    Rule { nlri, attributes }: &Rule,
    out: &mut OutputBuffer<'_>,
) -> Result<Flow, String> {
    let (mut flow, mut communities) = (normalized_flow(nlri)?, legal_communities(attributes)?);
    let community_octets = 4 * attributes.communities.len()
        + 12 * attributes.large_communities.len()
        + communities
            .iter()
            .map(|each| each.as_bytes().len())
            .sum::<usize>();
    if !flow
        .encode()
        .is_ok_and(|nlri| nlri.as_bytes().len() + community_octets <= MAX_OCTETS)
    {
        return Err(format!(
            "a rule of more than {MAX_OCTETS} octets with its communities"
        ));
    }
    if flow.version == IpVersion::V6 && flow.destination.or(flow.source).is_none() {
        return Err("an IPv6 rule with no prefix; add `dst ::/0`".into());
    }
    out.push("announce flow route { ");
    if let Some(distinguisher) = flow.route_distinguisher {
        match distinguisher.parts() {
            None | Some(RouteTarget::As4(..=0xffff, _)) => {
                return Err(format!("the route distinguisher {distinguisher}"));
            }
            Some(parts) => out.push(format_args!("rd {parts}; ")),
        }
    }
    let next_hop = attributes.next_hop;
    if let Some(address) = next_hop.filter(|_| attributes.uses_next_hop()) {
        out.push(format_args!("next-hop {address}; "));
    }
    write_match(&flow, out)?;
    write_scope(&mut communities, out)?;
    write_then(&communities, attributes, out)?;
    out.push("}\n");
    shorten_flow_label(&mut flow);
    Ok(flow)
}

fn write_match(flow: &Flow, out: &mut OutputBuffer<'_>) -> Result<(), String> {
    out.push("match { ");
    for (keyword, prefix) in [("destination", flow.destination), ("source", flow.source)] {
        if let Some(prefix) = prefix {
            out.push(format_args!("{keyword} {prefix}; "));
        }
    }
    let flags = |mask| bit_names(FLAGS, mask, "+").or_else(|| Some(format!("{mask:#x}")));
    for (&component, terms) in &flow.components {
        let keyword = match (list_word(component, "flow-label"), flow.version) {
            ("protocol", IpVersion::V6) => "next-header",
            ("dscp", IpVersion::V6) => "traffic-class",
            (keyword, _) => keyword,
        };
        match terms_text(component, terms, flags)? {
            text if text.contains(' ') => out.push(format_args!("{keyword} [ {text} ]; ")),
            text => out.push(format_args!("{keyword} {text}; ")),
        }
    }
    out.push("} ");
    Ok(())
}

/// Writes the interface sets, and removes them from `communities`.
fn write_scope(
    communities: &mut Vec<ExtendedCommunity>,
    out: &mut OutputBuffer<'_>,
) -> Result<(), String> {
    let sets = communities.iter().filter_map(InterfaceSet::decode);
    let texts: Option<Vec<_>> = sets.map(print_interface_set).collect();
    let texts = texts.ok_or("an interface set with no direction")?;
    if !texts.is_empty() {
        out.push(format_args!(
            "scope {{ interface-set [ {} ]; }} ",
            texts.join(" ")
        ));
    }
    communities.retain(|each| InterfaceSet::decode(each).is_none());
    Ok(())
}

fn write_then(
    communities: &[ExtendedCommunity],
    attributes: &RuleAttributes,
    out: &mut OutputBuffer<'_>,
) -> Result<(), String> {
    out.push("then { ");
    let (mut others, mut has_long, start) = (Vec::new(), false, out.text.len());
    for &community in communities {
        let (words, is_long) = (action_text(community), community.as_bytes().len() > 8);
        if is_long && words.is_none() {
            return Err(format!("the IPv6 extended community {community}"));
        } else if is_long && std::mem::replace(&mut has_long, true) {
            return Err("more than one IPv6 target".into());
        }
        match (words, community.decode()) {
            (Some(words), _) => out.push(format_args!("{words}; ")),
            (None, Some(FlowCommunity::RouteTarget(target))) if keeps_its_type(target) => {
                others.push(format!("target:{target}"));
            }
            (None, _) if !survives_in_hex(community) => {
                return Err(format!(
                    "the extended community {community}, which it fails on"
                ));
            }
            (None, _) => others.push(format!("0x{community}")),
        }
    }
    if out.text.len() == start
        && attributes
            .actions()
            .is_ok_and(|actions| actions == Default::default())
    {
        out.push("accept; ");
    }
    let extended = Some(("extended-community", others)).filter(|(_, texts)| !texts.is_empty());
    for (keyword, texts) in extended.into_iter().chain(community_texts(attributes)) {
        out.push(format_args!("{keyword} [ {} ]; ", texts.join(" ")));
    }
    out.push("} ");
    Ok(())
}

/// Returns whether ExaBGP 4.2 sends a hex community unchanged. It decodes one by the low half of
/// its type, fails on a 4-octet AS redirect or a non-finite rate, and rewrites MAC mobility.
fn survives_in_hex(community: ExtendedCommunity) -> bool {
    match *community.as_bytes() {
        [kind, 0x06, _, _, a, b, c, d] if kind & 0x0f == 0 => {
            f32::from_be_bytes([a, b, c, d]).is_finite()
        }
        [kind, subtype, ..] => !matches!((kind & 0x0f, subtype), (2, 8) | (6, 0)),
        _ => true,
    }
}

/// Returns whether ExaBGP encodes this target's `AS:N` with the same type.
fn keeps_its_type(target: RouteTarget) -> bool {
    matches!(
        target,
        RouteTarget::As2(..) | RouteTarget::As4(0x1_0000.., _)
    )
}

/// Returns the action for which ExaBGP sends exactly this community, if there is one.
fn action_text(community: ExtendedCommunity) -> Option<String> {
    let is_exact = |&decoded: &FlowCommunity| community == decoded.into();
    Some(match community.decode().filter(is_exact)? {
        FlowCommunity::ByteRate(0.0) => "discard".into(),
        FlowCommunity::ByteRate(rate) if rate.fract() == 0.0 && f64::from(rate) <= MAX_RATE => {
            format!("rate-limit {rate}")
        }
        FlowCommunity::Traffic { sample, continues } => {
            format!("action {}", traffic_word(sample, continues)?)
        }
        FlowCommunity::RedirectVrf(target) if keeps_its_type(target) => {
            format!("redirect {target}")
        }
        FlowCommunity::Mark(dscp) => format!("mark {dscp}"),
        FlowCommunity::RedirectIp(IpTarget { address, mirror }) if !mirror => {
            format!("redirect-to-nexthop-ietf {address}")
        }
        FlowCommunity::RedirectNextHop { mirror: false } => "redirect-to-nexthop".into(),
        _ => return None,
    })
}
