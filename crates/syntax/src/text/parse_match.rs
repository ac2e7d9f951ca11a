//! Parses the part of a rule before `then`.

use floodwall_flowspec::{
    Component, DeclaredComponent, EncodeError, Family, Flow, IpVersion, Nlri, ParseOptions,
};

use super::words::Words;
use super::{parse_actions, parse_terms};
use crate::Vocabulary;
use crate::parsing::{
    Diagnose, Diagnostic, Parsed, offset_in, parse_distinguisher, parse_nlri, parse_prefix,
    starts_with_digit, trim,
};

#[derive(Clone, Copy, PartialEq)]
enum Keyword {
    Version(IpVersion),
    Vpn,
    Opaque,
    Nlri,
    Distinguisher,
    Destination,
    Source,
    List(Component),
    Then,
}

fn keywords(vocabulary: &Vocabulary) -> impl Iterator<Item = (&str, Keyword)> {
    let declared = vocabulary.declared.iter().map(|declared| {
        (
            declared.name.as_str(),
            Keyword::List(Component::Declared(declared.code)),
        )
    });
    let lists = Component::ALL
        .into_iter()
        .map(|list| (list.name(), Keyword::List(list)));
    [
        ("dst", Keyword::Destination),
        ("src", Keyword::Source),
        ("then", Keyword::Then),
        ("rd", Keyword::Distinguisher),
        ("ipv4", Keyword::Version(IpVersion::V4)),
        ("ipv6", Keyword::Version(IpVersion::V6)),
        ("vpn", Keyword::Vpn),
        ("nlri", Keyword::Nlri),
        ("opaque", Keyword::Opaque),
    ]
    .into_iter()
    .chain(lists)
    .chain(declared)
}

/// Returns the `TYPE` of a word of the form `component-TYPE`.
fn declared_type(word: &str) -> Option<&str> {
    let (stem, code) = word.split_once('-')?;
    (stem.eq_ignore_ascii_case("component") && starts_with_digit(code)).then_some(code)
}

pub(super) fn is_keyword(word: &str) -> bool {
    keywords(&Vocabulary::default()).any(|(name, _)| name == word) || declared_type(word).is_some()
}

fn parse_keyword<'a>(word: &'a str, vocabulary: &Vocabulary) -> Parsed<'a, Keyword> {
    if let Some((_, keyword)) =
        keywords(vocabulary).find(|(name, _)| name.eq_ignore_ascii_case(word))
    {
        return Ok(keyword);
    }
    let code = declared_type(word).ok_or_else(|| unknown_keyword(word, vocabulary))?;
    match code.parse() {
        Ok(code) if DeclaredComponent::CODES.contains(&code) => {
            Ok(Keyword::List(Component::Declared(code)))
        }
        _ => {
            let (low, high) = DeclaredComponent::CODES.into_inner();
            Err(word.diagnose(format!(
                "is not a component; declared types go from {low} to {high}"
            )))
        }
    }
}

/// Other programs' keywords, each with the keyword of ours that an error suggests.
const FOREIGN_WORDS: [(&str, &str); 9] = [
    ("destination", "dst"),
    ("source", "src"),
    ("protocol", "proto"),
    ("next-header", "proto"),
    ("destination-port", "dport"),
    ("dst-port", "dport"),
    ("source-port", "sport"),
    ("src-port", "sport"),
    ("packet-length", "length"),
];

/// A keyword and its value, which cannot be read until the rule's IP version is known.
struct Clause<'a> {
    keyword: Keyword,
    word: &'a str,
    value: &'a str,
}

/// Parses up to and including `then`, or else to the end. Also returns whether `then` was found.
pub(super) fn parse<'a>(
    words: &mut Words<'a>,
    vocabulary: &Vocabulary,
    needs_then: bool,
) -> Parsed<'a, (Nlri, bool)> {
    let line = words.rest();
    let (clauses, then) = parse_clauses(words, vocabulary)?;
    let end = match then {
        Some(then) => then,
        None if needs_then => {
            let message = if clauses.is_empty() {
                "the rule is empty; write one such as `dst 192.0.2.1 then drop`"
            } else {
                "`then` is missing; end the rule with its actions, such as `then drop`"
            };
            return Err(words.rest().annotate(message));
        }
        None => words.rest(),
    };
    let all = trim(&line[..offset_in(line, end)]);
    Ok((build(&clauses, all, end, vocabulary)?, then.is_some()))
}

/// Builds the NLRI. Errors point at `all`, the text of the clauses, or at `end`, just after it.
fn build<'a>(
    clauses: &[Clause<'a>],
    all: &'a str,
    end: &'a str,
    vocabulary: &Vocabulary,
) -> Parsed<'a, Nlri> {
    let version = infer_version(clauses)?;
    let find = |keyword| clauses.iter().find(|clause| clause.keyword == keyword);
    if let Some(nlri) = find(Keyword::Nlri) {
        let is_extra = |clause: &&Clause<'_>| {
            !matches!(
                clause.keyword,
                Keyword::Nlri | Keyword::Vpn | Keyword::Opaque | Keyword::Version(_)
            )
        };
        if let Some(extra) = clauses.iter().find(is_extra) {
            return Err(extra
                .word
                .diagnose("cannot stand beside `nlri`, which is the whole match"));
        }
        let options = ParseOptions {
            declared: vocabulary.codes(),
            relay_unknown: find(Keyword::Opaque).is_some(),
        };
        return parse_nlri(
            nlri.value,
            Family::new(version, find(Keyword::Vpn).is_some()),
            &options,
        );
    }
    let mut flow = Flow::new(version);
    for &Clause {
        keyword,
        word,
        value,
    } in clauses
    {
        match keyword {
            Keyword::Distinguisher => flow.route_distinguisher = Some(parse_distinguisher(value)?),
            Keyword::Destination => flow.destination = Some(parse_prefix(value)?),
            Keyword::Source => flow.source = Some(parse_prefix(value)?),
            Keyword::List(Component::FlowLabel) if version == IpVersion::V4 => {
                let complaint = "is for IPv6 only; give an IPv6 address, or write `ipv6` first";
                return Err(word.diagnose(complaint));
            }
            Keyword::List(component) => {
                let terms = parse_terms::parse(value, vocabulary.field(component, version))?;
                flow.components.insert(component, terms);
            }
            Keyword::Vpn => {
                return Err(word.diagnose("goes only with `nlri`; write `rd AS:N`"));
            }
            Keyword::Opaque => return Err(word.diagnose("goes only with `nlri`")),
            Keyword::Version(_) | Keyword::Nlri | Keyword::Then => {}
        }
    }
    flow.encode().map_err(|error| match error {
        EncodeError::Malformed(_) => {
            end.annotate(format!("{error}; give at least one, such as `dst`"))
        }
        _ => all.annotate(error),
    })
}

/// Splits the text into clauses. Also returns the word `then`, if that ends them.
fn parse_clauses<'a>(
    words: &mut Words<'a>,
    vocabulary: &Vocabulary,
) -> Parsed<'a, (Vec<Clause<'a>>, Option<&'a str>)> {
    let mut clauses: Vec<Clause<'a>> = Vec::new();
    while let Some(word) = words.next() {
        let keyword = parse_keyword(word, vocabulary)?;
        if clauses.iter().any(|clause| clause.keyword == keyword) {
            return Err(word.diagnose(match keyword {
                Keyword::List(_) => "is repeated; join its values with `,` (or) or `&` (and)",
                _ => "is repeated; a rule has only one",
            }));
        }
        let value = match keyword {
            Keyword::Then => return Ok((clauses, Some(word))),
            Keyword::Version(_) | Keyword::Vpn | Keyword::Opaque => word,
            _ => words.value_of(word)?,
        };
        clauses.push(Clause {
            keyword,
            word,
            value,
        });
    }
    Ok((clauses, None))
}

fn unknown_keyword<'a>(word: &'a str, vocabulary: &Vocabulary) -> Diagnostic<'a> {
    let is_word = |name: &str| name.eq_ignore_ascii_case(word);
    if parse_actions::keywords().any(is_word) {
        return word.diagnose("is an action, and `then` is missing before it");
    }
    match FOREIGN_WORDS.iter().find(|(foreign, _)| is_word(foreign)) {
        Some((_, ours)) => word.diagnose(format!("is not a component; did you mean `{ours}`?")),
        None => word.unknown("a component", keywords(vocabulary).map(|(name, _)| name)),
    }
}

fn infer_version<'a>(clauses: &[Clause<'a>]) -> Parsed<'a, IpVersion> {
    let mut inferred = None;
    for clause in clauses {
        let version = match clause.keyword {
            Keyword::Version(version) => version,
            Keyword::Destination | Keyword::Source => parse_prefix(clause.value)?.version(),
            _ => continue,
        };
        let earlier = *inferred.get_or_insert(version);
        if earlier != version {
            let complaint = format!("is {version}, but the rule is already {earlier}");
            return Err(clause.value.diagnose(complaint));
        }
    }
    Ok(inferred.unwrap_or(IpVersion::V4))
}
