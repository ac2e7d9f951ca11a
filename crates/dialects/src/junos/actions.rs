//! Parses the `then` section of a Junos flow route, and the members of named communities.

use floodwall_flowspec::{ExtendedCommunity, FlowCommunity, IpTarget, RouteTarget, RuleAttributes};
use floodwall_syntax::parsing::{
    Diagnose, Parsed, look_up, parse_address, parse_community, parse_large_community, parse_number,
    parse_route_target,
};

use super::is_one_of;
use super::leaf::Leaf;
use crate::ParseReport;
use crate::assembly::route_origin;

/// The highest rate that Junos accepts, in bits a second.
pub(super) const MAX_RATE: f64 = 1e12;

#[derive(Clone, Copy)]
enum Action {
    Accept,
    Community,
    Discard,
    Mark,
    NextTerm,
    RateLimit,
    Redirect,
    RoutingInstance,
    Sample,
}

const ACTIONS: [(&str, Action); 9] = [
    ("accept", Action::Accept),
    ("community", Action::Community),
    ("discard", Action::Discard),
    ("mark", Action::Mark),
    ("next-term", Action::NextTerm),
    ("rate-limit", Action::RateLimit),
    ("redirect", Action::Redirect),
    ("routing-instance", Action::RoutingInstance),
    ("sample", Action::Sample),
];

/// Returns the actions and the name of the community, if any, or `None` after reporting errors.
pub(super) fn read<'a>(
    leaves: &[Leaf<'a>],
    report: &mut ParseReport<'a>,
) -> Option<(RuleAttributes, Option<&'a str>)> {
    let (mut given, mut is_valid) = ([None; ACTIONS.len()], true);
    for leaf in leaves
        .iter()
        .filter(|leaf| is_one_of(leaf.parent_key, &["then"]))
    {
        let Some(action) = report.check(look_up(leaf.key, "an action", &ACTIONS)) else {
            is_valid = false;
            continue;
        };
        if (given[action as usize].replace(leaf.value)).is_some_and(|earlier| earlier != leaf.value)
        {
            report.warn(leaf.value.diagnose("replaces the action's earlier value"));
        }
    }
    let value = |action: Action| given[action as usize];
    if let Some(at) = value(Action::Accept).and(value(Action::Discard)) {
        report.error(at.annotate("the route has both `accept` and `discard`"));
        return None;
    }
    let sample = value(Action::Sample).is_some();
    let continues = value(Action::NextTerm).is_some();
    let to = |address| FlowCommunity::RedirectIp(IpTarget::redirect(address));
    let mark = |word| parse_number(word, "a DSCP", 63).map(|dscp| FlowCommunity::Mark(dscp as u8));
    let decoded_actions = [
        value(Action::Discard).map(|_| Ok(FlowCommunity::ByteRate(0.0))),
        value(Action::RateLimit).map(parse_rate),
        value(Action::Mark).map(mark),
        value(Action::Redirect).map(|word| parse_address(word).map(to)),
        value(Action::RoutingInstance).map(parse_instance),
        (sample || continues).then_some(Ok(FlowCommunity::Traffic { sample, continues })),
    ];
    let mut attributes = RuleAttributes::default();
    for decoded in decoded_actions.into_iter().flatten() {
        match report.check(decoded) {
            Some(decoded) => attributes.extended_communities.push(decoded.into()),
            None => is_valid = false,
        }
    }
    is_valid.then_some((attributes, value(Action::Community)))
}

/// Parses a rate in bits a second, and converts it to the bytes a second that BGP carries.
fn parse_rate(word: &str) -> Parsed<'_, FlowCommunity> {
    let scales = [(['k', 'K'], 1e3), (['m', 'M'], 1e6), (['g', 'G'], 1e9)];
    let scaled = |(letters, scale)| Some((word.strip_suffix::<[char; 2]>(letters)?, scale));
    let (digits, scale) = scales.into_iter().find_map(scaled).unwrap_or((word, 1.0));
    let bits = digits.parse::<u64>().map(|count| count as f64 * scale);
    let complaint = "is not a rate: bits a second up to 1000g, as in `9600`, `64k` or `10m`";
    (bits.ok().filter(|&bits| bits <= MAX_RATE))
        .map(|bits| FlowCommunity::ByteRate((bits / 8.0) as f32))
        .ok_or_else(|| word.diagnose(complaint))
}

fn parse_instance(word: &str) -> Parsed<'_, FlowCommunity> {
    let numbers = match word.split_once(':') {
        Some((kind, numbers)) if is_one_of(kind, &["target"]) => numbers,
        Some(_) => word,
        None => {
            return Err(word.diagnose("is not a route target, as in `target:65000:1`"));
        }
    };
    parse_target(numbers).map(FlowCommunity::RedirectVrf)
}

/// Parses `AS:N` or `IPV4:N`. An `L` after the AS selects a 4-octet AS.
pub(super) fn parse_target(word: &str) -> Parsed<'_, RouteTarget> {
    match word.split_once("L:").or_else(|| word.split_once("l:")) {
        Some((asn, number)) => Ok(RouteTarget::As4(
            parse_number(asn, "an AS", u32::MAX)?,
            parse_number(number, "the number after a 4-octet AS", 0xffff)? as u16,
        )),
        None => parse_route_target(word),
    }
}

/// Parses one member of a named community.
pub(super) fn parse_member(word: &str) -> Parsed<'_, RuleAttributes> {
    let mut attributes = RuleAttributes::default();
    let (kind, rest) = word.split_once(':').unwrap_or_default();
    let extended = &mut attributes.extended_communities;
    match &*kind.to_ascii_lowercase() {
        "target" => extended.push(FlowCommunity::RouteTarget(parse_target(rest)?).into()),
        "redirect" => extended.push(FlowCommunity::RedirectVrf(parse_target(rest)?).into()),
        "origin" => extended.push(route_origin(parse_target(rest)?)),
        "0x0702" | "0x702" | "0x4702" => extended.push(parse_interface_set(kind, rest)?),
        "large" => attributes
            .large_communities
            .push(parse_large_community(rest)?),
        _ if rest.contains(':') => {
            return Err(kind.diagnose("is not a supported kind of community"));
        }
        _ => attributes.communities.push(parse_community(word)?),
    }
    Ok(attributes)
}

/// Parses what follows the type `0x0702:` or `0x4702:` in the member of a community.
fn parse_interface_set<'a>(kind: &'a str, value: &'a str) -> Parsed<'a, ExtendedCommunity> {
    let [.., kind, subtype] = parse_number(kind, "a type", 0xffff)?.to_be_bytes();
    match FlowCommunity::RouteTarget(parse_target(value)?).into() {
        ExtendedCommunity::Short([_, _, a, b, c, d, e, f]) => {
            Ok(ExtendedCommunity::Short([kind, subtype, a, b, c, d, e, f]))
        }
        ExtendedCommunity::Long(_) => Err(value.diagnose("is not of the form IPV4:N or AS:N")),
    }
}
