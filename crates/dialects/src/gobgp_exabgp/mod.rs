//! Code shared by the GoBGP and ExaBGP dialects, which have nearly the same keywords and operators.

mod draft;
mod normalize;
mod rule_table;
mod terms;

use std::borrow::Cow;

use floodwall_syntax::parsing;
use floodwall_syntax::parsing::{Diagnose, Diagnostic, Parsed};

pub(crate) use draft::RuleDraft;
pub(crate) use normalize::{community_texts, legal_communities, normalized_flow, traffic_word};
pub(crate) use rule_table::RuleTable;
pub(crate) use terms::{FRAGMENTS, bit_names, list_word, split_operator, terms_text};

/// The longest command or statement, in bytes.
pub(crate) const MAX_COMMAND: usize = 1 << 20;

/// A word with its quoting removed (`text`), and the slice of the input that it came from (`at`).
#[derive(Clone, Debug)]
pub(crate) struct Word<'a> {
    pub at: &'a str,
    pub text: Cow<'a, str>,
}

impl<'a> Word<'a> {
    pub fn unquoted(at: &'a str) -> Self {
        let text = at.into();
        Self { at, text }
    }

    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// Parses the word's text, and points any error at the whole word.
    pub fn read<T>(&self, parse: impl FnOnce(&str) -> Parsed<'_, T>) -> Parsed<'a, T> {
        parse(&self.text).map_err(|error| self.at.annotate(error.message))
    }

    /// Returns a diagnostic whose message starts with the word.
    pub fn diagnose(&self, complaint: impl std::fmt::Display) -> Diagnostic<'a> {
        self.at.annotate(self.text.diagnose(complaint).message)
    }

    /// Like [`Diagnose::unknown`], for this word.
    pub fn unknown<'k>(
        &self,
        wanted: &str,
        known: impl IntoIterator<Item = &'k str>,
    ) -> Diagnostic<'a> {
        self.at.annotate(self.text.unknown(wanted, known).message)
    }
}

/// Parses `AS:N`, a well-known name, or all 32 bits as one number.
pub(crate) fn parse_community(text: &str) -> Parsed<'_, u32> {
    match parsing::starts_with_digit(text) && !text.contains(':') {
        true => parsing::parse_number(text, "a community", u32::MAX),
        false if text.eq_ignore_ascii_case("nopeer") => parsing::parse_community("no-peer"),
        false => parsing::parse_community(text),
    }
}
