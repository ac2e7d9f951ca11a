//! Parses one command of ExaBGP's text API.

mod unicast;

use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Nlri, Rule};
use floodwall_syntax::Error;
use floodwall_syntax::parsing::{Diagnose, Parsed, parse_address, parse_number, printable};

use super::statement::{WordCursor, take_statement};
use super::{GRAMMAR, route};
use crate::gobgp_exabgp::{RuleDraft, Word};
use crate::tokens::Tokens;
use crate::{Errors, ParseReport, Warnings};

pub use unicast::Routes;

/// One command of ExaBGP's text API.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Add a rule, or replace its actions.
    Announce {
        /// The rule.
        rule: Rule,
        /// The command is for neighbours that match any of these, or for all if there are none.
        neighbors: Vec<Neighbor>,
        /// Warnings about parts of the command that may not mean what the sender intended.
        warnings: Warnings,
    },
    /// Remove a rule, whatever its actions are.
    Withdraw {
        /// What the rule matches.
        nlri: Nlri,
        /// The neighbours that the command is for, as in `Announce`.
        neighbors: Vec<Neighbor>,
        /// Warnings about the command, as in `Announce`.
        warnings: Warnings,
    },
    /// Announce or withdraw IPv4 or IPv6 unicast routes.
    Routes(Routes),
    /// An empty line, or a comment.
    Nothing,
    /// Announce or withdraw a route of any other kind, or one in braces.
    Unicast,
    /// Any other command, as its first word or two: `announce eor`. Lower case and safe to print.
    Other(String),
}

/// The `neighbor` selector at the start of a command. A neighbour must match every field given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Neighbor {
    /// The neighbour's address, or `None` for `*`.
    pub address: Option<IpAddr>,
    /// The neighbour's AS.
    pub peer_as: Option<u32>,
    /// Our AS.
    pub local_as: Option<u32>,
    /// Our address on the session.
    pub local_ip: Option<IpAddr>,
    /// Our router ID.
    pub router_id: Option<IpAddr>,
}

/// Reads one command of the text API.
pub fn parse_command(line: &str) -> Result<Command, Error> {
    let (mut tokens, mut report) = (Tokens::new(line, GRAMMAR), ParseReport::new(line));
    let parsed = parse_only_command(&mut tokens, &mut report);
    let mut command = (tokens.finish().and(parsed)).map_err(|error| Error::new(line, error))?;
    if let Command::Announce { warnings, .. } | Command::Withdraw { warnings, .. } = &mut command {
        *warnings = report.into_warnings().map_err(Errors::into_first)?;
    }
    Ok(command)
}

fn parse_only_command<'a>(
    tokens: &mut Tokens<'a>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, Command> {
    let words = take_statement(tokens, true)?;
    let has_block = tokens.peek().is("{");
    let command = match parse(&words, tokens, report)? {
        // A file of rules skips routes unread, so only a command's are parsed.
        Command::Unicast if !has_block => {
            unicast::parse(&words)?.map_or(Command::Unicast, Command::Routes)
        }
        other => other,
    };
    match tokens.peek() {
        next if next.is_end() => Ok(command),
        next => Err(next.text.diagnose("follows the end of the command")),
    }
}

/// Reads the command that starts with `words`, and any block that follows them.
pub(super) fn parse<'a>(
    words: &[Word<'a>],
    tokens: &mut Tokens<'a>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, Command> {
    let mut rest = WordCursor(words);
    let neighbors = parse_neighbors(&mut rest)?;
    let Some(verb) = rest.take() else {
        let lacking = |last: &Word<'a>| Err(last.at.annotate("a command must follow this"));
        return words.last().map_or(Ok(Command::Nothing), lacking);
    };
    let draft = match verb.is_any(&["announce", "withdraw"]) {
        true => parse_flow(verb, WordCursor(rest.0), tokens)?,
        false => None,
    };
    let Some(draft) = draft else {
        let depth = tokens.depth();
        if tokens.eat("{") {
            tokens.skip_to_depth(depth);
        }
        tokens.eat(";");
        return Ok(classify(verb, rest.take()));
    };
    tokens.eat(";");
    let (rule, warnings) = (draft.finish(verb.at, report)?, Warnings::default());
    Ok(match verb.is("announce") {
        true => Command::Announce {
            rule,
            neighbors,
            warnings,
        },
        false => Command::Withdraw {
            nlri: rule.nlri,
            neighbors,
            warnings,
        },
    })
}

/// Spells out the words that `exabgpcli` lets its user shorten, as in `a f route`.
pub(super) fn expand_abbreviations(words: &mut [Word<'_>]) {
    let expand = |word: Option<&mut Word<'_>>, names: &[&'static str]| {
        let word = word.filter(|word| !word.at.is_empty())?;
        let name = names.iter().find(|name| name.starts_with(word.at))?;
        word.text = (*name).into();
        Some(())
    };
    let has_neighbor = expand(words.first_mut(), &["neighbor"]).is_some();
    let verb = if has_neighbor { 2 } else { 0 };
    if expand(words.get_mut(verb), &["announce", "withdraw"]).is_some() {
        expand(words.get_mut(verb + 1), &["flow"]);
    }
}

fn classify(verb: &Word<'_>, object: Option<&Word<'_>>) -> Command {
    let shown = |word: &Word<'_>| printable(word.at, 32).to_ascii_lowercase();
    match object.filter(|_| verb.is_any(&["announce", "withdraw"])) {
        Some(object) if object.is_any(&["route", "attribute", "attributes", "ipv4", "ipv6"]) => {
            Command::Unicast
        }
        Some(object) => Command::Other(format!("{} {}", shown(verb), shown(object))),
        None => Command::Other(shown(verb)),
    }
}

pub(super) fn version_of(word: &Word<'_>) -> Option<IpVersion> {
    [("ipv4", IpVersion::V4), ("ipv6", IpVersion::V6)]
        .into_iter()
        .find_map(|(name, version)| word.is(name).then_some(version))
}

/// Reads what follows the verb, if it is a flow route.
fn parse_flow<'a>(
    verb: &Word<'a>,
    mut rest: WordCursor<'_, 'a>,
    tokens: &mut Tokens<'a>,
) -> Parsed<'a, Option<RuleDraft<'a>>> {
    let version = rest
        .take_if(|word| version_of(word).is_some())
        .and_then(version_of);
    if rest
        .take_if(|word| word.is_any(&["flow", "flow-vpn"]))
        .is_none()
    {
        return Ok(None);
    }
    if version.is_none() && !rest.eat("route") {
        return Err(verb.diagnose("needs `flow route` and then the rule"));
    }
    match rest.0 {
        [] | [_] if version.is_none() && tokens.peek().is("{") => route::parse_braces(tokens),
        _ => route::parse_flat(rest, version),
    }
    .map(Some)
}

fn parse_neighbors<'a>(rest: &mut WordCursor<'_, 'a>) -> Parsed<'a, Vec<Neighbor>> {
    const FILTERS: &[&str] = &[
        "peer-as",
        "local-as",
        "local-ip",
        "router-id",
        "family-allowed",
    ];
    let mut neighbors = Vec::new();
    while let Some(keyword) = rest.take_if(|word| word.is("neighbor")) {
        let address = Some(rest.value_of(keyword)?.at).filter(|&word| word != "*");
        let mut neighbor = Neighbor {
            address: address.map(parse_address).transpose()?,
            ..Neighbor::default()
        };
        while let Some(filter) = rest.take_if(|word| word.is_any(FILTERS)) {
            let value = rest.value_of(filter)?.at;
            let asn = || parse_number(value, "an AS", u32::MAX).map(Some);
            match filter.at.to_ascii_lowercase().as_str() {
                "peer-as" => neighbor.peer_as = asn()?,
                "local-as" => neighbor.local_as = asn()?,
                "local-ip" => neighbor.local_ip = Some(parse_address(value)?),
                "router-id" => neighbor.router_id = Some(parse_address(value)?),
                // `in-open` matches every session that is not split by address family.
                _ if value.eq_ignore_ascii_case("in-open") => {}
                _ => return Err(filter.diagnose("is supported only as `family-allowed in-open`")),
            }
        }
        neighbors.push(neighbor);
    }
    if neighbors.contains(&Neighbor::default()) {
        neighbors.clear();
    }
    Ok(neighbors)
}
