//! Tests of every dialect, and the helpers that they share.

mod bird;
mod fastnetmon;
mod files;
mod gobgp_exabgp;
mod interface_sets;
mod junos;
mod lists;
mod nftables;
mod pasted;
mod round_trips;
mod router_properties;

use floodwall_dialects::{Dialect, ParsedFile, read_file, write_rules};
use floodwall_flowspec::Rule;
use floodwall_syntax::{Vocabulary, parse_rule, print_rule};

/// Reads a file, which must be valid, in the dialect that is detected.
#[track_caller]
fn read(file: impl AsRef<[u8]>) -> ParsedFile {
    let parsed = read_file(&Vocabulary::default(), file.as_ref(), None);
    parsed.unwrap_or_else(|errors| panic!("{errors}"))
}

fn text(rule: &Rule) -> String {
    print_rule(&rule.nlri, &rule.attributes)
}

#[track_caller]
fn texts(file: impl AsRef<[u8]>) -> Vec<String> {
    read(file).into_rules().iter().map(text).collect()
}

/// Checks the rules of `source`, whose dialect must be detected, and a part of each warning.
#[track_caller]
fn assert_reads(dialect: Dialect, source: &str, rules: &[&str], warnings: &[&str]) {
    let parsed = read(source);
    assert_eq!(parsed.dialect, dialect);
    assert_messages(parsed.warnings.as_slice(), warnings);
    assert_eq!(texts(source), rules);
}

#[track_caller]
fn assert_refuses(dialect: Dialect, source: &str, errors: &[&str]) {
    let parsed = read_file(&Vocabulary::default(), source.as_bytes(), Some(dialect));
    assert_messages(parsed.expect_err(source).as_slice(), errors);
}

#[track_caller]
fn assert_messages(found: &[floodwall_syntax::Error], parts: &[&str]) {
    let found: Vec<_> = found.iter().map(|each| each.message()).collect();
    let agree = found
        .iter()
        .zip(parts)
        .all(|(message, part)| message.contains(part));
    assert!(
        agree && found.len() == parts.len(),
        "{found:#?} lacks {parts:#?}"
    );
}

fn write(dialect: Dialect, rules: &[Rule]) -> Result<String, String> {
    let mut out = Vec::new();
    write_rules(rules, dialect, &mut out).map_err(|error| error.to_string())?;
    Ok(String::from_utf8(out).unwrap())
}

fn convert(dialect: Dialect, rules: &[&str]) -> Result<String, String> {
    write(
        dialect,
        &Vec::from_iter(rules.iter().map(|text| parse_rule(text).unwrap())),
    )
}

/// Checks that no rule of `cases` can be written. Each comes with a part of the expected reason.
#[track_caller]
fn assert_inexpressible(dialect: Dialect, cases: &[(&str, &str)]) {
    for (rule, reason) in cases {
        let error = convert(dialect, &[rule]).expect_err(rule);
        let (_, said) = error.split_once("cannot express").unwrap();
        assert!(said.contains(reason), "{error}");
    }
}
