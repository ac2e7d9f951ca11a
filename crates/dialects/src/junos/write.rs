//! Writes rules as Junos flow routes, using only what Junos documents.

use floodwall_flowspec::{
    Actions, Component, Flow, FlowCommunity, InterfaceSet, IpVersion, Redirect, RouteTarget, Rule,
    RuleAttributes,
};

use super::actions::MAX_RATE;
use super::{interface_group, names};
use crate::OutputBuffer;
use crate::common_names::{FRAGMENT_BITS, TCP_BITS};
use crate::translation::{
    Unsupported, any_of_bits, range_terms, ranges, single_address, translate,
};

/// The blocks around IPv4 routes, IPv6 routes and communities.
const SECTIONS: [&[&str]; 3] = [
    &["routing-options", "flow"],
    &["routing-options", "rib inet6.0", "flow"],
    &["policy-options"],
];

/// Appends statements in one of the two forms. The first `open` enclosing `blocks` are open.
type Formatter = fn(text: &mut String, blocks: &[&str], open: usize, groups: &[Group<'_>]);

/// The name of a block (or empty for no block), and the statements in it.
type Group<'a> = (&'a str, &'a [String]);

pub(crate) fn write(rules: &[Rule], output: &mut OutputBuffer<'_>) {
    let sections = format_sections(rules, output, push_braces);
    for (blocks, text) in SECTIONS.iter().zip(sections) {
        if !text.is_empty() {
            open_blocks(&mut output.text, blocks, 0);
            output.text += &text;
            close_blocks(&mut output.text, blocks.len(), 0);
        }
    }
}

pub(crate) fn write_set(rules: &[Rule], output: &mut OutputBuffer<'_>) {
    let [ipv4, ipv6, communities] = format_sections(rules, output, push_set_lines);
    output.text = ipv4 + &ipv6 + &communities;
}

fn format_sections(
    rules: &[Rule],
    output: &mut OutputBuffer<'_>,
    formatter: Formatter,
) -> [String; 3] {
    let mut sections = [const { String::new() }; 3];
    let mut add = |section: usize, block: Option<&str>, groups: &[Group<'_>]| {
        let blocks = Vec::from_iter(SECTIONS[section].iter().copied().chain(block));
        let open = SECTIONS[section].len();
        formatter(&mut sections[section], &blocks, open, groups);
    };
    add(0, None, &[("", &["term-order standard".into()])]);
    // The interfaces of each IP version's first rule, which all its others must share.
    let mut limits = [None; 2];
    translate(rules, output, |rule, flow, actions| {
        let limit = interface_group::group_of(&rule.attributes)?;
        let shared = &mut limits[flow.version as usize];
        if let (None, Some((_, group))) = (&shared, limit) {
            let statement = format!("interface-group {group}");
            add(flow.version as usize, None, &[("", &[statement])]);
        }
        if *shared.get_or_insert(limit) != limit {
            return Err("rules that differ in their interface sets: \
                        `interface-group` limits all routes of an IP version"
                .into());
        }
        let (matches, mut then) = (format_conditions(rule, flow)?, format_actions(actions)?);
        let (name, members) = (route_name(rule), format_members(&rule.attributes)?);
        if !members.is_empty() {
            then.push(format!("community {name}"));
            let community = format!("community {name} members {}", format_list(&members));
            add(2, None, &[("", &[community])]);
        }
        let groups = [("match", &matches[..]), ("then", &then[..])];
        let route = format!("route {name}");
        add(flow.version as usize, Some(&route), &groups);
        Ok(())
    });
    sections
}

fn push_set_lines(text: &mut String, blocks: &[&str], _: usize, groups: &[Group<'_>]) {
    let path = blocks.join(" ");
    for &(group, statements) in groups {
        let gap = if group.is_empty() { "" } else { " " };
        for statement in statements {
            text.extend(["set ", &path, " ", group, gap, statement, "\n"]);
        }
    }
}

fn push_braces(text: &mut String, blocks: &[&str], already: usize, groups: &[Group<'_>]) {
    open_blocks(text, &blocks[already..], already);
    for &(group, statements) in groups {
        let own = Vec::from_iter((!group.is_empty()).then_some(group));
        let depth = blocks.len() + own.len();
        open_blocks(text, &own, blocks.len());
        (statements.iter()).for_each(|statement| push_line(text, depth, statement, ";"));
        close_blocks(text, depth, blocks.len());
    }
    close_blocks(text, blocks.len(), already);
}

fn open_blocks(text: &mut String, blocks: &[&str], depth: usize) {
    (blocks.iter().zip(depth..)).for_each(|(block, depth)| push_line(text, depth, block, " {"));
}

fn close_blocks(text: &mut String, from: usize, to: usize) {
    (to..from)
        .rev()
        .for_each(|depth| push_line(text, depth, "}", ""));
}

fn push_line(text: &mut String, depth: usize, words: &str, end: &str) {
    text.extend(std::iter::repeat_n("    ", depth).chain([words, end, "\n"]));
}

/// Names a route by the FNV-1a hash of its rule. Junos merges routes of one name, so the name must
/// be unique and the same on every run.
fn route_name(rule: &Rule) -> String {
    let attributes = &rule.attributes;
    let numbers =
        (attributes.communities.iter()).chain(attributes.large_communities.as_flattened());
    let extended = attributes
        .extended_communities
        .iter()
        .flat_map(|each| each.as_bytes());
    let octets = (rule.nlri.as_bytes().iter().chain(extended).copied())
        .chain(numbers.flat_map(|number| number.to_be_bytes()));
    let hash = octets.fold(0xcbf2_9ce4_8422_2325, |hash: u64, octet| {
        (hash ^ u64::from(octet)).wrapping_mul(0x100_0000_01b3)
    });
    format!("floodwall-{hash:016x}")
}

fn format_list(values: &[impl std::borrow::Borrow<str>]) -> String {
    match values {
        [one] => one.borrow().into(),
        _ => format!("[ {} ]", values.join(" ")),
    }
}

fn format_conditions(rule: &Rule, flow: &mut Flow) -> Result<Vec<String>, Unsupported> {
    let has = |component| flow.components.contains_key(&component);
    if has(Component::Port) && (has(Component::DestinationPort) || has(Component::SourcePort)) {
        return Err("`port` together with `dport` or `sport`".into());
    }
    let mut conditions = Vec::new();
    for (keyword, prefix) in [("destination", flow.destination), ("source", flow.source)] {
        let Some(prefix) = prefix else { continue };
        let (address, length) = (prefix.address(), prefix.length());
        conditions.push(match prefix.offset() {
            0 => format!("{keyword} {prefix}"),
            offset => format!("{keyword} {address}/{length} prefix-offset {offset}"),
        });
    }
    for &(keyword, component) in names::conditions(flow.version) {
        let Some(terms) = flow.components.get_mut(&component) else {
            continue;
        };
        let values = match component {
            Component::TcpFlags => format_list(&any_of_bits(component, terms, TCP_BITS)?),
            Component::Fragment => format_list(&any_of_bits(component, terms, FRAGMENT_BITS)?),
            _ => {
                let max = component.max_value(IpVersion::V4);
                let mut ranges = ranges(&rule.nlri, component, terms, max)?;
                // Junos drops duplicate values.
                let mut seen = std::collections::BTreeSet::new();
                ranges.retain(|&range| seen.insert(range));
                let as_terms = |&(low, high)| range_terms(low, high);
                *terms = ranges.iter().flat_map(as_terms).collect();
                let word = |&range| match (component, range) {
                    (Component::Protocol, (6, 6)) => "tcp".into(),
                    (Component::Protocol, (17, 17)) => "udp".into(),
                    (_, (low, high)) if low == high => low.to_string(),
                    (_, (low, high)) => format!("{low}-{high}"),
                };
                format_list(&ranges.iter().map(word).collect::<Vec<String>>())
            }
        };
        conditions.push(format!("{keyword} {values}"));
    }
    Ok(conditions)
}

fn format_actions(actions: &Actions) -> Result<Vec<String>, Unsupported> {
    if actions.packet_rate.is_some() {
        return Err("a limit of packets".into());
    }
    let mut then = Vec::from_iter(actions.drop.then(|| "discard".to_owned()));
    if let Some(rate) = actions.byte_rate.filter(|_| !actions.drop) {
        // Use the fewest digits that give the same float, so that 10 Gbit/s stays a round number.
        let bytes: f64 = rate.to_string().parse().unwrap_or(rate.into());
        let bits = (bytes * 8.0).round();
        if (bits / 8.0) as f32 != rate || bits > MAX_RATE {
            return Err(format!("a limit of {rate} bytes a second"));
        }
        then.push(format!("rate-limit {bits}"));
    }
    then.extend(actions.mark.map(|dscp| format!("mark {dscp}")));
    match &actions.redirect {
        None => {}
        Some(Redirect::Vrf(to)) => then.push(format!("routing-instance {}", format_target(*to)?)),
        Some(to) if let Some(address) = single_address(to) => {
            then.push(format!("redirect {address}"))
        }
        Some(_) => return Err("a mirror, or a redirect to other than one address".into()),
    }
    then.extend(actions.sample.then(|| "sample".into()));
    then.extend(actions.continues.then(|| "next-term".into()));
    if then.is_empty() {
        then.push("accept".into());
    }
    Ok(then)
}

fn format_target(target: RouteTarget) -> Result<String, Unsupported> {
    match target {
        RouteTarget::As4(asn, number) => Ok(format!("target:{asn}L:{number}")),
        RouteTarget::Ipv6(..) => Err("a route target with an IPv6 address".into()),
        _ => Ok(format!("target:{target}")),
    }
}

fn format_members(attributes: &RuleAttributes) -> Result<Vec<String>, Unsupported> {
    let standard =
        (attributes.communities.iter()).map(|each| format!("{}:{}", each >> 16, each & 0xffff));
    let large = (attributes.large_communities.iter()).map(|[a, b, c]| format!("large:{a}:{b}:{c}"));
    let mut members: Vec<_> = standard.chain(large).collect();
    for community in &attributes.extended_communities {
        match community.decode() {
            Some(FlowCommunity::RouteTarget(to)) => members.push(format_target(to)?),
            Some(_) => {}
            None if let Some(set) = InterfaceSet::decode(community) => {
                members.push(interface_group::format_member(set))
            }
            None => return Err(format!("the extended community {community}")),
        }
    }
    Ok(members)
}
