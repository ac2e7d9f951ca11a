//! Reads and writes files of rules, in our own formats and in those of other programs.
//!
//! Each dialect's module has `recognises`, which detects it, `read`, which fills a `ParseReport`,
//! and `write`, which fills an `OutputBuffer`. A [`Vocabulary`] names the declared components.

mod assembly;
mod bird;
mod common_names;
mod diagnostics;
mod dialect;
mod encoding;
pub mod exabgp;
mod fastnetmon;
mod gobgp;
mod gobgp_exabgp;
mod json;
mod junos;
mod list;
mod nftables;
mod output;
mod report;
mod text;
mod tokens;
mod transcript;
mod translation;

use std::io::Write;

use floodwall_flowspec::Rule;
use floodwall_syntax::Vocabulary;
use floodwall_syntax::parsing::{Diagnose, trim};

pub use diagnostics::{Errors, Warnings};
pub use dialect::Dialect;
pub use list::{ListTemplate, ParsedList};
use output::OutputBuffer;
pub use output::{Inexpressible, WriteError};
use report::ParseReport;
pub use report::{ParsedFile, ParsedRule, SourceLocation};
use transcript::{Transcript, without_colours};

/// Like [`read_file`] with the default vocabulary, but returns only the rules.
pub fn read_rules(bytes: &[u8], dialect: Option<Dialect>) -> Result<Vec<Rule>, Errors> {
    read_file(&Vocabulary::default(), bytes, dialect).map(ParsedFile::into_rules)
}

/// Like [`write_file`] with the default vocabulary.
pub fn write_rules(
    rules: &[Rule],
    dialect: Dialect,
    out: &mut impl Write,
) -> Result<(), WriteError> {
    write_file(&Vocabulary::default(), rules, dialect, out)
}

/// Returns the dialect that `source` is read in when none is given.
pub fn detect_dialect(vocabulary: &Vocabulary, source: &str) -> Dialect {
    detect(
        vocabulary,
        &prepare(vocabulary, &without_colours(source)).text,
    )
}

/// Blanks any prompts. A file that starts with our own rule text is spared that pass.
fn prepare<'a>(vocabulary: &Vocabulary, source: &'a str) -> Transcript<'a> {
    match text::recognises(source, vocabulary) {
        true => Transcript::unchanged(source),
        false => Transcript::new(source),
    }
}

fn detect(vocabulary: &Vocabulary, source: &str) -> Dialect {
    let is_json = trim(source).starts_with(['[', '{']);
    match source {
        _ if junos::starts_with_banner(source) => Dialect::Junos,
        _ if is_json && gobgp::listing::recognises(source) => Dialect::Gobgp,
        _ if is_json && fastnetmon::recognises(source) => Dialect::Fastnetmon,
        _ if is_json => Dialect::Json,
        _ if text::recognises(source, vocabulary) => Dialect::Text,
        _ if gobgp::recognises(source) => Dialect::Gobgp,
        _ if junos::recognises(source) => Dialect::Junos,
        _ if bird::recognises(source) => Dialect::Bird,
        _ if exabgp::recognises(source) => Dialect::Exabgp,
        _ => Dialect::Text,
    }
}

/// Reads all the rules of a file, or fails. Detects the encoding, and the dialect if none is given.
///
/// A file without rules is an error, except in our own text and JSON.
pub fn read_file(
    vocabulary: &Vocabulary,
    bytes: &[u8],
    dialect: Option<Dialect>,
) -> Result<ParsedFile, Errors> {
    read_source(vocabulary, &encoding::decode(bytes)?, dialect)
}

/// Like [`read_file`], for text that is already decoded.
pub fn read_source(
    vocabulary: &Vocabulary,
    source: &str,
    dialect: Option<Dialect>,
) -> Result<ParsedFile, Errors> {
    let source = without_colours(source);
    let transcript = prepare(vocabulary, &source);
    let source = &*transcript.text;
    let dialect = dialect.unwrap_or_else(|| detect(vocabulary, source));
    let mut report = ParseReport::new(source);
    match dialect {
        Dialect::Text => text::read(source, vocabulary, &mut report),
        Dialect::Json => json::read(source, vocabulary, &mut report),
        Dialect::Gobgp => gobgp::read(source, &mut report),
        Dialect::Exabgp => exabgp::read(source, &mut report),
        Dialect::Bird => bird::read(source, &mut report),
        Dialect::Junos | Dialect::JunosSet => junos::read(&transcript, &mut report),
        Dialect::Fastnetmon => fastnetmon::read(source, &mut report),
        Dialect::Nftables => {
            report.error(source[..0].annotate("nftables is written, not read"));
        }
    }
    // Beside rules in our own text, or in a script with no rules left, such a line is a comment.
    let is_comment = match dialect {
        Dialect::Text => !report.is_empty() || source.starts_with("#!"),
        _ => dialect == Dialect::Json,
    };
    if !is_comment {
        transcript::report_commented_commands(source, &mut report);
    }
    report.finish(dialect)
}

/// Writes all the rules, or none if the dialect cannot express one of them.
///
/// Our text and JSON preserve every byte. The other dialects preserve a rule's match and actions.
pub fn write_file(
    vocabulary: &Vocabulary,
    rules: &[Rule],
    dialect: Dialect,
    out: &mut impl Write,
) -> Result<(), WriteError> {
    let write = match dialect {
        Dialect::Text => return Ok(text::write(rules, vocabulary, out)?),
        Dialect::Json => return Ok(json::write(rules, vocabulary, out)?),
        Dialect::Gobgp => gobgp::write,
        Dialect::Exabgp => exabgp::write,
        Dialect::Bird => bird::write,
        Dialect::Junos => junos::write,
        Dialect::JunosSet => junos::write_set,
        Dialect::Fastnetmon => fastnetmon::write,
        Dialect::Nftables => nftables::write,
    };
    let mut output = OutputBuffer::new(dialect, vocabulary);
    write(rules, &mut output);
    Ok(out.write_all(output.finish()?.as_bytes())?)
}
