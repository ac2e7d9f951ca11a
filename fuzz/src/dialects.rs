//! Fuzzes each dialect's parser: errors must point into the text, and rules must round-trip.

use std::str::FromStr;

use floodwall_dialects::Dialect;
use floodwall_dialects::exabgp::{self, Command};
use floodwall_flowspec::Rule;
use floodwall_rib::policy::AsPathPattern;
use floodwall_syntax::{
    Error, parse_actions, parse_prefix, parse_route_distinguisher, parse_route_target, parse_tag,
    print_actions,
};

use crate::examples;
use crate::oracles::{
    VOCABULARY, assert_dialect_round_trips, assert_printable, assert_text_round_trips,
};

pub fn check(input: &[u8], dialects: &[Dialect]) {
    // Locations refer to the decoded text, which differs if the input looks like another encoding.
    let source = str::from_utf8(input).ok();
    let source = source.filter(|text| !text.starts_with('\u{feff}') && !text.contains('\0'));
    let detected = source.map(|text| floodwall_dialects::detect_dialect(&VOCABULARY, text));
    for &dialect in dialects {
        let read = floodwall_dialects::read_file(&VOCABULARY, input, Some(dialect));
        let remarks = match &read {
            Ok(reading) => reading.warnings.as_slice(),
            Err(errors) => errors.as_slice(),
        };
        assert!(read.is_ok() || !remarks.is_empty());
        for remark in remarks.iter().take(3).chain(remarks.iter().skip(3).last()) {
            assert_valid_error(remark, source);
        }
        for entry in read.iter().flat_map(|reading| &reading.rules).take(4) {
            source.inspect(|text| assert!(line_of(text, entry.line).is_some()));
            assert_text_round_trips(&entry.rule);
            assert_dialect_round_trips(&entry.rule, dialect);
            if dialect == Dialect::Junos {
                assert_dialect_round_trips(&entry.rule, Dialect::JunosSet);
            }
        }
        if dialect == Dialect::Text && read.is_ok() {
            assert!(
                detected.is_none_or(|found| found == dialect),
                "{detected:?}"
            );
        }
    }
}

/// Checks the input as floodwall rule text, and as each kind of option or setting value.
pub fn check_text(input: &[u8]) {
    check(input, &[Dialect::Text]);
    let Ok(text) = str::from_utf8(input) else {
        return;
    };
    assert_reads_back(text, parse_prefix, ToString::to_string);
    assert_reads_back(text, parse_route_target, ToString::to_string);
    assert_reads_back(text, parse_route_distinguisher, ToString::to_string);
    for attributes in [parse_actions(text), parse_tag(text)].iter().flatten() {
        let again = parse_actions(&print_actions(attributes)).unwrap();
        assert_eq!(again.actions(), attributes.actions());
    }
    if let (Ok(rule), nlri) = (VOCABULARY.parse_rule(text), VOCABULARY.parse_match(text)) {
        assert_eq!(nlri, Ok(rule.nlri));
    }
    if let Ok(pattern) = AsPathPattern::from_str(text) {
        assert_eq!(format!(" {text} ").parse(), Ok(pattern));
    }
}

/// Checks the input as an ExaBGP file, and as an API command, which must mean the same.
pub fn check_exabgp(input: &[u8]) {
    check(input, &[Dialect::Exabgp]);
    let line = String::from_utf8_lossy(input);
    match exabgp::parse_command(&line) {
        Ok(Command::Announce { rule, .. }) => {
            let in_file =
                floodwall_dialects::read_source(&VOCABULARY, &line, Some(Dialect::Exabgp));
            assert_eq!(in_file.map(|read| read.into_rules()), Ok(vec![rule]));
        }
        Ok(Command::Other(words)) => assert_printable(format!("`{words}`")),
        Ok(_) => {}
        Err(error) => assert_valid_error(&error, Some(&line)),
    }
}

fn assert_reads_back<T: PartialEq + std::fmt::Debug>(
    text: &str,
    parse: fn(&str) -> Result<T, Error>,
    print: fn(&T) -> String,
) {
    match parse(text) {
        Ok(value) => assert_eq!(parse(&print(&value)), Ok(value)),
        Err(error) => assert_within(&error, text),
    }
}

/// Asserts that `error` is short and safe to print, and points at characters that `source` has.
pub fn assert_valid_error(error: &Error, source: Option<&str>) {
    let shown = error.to_string();
    assert!(shown.len() < 8000, "{shown}");
    assert_printable(shown);
    source.inspect(|source| assert_within(error, source));
}

fn assert_within(error: &Error, source: &str) {
    let width = line_of(source, error.line()).map(|line| line.chars().count());
    assert!(
        Some(error.column() - 1 + error.length()) <= width,
        "{error}"
    );
}

fn line_of(source: &str, number: usize) -> Option<&str> {
    let breaks = ['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'];
    let mut lines = source.split("\r\n").flat_map(|part| part.split(breaks));
    lines.nth(number - 1)
}

/// Returns the examples that are in one of `dialects`, and all example rules written in them.
pub fn seeds(dialects: &[Dialect]) -> Vec<Vec<u8>> {
    let is_ours =
        |text: &String| dialects.contains(&floodwall_dialects::detect_dialect(&VOCABULARY, text));
    let texts = examples::texts().into_iter().filter(is_ours);
    let mut seeds = Vec::from_iter(texts.map(String::into_bytes));
    for rule in examples::rules() {
        seeds.extend(dialects.iter().filter_map(|&each| written(&rule, each)));
    }
    seeds
}

pub fn text_seeds() -> Vec<Vec<u8>> {
    let pattern = b"^65001 (.* [64512-65534]|[^1 2]{2,3})+_$".to_vec();
    [seeds(&[Dialect::Text]), vec![pattern]].concat()
}

fn written(rule: &Rule, dialect: Dialect) -> Option<Vec<u8>> {
    let (rules, mut file) = (std::slice::from_ref(rule), Vec::new());
    floodwall_dialects::write_file(&VOCABULARY, rules, dialect, &mut file).ok()?;
    Some(file)
}
