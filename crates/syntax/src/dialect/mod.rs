//! Reads and writes files of rules, in our own formats and in those of other programs.
//!
//! Each dialect's module has `recognises`, which detects it, `read`, which fills a `ParseReport`,
//! and `write`, which fills an `OutputBuffer`. A [`Vocabulary`] names the declared components.

mod assembly;
mod bird;
mod common_names;
mod daemon;
pub mod exabgp;
mod fastnetmon;
mod gobgp;
mod junos;
mod nftables;
mod output;
mod report;
mod tokens;
mod translation;

use std::io::{self, Write};

use floodwall_flowspec::Rule;

use crate::encoding::{self, is_space};
use crate::error::Fault;
use crate::{Errors, Vocabulary, json, text};
use output::Output;
pub use output::{Inexpressible, WriteError};
pub(crate) use report::Report;
pub use report::{Entry, Place, Reading};

/// A format for a file of rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// Our rule text, one rule a line.
    Text,
    /// An array of [`RuleRecord`](floodwall_syntax::RuleRecord)s.
    Json,
    /// Command lines of GoBGP.
    Gobgp,
    /// ExaBGP's configuration, or lines for its API.
    Exabgp,
    /// BIRD's static routes.
    Bird,
    /// Junos, written in braces. Both of its forms are read.
    Junos,
    /// Junos, written as `set` lines.
    JunosSet,
    /// FastNetMon's JSON.
    Fastnetmon,
    /// An nftables script. It can be written but not read.
    Nftables,
}

impl Dialect {
    /// Every dialect.
    pub const ALL: &[Self] = &[
        Self::Text,
        Self::Json,
        Self::Gobgp,
        Self::Exabgp,
        Self::Bird,
        Self::Junos,
        Self::JunosSet,
        Self::Fastnetmon,
        Self::Nftables,
    ];

    /// Returns the dialect's name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Json => "json",
            Self::Gobgp => "gobgp",
            Self::Exabgp => "exabgp",
            Self::Bird => "bird",
            Self::Junos => "junos",
            Self::JunosSet => "junos-set",
            Self::Fastnetmon => "fastnetmon",
            Self::Nftables => "nftables",
        }
    }

    /// Returns the dialect with this [`name`](Self::name).
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|dialect| dialect.name() == name)
    }

    /// Returns whether the dialect can be read as well as written.
    pub fn is_readable(self) -> bool {
        self != Self::Nftables
    }

    fn detect(source: &str, vocabulary: &Vocabulary) -> Self {
        if source.trim_start_matches(is_space).starts_with(['[', '{']) {
            return match fastnetmon::recognises(source) {
                true => Self::Fastnetmon,
                false => Self::Json,
            };
        }
        match source {
            _ if text::recognises(source, vocabulary) => Self::Text,
            _ if gobgp::recognises(source) => Self::Gobgp,
            _ if junos::recognises(source) => Self::Junos,
            _ if bird::recognises(source) => Self::Bird,
            _ if exabgp::recognises(source) => Self::Exabgp,
            _ => Self::Text,
        }
    }
}

/// The rules of [`Vocabulary::read_file`], without their places or any warnings.
pub fn read_rules(bytes: &[u8], dialect: Option<Dialect>) -> Result<Vec<Rule>, Errors> {
    Vocabulary::default().read_rules(bytes, dialect)
}

/// Writes all the rules, or none if the dialect cannot express one of them.
///
/// Text and JSON keep every byte. The others keep what a rule matches and does.
pub fn write_rules(
    rules: &[Rule],
    dialect: Dialect,
    out: &mut impl Write,
) -> Result<(), WriteError> {
    Vocabulary::default().write_rules(rules, dialect, out)
}

impl Vocabulary {
    /// Reads all the rules of a file, or none. Its encoding is detected, and its dialect unless given.
    ///
    /// Only text and JSON may hold no rule.
    pub fn read_file(&self, bytes: &[u8], dialect: Option<Dialect>) -> Result<Reading, Errors> {
        self.read_source(&encoding::decode(bytes)?, dialect)
    }

    /// As [`read_rules`], with these names.
    pub fn read_rules(&self, bytes: &[u8], dialect: Option<Dialect>) -> Result<Vec<Rule>, Errors> {
        self.read_file(bytes, dialect).map(Reading::into_rules)
    }

    /// The dialect that a text is read in, if none is given.
    pub fn dialect_of(&self, source: &str) -> Dialect {
        Dialect::detect(source, self)
    }

    /// As [`read_file`](Self::read_file), for text that is already decoded.
    pub fn read_source(&self, source: &str, dialect: Option<Dialect>) -> Result<Reading, Errors> {
        let dialect = dialect.unwrap_or_else(|| Dialect::detect(source, self));
        let mut report = Report::new(source);
        match dialect {
            Dialect::Text => text::read(source, self, &mut report),
            Dialect::Json => json::read(source, self, &mut report),
            Dialect::Gobgp => gobgp::read(source, &mut report),
            Dialect::Exabgp => exabgp::read(source, &mut report),
            Dialect::Bird => bird::read(source, &mut report),
            Dialect::Junos | Dialect::JunosSet => junos::read(source, &mut report),
            Dialect::Fastnetmon => fastnetmon::read(source, &mut report),
            Dialect::Nftables => {
                report.error(Fault::new(&source[..0], "nftables is written, not read"));
            }
        }
        report.finish(dialect)
    }

    /// As [`write_rules`], with these names.
    pub fn write_rules(
        &self,
        rules: &[Rule],
        dialect: Dialect,
        out: &mut impl Write,
    ) -> Result<(), WriteError> {
        let write = match dialect {
            Dialect::Text => return Ok(self.write_text(rules, out)?),
            Dialect::Json => return Ok(json::write(rules, self, out)?),
            Dialect::Gobgp => gobgp::write,
            Dialect::Exabgp => exabgp::write,
            Dialect::Bird => bird::write,
            Dialect::Junos => junos::write,
            Dialect::JunosSet => junos::write_set,
            Dialect::Fastnetmon => fastnetmon::write,
            Dialect::Nftables => nftables::write,
        };
        let mut output = Output::new(dialect, self);
        write(rules, &mut output);
        Ok(out.write_all(output.finish()?.as_bytes())?)
    }

    fn write_text(&self, rules: &[Rule], out: &mut impl Write) -> io::Result<()> {
        rules.iter().try_for_each(|Rule { nlri, attributes }| {
            writeln!(out, "{}", self.print_exact_rule(nlri, attributes))
        })
    }
}
