//! Evaluates the commands of a BIRD route or filter. Only those that add communities are supported.

use floodwall_flowspec::RuleAttributes;
use floodwall_syntax::parsing::{Diagnose, Parsed};

use super::skip_statement;
use super::values::{Constant, Constants};
use crate::assembly::add_communities;
use crate::tokens::Tokens;

const LISTS: [&str; 3] = ["bgp_community", "bgp_ext_community", "bgp_large_community"];

/// Commands that change neither a rule's match nor its actions, and so are skipped.
const SKIPPED: [&str; 9] = [
    "bgp_local_pref",
    "bgp_med",
    "bgp_next_hop",
    "bgp_origin",
    "bgp_path",
    "bgp_path.prepend",
    "preference",
    "print",
    "printn",
];

/// The effect that a block of commands has on every route.
#[derive(Clone, Default)]
pub(super) struct FilterEffect<'a> {
    pub added: RuleAttributes,
    /// Whether the block ends in `accept`, as a filter must for any route to pass.
    pub accepts: bool,
    /// The first command that was skipped.
    pub skipped: Option<&'a str>,
}

/// Reads `{ COMMANDS }`, and consumes the whole block even after an error.
pub(super) fn read<'a>(
    tokens: &mut Tokens<'a>,
    constants: &Constants<'a>,
) -> Parsed<'a, FilterEffect<'a>> {
    let depth = tokens.depth();
    tokens.expect("{")?;
    let mut effect = FilterEffect::default();
    while !tokens.eat("}") {
        if let Err(error) = parse_command(tokens, constants, &mut effect) {
            tokens.skip_to_depth(depth);
            return Err(error);
        }
    }
    Ok(effect)
}

fn parse_command<'a>(
    tokens: &mut Tokens<'a>,
    constants: &Constants<'a>,
    effect: &mut FilterEffect<'a>,
) -> Parsed<'a, ()> {
    let (depth, word) = (tokens.depth(), tokens.take());
    if word.is_end() {
        return tokens.expect("}").map(drop);
    }
    if effect.accepts {
        return Err(word.text.diagnose("is never reached, after `accept`"));
    }
    if word.is("accept") || SKIPPED.iter().any(|name| word.is(name)) {
        match word.is("accept") {
            true => effect.accepts = true,
            false => effect.skipped = effect.skipped.or(Some(word.text)),
        }
        // Skip only this command, so that a missing `;` cannot hide an action.
        while !tokens.peek().is(";") && !tokens.peek().is("}") && !tokens.peek().is_end() {
            if community_list(tokens.peek().text).is_some() {
                return tokens.expect(";").map(drop);
            }
            tokens.take();
        }
        skip_statement(tokens, depth);
        return Ok(());
    }
    let Some((list, is_method)) = community_list(word.text) else {
        let complaint = "is not supported: only commands that add a community can be worked out";
        return Err(word.text.diagnose(complaint));
    };
    let opening: &[&str] = match is_method {
        true => &["("],
        false => &["=", "add", "(", list, ","],
    };
    (opening.iter()).try_for_each(|word| tokens.expect(word).map(drop))?;
    let (at, mut more) = (tokens.peek().text, RuleAttributes::default());
    match (list, constants.expression(tokens)?) {
        ("bgp_community", Constant::Pair(pair)) => more.communities.push(pair),
        ("bgp_ext_community", Constant::Extended(one)) => more.extended_communities.push(one),
        ("bgp_large_community", Constant::Large(parts)) => more.large_communities.push(parts),
        _ => {
            return Err(at.annotate(format!("this is no value for `{list}`")));
        }
    }
    tokens.expect(")")?;
    tokens.expect(";")?;
    add_communities(&mut effect.added, &more, at)
}

/// Returns the community list that `word` names, and whether `.add` follows the name.
pub(super) fn community_list(word: &str) -> Option<(&'static str, bool)> {
    let (name, method) = word.split_at(word.find('.').unwrap_or(word.len()));
    let list = LISTS
        .into_iter()
        .find(|list| list.eq_ignore_ascii_case(name))?;
    (method.is_empty() || method.eq_ignore_ascii_case(".add")).then_some((list, !method.is_empty()))
}
