//! Writes rules as BIRD static protocols, one for each IP version.

use floodwall_flowspec::{
    Component, ExtendedCommunity, Flow, Fragment, IpVersion, MatchSpace, Rule, RuleAttributes, Term,
};

use super::{FRAGMENTS, KEYWORDS, OPERATORS, fragment_term};
use crate::OutputBuffer;
use crate::translation::{Unsupported, as_range, shorten_flow_label, translate};

pub(crate) fn write(rules: &[Rule], output: &mut OutputBuffer<'_>) {
    let mut routes = [String::new(), String::new()];
    translate(rules, output, |rule, flow, _| {
        let components = format_components(rule, flow)?;
        let commands = format_commands(&rule.attributes)?;
        let family = flow.family();
        routes[flow.version as usize] +=
            &format!("\troute {family} {{{components} }}{commands};\n");
        shorten_flow_label(flow);
        Ok(())
    });
    for (family, routes) in ["flow4", "flow6"].into_iter().zip(routes) {
        if !routes.is_empty() {
            output.push(format_args!(
                "{family} table floodwall_{family}_table;\n\
                 protocol static floodwall_{family} {{\n\t{family};\n{routes}}}\n"
            ));
        }
    }
}

fn format_components(rule: &Rule, flow: &mut Flow) -> Result<String, Unsupported> {
    let mut text = String::new();
    for (keyword, prefix) in [("dst", flow.destination), ("src", flow.source)] {
        let Some(prefix) = prefix else { continue };
        text += &format!(" {keyword} {}/{}", prefix.address(), prefix.length());
        match prefix.offset() {
            0 => text += ";",
            offset if offset.is_multiple_of(8) => text += &format!(" offset {offset};"),
            _ => return Err("an offset that is not a multiple of 8".into()),
        }
    }
    for (&component, terms) in &mut flow.components {
        let mut keywords = KEYWORDS.iter().filter(|&&(_, of)| of == component);
        let keyword = match flow.version {
            IpVersion::V4 => keywords.next(),
            IpVersion::V6 => keywords.next_back(),
        };
        let (keyword, _) = keyword.ok_or_else(|| component.to_string())?;
        let max = component.max_value(IpVersion::V4).min(0xffff);
        if terms.iter().any(|term| term.value > max.into()) {
            return Err(format!("a {component} above {max}"));
        }
        let list = match component {
            Component::TcpFlags if terms.iter().any(|term| term.value == 0) => {
                return Err("a mask of no TCP flags".into());
            }
            Component::TcpFlags => join_terms(terms, format_flags),
            Component::Fragment => {
                *terms = to_single_bits(terms, &MatchSpace::of(&rule.nlri));
                join_terms(terms, format_fragment)
            }
            _ => format_numbers(terms),
        };
        text += &format!(" {keyword} {list};");
    }
    Ok(text)
}

fn join_terms(terms: &[Term], word: impl Fn(&Term) -> String) -> String {
    let mut text = String::new();
    for (index, term) in terms.iter().enumerate() {
        if index > 0 {
            text += if term.and { " && " } else { " || " };
        }
        text += &word(term);
    }
    text
}

fn format_numbers(terms: &[Term]) -> String {
    let plain = terms.chunk_by(|_, next| next.and).map(|run| {
        as_range(run).map(|(low, high)| match low == high {
            true => low.to_string(),
            false => format!("{low}..{high}"),
        })
    });
    match plain.collect::<Option<Vec<_>>>() {
        Some(plain) => plain.join(", "),
        None => join_terms(terms, |term| {
            format!("{} {}", OPERATORS[usize::from(term.operator)], term.value)
        }),
    }
}

fn format_flags(term: &Term) -> String {
    let (operator, value) = (term.operator, term.value);
    match (operator & Term::NOT != 0, operator & Term::ALL != 0) {
        (false, false) => format!("!0/{value:#x}"),
        (false, true) => format!("{value:#x}/{value:#x}"),
        (true, false) => format!("0/{value:#x}"),
        (true, true) => format!("!{value:#x}/{value:#x}"),
    }
}

fn format_fragment(term: &Term) -> String {
    let not = if term.operator == Term::NOT { "!" } else { "" };
    let (name, _) = FRAGMENTS[term.value.trailing_zeros() as usize];
    format!("{not}{name}")
}

/// Returns equivalent fragment terms that each test one bit, which is all that BIRD can express.
fn to_single_bits(terms: &[Term], space: &MatchSpace) -> Vec<Term> {
    if terms.iter().all(|term| term.value.is_power_of_two()) {
        let same =
            |term: &Term| fragment_term(term.and, term.operator & Term::NOT != 0, term.value);
        return terms.iter().map(same).collect();
    }
    let usable = Component::Fragment.value_mask(space.version) as u8;
    let packets = Fragment::ALL.into_iter().flat_map(|part| {
        let with = move |dont| (part.bits(dont), space.allows_fragment(part, dont));
        [with(false), with(space.version == IpVersion::V4)]
    });
    let (mut wanted, others): (Vec<_>, Vec<_>) = packets.partition(|&(_, allowed)| allowed);
    let mut masks: Vec<u8> = (1..=usable).filter(|mask| mask & !usable == 0).collect();
    masks.sort_by_key(|mask| mask.count_ones());
    let mut found = Vec::new();
    while let Some(&(bits, _)) = wanted.first() {
        // Find the fewest bits that distinguish this packet from all that must not match.
        let distinguishes =
            |mask: &&u8| others.iter().all(|(other, _)| (other ^ bits) & **mask != 0);
        let mask = *masks.iter().find(distinguishes).unwrap_or(&usable);
        wanted.retain(|(other, _)| (other ^ bits) & mask != 0);
        let each = (0..4).map(|at| 1 << at).filter(|bit| mask & bit != 0);
        let term = |(index, bit): (_, u8)| fragment_term(index > 0, bits & bit == 0, bit.into());
        found.extend(each.enumerate().map(term));
    }
    if found.is_empty() {
        let later = Fragment::LATER_BIT.into();
        found = [false, true]
            .map(|not| fragment_term(not, not, later))
            .into();
    }
    found
}

fn format_commands(attributes: &RuleAttributes) -> Result<String, Unsupported> {
    if attributes.uses_next_hop() && attributes.next_hop.is_some() {
        return Err("a next hop".into());
    }
    let mut text = String::new();
    for community in &attributes.extended_communities {
        let &ExtendedCommunity::Short(octets) = community else {
            return Err("a community with an IPv6 address".into());
        };
        let bits = u64::from_be_bytes(octets);
        let (high, low) = (bits >> 32, bits as u32);
        text += &format!(" bgp_ext_community.add((generic, {high:#010x}, {low:#010x}));");
    }
    for community in &attributes.communities {
        let (asn, number) = (community >> 16, community & 0xffff);
        text += &format!(" bgp_community.add(({asn}, {number}));");
    }
    for [asn, first, second] in &attributes.large_communities {
        text += &format!(" bgp_large_community.add(({asn}, {first}, {second}));");
    }
    Ok(match text.is_empty() {
        true => text,
        false => format!(" {{{text} }}"),
    })
}
