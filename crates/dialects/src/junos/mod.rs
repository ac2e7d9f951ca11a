//! The Junos dialect: the flow routes of a configuration, in braces or as `set` lines.
//!
//! Both forms reduce to paths of words. `statements` finds the paths, `configuration` groups them
//! by route, and `matches` and `actions` parse each route's two sections.

mod actions;
mod configuration;
mod leaf;
mod matches;
mod names;
mod statements;
mod write;

use crate::ParseReport;
use crate::tokens::{Grammar, Tokens};

pub(crate) use write::{write, write_set};

const GRAMMAR: Grammar = Grammar {
    symbols: &["{", "}", "[", "]", ";"],
    block_comments: true,
};

/// Returns whether `word` is one of `keywords`, ignoring letter case.
fn is_one_of(word: &str, keywords: &[&str]) -> bool {
    (keywords.iter()).any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// Returns whether a Junos command or section comes before any statement of BIRD's or ExaBGP's.
pub(crate) fn recognises(source: &str) -> bool {
    const COMMANDS: [&str; 6] = ["set", "delete", "edit", "deactivate", "configure", "rib"];
    const SECTIONS: [&str; 3] = ["routing-options", "routing-instances", "term-order"];
    const FOREIGN: [&str; 4] = ["neighbor", "announce", "withdraw", "protocol"];
    let mut tokens = Tokens::new(source, GRAMMAR);
    let first = tokens.peek();
    if is_one_of(first.text, &COMMANDS) {
        return true;
    }
    loop {
        let token = tokens.take();
        if token.is_end() || tokens.depth() == 0 && is_one_of(token.text, &FOREIGN) {
            return false;
        }
        // ExaBGP has a `flow` block too, but always puts a brace after `match` and `then`.
        let is_bare = is_one_of(token.text, &["match", "then"]) && !tokens.peek().is("{");
        if SECTIONS.iter().any(|word| token.is(word)) || first.is("flow") && is_bare {
            return true;
        }
    }
}

pub(crate) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    statements::read(source, report).report_routes(report);
}
