//! Parses the commands that announce or withdraw unicast routes, which floodwall takes as blackholes.

use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Prefix};
use floodwall_syntax::parsing::{Parsed, parse_address, parse_prefix};

use super::{Neighbor, parse_neighbors, version_of};
use crate::exabgp::statement::WordCursor;
use crate::gobgp_exabgp::Word;

/// Attributes that each neighbour's own terms replace, and that take one value or a list.
const IGNORED: &[&str] = &[
    "community",
    "large-community",
    "extended-community",
    "local-preference",
    "med",
    "origin",
    "as-path",
    "originator-id",
    "cluster-list",
    "path-information",
    "aigp",
    "name",
];

/// A command for unicast routes. Of their attributes, only the next hop is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Routes {
    /// Whether the routes are withdrawn.
    pub is_withdrawal: bool,
    /// One or more prefixes.
    pub prefixes: Vec<Prefix>,
    /// The next hop, unless it is our own address.
    pub next_hop: Option<IpAddr>,
    /// The command is for neighbours that match any of these, or for all if there are none.
    pub neighbors: Vec<Neighbor>,
}

/// Reads `route PREFIX ...`, `ipv4 unicast PREFIX ...` or `attributes ... nlri PREFIX...`, with the
/// selectors and the verb before it. Returns `None` for a route of any other family.
pub(super) fn parse<'a>(words: &[Word<'a>]) -> Parsed<'a, Option<Routes>> {
    let mut rest = WordCursor(words);
    let neighbors = parse_neighbors(&mut rest)?;
    let (Some(verb), Some(object)) = (rest.take(), rest.take()) else {
        return Ok(None);
    };
    let version = version_of(object);
    if version.is_some() && !rest.eat("unicast") {
        return Ok(None);
    }
    let (has_list, mut prefixes) = (object.is_any(&["attribute", "attributes"]), Vec::new());
    if !has_list {
        prefixes.push(prefix(rest.value_of(object)?, version)?);
    }
    let mut next_hop = None;
    while let Some(keyword) = rest.take() {
        if keyword.is("next-hop") {
            next_hop = read_next_hop(rest.value_of(keyword)?)?;
        } else if keyword.is("nlri") && has_list {
            while let Some(word) = rest.take() {
                prefixes.push(prefix(word, None)?);
            }
        } else if keyword.is_any(IGNORED) {
            skip_value(keyword, &mut rest)?;
        } else if !keyword.is("atomic-aggregate") {
            // Such as `rd`, `split` and `withdraw`, which change what the command is about.
            return Err(keyword.diagnose("is not supported in a blackhole route"));
        }
    }
    if prefixes.is_empty() {
        return Err(object.diagnose("needs `nlri` and then the prefixes"));
    }
    Ok(Some(Routes {
        is_withdrawal: verb.is("withdraw"),
        prefixes,
        next_hop,
        neighbors,
    }))
}

fn prefix<'a>(word: &Word<'a>, version: Option<IpVersion>) -> Parsed<'a, Prefix> {
    match parse_prefix(word.at)? {
        prefix if prefix.offset() != 0 => {
            Err(word.diagnose("has an offset, which no route can have"))
        }
        prefix if version.is_some_and(|it| it != prefix.version()) => {
            Err(word.diagnose("is not of the family that the command names"))
        }
        prefix => Ok(prefix),
    }
}

/// Reads `self`, and the address of all zeros that also stands for it, as `None`.
fn read_next_hop<'a>(word: &Word<'a>) -> Parsed<'a, Option<IpAddr>> {
    if word.is("self") {
        return Ok(None);
    }
    Ok(Some(parse_address(word.at)?).filter(|address| !address.is_unspecified()))
}

/// Unlike a match's list, an attribute's may be empty.
fn skip_value<'a>(keyword: &Word<'a>, rest: &mut WordCursor<'_, 'a>) -> Parsed<'a, ()> {
    match rest.0 {
        [open, close, after @ ..] if open.is("[") && close.is("]") => rest.0 = after,
        _ => drop(rest.values_of(keyword)?),
    }
    Ok(())
}
