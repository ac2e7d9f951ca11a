//! Reads and writes files of [`RuleRecord`](floodwall_syntax::RuleRecord)s: our own JSON dialect.

use std::fmt;
use std::io::{self, Write};
use std::net::IpAddr;

use floodwall_flowspec::{Family, ParseOptions, Rule};
use floodwall_syntax::Vocabulary;
use floodwall_syntax::parsing::{
    Diagnose, Diagnostic, Parsed, is_space, offset_in, parse_extended_community, parse_nlri,
    parse_redirect_attribute,
};
use serde::de::{IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serializer};
use serde_json::value::RawValue;

use crate::ParseReport;

/// A record as it is read, with every field optional. Other fields are ignored.
#[derive(Deserialize)]
struct InputRecord {
    family: Option<String>,
    nlri: Option<String>,
    communities: Option<Vec<String>>,
    next_hop: Option<IpAddr>,
    redirect_attribute: Option<String>,
    rule: Option<String>,
    /// The state from a rule listing. Any type is accepted: another program may use this key too.
    state: Option<Box<RawValue>>,
    // These keys are not read, but their author probably meant them to narrow the rule.
    dst: Option<IgnoredAny>,
    src: Option<IgnoredAny>,
    proto: Option<IgnoredAny>,
    port: Option<IgnoredAny>,
    dport: Option<IgnoredAny>,
    sport: Option<IgnoredAny>,
    length: Option<IgnoredAny>,
}

/// The states in which a listed rule was neither enforced nor advertised.
const IDLE_STATES: [&str; 3] = ["invalid", "observed", "refused"];

pub(crate) fn write(
    rules: &[Rule],
    vocabulary: &Vocabulary,
    out: &mut impl Write,
) -> io::Result<()> {
    let records = rules
        .iter()
        .map(|rule| vocabulary.record(&rule.nlri, &rule.attributes));
    serde_json::Serializer::pretty(&mut *out).collect_seq(records)?;
    writeln!(out)
}

/// Reads an array of records, or records one after another.
pub(crate) fn read<'a>(source: &'a str, vocabulary: &Vocabulary, report: &mut ParseReport<'a>) {
    let json = source.trim_matches(is_space);
    let mut parser = serde_json::Deserializer::from_str(json);
    let mut reader = RecordReader { report, vocabulary };
    let read = if json.starts_with('{') {
        reader.read_all(parser.into_iter())
    } else {
        parser.deserialize_seq(reader).and_then(|()| parser.end())
    };
    report.check(read.map_err(|error| serde_error(json, &error)));
}

/// Reads records one at a time, so that millions of invalid ones take no memory.
struct RecordReader<'a, 'r> {
    report: &'r mut ParseReport<'a>,
    vocabulary: &'r Vocabulary,
}

impl<'a> RecordReader<'a, '_> {
    /// Returns an error only for invalid JSON syntax. Errors in the records go to the report.
    fn read_all<E>(
        &mut self,
        records: impl Iterator<Item = Result<&'a RawValue, E>>,
    ) -> Result<(), E> {
        for record in records {
            let json = record?.get();
            if let Some((rule, warnings)) = self.report.check(read_record(json, self.vocabulary)) {
                self.report.add_rule(json, None, rule);
                for message in warnings {
                    self.report.warn(json.annotate(message));
                }
            } else if self.report.is_full() {
                break;
            }
        }
        Ok(())
    }
}

impl<'a> Visitor<'a> for RecordReader<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of rules")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut array: A) -> Result<(), A::Error> {
        self.read_all(std::iter::from_fn(|| array.next_element().transpose()))?;
        // Reading stops early when there are many errors, but the parser must reach the end.
        while self.report.is_full() && array.next_element::<IgnoredAny>()?.is_some() {}
        Ok(())
    }
}

pub(crate) fn serde_error<'a>(json: &'a str, error: &serde_json::Error) -> Diagnostic<'a> {
    let line = json
        .split('\n')
        .nth(error.line().saturating_sub(1))
        .unwrap_or(json);
    let start = line.floor_char_boundary(error.column().saturating_sub(1));
    let message = error.to_string();
    let cause = message
        .rsplit_once(" at line ")
        .map_or(&*message, |(cause, _)| cause);
    line[start..start].annotate(format!("bad JSON: {cause}"))
}

/// Returns the rule, and any warnings about it.
fn read_record<'a>(json: &'a str, vocabulary: &Vocabulary) -> Parsed<'a, (Rule, Vec<String>)> {
    if !json.starts_with('{') {
        return Err(json.annotate("a rule in JSON is an object"));
    }
    let record: InputRecord =
        serde_json::from_str(json).map_err(|error| serde_error(json, &error))?;
    // Serde copied the strings, so search the input for the position. Escapes defeat the search.
    let rule = record.to_rule(vocabulary).map_err(|(field, diagnostic)| {
        let start = offset_in(field, diagnostic.at);
        let at = json.find(&format!("\"{field}\"")).map_or(json, |quote| {
            &json[quote + 1 + start..][..diagnostic.at.len()]
        });
        at.annotate(diagnostic.message)
    })?;
    Ok((rule, record.warnings()))
}

/// A diagnostic, with the field's value that it points into.
type FieldError<'a> = (&'a str, Diagnostic<'a>);

fn read_field<'a, T>(
    field: &'a str,
    read: impl FnOnce(&'a str) -> Parsed<'a, T>,
) -> Result<T, FieldError<'a>> {
    read(field).map_err(|diagnostic| (field, diagnostic))
}

fn parse_family(name: &str) -> Parsed<'_, Family> {
    let names = Family::ALL.into_iter().map(Family::name);
    Family::from_name(&name.to_ascii_lowercase()).ok_or_else(|| name.unknown("a family", names))
}

impl InputRecord {
    fn warnings(&self) -> Vec<String> {
        let state = (self.state.as_deref()).map(|state| state.get().trim_matches('"'));
        let idle = (state.filter(|state| IDLE_STATES.contains(state)))
            .map(|state| format!("this rule was listed as {state}, but is read as one to enforce"));
        let components = [
            ("dst", self.dst),
            ("src", self.src),
            ("proto", self.proto),
            ("port", self.port),
            ("dport", self.dport),
            ("sport", self.sport),
            ("length", self.length),
        ];
        let given = components.into_iter().filter(|(_, value)| value.is_some());
        let ignored = given
            .map(|(key, _)| format!("the key `{key}` is left out; a component belongs in `rule`"));
        idle.into_iter().chain(ignored).collect()
    }

    fn to_rule(&self, vocabulary: &Vocabulary) -> Result<Rule, FieldError<'_>> {
        let Some(words) = self.rule.as_deref() else {
            return self.exact_rule(None, vocabulary);
        };
        let typed = read_field(words, |words| vocabulary.parse_line(words))?;
        let exact = self.exact_rule(Some(&typed), vocabulary)?;
        let printed = vocabulary.print_rule(&exact.nlri, &exact.attributes);
        if exact == typed || printed == vocabulary.print_rule(&typed.nlri, &typed.attributes) {
            return Ok(exact);
        }
        let message = format!("`rule` disagrees with the other fields, which say `{printed}`");
        Err((words, words.annotate(message)))
    }

    /// Builds the rule from the fields other than `rule`. Missing ones are taken from `typed`.
    fn exact_rule(
        &self,
        typed: Option<&Rule>,
        vocabulary: &Vocabulary,
    ) -> Result<Rule, FieldError<'_>> {
        let incomplete = || {
            let message = "a rule needs `rule`, or all of `family`, `nlri` and `communities`";
            ("", "".annotate(message))
        };
        let family = match &self.family {
            Some(name) => read_field(name, parse_family)?,
            None => typed.ok_or_else(incomplete)?.nlri.family(),
        };
        if let (Some(name), Some(typed)) = (&self.family, typed)
            && typed.nlri.family() != family
        {
            let complaint = format!("disagrees with `rule`, which is {}", typed.nlri.family());
            return Err((name, name.diagnose(complaint)));
        }
        let mut options = ParseOptions {
            declared: vocabulary.codes(),
            relay_unknown: false,
        };
        // Accept in the bytes the same component types that the text has.
        if let Some(Rule { nlri, .. }) = typed {
            let read = nlri
                .components()
                .difference(nlri.unknown_type().into_iter().collect());
            options.declared = options.declared.union(read);
            options.relay_unknown = nlri.unknown_type().is_some();
        }
        let nlri = match &self.nlri {
            Some(digits) => read_field(digits, |digits| parse_nlri(digits, family, &options))?,
            None => typed.ok_or_else(incomplete)?.nlri.clone(),
        };
        let mut attributes = typed
            .map(|rule| rule.attributes.clone())
            .unwrap_or_default();
        attributes.next_hop = self.next_hop.or(attributes.next_hop);
        if let Some(digits) = &self.redirect_attribute {
            attributes.redirect_attribute = Some(read_field(digits, parse_redirect_attribute)?);
        }
        match &self.communities {
            Some(communities) => {
                attributes.extended_communities = communities
                    .iter()
                    .map(|digits| read_field(digits, parse_extended_community))
                    .collect::<Result<_, _>>()?;
            }
            None if typed.is_none() => return Err(incomplete()),
            None => {}
        }
        Ok(Rule { nlri, attributes })
    }
}
