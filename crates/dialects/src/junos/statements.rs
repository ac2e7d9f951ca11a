//! Finds each Junos statement's full path, from its enclosing braces or from its command.

use floodwall_syntax::parsing::{Diagnose, Parsed, is_line_break, offset_in, trim};

use super::configuration::Configuration;
use super::session::{Session, abbreviates, check_length, skip_operational};
use super::{GRAMMAR, is_one_of};
use crate::ParseReport;
use crate::tokens::{Token, TokenKind, Tokens};
use crate::transcript::Transcript;

const CHANGES: [&str; 5] = ["set", "delete", "deactivate", "activate", "edit"];
const IGNORED_COMMANDS: [&str; 8] = [
    "annotate",
    "cli",
    "commit",
    "configure",
    "protect",
    "quit",
    "run",
    "unprotect",
];
const MOVES: [&str; 2] = ["top", "exit"];
const UNSUPPORTED: [&str; 8] = [
    "copy", "insert", "load", "rename", "replace", "rollback", "up", "wildcard",
];

/// The starts of lines that say nothing about the configuration.
const REMARKS: [&str; 12] = [
    "--- JUNOS",
    "[Type ^D",
    "^D",
    "Entering configuration mode",
    "Exiting configuration mode",
    "The configuration has been changed but not committed",
    "configuration check succeeds",
    "exit configuration-mode",
    "load complete",
    "load merge terminal",
    "load set terminal",
    "warning: uncommitted changes will be discarded on exit",
];

struct StatementParser<'a, 'r> {
    /// The text from one prompt to the next, which `tokens` reads.
    part: &'a str,
    tokens: Tokens<'a>,
    configuration: &'r mut Configuration<'a>,
    session: &'r mut Session<'a>,
    /// The words of the edit level and of the open blocks, and then those of this statement.
    path: Vec<&'a str>,
    /// Where each of those blocks starts in the path.
    levels: Vec<usize>,
}

pub(super) fn read<'a>(
    transcript: &'a Transcript<'_>,
    report: &mut ParseReport<'a>,
) -> Configuration<'a> {
    let (mut configuration, mut session) = (Configuration::default(), Session::default());
    for (sign, part) in transcript.parts() {
        let part = sign.map_or(part, |sign| skip_operational(sign, part, report));
        session.end_output();
        let mut parser = StatementParser {
            part,
            tokens: Tokens::new(part, GRAMMAR),
            configuration: &mut configuration,
            session: &mut session,
            path: Vec::new(),
            levels: Vec::new(),
        };
        while !parser.tokens.peek().is_end() && !report.is_full() {
            let result = match parser.tokens.depth() {
                0 => parser.read_top_level(report),
                _ => parser.read_statement(),
            };
            report.check(result);
        }
        report.check(parser.tokens.finish());
    }
    configuration
}

impl<'a> StatementParser<'a, '_> {
    fn read_top_level(&mut self, report: &mut ParseReport<'a>) -> Parsed<'a, ()> {
        let first = self.tokens.peek();
        let rest = &self.part[offset_in(self.part, first.text)..];
        let commands = [&CHANGES[..], &IGNORED_COMMANDS, &MOVES, &UNSUPPORTED];
        self.path.clear();
        self.levels.clear();
        if REMARKS.iter().any(|start| rest.starts_with(start)) {
            self.take_line();
            Ok(())
        } else if first.is("[") {
            self.read_banner()
        } else if abbreviates(first.text, "show")
            || first.is("run") && rest.starts_with("run show conf")
        {
            self.tokens.eat("run");
            let verb = self.tokens.peek().text;
            let line = self.take_line();
            self.session.show(&line[verb.len()..], report)
        } else if commands.iter().any(|of| is_one_of(first.text, of)) {
            self.read_command()
        } else {
            self.read_statement()
        }
    }

    /// Takes the tokens up to the end of the line, and returns the text from the first of them on.
    fn take_line(&mut self) -> &'a str {
        let rest = &self.part[offset_in(self.part, self.tokens.peek().text)..];
        let (line, after) = rest.split_at(rest.find(is_line_break).unwrap_or(rest.len()));
        self.tokens = Tokens::new(after, GRAMMAR);
        line
    }

    /// Adds words to the path, up to the first token for which `ends` returns true.
    fn take_words(&mut self, ends: impl Fn(Token<'a>, usize) -> bool) {
        while !self.tokens.peek().is_end() && !ends(self.tokens.peek(), self.tokens.depth()) {
            self.path.push(self.tokens.take().text);
        }
    }

    /// Reads `[edit PATH]`.
    fn read_banner(&mut self) -> Parsed<'a, ()> {
        let bracket = self.tokens.take();
        self.take_words(|_, depth| depth == 0);
        match self.path[..] {
            [edit, ref path @ .., "]"] if is_one_of(edit, &["edit"]) => self.session.banner(path),
            _ => Err(bracket.text.diagnose("starts no `[edit]` line")),
        }
    }

    fn read_command(&mut self) -> Parsed<'a, ()> {
        let verb = self.tokens.take();
        (self.path).extend(self.session.parent_of(self.tokens.peek().text, true));
        let start = self.path.len();
        self.take_words(|token, depth| token.starts_line && depth == 0);
        if self.path.len() > start {
            self.path.pop_if(|word| *word == ";");
        }
        let is_bare = self.path.len() == start;
        // Junos states the level that `up` has led to, which only its schema could tell.
        let next = &self.part[offset_in(self.part, self.tokens.peek().text)..];
        if verb.is("edit") {
            return self.session.edit(&self.path);
        } else if verb.is("set") {
            return self.configuration.set(&self.path, start);
        } else if is_one_of(verb.text, &CHANGES) {
            return self.configuration.change(verb.text, &self.path);
        } else if verb.is("top") && is_bare {
            self.session.top();
        } else if verb.is("exit") && is_bare {
            self.session.exit();
        } else if let Some(end) = self.path[start..].iter().find(|word| trim(word) == ";") {
            return Err(end.diagnose("does not separate commands; put each on its own line"));
        } else if !(is_one_of(verb.text, &IGNORED_COMMANDS)
            || verb.is("up") && next.starts_with("[edit"))
        {
            let complaint = "is not supported here; give what `show | display set` prints";
            return Err(verb.text.diagnose(complaint));
        }
        Ok(())
    }

    /// Takes the mark that `show | compare` puts before a line. Only whole new routes can be read.
    fn take_change_mark(&mut self) -> Parsed<'a, ()> {
        let mark = self.tokens.peek();
        if !mark.starts_line || !is_one_of(mark.text, &["+", "-", "!"]) {
            return Ok(());
        }
        self.tokens.take();
        match mark.is("+") && !self.session.is_in_route() {
            true => Ok(()),
            false => Err(mark.text.diagnose(
                "marks a change to what is not in this file; give what `show` prints without `compare`",
            )),
        }
    }

    fn read_statement(&mut self) -> Parsed<'a, ()> {
        self.take_change_mark()?;
        if self.tokens.peek().starts_line && self.tokens.peek().is("...") {
            let complaint =
                "stands for missing lines; remove it if they are no part of a flow route";
            return Err(self.tokens.take().text.diagnose(complaint));
        }
        let (depth, mut tags) = (self.tokens.depth(), Vec::new());
        while is_one_of(
            self.tokens.peek().text,
            &["inactive:", "protect:", "replace:", "delete:"],
        ) {
            tags.push(self.tokens.take().text);
        }
        let tag = |names: &[&str]| tags.iter().copied().find(|tag| is_one_of(tag, names));
        let is_inactive = tag(&["inactive:", "delete:"]).is_some();
        let first = self.tokens.peek();
        if depth == 0 {
            self.path.extend(self.session.parent_of(first.text, false));
        }
        let start = self.path.len();
        self.take_words(|token, now| {
            let is_symbol = token.kind == TokenKind::Symbol && !matches!(token.text, "[" | "]");
            is_symbol || depth == 0 && now == 0 && token.starts_line && token.is("set")
        });
        let end = self.tokens.peek();
        if let Some(tag) = tag(&["replace:", "delete:"]).filter(|_| self.path.len() > start) {
            // `replace: KEY VALUE;` replaces all values of the key, and a block only itself.
            let replaces_values = !end.is("{") && !is_inactive;
            let size = if replaces_values {
                start + 1
            } else {
                self.path.len()
            };
            self.configuration.delete(tag, &self.path[..size]);
        }
        if end.is("{") && !is_inactive {
            self.tokens.take();
            self.levels.push(start);
            return check_length(&self.path).inspect_err(|_| self.path.truncate(start));
        }
        let result = match () {
            () if depth == 0 && end.is("}") => Err(end.text.diagnose("closes nothing")),
            () if depth == 0 && end.kind != TokenKind::Symbol && !first.is_end() => {
                Err(first.text.unknown("a command", CHANGES))
            }
            () if is_inactive || self.path.len() == start => Ok(()),
            () => self.configuration.set(&self.path, start),
        };
        self.path.truncate(start);
        if end.kind == TokenKind::Symbol {
            self.tokens.take();
        }
        match end.text {
            "{" => self.tokens.skip_to_depth(depth),
            "}" => self.path.truncate(self.levels.pop().unwrap_or(start)),
            _ => {}
        }
        result
    }
}
