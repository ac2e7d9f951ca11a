//! The ExaBGP dialect: its configuration file, and the commands of its text API.
//!
//! ```
//! use floodwall_dialects::exabgp::{Command, parse_command};
//!
//! let line = "announce flow route destination 192.0.2.1/32 protocol [ udp ] discard";
//! let Command::Announce { rule, .. } = parse_command(line)? else { panic!() };
//! let text = floodwall_syntax::print_rule(&rule.nlri, &rule.attributes);
//! assert_eq!(text, "dst 192.0.2.1 proto udp then drop");
//! # Ok::<(), floodwall_syntax::Error>(())
//! ```

mod actions;
mod command;
mod file;
mod lists;
mod ports;
mod route;
mod scopes;
mod statement;
mod write;

use crate::tokens::{Grammar, Tokens};

pub use command::{Command, Neighbor, Routes, parse_command};
pub(crate) use file::read;
pub(crate) use write::write;

const GRAMMAR: Grammar = Grammar {
    symbols: &["{", "}", "[", "]", ";", ","],
    block_comments: false,
    escaped_blanks: true,
};

/// Returns whether the text has any command or block that is typical of ExaBGP.
pub(crate) fn recognises(source: &str) -> bool {
    let mut tokens = Tokens::new(source, GRAMMAR);
    loop {
        let (token, next) = (tokens.take(), tokens.peek());
        if token.is_end() {
            return false;
        }
        if token.starts_line && (token.is("announce") || token.is("withdraw"))
            || token.is("flow") && (next.is("route") || next.is("{"))
            || token.is("f") && next.is("route")
            || token.is("match") && next.is("{")
            || (token.is("ipv4") || token.is("ipv6")) && next.is("flow")
            || token.is("peer-as")
        {
            return true;
        }
    }
}
