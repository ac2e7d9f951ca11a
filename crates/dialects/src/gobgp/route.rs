//! Parses the arguments that follow GoBGP's `add` or `del`.

use floodwall_flowspec::{
    Component, ExtendedCommunity, Family, FlowCommunity, IpVersion, RouteDistinguisher,
    RouteTarget, Term,
};
use floodwall_syntax::parsing::{
    Diagnose, Diagnostic, NameTable, Parsed, ValueNames, find_name, is_space,
    parse_large_community, parse_number, parse_route_target, starts_with_digit, without_0x,
};

use super::FLAGS;
use crate::common_names::{self, COMPONENT_NAMES};
use crate::gobgp_exabgp::{FRAGMENTS, RuleDraft, Word, parse_community, split_operator};

#[derive(Clone, Copy, PartialEq)]
enum Keyword {
    Match,
    Then,
    Distinguisher,
    Destination,
    Source,
    List(Component),
    Accept,
    Discard,
    RateLimit,
    Redirect,
    Mark,
    Action,
    Targets,
    Communities,
    LargeCommunities,
    /// Part of a BGP path, but not of a rule.
    PathAttribute,
}

const KEYWORDS: &NameTable<Keyword> = &[
    ("match", Keyword::Match),
    ("then", Keyword::Then),
    ("rd", Keyword::Distinguisher),
    ("destination", Keyword::Destination),
    ("source", Keyword::Source),
    ("label", Keyword::List(Component::FlowLabel)),
    ("accept", Keyword::Accept),
    ("discard", Keyword::Discard),
    ("rate-limit", Keyword::RateLimit),
    ("redirect", Keyword::Redirect),
    ("mark", Keyword::Mark),
    ("action", Keyword::Action),
    ("rt", Keyword::Targets),
    ("community", Keyword::Communities),
    ("large-community", Keyword::LargeCommunities),
    ("origin", Keyword::PathAttribute),
    ("med", Keyword::PathAttribute),
    ("local-pref", Keyword::PathAttribute),
    ("aspath", Keyword::PathAttribute),
    ("nexthop", Keyword::PathAttribute),
    ("identifier", Keyword::PathAttribute),
];

const PROTOCOLS: ValueNames = ValueNames(&[
    common_names::PROTOCOLS,
    &[("unknown", 0), ("igp", 9), ("ipip", 94)],
]);

fn find_keyword(word: &Word<'_>) -> Option<Keyword> {
    find_name(KEYWORDS, &word.text)
        .or_else(|| find_name(COMPONENT_NAMES, &word.text).map(Keyword::List))
}

fn keyword_names() -> impl Iterator<Item = &'static str> {
    let lists = COMPONENT_NAMES.iter().map(|(name, _)| *name);
    KEYWORDS.iter().map(|(name, _)| *name).chain(lists)
}

fn unknown<'a>(word: &Word<'a>) -> Diagnostic<'a> {
    word.unknown(
        "a word of GoBGP's flow rules that floodwall knows",
        keyword_names(),
    )
}

/// Returns whether `word` is the keyword of a match component.
pub(super) fn is_component(word: &Word<'_>) -> bool {
    matches!(
        find_keyword(word),
        Some(Keyword::Destination | Keyword::Source | Keyword::List(_))
    )
}

/// Returns whether a command is really the rest of a rule whose line lacks its backslash.
pub(super) fn is_continuation(words: &[Word<'_>]) -> bool {
    let is_prefix = |word: &Word<'_>| starts_with_digit(&word.text) || word.text.contains(':');
    let starts_term = |next: char| next.is_ascii_digit() || "&<>=".contains(next);
    (words.first()).is_some_and(|first| match find_keyword(first) {
        // `source` is also a shell command.
        Some(Keyword::Source) => words.get(1).is_some_and(is_prefix),
        Some(_) => true,
        None => {
            first.text.starts_with(starts_term) || first.text.starts_with('!') && first.text != "!"
        }
    })
}

pub(super) fn parse<'a>(
    family: Family,
    verb: &Word<'a>,
    words: &[&Word<'a>],
) -> Parsed<'a, RuleDraft<'a>> {
    use Keyword::*;
    let (mut draft, mut seen) = (RuleDraft::default(), Vec::new());
    draft.version = Some(family.version());
    for clause in words.chunk_by(|_, next| find_keyword(next).is_none()) {
        let (word, values) = (clause[0], &clause[1..]);
        let keyword = find_keyword(word).ok_or_else(|| unknown(word))?;
        let has_then = seen.contains(&Then);
        let is_action = matches!(
            keyword,
            Accept | Discard | RateLimit | Redirect | Mark | Action
        );
        if is_component(word) && (has_then || !seen.contains(&Match)) {
            return Err(word.diagnose("belongs between `match` and `then`"));
        } else if is_action && !has_then {
            return Err(word.diagnose("is an action, and `then` is missing before it"));
        } else if matches!(keyword, Distinguisher | Targets) && !family.is_vpn() {
            return Err(word.diagnose("needs a VPN family, such as `ipv4-l3vpn-flowspec`"));
        } else if keyword == Then && words.last().is_some_and(|last| std::ptr::eq(*last, word)) {
            return Err(word.diagnose("needs an action, such as `discard`"));
        } else if !seen.contains(&keyword) {
            seen.push(keyword);
        } else if keyword != PathAttribute {
            return Err(word.diagnose("is repeated, and GoBGP would keep only one; join them"));
        }
        let used = parse_clause(keyword, word, values, &mut draft)?;
        if let Some(extra) = values.get(used) {
            return Err(unknown(extra));
        }
    }
    if family.is_vpn() && draft.distinguisher.is_none() {
        return Err(verb.diagnose("needs `rd` in a VPN family"));
    }
    Ok(draft)
}

/// Reads one keyword and its values. Returns how many of the values it consumed.
fn parse_clause<'a>(
    keyword: Keyword,
    word: &Word<'a>,
    values: &[&Word<'a>],
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, usize> {
    match keyword {
        Keyword::Accept => draft.accept = Some(word.at),
        Keyword::Discard => draft.add_action(FlowCommunity::ByteRate(0.0)),
        Keyword::Match | Keyword::Then => {}
        _ if values.is_empty() => return Err(word.diagnose("needs a value")),
        _ => return parse_values(keyword, word, values, draft),
    }
    Ok(0)
}

fn parse_values<'a>(
    keyword: Keyword,
    word: &Word<'a>,
    values: &[&Word<'a>],
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, usize> {
    let value = values[0];
    match keyword {
        Keyword::Destination | Keyword::Source => {
            let is_offset = |word: &&Word<'_>| word.text.bytes().all(|next| next.is_ascii_digit());
            let offset = values.get(1).copied().filter(is_offset);
            draft.set_prefix(word, value, offset)?;
            return Ok(1 + usize::from(offset.is_some()));
        }
        Keyword::List(component) => return parse_list(component, values, draft),
        Keyword::RateLimit => return parse_rate(values, draft),
        Keyword::Targets | Keyword::Communities | Keyword::LargeCommunities => {
            for value in values {
                value.read(|text| parse_tags(keyword, text, draft))?;
            }
            return Ok(values.len());
        }
        Keyword::Distinguisher => {
            let parts = RouteDistinguisher::from_parts(value.read(parse_target)?);
            draft.distinguisher =
                Some(parts.ok_or_else(|| value.diagnose("is not AS:N or IPV4:N"))?);
        }
        Keyword::Redirect => {
            let target = value.read(parse_target)?;
            if let RouteTarget::Ipv6(..) = target {
                draft.warn(value.diagnose(format!(
                    "is read as `{target}`, and gets the type of RFC 8956; GoBGP sends a draft's"
                )));
            }
            draft.add_action(FlowCommunity::RedirectVrf(target));
        }
        Keyword::Mark => {
            let mark = value.read(|text| parse_decimal(text, "a mark", 0xff))? as u8;
            if mark > 0x3f {
                let read = mark & 0x3f;
                draft.warn(value.diagnose(format!("is above 63; routers read it as {read}")));
            }
            draft.add_action(FlowCommunity::Mark(mark));
        }
        Keyword::Action => draft.add_traffic_action(value)?,
        _ => draft.warn(word.diagnose("is no part of a flow rule, and is left out")),
    }
    Ok(1)
}

fn split_list(text: &str) -> impl Iterator<Item = &str> {
    text.split(|next| next == ',' || is_space(next))
        .filter(|item| !item.is_empty())
}

fn parse_tags<'t>(keyword: Keyword, text: &'t str, draft: &mut RuleDraft<'_>) -> Parsed<'t, ()> {
    for item in split_list(text) {
        let attributes = &mut draft.attributes;
        match keyword {
            Keyword::Communities => attributes.communities.push(parse_community(item)?),
            Keyword::LargeCommunities => attributes
                .large_communities
                .push(parse_large_community(item)?),
            _ => draft.add_action(FlowCommunity::RouteTarget(parse_target(item)?)),
        }
    }
    Ok(())
}

fn parse_decimal<'t>(text: &'t str, what: impl std::fmt::Display, max: u32) -> Parsed<'t, u32> {
    if without_0x(text).is_some() {
        return Err(text.diagnose("is in hex, which GoBGP misreads; write it in decimal"));
    }
    parse_number(text, what, max)
}

pub(super) fn parse_target(text: &str) -> Parsed<'_, RouteTarget> {
    let (owner, number) = text.rsplit_once(':').unwrap_or((text, ""));
    if let Ok(address) = owner.parse() {
        let number = parse_decimal(number, "the number after an address", 0xffff)?;
        return Ok(RouteTarget::Ipv6(address, number as u16));
    }
    match parse_route_target(text)? {
        RouteTarget::As4(asn, _) if !owner.contains('.') => {
            let (high, low) = (asn >> 16, asn & 0xffff);
            let complaint = format!("is AS 65535 to GoBGP; write `{high}.{low}:{number}`");
            Err(text.diagnose(complaint))
        }
        target => Ok(target),
    }
}

fn parse_rate<'a>(values: &[&Word<'a>], draft: &mut RuleDraft<'a>) -> Parsed<'a, usize> {
    let text = &values[0].text;
    let is_decimal = text
        .bytes()
        .all(|next| next.is_ascii_digit() || next == b'.');
    let is_zero = text.bytes().all(|next| next <= b'0');
    let rate = (text.parse::<f32>().ok())
        .filter(|rate| is_decimal && rate.is_finite() && (*rate == 0.0) == is_zero)
        .ok_or_else(|| values[0].diagnose("is not a rate: a plain number of bytes a second"))?;
    let (asn, used) = match values {
        [_, word, asn, ..] if word.is("as") => (
            asn.read(|text| parse_decimal(text, "the AS of a rate", 0xffff))?,
            3,
        ),
        _ => (0, 1),
    };
    let octets = 0x8006 << 48 | u64::from(asn) << 32 | u64::from(rate.to_bits());
    draft.add_action(ExtendedCommunity::Short(octets.to_be_bytes()));
    Ok(used)
}

/// Reads terms. A space or comma is OR and `&` is AND, within an argument or between two.
/// A space may follow an operator.
fn parse_list<'a>(
    component: Component,
    values: &[&Word<'a>],
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, usize> {
    let (mut and, mut count, mut pending) = (false, 0, None);
    for value in values {
        for piece in split_list(&value.text).flat_map(|item| item.split_inclusive('&')) {
            let text = piece.trim_end_matches('&');
            let (operator, name) = split_operator(text, component);
            if pending.is_some() && (name.is_empty() || name != text)
                || name.is_empty() && !text.is_empty() && text != piece
            {
                return Err(value.at.annotate("a value must follow each operator"));
            } else if name.is_empty() && !text.is_empty() {
                pending = Some(operator);
                continue;
            } else if !text.is_empty() {
                let operator = pending.take().unwrap_or(operator);
                let number = parse_value(name, component).map_err(|error| {
                    // A mistyped keyword looks like one more value of the list before it.
                    let stray = unknown(value);
                    match count > 0 && stray.message.ends_with('?') {
                        true => stray,
                        false => value.at.annotate(error.message),
                    }
                })?;
                if component == Component::Protocol {
                    draft.check_protocol(name, value);
                }
                let term = Term::new(and && count > 0, operator, number.into());
                draft.add_term(component, term, value)?;
                count += 1;
            }
            and = piece.ends_with('&');
        }
    }
    match values
        .last()
        .filter(|_| and || count == 0 || pending.is_some())
    {
        Some(last) => Err(last.at.annotate("a value is missing here")),
        None => Ok(values.len()),
    }
}

fn parse_value(text: &str, component: Component) -> Parsed<'_, u32> {
    match component {
        Component::TcpFlags => text.split_inclusive(|_| true).try_fold(0, |mask, letter| {
            let complaint = || text.diagnose("is not TCP flags: letters of FSRPAUEC");
            Ok(mask | FLAGS.number(letter).ok_or_else(complaint)?)
        }),
        Component::Fragment => (text.split('+')).try_fold(0, |mask, name| {
            Ok(mask | FRAGMENTS.look_up(name, "a kind of fragment")?)
        }),
        _ if Word::unquoted(text).is_any(&["true", "false"]) => Err(text.diagnose(
            "is sent by GoBGP as its opposite; write `>=0` for always, or `<0` for never",
        )),
        Component::Protocol if !starts_with_digit(text) => PROTOCOLS.look_up(text, "a protocol"),
        _ => match text.split_once('-').filter(|_| starts_with_digit(text)) {
            Some((low, high)) => {
                Err(text.diagnose(format!("is no range to GoBGP; write '>={low}&<={high}'")))
            }
            None => parse_decimal(text, component, component.max_value(IpVersion::V4)),
        },
    }
}
