//! The constants, enums and structs that the Rust code shares with the BPF program.
//!
//! Each is defined once, in Rust. The dataplane's build script writes [`c_header`] to `layout.h`,
//! where the struct `RuleRecord` is `struct rule_record`, the variant `KeyField::Dscp` is
//! `KEY_FIELD_DSCP`, and a constant keeps its name.

#![expect(missing_docs, reason = "most fields are described by their names")]

mod codegen;
pub mod index;
pub mod maps;

/// Returns the text of `layout.h`.
pub fn c_header() -> String {
    let preamble = "// Generated from crates/layout.\n#pragma once\n#include <linux/types.h>\n";
    [preamble, &index::c_definitions(), &maps::c_definitions()].concat()
}

/// Returns the size of `T` in 32-bit words.
pub const fn words<T>() -> u32 {
    size_of::<T>() as u32 / 4
}
