//! Writes rules as FastNetMon's JSON objects, one a line.

use std::net::IpAddr;

use floodwall_flowspec::{
    Actions, Component, Flow, FlowCommunity, IpVersion, Redirect, RouteTarget, Rule, Term,
};

use super::{LISTS, PROTOCOLS};
use crate::OutputBuffer;
use crate::common_names::{FRAGMENT_BITS, TCP_BITS};
use crate::translation::{Unsupported, any_of_bits, ranges, single_address, translate};

/// FastNetMon writes a rule's length in one octet.
const MAX_OCTETS: usize = 239;
const MAX_PACKET_LENGTH: u32 = 1500;

pub(crate) fn write(rules: &[Rule], output: &mut OutputBuffer<'_>) {
    let mut text = String::new();
    translate(rules, output, |rule, flow, actions| {
        let (members, action) = (format_members(rule, flow)?, format_action(rule, actions)?);
        text += &format!("{{{members}{action}}}\n");
        Ok(())
    });
    output.text = text;
}

fn format_members(rule: &Rule, flow: &mut Flow) -> Result<String, Unsupported> {
    if flow.version == IpVersion::V6 {
        return Err("IPv6, whose prefixes its free edition does not announce".into());
    }
    let (mut text, mut octets) = (String::new(), 0);
    for (key, prefix) in [("destination", flow.destination), ("source", flow.source)] {
        if let Some(prefix) = prefix {
            text += &format!("\"{key}_prefix\":\"{prefix}\",");
            octets += 2 + usize::from(prefix.length().div_ceil(8));
        }
    }
    for (&component, terms) in &mut flow.components {
        let quoted = |names: Vec<&str>| format!("\"{}\"", names.join("\",\""));
        let (list, term_size) = match component {
            Component::TcpFlags => (quoted(any_of_bits(component, terms, TCP_BITS)?), 2),
            Component::Fragment => (quoted(any_of_bits(component, terms, FRAGMENT_BITS)?), 2),
            Component::Protocol => {
                let name = |number| {
                    (PROTOCOLS.split(' ').nth(number as usize))
                        .ok_or_else(|| format!("protocol {number}"))
                };
                let names = expand_values(rule, component, terms)?.into_iter().map(name);
                (quoted(names.collect::<Result<_, _>>()?), 2)
            }
            Component::DestinationPort | Component::SourcePort | Component::Length => {
                let values = expand_values(rule, component, terms)?;
                let words: Vec<_> = values.iter().map(u32::to_string).collect();
                (words.join(","), 3)
            }
            // FastNetMon ignores keys that it does not know, and would announce a wider rule.
            _ => return Err(format!("`{component}`")),
        };
        octets += 1 + term_size * terms.len();
        for (key, _) in LISTS.iter().filter(|&&(_, of)| of == component) {
            text += &format!("\"{key}\":[{list}],");
        }
    }
    match octets {
        ..=MAX_OCTETS => Ok(text),
        _ => Err(format!("a rule of more than {MAX_OCTETS} octets")),
    }
}

/// Rewrites `terms` as one for each value, and returns the values.
fn expand_values(
    rule: &Rule,
    component: Component,
    terms: &mut Vec<Term>,
) -> Result<Vec<u32>, Unsupported> {
    let max = component.max_value(IpVersion::V4);
    let ranges = ranges(&rule.nlri, component, terms, max)?;
    if component == Component::Length && ranges.iter().any(|range| range.1 > MAX_PACKET_LENGTH) {
        return Err(format!("a length above {MAX_PACKET_LENGTH}"));
    }
    let each = ranges.into_iter().flat_map(|(low, high)| low..=high);
    let values: Vec<_> = each.take(MAX_OCTETS).collect();
    if values.len() == MAX_OCTETS {
        return Err(format!(
            "a {component} of so many values, as it has no ranges"
        ));
    }
    let equal = |&value: &u32| Term::or(Term::EQUAL, value.into());
    *terms = values.iter().map(equal).collect();
    Ok(values)
}

fn format_action(rule: &Rule, actions: &Actions) -> Result<String, Unsupported> {
    let attributes = &rule.attributes;
    let is_tag = |decoded| matches!(decoded, None | Some(FlowCommunity::RouteTarget(_)));
    let has_tags = !attributes.communities.is_empty()
        || !attributes.large_communities.is_empty()
        || (attributes.extended_communities.iter()).any(|each| is_tag(each.decode()));
    let features = [
        (attributes.has_interface_set(), "an interface set"),
        (has_tags, "communities"),
        (actions.packet_rate.is_some(), "a limit of packets"),
        (actions.mark.is_some(), "`mark`"),
        (actions.sample, "`sample`"),
        (actions.continues, "`continue`"),
    ];
    if let Some((_, unsupported)) = features.into_iter().find(|&(has, _)| has) {
        return Err(unsupported.into());
    }
    let (kind, more) = match (actions.drop, actions.byte_rate, &actions.redirect) {
        (false, None, None) => ("accept", String::new()),
        (true, None, None) => ("discard", String::new()),
        (false, Some(rate), None) if rate.fract() == 0.0 && rate < i32::MAX as f32 => (
            "rate-limit",
            format!(",\"action\":{{\"rate\":{}}}", rate as u32),
        ),
        (false, Some(rate), None) => return Err(format!("a limit of {rate} bytes a second")),
        (false, None, Some(Redirect::Vrf(RouteTarget::As2(asn, value)))) => (
            "redirect",
            format!(
                ",\"action\":{{\"redirect_target_as\":{asn},\"redirect_target_value\":{value}}}"
            ),
        ),
        (false, None, Some(to)) if let Some(IpAddr::V4(address)) = single_address(to) => {
            ("accept", format!(",\"ipv4_nexthops\":[\"{address}\"]"))
        }
        (false, None, Some(_)) => {
            return Err(
                "a redirect other than to a 2-octet AS's target or one IPv4 address".into(),
            );
        }
        _ => return Err("two actions in a rule".into()),
    };
    Ok(format!("\"action_type\":\"{kind}\"{more}"))
}
