//! Buffers a file that is being written, and lists the rules that its dialect cannot express.

use std::fmt::{self, Write};
use std::io;

use floodwall_flowspec::Rule;
use floodwall_syntax::Vocabulary;
use floodwall_syntax::parsing::printable;

use crate::Dialect;
use crate::diagnostics::MAX_ERRORS;

const MAX_SHOWN_CHARS: usize = 200;

/// Why rules were not written.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    /// The dialect cannot express some of the rules, so nothing was written.
    #[error(transparent)]
    Inexpressible(#[from] Inexpressible),
    /// Writing to the output failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The rules that a dialect cannot express. Displays the first hundred, each with the reason.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Inexpressible {
    shown: Vec<String>,
    count: usize,
}

impl fmt::Display for Inexpressible {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.count > 1 {
            writeln!(f, "{} rules cannot be written", self.count)?;
        }
        f.write_str(&self.shown.join("\n"))?;
        match self.count - self.shown.len() {
            0 => Ok(()),
            more => write!(f, "\nand {more} more"),
        }
    }
}

/// The text of a file being written. It is held back until every rule is known to be expressible.
pub(crate) struct OutputBuffer<'a> {
    pub text: String,
    dialect: Dialect,
    vocabulary: &'a Vocabulary,
    refused: Inexpressible,
}

impl<'a> OutputBuffer<'a> {
    pub fn new(dialect: Dialect, vocabulary: &'a Vocabulary) -> Self {
        let (shown, count) = (Vec::new(), 0);
        Self {
            text: String::new(),
            dialect,
            vocabulary,
            refused: Inexpressible { shown, count },
        }
    }

    pub fn push(&mut self, value: impl fmt::Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{value}");
    }

    /// Records that `rule` cannot be written, with the message "DIALECT cannot express `what`".
    pub fn refuse(&mut self, rule: &Rule, what: impl fmt::Display) {
        self.refused.count += 1;
        if self.refused.shown.len() < MAX_ERRORS {
            let text = self.vocabulary.print_rule(&rule.nlri, &rule.attributes);
            let (text, name) = (printable(&text, MAX_SHOWN_CHARS), self.dialect.name());
            (self.refused.shown).push(format!("`{text}`: {name} cannot express {what}"));
        }
    }

    pub fn finish(self) -> Result<String, Inexpressible> {
        match self.refused.count {
            0 => Ok(self.text),
            _ => Err(self.refused),
        }
    }
}
