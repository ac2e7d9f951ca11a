//! The parts of the rule text parser that parsers of other dialects reuse.
//!
//! These functions return a [`Fault`], which points into the input. [`Placer`] turns it into an
//! [`Error`](crate::Error) with a line and column.

pub(crate) mod error;
pub(crate) mod names;
pub(crate) mod values;
pub(crate) mod whitespace;

pub use error::{Diagnose, Fault, Parsed, Placer, offset_in, printable};
pub use names::{COMPARISONS, Named, Names, find_name, look_up};
pub use values::*;
pub use whitespace::*;
