//! The parts of the rule text parser that parsers of other dialects reuse.
//!
//! These functions return a [`Diagnostic`], which points into the input. [`Locator`] turns it
//! into an [`Error`](crate::Error) with a line and column.

pub(crate) mod error;
mod interface_set;
pub(crate) mod names;
pub(crate) mod values;
pub(crate) mod whitespace;

pub use error::{Diagnose, Diagnostic, Locator, Parsed, offset_in, printable};
pub use interface_set::{parse_interface_set, print_interface_set};
pub use names::{COMPARISONS, NameTable, ValueNames, find_name, look_up};
pub use values::*;
pub use whitespace::*;
