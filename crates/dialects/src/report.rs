//! Collects the rules, errors and warnings of a file that is being read, with their positions.

use std::fmt;

use floodwall_flowspec::Rule;
use floodwall_syntax::Error;
use floodwall_syntax::parsing::{Diagnose, Diagnostic, Locator, Parsed, offset_in};

use crate::diagnostics::MAX_ERRORS;
use crate::{Dialect, Errors, Warnings};

/// The rules of a file that was read without errors.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParsedFile {
    /// The dialect that the file was read in.
    pub dialect: Dialect,
    /// The rules, in the order in which they start in the file.
    pub rules: Vec<ParsedRule>,
    /// Warnings about parts of the file that may not mean what its author intended.
    pub warnings: Warnings,
}

impl ParsedFile {
    /// Returns the rules without their positions or comments.
    pub fn into_rules(self) -> Vec<Rule> {
        self.rules.into_iter().map(|entry| entry.rule).collect()
    }

    /// Returns the location of one of the file's warnings.
    pub fn location_of(&self, warning: &Error) -> SourceLocation {
        let line = warning.line();
        let first = self.rules.partition_point(|entry| entry.line < line);
        let is_shared =
            (self.rules.get(first)).is_some_and(|it| it.line == line && it.column.is_some());
        SourceLocation {
            line,
            column: is_shared.then(|| warning.column()),
        }
    }
}

/// A position in a file. Displays as `line 3`, or `line 1, column 57`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceLocation {
    /// The line, from 1.
    pub line: usize,
    /// The column in characters, from 1. It is given only if several rules start on the line.
    pub column: Option<usize>,
}

impl From<usize> for SourceLocation {
    fn from(line: usize) -> Self {
        Self { line, column: None }
    }
}

impl fmt::Display for SourceLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.line)?;
        (self.column).map_or(Ok(()), |column| write!(f, ", column {column}"))
    }
}

/// A rule with its position in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParsedRule {
    /// The rule.
    pub rule: Rule,
    /// The line on which the rule starts, from 1.
    pub line: usize,
    /// The column at which the rule starts, from 1, if another rule starts elsewhere on that line.
    pub column: Option<usize>,
    /// The rule's name, or else the comment at the end of its line. It can hold any character.
    pub comment: Option<String>,
}

impl ParsedRule {
    /// Returns where the rule starts.
    pub fn location(&self) -> SourceLocation {
        SourceLocation {
            line: self.line,
            column: self.column,
        }
    }
}

/// The results so far of reading a file. Positions are slices of the source, added in any order.
#[derive(Default)]
pub(crate) struct ParseReport<'a> {
    source: &'a str,
    /// Each rule's `line` holds its byte offset, until `finish` finds all the lines in one pass.
    unlocated: Vec<ParsedRule>,
    errors: Vec<Diagnostic<'a>>,
    warnings: Vec<Diagnostic<'a>>,
    warning_count: usize,
    /// The first warning that a rule is left out. It is the error of a file that has no other rule.
    left_out: Option<Diagnostic<'a>>,
}

impl<'a> ParseReport<'a> {
    pub fn new(source: &'a str) -> Self {
        Self {
            source,
            ..Self::default()
        }
    }

    /// Adds the rule that starts at `at`.
    pub fn add_rule(&mut self, at: &'a str, comment: Option<&str>, rule: Rule) {
        self.unlocated.push(ParsedRule {
            rule,
            line: offset_in(self.source, at),
            column: None,
            comment: comment.filter(|text| !text.is_empty()).map(Into::into),
        });
    }

    pub fn error(&mut self, error: Diagnostic<'a>) {
        if !self.is_full() {
            self.errors.push(error);
        }
    }

    pub fn warn(&mut self, warning: Diagnostic<'a>) {
        self.warning_count += 1;
        if self.warnings.len() < MAX_ERRORS {
            self.warnings.push(warning);
        }
    }

    /// Warns that a rule is left out, or fails with that message if the file has no other rule.
    pub fn leave_out(&mut self, warning: Diagnostic<'a>) {
        (self.left_out).get_or_insert_with(|| warning.at.annotate(&warning.message));
        self.warn(warning);
    }

    /// Returns whether no rule has been added.
    pub fn is_empty(&self) -> bool {
        self.unlocated.is_empty()
    }

    /// Returns the parsed value, or records the error and returns `None`.
    pub fn check<T>(&mut self, parsed: Parsed<'a, T>) -> Option<T> {
        parsed.map_err(|error| self.error(error)).ok()
    }

    /// Returns whether the limit on errors is reached, so that reading should stop.
    pub fn is_full(&self) -> bool {
        self.errors.len() == MAX_ERRORS
    }

    /// Returns the warnings, or the errors if there are any.
    pub fn into_warnings(self) -> Result<Warnings, Errors> {
        let (source, count) = (self.source, self.warning_count);
        match self.errors.is_empty() {
            true => Ok(Warnings::new(source, self.warnings, count)),
            false => Err(Errors::new(source, self.errors)),
        }
    }

    pub(crate) fn finish(mut self, dialect: Dialect) -> Result<ParsedFile, Errors> {
        let mut rules = std::mem::take(&mut self.unlocated);
        let may_be_empty = matches!(dialect, Dialect::Text | Dialect::Json);
        if rules.is_empty() && self.errors.is_empty() {
            let message = format!("there is no flow rule here, read as {}", dialect.name());
            let nothing = (!may_be_empty).then(|| self.source[..0].annotate(message));
            self.errors.extend(self.left_out.take().or(nothing));
        }
        let mut locator = Locator::new(self.source);
        let warnings = self.into_warnings()?;
        if !rules.is_sorted_by_key(|entry| entry.line) {
            rules.sort_by_key(|entry| entry.line);
        }
        for entry in &mut rules {
            let (line, column) = locator.advance(entry.line);
            (entry.line, entry.column) = (line, Some(column));
        }
        for sharing in rules.chunk_by_mut(|one, other| one.line == other.line) {
            if sharing[0].column == sharing[sharing.len() - 1].column {
                sharing.iter_mut().for_each(|entry| entry.column = None);
            }
        }
        Ok(ParsedFile {
            dialect,
            rules,
            warnings,
        })
    }
}
