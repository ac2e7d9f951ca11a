//! Finds each Junos statement's full path, from its enclosing braces or from its command.

use floodwall_syntax::parsing::{Diagnose, Parsed};

use super::configuration::Configuration;
use super::{GRAMMAR, is_one_of};
use crate::ParseReport;
use crate::tokens::{Token, TokenKind, Tokens};

/// The most words in the path of a block. They are read again for each statement in it.
const MAX_PATH: usize = 128;

const CHANGES: [&str; 5] = ["set", "delete", "deactivate", "activate", "edit"];
const IGNORED_COMMANDS: [&str; 8] = [
    "annotate",
    "commit",
    "configure",
    "protect",
    "quit",
    "run",
    "show",
    "unprotect",
];
const MOVES: [&str; 2] = ["top", "exit"];
const UNSUPPORTED: [&str; 8] = [
    "copy", "insert", "load", "rename", "replace", "rollback", "up", "wildcard",
];

struct StatementParser<'a> {
    tokens: Tokens<'a>,
    configuration: Configuration<'a>,
    /// The words of the open blocks or `edit` commands, and then those of this statement.
    path: Vec<&'a str>,
    /// Where each of those blocks or commands starts in the path.
    levels: Vec<usize>,
}

pub(super) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) -> Configuration<'a> {
    let mut parser = StatementParser {
        tokens: Tokens::new(source, GRAMMAR),
        configuration: Configuration::default(),
        path: Vec::new(),
        levels: Vec::new(),
    };
    while !parser.tokens.peek().is_end() && !report.is_full() {
        let word = parser.tokens.peek().text;
        let commands = [&CHANGES[..], &IGNORED_COMMANDS, &MOVES, &UNSUPPORTED];
        let result = if parser.tokens.depth() == 0 && commands.iter().any(|of| is_one_of(word, of))
        {
            parser.read_command()
        } else {
            parser.read_statement()
        };
        report.check(result);
    }
    report.check(parser.tokens.finish());
    parser.configuration
}

impl<'a> StatementParser<'a> {
    /// Adds words to the path, up to the first token for which `ends` returns true.
    fn take_words(&mut self, ends: impl Fn(Token<'a>, usize) -> bool) {
        while !self.tokens.peek().is_end() && !ends(self.tokens.peek(), self.tokens.depth()) {
            self.path.push(self.tokens.take().text);
        }
    }

    fn read_command(&mut self) -> Parsed<'a, ()> {
        let (verb, start) = (self.tokens.take(), self.path.len());
        self.take_words(|token, depth| token.starts_line && depth == 0);
        if self.path.len() > start {
            self.path.pop_if(|word| *word == ";");
        }
        if verb.is("edit") {
            return self.enter(start);
        }
        let result = if verb.is("set") {
            self.configuration.set(&self.path, start)
        } else if is_one_of(verb.text, &CHANGES) {
            self.configuration.change(verb.text, &self.path)
        } else if is_one_of(verb.text, &IGNORED_COMMANDS)
            || is_one_of(verb.text, &MOVES) && self.path.len() == start
        {
            Ok(())
        } else {
            let complaint = "is not supported here; give what `show | display set` prints";
            Err(verb.text.diagnose(complaint))
        };
        self.path.truncate(start);
        if verb.is("top") {
            self.levels.truncate(1);
        }
        if is_one_of(verb.text, &MOVES) {
            self.leave();
        }
        result
    }

    fn read_statement(&mut self) -> Parsed<'a, ()> {
        let (start, depth, mut is_inactive) = (self.path.len(), self.tokens.depth(), false);
        while is_one_of(
            self.tokens.peek().text,
            &["inactive:", "protect:", "replace:", "delete:"],
        ) {
            is_inactive |= is_one_of(self.tokens.take().text, &["inactive:", "delete:"]);
        }
        let first = self.tokens.peek();
        self.take_words(|token, now| {
            let is_symbol = token.kind == TokenKind::Symbol && !matches!(token.text, "[" | "]");
            is_symbol || depth == 0 && now == 0 && token.starts_line && token.is("set")
        });
        let end = self.tokens.peek();
        if end.is("{") && !is_inactive {
            self.tokens.take();
            return self.enter(start);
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
            "}" => self.leave(),
            _ => {}
        }
        result
    }

    fn enter(&mut self, start: usize) -> Parsed<'a, ()> {
        self.levels.push(start);
        if let Some(&word) = self.path.get(MAX_PATH) {
            self.path.truncate(start);
            let message = format!("the path is longer than the limit of {MAX_PATH} words");
            return Err(word.annotate(message));
        }
        Ok(())
    }

    fn leave(&mut self) {
        if let Some(start) = self.levels.pop() {
            self.path.truncate(start);
        }
    }
}
