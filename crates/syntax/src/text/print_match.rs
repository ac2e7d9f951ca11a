//! Prints the part of a rule before `then`.

use floodwall_flowspec::{Component, ComponentSet, Flow, IpVersion, Nlri, Term};

use super::words::{push, push_word};
use crate::Vocabulary;
use crate::parsing::names::ANY_FRAGMENT;
use crate::parsing::{COMPARISONS, ValueNames};

/// Appends text that matches the same packets, although it may encode to other bytes.
pub(super) fn write_readable(line: &mut String, nlri: &Nlri, vocabulary: &Vocabulary) {
    let flow = printable_flow(nlri, vocabulary);
    // The parser encodes each flow label in four octets, which may make the rule too long.
    let is_too_long = flow.components.contains_key(&Component::FlowLabel) && flow.encode().is_err();
    if is_too_long || !flow.opaque.is_empty() {
        write_hex(line, nlri, vocabulary);
    } else {
        write_flow(line, &flow, vocabulary);
    }
}

/// Appends keywords if they encode to the same bytes, and otherwise the NLRI in hex.
pub(super) fn write_exact(line: &mut String, nlri: &Nlri, vocabulary: &Vocabulary) {
    let flow = printable_flow(nlri, vocabulary);
    if flow.opaque.is_empty() && flow.encode().is_ok_and(|again| again == *nlri) {
        write_flow(line, &flow, vocabulary);
    } else {
        write_hex(line, nlri, vocabulary);
    }
}

/// Appends a comment with the known components of an opaque rule. Does nothing for other rules.
pub(super) fn write_opaque_comment(line: &mut String, nlri: &Nlri, vocabulary: &Vocabulary) {
    let Some(code) = nlri.unknown_type() else {
        return;
    };
    push_word(line, "#");
    let start = line.len();
    write_flow(line, &printable_flow(nlri, vocabulary), vocabulary);
    if line.len() > start {
        push_word(line, "and");
    }
    push_word(line, format_args!("unknown type {code}"));
}

/// Decodes `nlri`, and replaces terms that the parser would refuse with equivalent ones.
fn printable_flow(nlri: &Nlri, vocabulary: &Vocabulary) -> Flow {
    let mut flow = nlri.to_flow();
    for (&component, terms) in &mut flow.components {
        let max = u64::from(vocabulary.field(component, flow.version).max_value());
        for term in terms {
            (term.operator, term.value) = match (term.operator, term.value) {
                // No packet has all the bits of a mask that is wider than the field.
                (operator, mask) if component.is_bitmask() => match operator & Term::ALL {
                    Term::ALL if mask > max => (operator & Term::NOT, 0),
                    _ => (operator, mask & max),
                },
                (constant @ (0 | Term::ALWAYS), _) => (constant, 0),
                (operator, value) if value <= max => (operator, value),
                (operator, _) if operator & Term::LESS != 0 => (Term::ALWAYS, 0),
                _ => (0, 0),
            };
        }
    }
    flow
}

fn write_hex(line: &mut String, nlri: &Nlri, vocabulary: &Vocabulary) {
    if nlri.family().version() == IpVersion::V6 {
        push_word(line, "ipv6");
    }
    if nlri.family().is_vpn() {
        push_word(line, "vpn");
    }
    push_word(line, format_args!("nlri {nlri}"));
    let known = ComponentSet::BASE.union(vocabulary.codes());
    if nlri.unknown_type().is_some() || !nlri.components().difference(known).is_empty() {
        push_word(line, "opaque");
    }
}

fn write_flow(line: &mut String, flow: &Flow, vocabulary: &Vocabulary) {
    if flow.version == IpVersion::V6 && flow.destination.or(flow.source).is_none() {
        push_word(line, "ipv6");
    }
    if let Some(distinguisher) = flow.route_distinguisher {
        push_word(line, format_args!("rd {distinguisher}"));
    }
    for (keyword, prefix) in [("dst", flow.destination), ("src", flow.source)] {
        match prefix {
            Some(host) if (host.offset(), host.length()) == (0, flow.version.width()) => {
                push_word(line, format_args!("{keyword} {}", host.address()));
            }
            Some(prefix) => push_word(line, format_args!("{keyword} {prefix}")),
            None => {}
        }
    }
    for (&component, terms) in &flow.components {
        push_word(line, vocabulary.field(component, flow.version));
        write_terms(line, component, flow.version, terms);
    }
}

fn write_terms(line: &mut String, component: Component, version: IpVersion, terms: &[Term]) {
    let names = ValueNames::of(component, version);
    let (mut terms, mut or) = (terms.iter().peekable(), ' ');
    while let Some(term) = terms.next() {
        line.push(if term.and { '&' } else { or });
        or = ',';
        let ends_range = |end: &&Term| {
            end.and
                && (term.operator, end.operator) == (Term::AT_LEAST, Term::AT_MOST)
                && term.value <= end.value
        };
        if component.is_bitmask() {
            write_bits(line, component, names, term);
        } else if let Some(end) = terms.next_if(ends_range) {
            push(line, format_args!("{}-{}", term.value, end.value));
        } else {
            write_comparison(line, component, names, term);
        }
    }
}

fn write_comparison(line: &mut String, component: Component, names: ValueNames, term: &Term) {
    match COMPARISONS
        .iter()
        .find(|(_, operator)| *operator == term.operator)
    {
        Some((_, Term::EQUAL)) => {}
        Some((sign, _)) => line.push_str(sign),
        None => return push(line, term.operator == Term::ALWAYS),
    }
    // Only protocols are printed by name. Network operators know the other values by number.
    match (component == Component::Protocol)
        .then(|| names.name(term.value))
        .flatten()
    {
        Some(name) => line.push_str(name),
        None => push(line, term.value),
    }
}

fn write_bits(line: &mut String, component: Component, names: ValueNames, term: &Term) {
    let all = term.operator & Term::ALL != 0;
    let negated = term.operator & Term::NOT != 0;
    if negated {
        line.push('!');
    }
    if term.value == 0 {
        return push(line, all);
    }
    if component == Component::Fragment && !all && term.value == u64::from(ANY_FRAGMENT) {
        return line.push_str("any");
    }
    let (mut before, after) = match term.value.count_ones() {
        1 if all => ("=", ""),
        2.. if negated => ("(", ")"),
        _ => ("", ""),
    };
    for bit in (0..u16::BITS)
        .map(|index| 1 << index)
        .filter(|bit| term.value & bit != 0)
    {
        line.push_str(before);
        before = if all { "+" } else { "|" };
        match names.name(bit) {
            Some(name) => line.push_str(name),
            None => push(line, format_args!("{bit:#x}")),
        }
    }
    line.push_str(after);
}
