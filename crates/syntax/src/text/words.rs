//! Splits a line into words, and joins words into a line.

use std::fmt::{self, Write};

use crate::parsing::{Diagnose, Parsed, is_space, trim};

/// An iterator over the remaining words of a line, which stops at a `#` comment.
#[derive(Clone)]
pub(super) struct Words<'a> {
    rest: &'a str,
}

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        let code = line.split_once('#').map_or(line, |(code, _)| code);
        Self { rest: trim(code) }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn rest(&self) -> &'a str {
        self.rest
    }

    /// Takes the value of `keyword`. A space next to an operator or comma does not end the value.
    pub fn value_of(&mut self, keyword: &'a str) -> Parsed<'a, &'a str> {
        let start = self.rest;
        let mut word = self
            .next()
            .filter(|word| !word.eq_ignore_ascii_case("then"))
            .ok_or_else(|| keyword.diagnose("needs a value"))?;
        while !self.is_empty()
            && (word.ends_with([',', '&', '|', '+', '<', '>', '=', '!', '('])
                || self.rest.starts_with([',', '&', '|', '+', ')']))
        {
            word = self.next().unwrap_or_default();
        }
        Ok(trim(&start[..start.len() - self.rest.len()]))
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let end = self.rest.find(is_space).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(end);
        self.rest = rest.trim_start_matches(is_space);
        (!word.is_empty()).then_some(word)
    }
}

/// Appends `value` to a line.
pub(super) fn push(line: &mut String, value: impl fmt::Display) {
    // Writing to a string cannot fail.
    let _ = write!(line, "{value}");
}

/// Appends `word` to a line, with a space if it is not the first.
pub(super) fn push_word(line: &mut String, word: impl fmt::Display) {
    if !line.is_empty() {
        line.push(' ');
    }
    push(line, word);
}
