//! The parts of the rule text parser that parsers of other dialects reuse.
//!
//! These functions return a [`Diagnostic`], which points into the input. [`Locator`] turns it
//! into an [`Error`](crate::Error) with a line and column.

pub(crate) mod error;
pub(crate) mod names;
pub(crate) mod values;
pub(crate) mod whitespace;

pub use error::{Diagnose, Diagnostic, Locator, Parsed, offset_in, printable};
pub use names::{COMPARISONS, NameTable, ValueNames, find_name, look_up};
pub use values::*;
pub use whitespace::*;
