//! Refuses the Junos statements that were meant for a flow route, but are not where routes are read.
//!
//! Skipping such a statement would leave its route wider, or without its action.

use floodwall_syntax::parsing::{Diagnose, Parsed};

use super::is_one_of;

/// The other parts of a configuration that have `match` or `then`.
const OTHER_SECTIONS: [&str; 19] = [
    "access",
    "chassis",
    "class-of-service",
    "dynamic-profiles",
    "event-options",
    "family",
    "filter",
    "firewall",
    "forwarding-options",
    "interfaces",
    "policer",
    "policy-options",
    "policy-statement",
    "protocols",
    "security",
    "services",
    "system",
    "term",
    "unified-edge",
];

/// Returns the first `match` or `then` in `words`.
pub(super) fn find_section<'a>(words: &[&'a str]) -> Option<&'a str> {
    words
        .iter()
        .copied()
        .find(|word| is_one_of(word, &["match", "then"]))
}

/// Returns whether `word` is `flow`, or starts as if it were meant to be.
pub(super) fn resembles_flow(word: &str) -> bool {
    word.get(..2)
        .is_some_and(|start| start.eq_ignore_ascii_case("fl"))
}

/// Checks a statement that is otherwise skipped.
pub(super) fn refuse_misplaced<'a>(path: &[&'a str]) -> Parsed<'a, ()> {
    if (path.windows(2)).any(|pair| is_one_of(pair[0], &["flow"]) && is_one_of(pair[1], &["route"]))
    {
        let complaint = "holds a flow route, but only those directly under `routing-options` are \
                         read; for groups, use `display inheritance`";
        return Err(path[0].diagnose(complaint));
    }
    let is_route =
        |words: &&[&str]| is_one_of(words[0], &["route"]) && find_section(&words[2..]).is_some();
    if let Some(words) = path.windows(3).find(is_route) {
        return Err(words[0].diagnose("has `match` or `then`, but is not under `flow`"));
    }
    let mut rest = path;
    while let [kind, _, inner @ ..] = rest
        && is_one_of(
            kind,
            &["groups", "logical-systems", "routing-instances", "tenants"],
        )
    {
        rest = inner;
    }
    match *rest {
        [section, ..] if is_one_of(section, &OTHER_SECTIONS) => Ok(()),
        [section, word, ..] | [section, "rib", _, word, ..]
            if is_one_of(section, &["routing-options"])
                && resembles_flow(word)
                && !is_one_of(word, &["flow"]) =>
        {
            Err(word.diagnose("is not under `flow`; a flow route is `flow route NAME`"))
        }
        _ => match find_section(rest) {
            Some(word) => Err(word.diagnose("is not under `flow`, in a `route NAME`")),
            None => Ok(()),
        },
    }
}
