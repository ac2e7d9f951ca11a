//! Reads FastNetMon's JSON objects as the rules that FastNetMon would announce for them.

use floodwall_flowspec::{
    Component, Flow, FlowCommunity, IpTarget, IpVersion, Prefix, RouteTarget, RuleAttributes, Term,
};
use floodwall_syntax::parsing::{
    Diagnose, Parsed, look_up, parse_address, parse_number, parse_prefix,
};

use super::{GRAMMAR, LISTS, PROTOCOLS};
use crate::ParseReport;
use crate::assembly::assemble;
use crate::common_names::{FRAGMENT_BITS, TCP_BITS};
use crate::tokens::{TokenKind, Tokens};

const MAX_KEYS: usize = 64;
const MAX_VALUES: usize = 2048;

const OTHER_KEYS: [&str; 6] = [
    "action",
    "action_type",
    "destination_prefix",
    "ipv4_nexthops",
    "source_prefix",
    "uuid",
];

/// Keys that FastNetMon matches in its own traffic analysis, but omits from what it announces.
const NOT_FLOWSPEC: [&str; 7] = [
    "agent_addresses",
    "destination_asns",
    "input_interfaces",
    "output_interfaces",
    "source_asns",
    "ttls",
    "vlans",
];

/// A JSON object: each key, with a tokeniser positioned at its value.
struct JsonObject<'a> {
    at: &'a str,
    members: Vec<(&'a str, Tokens<'a>)>,
}

impl<'a> JsonObject<'a> {
    fn read(tokens: &mut Tokens<'a>) -> Parsed<'a, Self> {
        let (at, mut members) = (tokens.peek().text, Vec::<(&str, _)>::new());
        for_each_element(tokens, ["{", "}"], |tokens| {
            let (depth, key) = (tokens.depth(), read_scalar(tokens)?);
            if members
                .iter()
                .any(|(other, _)| other.eq_ignore_ascii_case(key))
            {
                return Err(key.diagnose("is given twice"));
            } else if members.len() == MAX_KEYS {
                return Err(key.annotate("there are more keys than the limit of 64"));
            }
            tokens.expect(":")?;
            members.push((key, tokens.clone()));
            if !tokens.eat("{") && !tokens.eat("[") {
                read_scalar(tokens)?;
            }
            tokens.skip_to_depth(depth);
            Ok(())
        })?;
        Ok(Self { at, members })
    }

    fn get(&self, key: &str) -> Option<Tokens<'a>> {
        let found = (self.members.iter()).find(|(name, _)| name.eq_ignore_ascii_case(key));
        found.map(|(_, value)| value.clone())
    }

    fn require(&self, key: &str) -> Parsed<'a, Tokens<'a>> {
        (self.get(key)).ok_or_else(|| self.at.annotate(format!("`{key}` is missing here")))
    }

    fn warn_of_other_keys(&self, used: &[&str], report: &mut ParseReport<'a>) {
        for (key, _) in &self.members {
            if !used.iter().any(|name| name.eq_ignore_ascii_case(key)) {
                report.warn(key.diagnose("has no effect here, and is left out"));
            }
        }
    }

    fn number(&self, key: &str, max: u32) -> Parsed<'a, u32> {
        parse_number(read_scalar(&mut self.require(key)?)?, key, max)
    }
}

/// Calls `item` for each comma-separated element between the brackets `open` and `close`.
fn for_each_element<'a>(
    tokens: &mut Tokens<'a>,
    [open, close]: [&str; 2],
    mut item: impl FnMut(&mut Tokens<'a>) -> Parsed<'a, ()>,
) -> Parsed<'a, ()> {
    tokens.expect(open)?;
    while !tokens.eat(close) {
        item(tokens)?;
        if !tokens.eat(",") {
            return tokens.expect(close).map(drop);
        }
    }
    Ok(())
}

fn read_scalar<'a>(tokens: &mut Tokens<'a>) -> Parsed<'a, &'a str> {
    let token = tokens.take();
    match token.kind {
        TokenKind::Word | TokenKind::Quoted => Ok(token.text),
        _ => Err(token.text.annotate("a string or a number is missing here")),
    }
}

fn read_list<'a>(mut tokens: Tokens<'a>) -> Parsed<'a, Vec<&'a str>> {
    let mut words = Vec::new();
    for_each_element(&mut tokens, ["[", "]"], |tokens| {
        let word = read_scalar(tokens)?;
        words.push(word);
        match words.len() {
            ..=MAX_VALUES => Ok(()),
            _ => Err(word.annotate("the list is longer than a rule can hold")),
        }
    })?;
    Ok(words)
}

pub(crate) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    let mut tokens = Tokens::new(source, GRAMMAR);
    let mut result = Ok(());
    while result.is_ok() && !tokens.peek().is_end() && !report.is_full() {
        result = match tokens.peek().is("[") {
            true => for_each_element(&mut tokens, ["[", "]"], |tokens| {
                read_top_level(tokens, report)
            }),
            false => read_top_level(&mut tokens, report),
        };
    }
    report.check(tokens.finish().and(result));
}

/// Reads a rule, a callback's object or an answer of the API. Returns JSON syntax errors; others go
/// to the report.
fn read_top_level<'a>(tokens: &mut Tokens<'a>, report: &mut ParseReport<'a>) -> Parsed<'a, ()> {
    let object = JsonObject::read(tokens)?;
    if let Some(success) = object.get("success").map(|value| value.peek()) {
        if !success.is("true") {
            return Err(success
                .text
                .annotate("this answer of FastNetMon's API reports a failure"));
        }
        return for_each_element(&mut object.require("values")?, ["[", "]"], |tokens| {
            read_listed_rule(&JsonObject::read(tokens)?, report)
        });
    }
    let Some(mut rules) = object.get("flow_spec_rules") else {
        // `fcli show flowspec` prints each rule's UUID after it.
        let next = tokens.peek();
        if next.kind == TokenKind::Word && !next.starts_line && is_uuid(next.text) {
            tokens.take();
        }
        return read_listed_rule(&object, report);
    };
    if let Some(event) = object.get("action").map(|value| value.peek().text)
        && event.to_ascii_lowercase().contains("unb")
    {
        report.error(event.diagnose("takes these rules away, so they are not read"));
    }
    for_each_element(&mut rules, ["[", "]"], |tokens| {
        JsonObject::read(tokens).map(|object| read_rule(&object, &object, report))
    })
}

fn is_uuid(word: &str) -> bool {
    word.len() == 36
        && word
            .chars()
            .all(|next| next == '-' || next.is_ascii_hexdigit())
}

/// Reads a rule, which the API wraps in an object with its `uuid` and `announce`.
fn read_listed_rule<'a>(entry: &JsonObject<'a>, report: &mut ParseReport<'a>) -> Parsed<'a, ()> {
    match entry.get("announce") {
        None => read_rule(entry, entry, report),
        Some(mut rule) => {
            entry.warn_of_other_keys(&["announce", "uuid"], report);
            read_rule(&JsonObject::read(&mut rule)?, entry, report);
        }
    }
    Ok(())
}

/// Reads the rule in `object`. Its name is the `uuid` of `entry`.
fn read_rule<'a>(object: &JsonObject<'a>, entry: &JsonObject<'a>, report: &mut ParseReport<'a>) {
    if report.is_full() {
        return;
    }
    let (mut flow, mut is_valid) = (Flow::new(IpVersion::V4), true);
    for (key, value) in &object.members {
        let added = add_member(&mut flow, key, value.clone(), report);
        is_valid &= report.check(added).is_some();
    }
    let action = read_action(object, report);
    if let Some(action) = report.check(action).filter(|_| is_valid) {
        let attributes = RuleAttributes {
            extended_communities: action.into_iter().map(Into::into).collect(),
            ..RuleAttributes::default()
        };
        let rule = assemble(object.at, &flow, attributes, report);
        if let Some(rule) = report.check(rule) {
            let uuid = entry
                .get("uuid")
                .and_then(|mut id| read_scalar(&mut id).ok());
            report.add_rule(object.at, uuid, rule);
        }
    }
}

fn add_member<'a>(
    flow: &mut Flow,
    key: &'a str,
    mut value: Tokens<'a>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, ()> {
    let is = |name: &&str| name.eq_ignore_ascii_case(key);
    if is(&"destination_prefix") || is(&"source_prefix") {
        let prefix = parse_escaped_prefix(read_scalar(&mut value)?)?;
        flow.version = prefix.version();
        match is(&"source_prefix") {
            true => flow.source = Some(prefix),
            false => flow.destination = Some(prefix),
        }
    } else if let Some(&(_, component)) = LISTS.iter().find(|(name, _)| is(name)) {
        let terms = read_list(value)?
            .into_iter()
            .map(|word| parse_term(component, word, report));
        let terms = terms.collect::<Parsed<'a, Vec<_>>>()?;
        if !terms.is_empty() {
            flow.components.insert(component, terms);
        }
    } else if NOT_FLOWSPEC.iter().any(is) {
        if !read_list(value)?.is_empty() {
            let complaint = "has no form in Flowspec, and without it the rule would be wider";
            return Err(key.diagnose(complaint));
        }
    } else if !OTHER_KEYS.iter().any(is) {
        let known = LISTS.iter().map(|&(name, _)| name).chain(OTHER_KEYS);
        return Err(key.unknown("a key of a FastNetMon rule", known));
    }
    Ok(())
}

/// Parses a prefix, allowing for JSON writers that put a backslash before each slash.
fn parse_escaped_prefix(word: &str) -> Parsed<'_, Prefix> {
    parse_prefix(&word.replace("\\/", "/")).map_err(|error| word.annotate(error.message))
}

fn parse_term<'a>(
    component: Component,
    word: &'a str,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, Term> {
    let value = match component {
        Component::Protocol => (PROTOCOLS.split(' '))
            .position(|name| name.eq_ignore_ascii_case(word))
            .ok_or_else(|| word.unknown("a protocol's name", PROTOCOLS.split(' ')))?
            as u32,
        Component::TcpFlags => word.split('|').try_fold(0, |mask, name| {
            look_up(name.trim(), "a TCP flag", TCP_BITS).map(|bit| mask | bit)
        })?,
        Component::Fragment if word.eq_ignore_ascii_case("not-a-fragment") => {
            let complaint = "is sent as a mask of no bits, which matches no packet";
            report.warn(word.diagnose(complaint));
            0
        }
        Component::Fragment => look_up(word, "a kind of fragment", FRAGMENT_BITS)?,
        _ => parse_number(word, component, component.max_value(IpVersion::V4))?,
    };
    if component == Component::TcpFlags && !value.is_power_of_two() {
        let complaint = "is read as any of these flags; FastNetMon has a setting to ask for all";
        report.warn(word.diagnose(complaint));
    }
    let operator = if component.is_bitmask() {
        0
    } else {
        Term::EQUAL
    };
    Ok(Term::or(operator, value.into()))
}

fn read_action<'a>(
    object: &JsonObject<'a>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, Option<FlowCommunity>> {
    let kind = read_scalar(&mut object.require("action_type")?)?;
    let details = || JsonObject::read(&mut object.require("action")?);
    let hops = object
        .get("ipv4_nexthops")
        .map_or(Ok(Vec::new()), read_list)?;
    let mut hops = hops.into_iter();
    let decoded = match &*kind.to_ascii_lowercase() {
        "accept" => hops.next().map(parse_next_hop).transpose()?,
        "discard" => Some(FlowCommunity::ByteRate(0.0)),
        "rate-limit" => {
            let rate = details()?.number("rate", i32::MAX as u32)?;
            Some(FlowCommunity::ByteRate(rate as f32))
        }
        "redirect" => {
            let details = details()?;
            Some(FlowCommunity::RedirectVrf(RouteTarget::As2(
                details.number("redirect_target_as", 0xffff)? as u16,
                details.number("redirect_target_value", u32::MAX)?,
            )))
        }
        "mark" => {
            return Err(kind.diagnose("has no value that FastNetMon announces"));
        }
        _ => {
            let known = ["accept", "discard", "rate-limit", "redirect"];
            return Err(kind.unknown("an action", known));
        }
    };
    let used: &[&str] = match decoded {
        Some(FlowCommunity::RedirectVrf(_)) => &["redirect_target_as", "redirect_target_value"],
        _ if kind.eq_ignore_ascii_case("rate-limit") => &["rate"],
        _ => &[],
    };
    if let Ok(details) = details() {
        details.warn_of_other_keys(used, report);
    }
    if let Some(unused) = hops.next() {
        let complaint = "is left out: FastNetMon sends one next hop, and only with `accept`";
        report.warn(unused.diagnose(complaint));
    }
    Ok(decoded)
}

fn parse_next_hop(word: &str) -> Parsed<'_, FlowCommunity> {
    let address = parse_address(word)?;
    match address.is_ipv4() {
        true => Ok(FlowCommunity::RedirectIp(IpTarget::redirect(address))),
        false => Err(word.diagnose("is not an IPv4 address")),
    }
}
