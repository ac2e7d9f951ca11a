//! Writes one `gobgp` command line for each rule.

use std::net::IpAddr;

use floodwall_flowspec::{ExtendedCommunity, Flow, FlowCommunity, InterfaceSet, RouteTarget, Rule};

use super::{FAMILIES, FLAGS};
use crate::OutputBuffer;
use crate::gobgp_exabgp::{
    bit_names, community_texts, legal_communities, list_word, normalized_flow, terms_text,
    traffic_word,
};
use crate::translation::{shorten_flow_label, write_keeping_order};

/// GoBGP 3.10 corrupts a rule that takes more octets than this, including its length field.
const MAX_OCTETS: usize = 239;

pub(crate) fn write(rules: &[Rule], out: &mut OutputBuffer<'_>) {
    write_keeping_order(rules, out, write_rule);
}

fn write_rule(rule: &Rule, out: &mut OutputBuffer<'_>) -> Result<Flow, String> {
    let mut flow = normalized_flow(&rule.nlri)?;
    if !flow
        .encode()
        .is_ok_and(|nlri| nlri.as_bytes().len() <= MAX_OCTETS)
    {
        return Err(format!(
            "a rule of {MAX_OCTETS} octets or more, which it corrupts"
        ));
    }
    let family = FAMILIES.iter().find(|(_, family)| *family == flow.family());
    let family = family.map_or("", |(name, _)| name);
    out.push(format_args!("gobgp global rib -a {family} add"));
    write_match(&flow, out)?;
    let (mut actions, mut targets) = (Vec::new(), Vec::new());
    for community in legal_communities(&rule.attributes)? {
        match community.decode() {
            Some(FlowCommunity::RouteTarget(_)) if !flow.family().is_vpn() => {
                return Err("a route target on a rule with no `rd`".into());
            }
            Some(FlowCommunity::RouteTarget(target)) => targets.push(target_text(target)?),
            _ => actions.extend(action_text(community)?),
        }
    }
    // Any rates that remain are equal, and differ only in their informational AS.
    actions
        .dedup_by(|next, first| next.starts_with("rate-limit") && first.starts_with("rate-limit"));
    match actions.is_empty() {
        true => out.push(" then accept"),
        false => out.push(format_args!(" then {}", actions.join(" "))),
    }
    if !targets.is_empty() {
        out.push(format_args!(" rt {}", targets.join(" ")));
    }
    for (keyword, texts) in community_texts(&rule.attributes) {
        out.push(format_args!(" {keyword} {}", texts.join(",")));
    }
    out.push('\n');
    shorten_flow_label(&mut flow);
    Ok(flow)
}

fn write_match(flow: &Flow, out: &mut OutputBuffer<'_>) -> Result<(), String> {
    if let Some(distinguisher) = flow.route_distinguisher {
        let parts = (distinguisher.parts()).ok_or("a route distinguisher of an undefined type")?;
        out.push(format_args!(" rd {}", target_text(parts)?));
    }
    out.push(" match");
    for (keyword, prefix) in [("destination", flow.destination), ("source", flow.source)] {
        let Some(prefix) = prefix else { continue };
        if matches!(prefix.address(), IpAddr::V6(address) if address.to_ipv4_mapped().is_some()) {
            return Err("an IPv4-mapped prefix".into());
        }
        out.push(format_args!(" {keyword} {prefix}"));
    }
    for (&component, terms) in &flow.components {
        let text = terms_text(component, terms, |mask| bit_names(FLAGS, mask, ""))?;
        let is_special = text.contains(['<', '>', '=', '!', '&']);
        let quote = if is_special { "'" } else { "" };
        let keyword = list_word(component, "label");
        out.push(format_args!(" {keyword} {quote}{text}{quote}"));
    }
    Ok(())
}

fn target_text(target: RouteTarget) -> Result<String, String> {
    match target {
        RouteTarget::As4(asn, number) => Ok(format!("{}.{}:{number}", asn >> 16, asn & 0xffff)),
        RouteTarget::Ipv6(..) => Err("an IPv6 route target as RFC 8956 has it".into()),
        _ => Ok(target.to_string()),
    }
}

fn action_text(community: ExtendedCommunity) -> Result<Option<String>, String> {
    Ok(Some(match community.decode() {
        Some(FlowCommunity::ByteRate(rate)) if rate.is_finite() => match *community.as_bytes() {
            [_, _, 0, 0, 0, 0, 0, 0] => "discard".into(),
            [_, _, high, low, ..] if [high, low] != [0, 0] => {
                format!("rate-limit {rate} as {}", u16::from_be_bytes([high, low]))
            }
            _ => format!("rate-limit {rate}"),
        },
        Some(FlowCommunity::Traffic { sample, continues }) => {
            return Ok(traffic_word(sample, continues).map(|word| format!("action {word}")));
        }
        Some(FlowCommunity::RedirectVrf(target)) => format!("redirect {}", target_text(target)?),
        Some(FlowCommunity::Mark(dscp)) => format!("mark {dscp}"),
        Some(FlowCommunity::PacketRate(_)) => return Err("a limit in packets".into()),
        Some(FlowCommunity::RedirectIp(_) | FlowCommunity::RedirectNextHop { .. }) => {
            return Err("a redirect or mirror to an address".into());
        }
        _ if InterfaceSet::decode(&community).is_some() => return Err("an interface set".into()),
        _ => return Err(format!("the extended community {community}")),
    }))
}
