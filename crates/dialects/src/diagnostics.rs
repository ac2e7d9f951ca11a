//! The errors and warnings of a whole file.

use std::fmt;

use floodwall_syntax::Error;
use floodwall_syntax::parsing::{Diagnostic, Locator};

/// The most errors, and the most warnings, that are kept for a file.
pub(crate) const MAX_ERRORS: usize = 100;

/// The errors of a file, in order: at least one, and at most a hundred.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Errors(Vec<Error>);

impl Errors {
    /// Locates the diagnostics, of which there must be at least one.
    pub(crate) fn new(source: &str, diagnostics: Vec<Diagnostic<'_>>) -> Self {
        Self(Locator::new(source).locate_all(diagnostics))
    }

    pub(crate) fn into_first(mut self) -> Error {
        self.0.swap_remove(0)
    }

    /// Returns the errors in order.
    pub fn as_slice(&self) -> &[Error] {
        &self.0
    }
}

impl From<Error> for Errors {
    fn from(error: Error) -> Self {
        Self(vec![error])
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            1 => return self.0[0].fmt(f),
            MAX_ERRORS => write!(f, "stopped after {MAX_ERRORS} errors")?,
            count => write!(f, "{count} errors")?,
        }
        self.0.iter().try_for_each(|error| write!(f, "\n\n{error}"))
    }
}

impl std::error::Error for Errors {}

/// Warnings about input that was accepted, but may not mean what its author intended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Warnings {
    shown: Vec<Error>,
    count: usize,
}

impl Warnings {
    pub(crate) fn new(source: &str, diagnostics: Vec<Diagnostic<'_>>, count: usize) -> Self {
        let shown = Locator::new(source).locate_all(diagnostics);
        Self { shown, count }
    }

    /// Returns the first hundred warnings, in order.
    pub fn as_slice(&self) -> &[Error] {
        &self.shown
    }

    /// Returns how many warnings there are beyond the first hundred.
    pub fn omitted(&self) -> usize {
        self.count - self.shown.len()
    }

    /// Returns whether there are no warnings.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

impl fmt::Display for Warnings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, warning) in self.shown.iter().enumerate() {
            let gap = if index == 0 { "" } else { "\n\n" };
            write!(f, "{gap}warning: {warning}")?;
        }
        match self.omitted() {
            0 => Ok(()),
            more => write!(f, "\n\nand {more} more warnings"),
        }
    }
}
