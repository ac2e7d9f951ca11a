//! The BIRD dialect: the static flow routes of a BIRD 2 configuration.

mod filter;
mod flow;
mod protocols;
mod values;
mod write;

use floodwall_flowspec::{Component, Term};

use crate::tokens::{Grammar, Token, Tokens};

pub(crate) use protocols::read;
pub(crate) use write::write;

const GRAMMAR: Grammar = Grammar {
    symbols: &[
        "{", "}", "(", ")", "[", "]", ";", ",", "..", "&&", "||", "!=", "<=", ">=", "!", "=", "<",
        ">", "/", "+", "-", "*",
    ],
    block_comments: true,
    escaped_blanks: false,
};

/// If a component has two keywords, the first is written in IPv4 and the last in IPv6.
const KEYWORDS: &[(&str, Component)] = &[
    ("proto", Component::Protocol),
    ("next header", Component::Protocol),
    ("port", Component::Port),
    ("dport", Component::DestinationPort),
    ("sport", Component::SourcePort),
    ("icmp type", Component::IcmpType),
    ("icmp code", Component::IcmpCode),
    ("tcp flags", Component::TcpFlags),
    ("length", Component::Length),
    ("dscp", Component::Dscp),
    ("fragment", Component::Fragment),
    ("label", Component::FlowLabel),
];

/// The numeric operators, indexed by their less, greater and equal bits.
const OPERATORS: [&str; 8] = ["false", "=", ">", ">=", "<", "<=", "!=", "true"];

const FRAGMENTS: &[(&str, u64)] = &[
    ("dont_fragment", 1),
    ("is_fragment", 2),
    ("first_fragment", 4),
    ("last_fragment", 8),
];

/// Returns the term that BIRD sends for a fragment name, or for `!` and the name.
fn fragment_term(and: bool, negated: bool, value: u64) -> Term {
    let operator = if negated { Term::NOT } else { Term::ALL };
    Term::new(and, operator, value)
}

fn is_flow(token: Token<'_>) -> bool {
    token.is("flow4") || token.is("flow6")
}

/// Returns whether a top-level statement of BIRD's comes before any of ExaBGP's.
pub(crate) fn recognises(source: &str) -> bool {
    let mut tokens = Tokens::new(source, GRAMMAR);
    loop {
        let (token, next) = (tokens.take(), tokens.peek());
        let is_any = |token: Token<'_>, words: &[&str]| words.iter().any(|word| token.is(word));
        if tokens.depth() > 0 && !token.is_end() {
            continue;
        }
        if token.is_end() || is_any(token, &["neighbor", "announce", "withdraw"]) {
            return false;
        }
        if token.is("route") && is_flow(next)
            || is_flow(token) && token.starts_line && next.is("{")
            || token.is("router") && next.is("id")
            || token.is("protocol") && is_any(next, &["static", "bgp", "device", "kernel"])
        {
            return true;
        }
    }
}

/// Skips the rest of a statement that began at `depth`: up to its `;`, or to the end of its block.
fn skip_statement(tokens: &mut Tokens<'_>, depth: usize) {
    tokens.skip_to_depth(depth);
    while !(tokens.peek().is_end() || tokens.peek().is("}") || tokens.eat(";")) {
        let is_block = tokens.take().is("{");
        tokens.skip_to_depth(depth);
        if is_block {
            return;
        }
    }
}
