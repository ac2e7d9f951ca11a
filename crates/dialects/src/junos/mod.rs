//! The Junos dialect: the flow routes of a configuration, in braces or as `set` lines.
//!
//! Both forms reduce to paths of words. `statements` finds the paths, `configuration` groups them
//! by route, and `matches` and `actions` parse each route's two sections.

mod actions;
mod configuration;
mod interface_group;
mod leaf;
mod matches;
mod misplaced;
mod names;
mod session;
mod statements;
mod write;

use floodwall_syntax::parsing::trim;

use crate::ParseReport;
use crate::tokens::{Grammar, Tokens};
use crate::transcript::Transcript;

pub(crate) use write::{write, write_set};

const GRAMMAR: Grammar = Grammar {
    symbols: &["{", "}", "[", "]", ";"],
    block_comments: true,
    escaped_blanks: false,
};

/// Returns whether `word` is one of `keywords`, ignoring letter case.
fn is_one_of(word: &str, keywords: &[&str]) -> bool {
    (keywords.iter()).any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// Returns whether the text starts with an `[edit]` line, which could pass for JSON.
pub(crate) fn starts_with_banner(source: &str) -> bool {
    trim(source).starts_with("[edit")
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
    let mut second = tokens.clone();
    second.take();
    let is_bird = is_one_of(second.peek().text, &["flow4", "flow6"]);
    let is_fragment = is_one_of(first.text, &["flow", "route", "show"]) && !is_bird;
    loop {
        let token = tokens.take();
        if token.is_end() || tokens.depth() == 0 && is_one_of(token.text, &FOREIGN) {
            return false;
        }
        // ExaBGP has a `flow` block too, but always puts a brace after `match` and `then`.
        let is_bare = is_one_of(token.text, &["match", "then"]) && !tokens.peek().is("{");
        let is_banner = token.starts_line && token.is("[") && tokens.peek().is("edit");
        if SECTIONS.iter().any(|word| token.is(word)) || is_banner || is_fragment && is_bare {
            return true;
        }
    }
}

pub(crate) fn read<'a>(transcript: &'a Transcript<'_>, report: &mut ParseReport<'a>) {
    statements::read(transcript, report).report_routes(report);
}
