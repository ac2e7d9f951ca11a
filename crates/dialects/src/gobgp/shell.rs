//! Splits a shell script into commands and their words. Nothing is expanded or run.

use std::borrow::Cow;

use floodwall_syntax::parsing::{Diagnose, Diagnostic, Parsed, is_line_break, is_space, offset_in};

use super::route;
use crate::gobgp_exabgp::{MAX_COMMAND, Word};
use crate::tokens::{closing_quotes, split_string};

/// A listed rule names its first component within this many bytes.
const MAX_LISTING_START: usize = 48;

/// One simple command, in the shell's sense.
#[derive(Default)]
pub(super) struct ShellCommand<'a> {
    pub words: Vec<Word<'a>>,
    /// The `&&` or `||` before the command.
    pub condition: Option<&'a str>,
    /// The comment at the end of the command's line.
    pub comment: Option<&'a str>,
    /// The first part that a shell would not pass on as written. It is an error in a rule.
    pub shell_error: Option<Diagnostic<'a>>,
    /// The here-documents that follow the command's line.
    pub document: &'a str,
    /// The line, if it is no command but the client's listing of a rule.
    pub listing: Option<&'a str>,
}

/// An iterator over the commands of a script, which ends after the first error.
pub(super) struct ShellParser<'a> {
    rest: &'a str,
    condition: Option<&'a str>,
    /// The delimiter of each here-document that the current line has begun.
    delimiters: Vec<Cow<'a, str>>,
}

fn is_operator(next: char) -> bool {
    matches!(next, ';' | '&' | '|' | '<' | '>' | '(' | ')')
}

fn is_blank(next: char) -> bool {
    is_space(next) && !is_line_break(next)
}

/// Returns the text after a leading line break, if there is one.
fn after_break(text: &str) -> Option<&str> {
    (text.strip_prefix("\r\n")).or_else(|| text.strip_prefix(is_line_break))
}

/// Returns the text after a backslash that ends its line. Invisible trailing spaces are ignored.
fn after_continuation(text: &str) -> Option<&str> {
    after_break(text.strip_prefix('\\')?.trim_start_matches(is_blank))
}

impl<'a> Iterator for ShellParser<'a> {
    type Item = Parsed<'a, ShellCommand<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.rest.is_empty()).then(|| self.read_command().inspect_err(|_| self.rest = ""))
    }
}

impl<'a> ShellParser<'a> {
    pub fn new(source: &'a str) -> Self {
        Self {
            rest: source,
            condition: None,
            delimiters: Vec::new(),
        }
    }

    fn take(&mut self, size: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(size);
        self.rest = rest;
        taken
    }

    fn read_command(&mut self) -> Parsed<'a, ShellCommand<'a>> {
        let (start, mut command, mut redirection) = (self.rest, ShellCommand::default(), None);
        let head = &start[..start.floor_char_boundary(MAX_LISTING_START)];
        if head.split(is_line_break).next().is_some_and(is_listed_rule) {
            command.listing = Some(self.take(start.find(is_line_break).unwrap_or(start.len())));
        }
        loop {
            self.rest = self.rest.trim_start_matches(is_blank);
            if start.len() - self.rest.len() > MAX_COMMAND && command.listing.is_none() {
                return Err(start.annotate("the command is longer than the limit of 1 MiB"));
            }
            let Some(next) = self.rest.chars().next() else {
                return Ok(command);
            };
            if let Some(rest) = after_continuation(self.rest) {
                self.rest = rest;
            } else if let Some(rest) = after_break(self.rest) {
                self.rest = rest;
                command.document = self.skip_documents();
                return Ok(command);
            } else if next == '#' {
                let line = self.take(self.rest.find(is_line_break).unwrap_or(self.rest.len()));
                command.comment = Some(line[1..].trim_matches(is_space));
            } else if self.starts_redirection() {
                redirection = Some(self.read_redirection(&mut command)?);
            } else if is_operator(next) {
                self.read_separator(&mut command);
                return Ok(command);
            } else {
                command.condition = command.condition.or(self.condition.take());
                let word = self.read_word(&mut command.shell_error)?;
                command.words.push(word);
                if let Some(sign) = redirection.take() {
                    command.shell_error.get_or_insert(redirection_error(sign));
                }
            }
        }
    }

    /// Only 1 and 2 count as file descriptors, since `80>90` is a typo in a list of ports.
    fn starts_redirection(&self) -> bool {
        self.rest.starts_with(['<', '>'])
            || ["1>", "2>", "&>"]
                .iter()
                .any(|sign| self.rest.starts_with(sign))
    }

    /// Consumes a redirection and its target, and returns its operator.
    fn read_redirection(&mut self, command: &mut ShellCommand<'a>) -> Parsed<'a, &'a str> {
        let signs = self.rest[1..].trim_start_matches(['<', '>', '&']);
        let sign = self.take(self.rest.len() - signs.len());
        self.rest = self.rest.trim_start_matches(is_blank);
        let target = self.read_word(&mut None)?;
        let is_file = target.text.contains(['/', '.', '$']) || sign.ends_with(">&");
        if sign == "<<" {
            self.delimiters.push(target.text);
        } else if !is_file {
            command.shell_error.get_or_insert(redirection_error(sign));
        }
        Ok(sign)
    }

    fn read_separator(&mut self, command: &mut ShellCommand<'a>) {
        if self.rest.starts_with("&&") || self.rest.starts_with("||") {
            let sign = self.take(2);
            self.condition = Some(sign);
            if self.rest.starts_with(|next| !is_space(next)) {
                command.shell_error.get_or_insert(separator_error(sign));
            }
            return;
        }
        let sign = self.take(1);
        let next = self.rest.trim_start_matches(is_blank).chars().next();
        let is_suspicious = match sign {
            "&" => next.is_some_and(|next| next != '#' && !is_line_break(next)),
            "|" => self.rest.starts_with(|next| !is_space(next)),
            _ => sign == "(",
        };
        if is_suspicious {
            command.shell_error.get_or_insert(separator_error(sign));
        }
    }

    fn skip_documents(&mut self) -> &'a str {
        let start = self.rest;
        for delimiter in std::mem::take(&mut self.delimiters) {
            let delimiter = delimiter.trim_start_matches('-');
            let last = self
                .rest
                .split(is_line_break)
                .find(|line| line.trim_matches(is_space) == delimiter);
            match last {
                Some(line) => self.take(offset_in(self.rest, line) + line.len()),
                None => self.take(self.rest.len()),
            };
        }
        &start[..start.len() - self.rest.len()]
    }

    fn read_word(&mut self, shell_error: &mut Option<Diagnostic<'a>>) -> Parsed<'a, Word<'a>> {
        let (start, mut text) = (self.rest, Cow::Borrowed(""));
        let ends_word = |next| is_space(next) || is_operator(next);
        while let Some(next) = self.rest.chars().next().filter(|&next| !ends_word(next)) {
            let (piece, expands) = if let Some(rest) = after_continuation(self.rest) {
                self.rest = rest;
                continue;
            } else if next == '\\' {
                self.take(1);
                let size = self.rest.chars().next().map_or(0, char::len_utf8);
                (self.take(size), false)
            } else if let Some(closing) = closing_quotes(next) {
                let is_double = closing.contains(&'"');
                let quote = self.take(next.len_utf8());
                let (inside, rest) = split_string(self.rest, closing, is_double)
                    .ok_or_else(|| quote.annotate("this quote is never closed"))?;
                self.rest = rest;
                (inside, is_double)
            } else {
                let ends = |next| ends_word(next) || next == '\\' || closing_quotes(next).is_some();
                let size = self.rest.find(ends).unwrap_or(self.rest.len());
                (self.take(size), true)
            };
            if expands && shell_error.is_none() && piece.contains(['$', '`']) && piece != "$" {
                let complaint = "has a value only when the script runs; write the value itself";
                *shell_error = Some(piece.diagnose(complaint));
            }
            text += piece;
        }
        let at = &start[..start.len() - self.rest.len()];
        Ok(Word { at, text })
    }
}

fn redirection_error(sign: &str) -> Diagnostic<'_> {
    sign.diagnose("is a redirection to the shell; put the term in quotes, as in '>=80'")
}

fn separator_error(sign: &str) -> Diagnostic<'_> {
    sign.diagnose("ends the command to the shell; put the term in quotes, as in '=S&!A'")
}

/// Returns whether `line` is a rule in the client's output, as a table's row or in JSON.
pub(super) fn is_listed_rule(line: &str) -> bool {
    let is_mark = |next: char| is_space(next) || "*>{\"0123456789:".contains(next);
    let component = (line.trim_start_matches(is_mark).strip_prefix('['))
        .and_then(|rest| rest.split_once(':'))
        .map(|(name, _)| Word::unquoted(name));
    component.is_some_and(|name| name.is("rd") || route::is_component(&name))
}
