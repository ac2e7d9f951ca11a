//! Errors with a line and column, which are short and safe to print whatever the input was.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use super::whitespace::{is_line_break, is_space};

/// The most characters shown of the offending word, and of the line on either side of it.
const SHOWN: usize = 48;
const MAX_MESSAGE: usize = 400;

/// An error or warning whose line and column have not been computed yet.
pub struct Diagnostic<'a> {
    /// The offending text. It must be a slice of the input, because its address gives the position.
    pub at: &'a str,
    /// What is wrong.
    pub message: String,
}

/// The result of parsing a part of the input.
pub type Parsed<'a, T> = Result<T, Diagnostic<'a>>;

/// Builds diagnostics that point at a slice of the input.
pub trait Diagnose: AsRef<str> {
    /// Returns a diagnostic with `message` as it is.
    fn annotate(&self, message: impl ToString) -> Diagnostic<'_> {
        let (at, message) = (self.as_ref(), message.to_string());
        Diagnostic { at, message }
    }

    /// Returns a diagnostic whose message is this word, quoted, and then `complaint`.
    fn diagnose(&self, complaint: impl fmt::Display) -> Diagnostic<'_> {
        self.annotate(format!("`{}` {complaint}", printable(self.as_ref(), SHOWN)))
    }

    /// Says that this word is not `wanted` (such as "an action"), and suggests the nearest `known`.
    fn unknown<'k>(
        &self,
        wanted: &str,
        known: impl IntoIterator<Item = &'k str>,
    ) -> Diagnostic<'_> {
        if self.as_ref().is_empty() {
            return self.annotate(format!("{wanted} is missing here"));
        }
        let typed = printable(self.as_ref(), SHOWN).to_lowercase();
        let nearest = (known.into_iter())
            .map(|name| (strsim::osa_distance(&typed, name), name))
            .filter(|(distance, name)| distance * 3 <= name.len().max(typed.len()))
            .min_by_key(|&(distance, _)| distance);
        match nearest {
            Some((_, name)) => self.diagnose(format!("is not {wanted}; did you mean `{name}`?")),
            None => self.diagnose(format!("is not {wanted}")),
        }
    }
}

impl Diagnose for str {}

/// Returns the byte offset of `part`, which must be a slice of `whole`.
pub fn offset_in(whole: &str, part: &str) -> usize {
    whole.floor_char_boundary(part.as_ptr().addr().wrapping_sub(whole.as_ptr().addr()))
}

/// Returns the first `limit` characters of `text`, with invisible and control characters escaped.
pub fn printable(text: &str, limit: usize) -> String {
    let (mut shown, mut characters) = (String::new(), text.chars());
    for character in characters.by_ref().take(limit) {
        match character {
            ' '..='~' => shown.push(character),
            _ if is_space(character) && !is_line_break(character) => shown.push(' '),
            _ => shown.extend(character.escape_debug()),
        }
    }
    if characters.next().is_some() {
        shown.push_str("...");
    }
    shown
}

/// A parse error or warning. Displays its position and message, then the line with a marker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    message: String,
    line: usize,
    column: usize,
    length: usize,
    excerpt: String,
    marked: Range<usize>,
}

/// Computes lines and columns in one pass over the input, for offsets given in ascending order.
pub struct Locator<'a> {
    source: &'a str,
    reached: usize,
    line: usize,
    line_start: usize,
    column: usize,
}

impl<'a> Locator<'a> {
    /// Starts at the beginning of `source`, the whole input.
    pub fn new(source: &'a str) -> Self {
        Self {
            source,
            reached: 0,
            line: 1,
            line_start: 0,
            column: 1,
        }
    }

    /// Advances to `offset`, and returns its line and column.
    pub fn advance(&mut self, offset: usize) -> (usize, usize) {
        for (index, found) in self.source[self.reached..offset].match_indices(is_line_break) {
            let index = self.reached + index;
            self.line += usize::from(found != "\n" || !self.source[..index].ends_with('\r'));
            self.line_start = index + found.len();
            self.column = 1;
        }
        self.column += (self.source[self.reached.max(self.line_start)..offset].chars()).count();
        self.reached = offset;
        (self.line, self.column)
    }

    /// Sorts the diagnostics by position, and locates each.
    pub fn locate_all(mut self, mut diagnostics: Vec<Diagnostic<'_>>) -> Vec<Error> {
        diagnostics.sort_by_key(|diagnostic| offset_in(self.source, diagnostic.at));
        diagnostics
            .into_iter()
            .map(|diagnostic| self.locate(diagnostic))
            .collect()
    }

    fn locate(&mut self, diagnostic: Diagnostic<'_>) -> Error {
        let offset = offset_in(self.source, diagnostic.at);
        let (line, column) = self.advance(offset);
        let (before, rest) = self.source[self.line_start..].split_at(offset - self.line_start);
        // Bound the work on a very long line: no more than this is ever shown.
        let rest = &rest[..rest.floor_char_boundary(diagnostic.at.len().min(1 << 10) + 8 * SHOWN)];
        let rest = rest.split(is_line_break).next().unwrap_or_default();
        let (word, after) = rest.split_at(rest.floor_char_boundary(diagnostic.at.len()));
        let mut excerpt = match before.char_indices().nth_back(SHOWN) {
            Some((start, _)) => format!("...{}", printable(&before[start..], SHOWN + 1)),
            None => printable(before, SHOWN),
        };
        let start = excerpt.len();
        excerpt += &printable(word, SHOWN);
        let marked = start..excerpt.len();
        excerpt += &printable(after, SHOWN);
        Error {
            message: printable(&diagnostic.message, MAX_MESSAGE),
            line,
            column,
            length: word.chars().count(),
            excerpt,
            marked,
        }
    }
}

impl Error {
    /// Locates `diagnostic` in `source`, the whole input.
    pub fn new(source: &str, diagnostic: Diagnostic<'_>) -> Self {
        Locator::new(source).locate(diagnostic)
    }

    /// Returns what is wrong, in one line and without the position.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Returns the line number, from 1.
    pub fn line(&self) -> usize {
        self.line
    }

    /// Returns the column in characters, from 1.
    pub fn column(&self) -> usize {
        self.column
    }

    /// Returns the length of the offending text in characters. Very long text is counted in part.
    pub fn length(&self) -> usize {
        self.length
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let snippet = Snippet::source(&self.excerpt)
            .line_start(self.line)
            .annotation(AnnotationKind::Primary.span(self.marked.clone()));
        let report = [Group::with_level(Level::ERROR).element(snippet)];
        // The excerpt is already cut to size.
        let picture = Renderer::plain().term_width(4096).render(&report);
        let (line, column, message) = (self.line, self.column, &self.message);
        write!(f, "line {line}, column {column}: {message}\n{picture}")
    }
}

impl std::error::Error for Error {}
