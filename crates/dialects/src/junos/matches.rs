//! Parses the `match` section of a Junos flow route.

use std::collections::HashSet;

use floodwall_flowspec::{Component, Flow, IpVersion, Prefix, Term};
use floodwall_syntax::parsing::{
    Diagnose, Parsed, look_up, parse_number, parse_prefix, starts_with_digit,
};

use super::leaf::Leaf;
use super::{is_one_of, names};
use crate::ParseReport;
use crate::common_names::{FRAGMENT_BITS, TCP_BITS};
use crate::translation::range_terms;

/// Returns the route's flow, or `None` after reporting errors.
pub(super) fn read<'a>(
    leaves: &[Leaf<'a>],
    version: IpVersion,
    report: &mut ParseReport<'a>,
) -> Option<Flow> {
    let (mut flow, mut is_valid, mut seen) = (Flow::new(version), true, HashSet::new());
    let is_offset = |leaf: &&Leaf<'_>| is_one_of(leaf.key, &["prefix-offset"]);
    let others = leaves
        .iter()
        .filter(|leaf| !is_one_of(leaf.parent_key, &["then"]) && !is_offset(leaf));
    for leaf in others {
        let added = add_condition(&mut flow, leaf, &mut seen, report);
        is_valid &= report.check(added).is_some();
    }
    let whole = [flow.destination, flow.source];
    for leaf in leaves.iter().filter(is_offset) {
        is_valid = is_valid && report.check(add_offset(&mut flow, whole, leaf)).is_some();
    }
    is_valid.then_some(flow)
}

fn prefix_slot<'f>(flow: &'f mut Flow, keyword: &str) -> Option<&'f mut Option<Prefix>> {
    match () {
        () if is_one_of(keyword, &["destination"]) => Some(&mut flow.destination),
        () if is_one_of(keyword, &["source"]) => Some(&mut flow.source),
        () => None,
    }
}

/// Applies a `prefix-offset`. `whole` has the destination and source prefixes without offsets.
fn add_offset<'a>(flow: &mut Flow, whole: [Option<Prefix>; 2], leaf: &Leaf<'a>) -> Parsed<'a, ()> {
    let prefix = whole[usize::from(is_one_of(leaf.parent_key, &["source"]))];
    let (slot, prefix) = (prefix_slot(flow, leaf.parent_key).zip(prefix))
        .ok_or_else(|| leaf.key.diagnose("has no prefix"))?;
    let offset = parse_number(leaf.value, "an offset", 128)? as u8;
    let shifted = Prefix::new(prefix.address(), offset, prefix.length());
    *slot = Some(shifted.map_err(|error| leaf.value.annotate(error))?);
    Ok(())
}

fn add_condition<'a>(
    flow: &mut Flow,
    &Leaf { key, value, .. }: &Leaf<'a>,
    seen: &mut HashSet<(Component, &'a str)>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, ()> {
    let version = flow.version;
    if is_one_of(key, &["no-install"]) {
        let complaint = "is left out: floodwall enforces the rules that it announces";
        report.warn(key.diagnose(complaint));
        return Ok(());
    }
    if let Some(slot) = prefix_slot(flow, key) {
        let prefix = parse_prefix(value)?;
        if prefix.version() != version {
            let complaint = format!("is not {version}; IPv6 routes go under `rib inet6.0`");
            return Err(value.diagnose(complaint));
        }
        if slot
            .replace(prefix)
            .is_some_and(|earlier| earlier != prefix)
        {
            report.warn(value.diagnose("replaces the route's earlier prefix"));
        }
        return Ok(());
    }
    let component = look_up(key, "a match condition", names::conditions(version))?;
    if !seen.insert((component, value)) {
        return Ok(());
    }
    let terms = flow.components.entry(component).or_default();
    match component {
        Component::TcpFlags => terms.extend(parse_flags(value, report)?),
        Component::Fragment => terms.push(parse_fragment(value, version)?),
        _ => {
            let (low, high) = parse_range(value, component, version)?;
            terms.extend(range_terms(low, high));
        }
    }
    Ok(())
}

fn parse_range(word: &str, component: Component, version: IpVersion) -> Parsed<'_, (u32, u32)> {
    if !starts_with_digit(word) {
        let names = names::values(component, version);
        return names
            .look_up(word, "a number, a range or a name")
            .map(|value| (value, value));
    }
    let number = |word| parse_number(word, component, component.max_value(IpVersion::V4));
    let (low, high) = word.split_once('-').unwrap_or((word, word));
    match (number(low)?, number(high)?) {
        (low, high) if low > high => Err(word.diagnose("ends below its start")),
        range => Ok(range),
    }
}

fn parse_fragment(word: &str, version: IpVersion) -> Parsed<'_, Term> {
    if is_one_of(word, &["not-a-fragment"]) {
        let complaint = "is not supported, as what Junos sends for it is not documented; in \
                         floodwall's own text, write `fragment !any`";
        return Err(word.diagnose(complaint));
    }
    let bit = u64::from(look_up(word, "a kind of fragment", FRAGMENT_BITS)?);
    match bit & Component::Fragment.value_mask(version) {
        0 => Err(word.diagnose("is for IPv4 only")),
        _ => Ok(Term::or(0, bit)),
    }
}

/// Parses TCP flags joined by `&` and `|`. Each may be negated with `!`.
fn parse_flags<'a>(word: &'a str, report: &mut ParseReport<'a>) -> Parsed<'a, Vec<Term>> {
    if word.contains(['&', '|', '!']) {
        let complaint =
            "is read as in a firewall filter; what Junos sends for it is not documented";
        report.warn(word.diagnose(complaint));
    }
    let mut terms = Vec::new();
    for run in word.split('|') {
        let run = run.trim();
        let inside = run
            .strip_prefix('(')
            .and_then(|rest| rest.strip_suffix(')'));
        for (index, test) in inside.unwrap_or(run).split('&').map(str::trim).enumerate() {
            let (operator, name) =
                (test.strip_prefix('!')).map_or((0, test), |name| (Term::NOT, name));
            let bit = parse_flag(name.trim())?;
            terms.push(Term::new(index > 0, operator, bit.into()));
        }
    }
    Ok(terms)
}

fn parse_flag(word: &str) -> Parsed<'_, u32> {
    if !starts_with_digit(word) {
        return look_up(word, "a TCP flag", TCP_BITS);
    }
    match parse_number(word, "a TCP flag", 0xfff)? {
        bit if bit.is_power_of_two() => Ok(bit),
        _ => Err(word.diagnose("may mean any or all of its bits; name the flags")),
    }
}
