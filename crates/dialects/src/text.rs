//! Reads and writes files in our own rule text, one rule a line.

use std::io::{self, Write};

use floodwall_flowspec::Rule;
use floodwall_syntax::Vocabulary;
use floodwall_syntax::parsing::{lines, trim};

use crate::ParseReport;

/// Returns the lines that are neither blank nor only a comment.
fn rule_lines(source: &str) -> impl Iterator<Item = &str> {
    lines(source).filter(|line| trim(line).starts_with(|first| first != '#'))
}

/// Returns whether the file is empty or its first rule is valid rule text.
pub(crate) fn recognises(source: &str, vocabulary: &Vocabulary) -> bool {
    (rule_lines(source).next()).is_none_or(|line| vocabulary.parse_line(line).is_ok())
}

pub(crate) fn read<'a>(source: &'a str, vocabulary: &Vocabulary, report: &mut ParseReport<'a>) {
    for line in rule_lines(source) {
        if let Some(rule) = report.check(vocabulary.parse_line(line)) {
            let comment = line.split_once('#').map(|(_, comment)| trim(comment));
            report.add_rule(line, comment, rule);
        } else if report.is_full() {
            break;
        }
    }
}

pub(crate) fn write(
    rules: &[Rule],
    vocabulary: &Vocabulary,
    out: &mut impl Write,
) -> io::Result<()> {
    rules.iter().try_for_each(|Rule { nlri, attributes }| {
        writeln!(out, "{}", vocabulary.print_exact_rule(nlri, attributes))
    })
}
