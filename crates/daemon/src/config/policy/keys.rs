//! Reads the values of a policy term's keys.

use std::ops::RangeInclusive;
use std::str::FromStr;

use floodwall_flowspec::{Family, Prefix, RuleAttributes};
use floodwall_rib::policy::{
    ActionKind, ActionSet, AsPathPattern, PrefixSet, SenderSet, TermDecision,
};
use floodwall_syntax::{parse_actions, parse_prefix};
use serde::Deserializer;

use crate::config::list::one_or_more;
use crate::config::values::{self, one_of, syntax_message};

type Read<T, E> = Result<Option<T>, E>;

pub fn prefixes<'de, D: Deserializer<'de>>(input: D) -> Read<PrefixSet, D::Error> {
    one_or_more(input, prefix)
}

pub fn prefix(text: &str) -> Result<Prefix, String> {
    if text.contains(',') {
        return Err(r#"write several prefixes as a list: ["A", "B"]"#.into());
    }
    match parse_prefix(text).map_err(syntax_message)? {
        prefix if prefix.offset() == 0 => Ok(prefix),
        prefix => Err(format!("{prefix} has an offset, so nothing is within it")),
    }
}

pub fn senders<'de, D: Deserializer<'de>>(input: D) -> Read<SenderSet, D::Error> {
    let sources: Option<Vec<_>> = one_or_more(input, |text| {
        if text.eq_ignore_ascii_case("local") {
            return Ok(None);
        }
        let prefix = prefix(text)
            .map_err(|why| format!(r#"expected "local", an address or a prefix: {why}"#))?;
        // Neighbours' addresses are canonical, so an IPv4-mapped prefix would never match.
        match prefix.address().to_canonical() {
            plain if plain == prefix.address() => Ok(Some(prefix)),
            plain => Err(format!("write {plain} as an IPv4 address")),
        }
    })?;
    Ok(sources.map(|sources| SenderSet {
        local: sources.contains(&None),
        neighbors: sources.into_iter().flatten().collect(),
    }))
}

/// Reads names of customers, which are looked up once the whole file is read.
pub fn customers<'de, D: Deserializer<'de>>(input: D) -> Read<Vec<String>, D::Error> {
    one_or_more(input, |name| Ok(name.to_owned()))
}

pub fn lengths<'de, D: Deserializer<'de>>(input: D) -> Read<Vec<RangeInclusive<u8>>, D::Error> {
    one_or_more(input, |text| {
        let (least, most) = match text.split_once('-') {
            Some((least, "")) => (least, "128"),
            range => range.unwrap_or((text, text)),
        };
        match (least.trim().parse(), most.trim().parse()) {
            (Ok(least), Ok(most @ ..=128)) if least <= most => Ok(least..=most),
            _ => Err(format!(
                r#"expected a length up to 128, or a range such as "24-32" or "24-"; found {text:?}"#
            )),
        }
    })
}

pub fn action_kinds<'de, D: Deserializer<'de>>(input: D) -> Read<ActionSet, D::Error> {
    one_or_more(input, |word| {
        one_of(word, ActionKind::ALL.map(|action| (action.name(), action)))
    })
}

pub fn as_paths<'de, D: Deserializer<'de>>(input: D) -> Read<Vec<AsPathPattern>, D::Error> {
    one_or_more(input, |text| {
        AsPathPattern::from_str(text).map_err(|error| error.to_string())
    })
}

pub fn families<'de, D: Deserializer<'de>>(input: D) -> Read<Vec<Family>, D::Error> {
    one_or_more(input, |word| {
        one_of(word, Family::ALL.map(|family| (family.name(), family)))
    })
}

pub fn actions<'de, D: Deserializer<'de>>(input: D) -> Read<RuleAttributes, D::Error> {
    values::parsed(input, |text| {
        parse_actions(text).map(Some).map_err(syntax_message)
    })
}

pub fn local_pref<'de, D: Deserializer<'de>>(input: D) -> Read<u32, D::Error> {
    values::number(input, "a number from 0 to 4294967295", |_| true).map(Some)
}

pub fn decision<'de, D: Deserializer<'de>>(input: D) -> Read<TermDecision, D::Error> {
    use TermDecision::{Accept, Reject};
    values::word(input, [("accept", Accept), ("reject", Reject)]).map(Some)
}
