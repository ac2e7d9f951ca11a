//! Parses the terms of a component, with ExaBGP's names for their values.

use floodwall_flowspec::{Component, IpVersion, Term};
use floodwall_syntax::parsing::{
    Diagnose, NameTable, Parsed, ValueNames, find_name, parse_number, starts_with_digit,
};

use super::ports::port_number;
use crate::common_names;
use crate::gobgp_exabgp::{FRAGMENTS, RuleDraft, Word, split_operator};

pub(super) const FLAGS: ValueNames = ValueNames(&[
    common_names::TCP_BITS,
    &[("urg", 0x20), ("ece", 0x40), ("cwr", 0x80), ("ns", 0x100)],
]);

const PROTOCOLS: ValueNames = ValueNames(&[
    common_names::PROTOCOLS,
    &[("esp", 50), ("ah", 51), ("ipip", 94)],
]);

const ICMP_TYPES: ValueNames = ValueNames(&[
    common_names::ICMP_TYPES,
    &[
        ("traceroute", 30),
        ("experimental-mobility", 41),
        ("extended-echo-request", 42),
        ("extended-echo-reply", 43),
        ("experimental-one", 253),
        ("experimental-two", 254),
    ],
]);

const ICMP_CODES: ValueNames = ValueNames(&[common_names::ICMP_CODES, &[("ip-header-bad", 2)]]);

const CONSTANTS: &NameTable<u8> = &[("true", Term::ALWAYS), ("false", 0)];

/// Reads terms joined by `&`, which follow `keyword`.
pub(super) fn parse_terms<'a>(
    component: Component,
    keyword: &Word<'a>,
    word: &Word<'a>,
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, ()> {
    let max = match keyword.is("traffic-class") {
        true => 0xff,
        false => component.max_value(IpVersion::V4),
    };
    for (index, text) in word.at.split('&').enumerate() {
        let (operator, name) =
            split_constant(text, component).unwrap_or_else(|| split_operator(text, component));
        let value = match component.is_bitmask() {
            _ if name.is_empty() => {
                return Err(
                    word.diagnose("lacks a value; no space may follow an operator or touch `&`")
                );
            }
            true => (name.split('+')).try_fold(0, |mask, name| {
                Ok(mask | parse_value(name, component, max)?)
            })?,
            false => parse_value(name, component, max)?,
        };
        match component {
            Component::Protocol => draft.check_protocol(name, word),
            Component::IcmpType | Component::IcmpCode if !starts_with_digit(name) => {
                let complaint = format!("is {value}, as in IPv4; ICMPv6 has other numbers");
                draft.warn_in(Some(IpVersion::V6), name.diagnose(complaint));
            }
            _ if name.eq_ignore_ascii_case("discard") => {
                draft.warn(name.diagnose("is port 9 here, and not the action"));
            }
            _ => {}
        }
        let term = Term::new(index > 0, operator, value.into());
        draft.add_term(component, term, word)?;
    }
    Ok(())
}

/// Splits off a leading `true` or `false`. In ExaBGP these are operators, followed by a number.
fn split_constant(text: &str, component: Component) -> Option<(u8, &str)> {
    let digits = text.trim_start_matches(|next: char| next.is_ascii_alphabetic());
    let operator = find_name(CONSTANTS, &text[..text.len() - digits.len()])?;
    (!component.is_bitmask()).then_some((operator, digits))
}

fn parse_value(text: &str, component: Component, max: u32) -> Parsed<'_, u32> {
    let is_port = matches!(
        component,
        Component::Port | Component::DestinationPort | Component::SourcePort
    );
    // Some names start with a digit.
    if is_port
        && text.contains(char::is_alphabetic)
        && let Some(number) = port_number(text)
    {
        return Ok(number);
    }
    if starts_with_digit(text) {
        return match text.split_once('-') {
            Some((low, high)) => {
                Err(text.diagnose(format!("is no range to ExaBGP; write `>={low}&<={high}`")))
            }
            None => parse_number(text, component, max),
        };
    }
    let names = match component {
        Component::Protocol => PROTOCOLS,
        Component::IcmpType => ICMP_TYPES,
        Component::IcmpCode => ICMP_CODES,
        Component::TcpFlags => FLAGS,
        Component::Fragment => FRAGMENTS,
        _ if is_port => return Err(text.diagnose("is not the name of a port; write its number")),
        _ => ValueNames(&[]),
    };
    names
        .number(&text.replace('_', "-"))
        .ok_or_else(|| text.unknown(&format!("a value for {component}"), names.all()))
}
