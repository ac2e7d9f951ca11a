//! Finds each Junos statement's full path, from its enclosing braces or from its command.

use floodwall_syntax::parsing::{Diagnose, Fault, Parsed};

use super::configuration::Configuration;
use super::{GRAMMAR, is_among};
use crate::Report;
use crate::tokens::{Kind, Token, Tokens};

/// The most words in the path of a block. They are read again for each statement in it.
const MAX_PATH: usize = 128;

const CHANGES: [&str; 5] = ["set", "delete", "deactivate", "activate", "edit"];
const HARMLESS: [&str; 8] = [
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

struct Reader<'a> {
    tokens: Tokens<'a>,
    configuration: Configuration<'a>,
    /// The words of the open blocks or `edit` commands, and then those of this statement.
    path: Vec<&'a str>,
    /// Where each of those blocks or commands starts in the path.
    levels: Vec<usize>,
}

pub(super) fn read<'a>(source: &'a str, report: &mut Report<'a>) -> Configuration<'a> {
    let mut reader = Reader {
        tokens: Tokens::new(source, GRAMMAR),
        configuration: Configuration::default(),
        path: Vec::new(),
        levels: Vec::new(),
    };
    while !reader.tokens.peek().is_end() && !report.is_full() {
        let word = reader.tokens.peek().text;
        let commands = [&CHANGES[..], &HARMLESS, &MOVES, &UNSUPPORTED];
        let outcome = if reader.tokens.depth() == 0 && commands.iter().any(|of| is_among(word, of))
        {
            reader.command()
        } else {
            reader.statement()
        };
        report.check(outcome);
    }
    report.check(reader.tokens.finish());
    reader.configuration
}

impl<'a> Reader<'a> {
    /// Adds words to the path, up to the first token for which `ends` returns true.
    fn take_words(&mut self, ends: impl Fn(Token<'a>, usize) -> bool) {
        while !self.tokens.peek().is_end() && !ends(self.tokens.peek(), self.tokens.depth()) {
            self.path.push(self.tokens.take().text);
        }
    }

    fn command(&mut self) -> Parsed<'a, ()> {
        let (verb, start) = (self.tokens.take(), self.path.len());
        self.take_words(|token, depth| token.starts_line && depth == 0);
        if self.path.len() > start {
            self.path.pop_if(|word| *word == ";");
        }
        if verb.is("edit") {
            return self.enter(start);
        }
        let outcome = if verb.is("set") {
            self.configuration.set(&self.path, start)
        } else if is_among(verb.text, &CHANGES) {
            self.configuration.change(verb.text, &self.path)
        } else if is_among(verb.text, &HARMLESS)
            || is_among(verb.text, &MOVES) && self.path.len() == start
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
        if is_among(verb.text, &MOVES) {
            self.leave();
        }
        outcome
    }

    fn statement(&mut self) -> Parsed<'a, ()> {
        let (start, depth, mut is_inactive) = (self.path.len(), self.tokens.depth(), false);
        while is_among(
            self.tokens.peek().text,
            &["inactive:", "protect:", "replace:", "delete:"],
        ) {
            is_inactive |= is_among(self.tokens.take().text, &["inactive:", "delete:"]);
        }
        let first = self.tokens.peek();
        self.take_words(|token, now| {
            let is_mark = token.kind == Kind::Mark && !matches!(token.text, "[" | "]");
            is_mark || depth == 0 && now == 0 && token.starts_line && token.is("set")
        });
        let end = self.tokens.peek();
        if end.is("{") && !is_inactive {
            self.tokens.take();
            return self.enter(start);
        }
        let outcome = match () {
            () if depth == 0 && end.is("}") => Err(end.text.diagnose("closes nothing")),
            () if depth == 0 && end.kind != Kind::Mark && !first.is_end() => {
                Err(Fault::unknown(first.text, "a command", CHANGES.into_iter()))
            }
            () if is_inactive || self.path.len() == start => Ok(()),
            () => self.configuration.set(&self.path, start),
        };
        self.path.truncate(start);
        if end.kind == Kind::Mark {
            self.tokens.take();
        }
        match end.text {
            "{" => self.tokens.skip_to_depth(depth),
            "}" => self.leave(),
            _ => {}
        }
        outcome
    }

    fn enter(&mut self, start: usize) -> Parsed<'a, ()> {
        self.levels.push(start);
        if let Some(&word) = self.path.get(MAX_PATH) {
            self.path.truncate(start);
            let message = format!("the path is longer than the limit of {MAX_PATH} words");
            return Err(Fault::new(word, message));
        }
        Ok(())
    }

    fn leave(&mut self) {
        if let Some(start) = self.levels.pop() {
            self.path.truncate(start);
        }
    }
}
