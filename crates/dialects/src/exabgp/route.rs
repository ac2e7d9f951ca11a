//! Parses one ExaBGP flow route, either in braces or flat (on one line, without braces).

use floodwall_flowspec::{Component, ExtendedCommunity, FlowCommunity, IpVersion};
use floodwall_syntax::parsing::{
    Diagnose, Diagnostic, NameTable, Parsed, find_name, parse_address, parse_distinguisher,
    parse_large_community,
};

use super::actions::{
    parse_extended, parse_ietf_redirect, parse_interface_set, parse_mark, parse_rate,
    parse_redirect,
};
use super::lists::parse_terms;
use super::statement::{WordCursor, take_statement};
use crate::assembly::check_communities;
use crate::common_names::COMPONENT_NAMES;
use crate::gobgp_exabgp::{RuleDraft, Word, parse_community};
use crate::tokens::Tokens;

#[derive(Clone, Copy, PartialEq)]
enum Keyword {
    Distinguisher,
    NextHop,
    Prefix,
    List(Component),
    Accept,
    Discard,
    RateLimit,
    Redirect,
    RedirectToNextHop,
    RedirectIetf,
    Copy,
    Mark,
    Action,
    Communities,
    LargeCommunities,
    Extended,
    InterfaceSet,
}

const KEYWORDS: &NameTable<Keyword> = &[
    ("rd", Keyword::Distinguisher),
    ("route-distinguisher", Keyword::Distinguisher),
    ("next-hop", Keyword::NextHop),
    ("destination", Keyword::Prefix),
    ("destination-ipv4", Keyword::Prefix),
    ("destination-ipv6", Keyword::Prefix),
    ("source", Keyword::Prefix),
    ("source-ipv4", Keyword::Prefix),
    ("source-ipv6", Keyword::Prefix),
    ("next-header", Keyword::List(Component::Protocol)),
    ("traffic-class", Keyword::List(Component::Dscp)),
    ("flow-label", Keyword::List(Component::FlowLabel)),
    ("accept", Keyword::Accept),
    ("discard", Keyword::Discard),
    ("rate-limit", Keyword::RateLimit),
    ("redirect", Keyword::Redirect),
    ("redirect-to-nexthop", Keyword::RedirectToNextHop),
    ("redirect-to-nexthop-ietf", Keyword::RedirectIetf),
    ("copy", Keyword::Copy),
    ("mark", Keyword::Mark),
    ("action", Keyword::Action),
    ("community", Keyword::Communities),
    ("large-community", Keyword::LargeCommunities),
    ("extended-community", Keyword::Extended),
    ("interface-set", Keyword::InterfaceSet),
];

impl Keyword {
    fn find(word: &Word<'_>) -> Option<Self> {
        find_name(KEYWORDS, word.at).or_else(|| find_name(COMPONENT_NAMES, word.at).map(Self::List))
    }

    fn parse<'a>(word: &Word<'a>) -> Parsed<'a, Self> {
        Self::find(word).ok_or_else(|| {
            let lists = COMPONENT_NAMES.iter().map(|(name, _)| *name);
            let known = KEYWORDS.iter().map(|(name, _)| *name).chain(lists);
            word.unknown("a word of ExaBGP's flow routes that floodwall knows", known)
        })
    }

    /// Returns the name of the block that this keyword belongs in.
    fn block(self) -> &'static str {
        match self {
            Self::Distinguisher | Self::NextHop => "route",
            Self::Prefix | Self::List(_) => "match",
            Self::InterfaceSet => "scope",
            _ => "then",
        }
    }
}

/// Returns whether `words` look like a flat route, whichever block they are in.
pub(super) fn is_flat(words: &[Word<'_>]) -> bool {
    let is_in = |word: &Word<'_>, block| Keyword::find(word).is_some_and(|it| it.block() == block);
    let Some(component) = words.iter().position(|word| is_in(word, "match")) else {
        return false;
    };
    let (before, after) = words.split_at(component);
    // The words of a command line or a description are free, and so is the name of a block.
    after.len() > 1
        && !words[0].is_any(&["run", "description"])
        && (before
            .iter()
            .any(|word| word.is_any(&["route", "flow", "flow-vpn"]))
            || after.iter().any(|word| is_in(word, "then")))
}

/// Reads a flat route. `version` is given for the newer `ipv4 flow` form, which keeps every action,
/// and not for `flow route`, which keeps only the first.
pub(super) fn parse_flat<'a>(
    mut rest: WordCursor<'_, 'a>,
    version: Option<IpVersion>,
) -> Parsed<'a, RuleDraft<'a>> {
    let mut route = RouteParser::new(version.is_some());
    route.draft.version = version;
    while let Some(word) = rest.take() {
        route.parse_clause(Keyword::parse(word)?, word, &mut rest)?;
    }
    Ok(route.draft)
}

/// Reads from a route's opening brace to its closing one.
pub(super) fn parse_braces<'a>(tokens: &mut Tokens<'a>) -> Parsed<'a, RuleDraft<'a>> {
    let mut route = RouteParser::new(true);
    route.parse_block("route", tokens)?;
    Ok(route.draft)
}

struct RouteParser<'a> {
    draft: RuleDraft<'a>,
    /// Whether ExaBGP adds later extended communities to the first.
    merges: bool,
}

impl<'a> RouteParser<'a> {
    fn new(merges: bool) -> Self {
        let draft = RuleDraft::default();
        Self { draft, merges }
    }

    fn parse_block(&mut self, name: &str, tokens: &mut Tokens<'a>) -> Parsed<'a, ()> {
        let opening = tokens.expect("{")?;
        while !tokens.eat("}") {
            let words = take_statement(tokens, false)?;
            let (end, mut rest) = (tokens.peek(), WordCursor(&words));
            // ExaFS writes `None` where an IPv6 rule has no fragment component.
            if name == "match" && rest.0.first().is_some_and(|word| word.at == "None") {
                rest.take();
            }
            match rest.take() {
                _ if end.is_end() => return Err(opening.text.diagnose("is never closed")),
                Some(word) if end.is("{") => {
                    let blocks = ["match", "then", "scope"];
                    match blocks.into_iter().find(|block| word.is(block)) {
                        Some(inner) if name == "route" && rest.0.is_empty() => {
                            self.parse_block(inner, tokens)?;
                        }
                        Some(_) => return Err(word.diagnose("cannot open a block here")),
                        None if Keyword::find(word).is_some() => {
                            return Err(missing_semicolon(word));
                        }
                        None => return Err(word.unknown("a block of a route", blocks)),
                    }
                }
                Some(word) => {
                    self.parse_statement(name, word, rest)?;
                    tokens.expect(";").map_err(|_| missing_semicolon(word))?;
                }
                None if end.is("{") => return Err(end.text.diagnose("needs a name")),
                None => _ = tokens.eat(";"),
            }
        }
        Ok(())
    }

    fn parse_statement(
        &mut self,
        block: &str,
        word: &Word<'a>,
        mut rest: WordCursor<'_, 'a>,
    ) -> Parsed<'a, ()> {
        let keyword = Keyword::parse(word)?;
        if keyword.block() != block {
            return Err(word.diagnose(format!("belongs in `{} {{ }}`", keyword.block())));
        }
        let is_bare = !rest.0.first().is_some_and(|first| first.is("["));
        self.parse_clause(keyword, word, &mut rest)?;
        match (keyword, rest.0.first()) {
            (_, None) => Ok(()),
            (Keyword::List(component), Some(extra)) if is_bare => {
                for value in rest.0 {
                    let checked = parse_terms(component, word, value, &mut RuleDraft::default());
                    // `discard` is also a port's name, and `redirect` an ICMP type's.
                    if Keyword::find(value).is_some() && (checked.is_err() || value.is("discard")) {
                        return Err(missing_semicolon(word));
                    }
                    checked?;
                }
                self.draft.warn(extra.diagnose(
                    "and what follows are left out, as ExaBGP does; put several values in `[ ]`",
                ));
                Ok(())
            }
            (_, Some(extra)) if Keyword::find(extra).is_some() => Err(missing_semicolon(word)),
            (_, Some(extra)) => {
                Err(extra.diagnose("is one word too many; is a `;` or `[ ]` missing?"))
            }
        }
    }

    fn parse_clause(
        &mut self,
        keyword: Keyword,
        word: &Word<'a>,
        rest: &mut WordCursor<'_, 'a>,
    ) -> Parsed<'a, ()> {
        let draft = &mut self.draft;
        match keyword {
            Keyword::Distinguisher => {
                let distinguisher = parse_distinguisher(rest.value_of(word)?.at)?;
                if draft.distinguisher.replace(distinguisher).is_some() {
                    return Err(word.diagnose("is repeated; a rule has only one"));
                }
            }
            Keyword::NextHop => match rest.value_of(word)? {
                value if value.is("self") => {}
                value => self.set_next_hop(parse_address(value.at)?, word)?,
            },
            Keyword::Prefix => draft.set_prefix(word, rest.value_of(word)?, None)?,
            Keyword::List(component) => {
                if draft.version.is_none() && word.is_any(&["next-header", "traffic-class"]) {
                    let complaint = "does not make the rule IPv6; only a prefix does";
                    draft.warn_in(Some(IpVersion::V4), word.diagnose(complaint));
                }
                for value in rest.values_of(word)? {
                    parse_terms(component, word, value, draft)?;
                }
            }
            Keyword::Accept => draft.accept = Some(word.at),
            _ => self.add_attribute(keyword, word, rest)?,
        }
        Ok(())
    }

    fn set_next_hop(&mut self, address: std::net::IpAddr, word: &Word<'a>) -> Parsed<'a, ()> {
        match *self.draft.attributes.next_hop.get_or_insert(address) == address {
            true => Ok(()),
            false => Err(word.diagnose("gives a second next hop; a rule has only one")),
        }
    }

    /// Reads a clause that sets a path attribute. ExaBGP merges a repeat or else ignores it.
    fn add_attribute(
        &mut self,
        keyword: Keyword,
        word: &Word<'a>,
        rest: &mut WordCursor<'_, 'a>,
    ) -> Parsed<'a, ()> {
        let attributes = &self.draft.attributes;
        let standard = attributes.communities.len();
        let large = attributes.large_communities.len();
        let extended = attributes.extended_communities.len();
        self.parse_attribute(keyword, word, rest)?;
        let attributes = &mut self.draft.attributes;
        let (earlier, added) = attributes.extended_communities.split_at(extended);
        let is_long = |each: &ExtendedCommunity| matches!(each, ExtendedCommunity::Long(_));
        let is_lost = match keyword {
            Keyword::Communities => standard > 0,
            Keyword::LargeCommunities => large > 0,
            _ => added.first().is_some_and(|new| {
                (!self.merges || is_long(new))
                    && earlier.iter().any(|old| is_long(old) == is_long(new))
            }),
        };
        if is_lost {
            attributes.communities.truncate(standard);
            attributes.large_communities.truncate(large);
            attributes.extended_communities.truncate(extended);
            self.draft.warn(word.diagnose(match keyword {
                _ if self.merges => "is left out, as ExaBGP keeps only the first of its kind",
                _ => "is left out, as ExaBGP keeps only the first of its kind; write the rule in braces",
            }));
        }
        check_communities(&self.draft.attributes, word.at)
    }

    fn parse_attribute(
        &mut self,
        keyword: Keyword,
        word: &Word<'a>,
        rest: &mut WordCursor<'_, 'a>,
    ) -> Parsed<'a, ()> {
        let draft = &mut self.draft;
        let community = match keyword {
            Keyword::Discard => FlowCommunity::ByteRate(0.0).into(),
            Keyword::RateLimit => {
                let rate = rest.value_of(word)?.at;
                let unit = rest.take_if(|unit| unit.is_any(&["packets", "bytes"]));
                parse_rate(rate, unit.is_some_and(|unit| unit.is("packets")), draft)?
            }
            Keyword::Redirect => {
                let (community, next_hop) = parse_redirect(word, rest)?;
                next_hop
                    .map(|address| self.set_next_hop(address, word))
                    .transpose()?;
                community
            }
            Keyword::Copy => {
                self.set_next_hop(parse_address(rest.value_of(word)?.at)?, word)?;
                FlowCommunity::RedirectNextHop { mirror: true }.into()
            }
            Keyword::RedirectToNextHop => FlowCommunity::RedirectNextHop { mirror: false }.into(),
            Keyword::RedirectIetf => parse_ietf_redirect(rest.value_of(word)?.at)?,
            Keyword::Mark => parse_mark(rest.value_of(word)?.at)?,
            Keyword::Action => return draft.add_traffic_action(rest.value_of(word)?),
            Keyword::Extended => return parse_extended(WordCursor(rest.values_of(word)?), draft),
            _ => {
                return rest
                    .values_of(word)?
                    .iter()
                    .try_for_each(|value| parse_list_item(keyword, value.at, draft));
            }
        };
        self.draft.add_action(community);
        Ok(())
    }
}

fn parse_list_item<'a>(
    keyword: Keyword,
    text: &'a str,
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, ()> {
    let attributes = &mut draft.attributes;
    match keyword {
        Keyword::Communities => attributes.communities.push(parse_community(text)?),
        Keyword::LargeCommunities => attributes
            .large_communities
            .push(parse_large_community(text)?),
        _ => {
            let set = parse_interface_set(text, draft)?;
            draft.add_action(set);
        }
    }
    Ok(())
}

fn missing_semicolon<'a>(word: &Word<'a>) -> Diagnostic<'a> {
    word.diagnose("has no `;` at its end, so ExaBGP would lose part of the rule; add one")
}
