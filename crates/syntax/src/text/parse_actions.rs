//! Parses the part of a rule after `then`.

use floodwall_flowspec::{FlowCommunity, IpTarget, RedirectAttribute, RuleAttributes};

use super::parse_terms::parse_value;
use super::rate;
use super::words::Words;
use crate::parsing::{
    Diagnose, Parsed, find_name, is_space, look_up, parse_address, parse_community,
    parse_extended_community, parse_interface_set, parse_large_community, parse_number,
    parse_route_target, starts_with_digit, trim,
};
use crate::vocabulary::ComponentField;

#[derive(Clone, Copy, PartialEq)]
enum Keyword {
    Accept,
    Drop,
    Limit,
    Mark,
    Sample,
    Continue,
    RedirectVrf,
    RedirectIp { mirror: bool },
    NextHop,
    Tag(Tag),
}

/// The kind of community that a keyword tags a rule with.
#[derive(Clone, Copy, PartialEq)]
enum Tag {
    Standard,
    Large,
    RouteTarget,
    InterfaceSet,
    Extended,
}

const KEYWORDS: [(&str, Keyword); 15] = [
    ("accept", Keyword::Accept),
    ("drop", Keyword::Drop),
    ("limit", Keyword::Limit),
    ("mark", Keyword::Mark),
    ("sample", Keyword::Sample),
    ("continue", Keyword::Continue),
    ("redirect-vrf", Keyword::RedirectVrf),
    ("redirect-ip", Keyword::RedirectIp { mirror: false }),
    ("mirror-ip", Keyword::RedirectIp { mirror: true }),
    ("next-hop", Keyword::NextHop),
    ("community", Keyword::Tag(Tag::Standard)),
    ("large-community", Keyword::Tag(Tag::Large)),
    ("route-target", Keyword::Tag(Tag::RouteTarget)),
    ("interface-set", Keyword::Tag(Tag::InterfaceSet)),
    ("extended-community", Keyword::Tag(Tag::Extended)),
];

pub(super) fn keywords() -> impl Iterator<Item = &'static str> {
    KEYWORDS.into_iter().map(|(name, _)| name)
}

/// Parses actions and communities up to the end of the line.
pub(super) fn parse<'a>(words: &mut Words<'a>) -> Parsed<'a, RuleAttributes> {
    let all = words.rest();
    if all.is_empty() {
        return Err(all.annotate("`then` needs an action, such as `drop` or `accept`"));
    }
    let (mut attributes, mut used) = (RuleAttributes::default(), Vec::new());
    // Added to the attributes last, because it would hide communities that interfere.
    let mut redirect_attribute = None;
    while let Some(word) = words.next() {
        let keyword = look_up(word, "an action", &KEYWORDS)?;
        if let Some(redirect) = parse_redirect_attribute(keyword, word, words)? {
            if *redirect_attribute.get_or_insert(redirect) != redirect {
                return Err(
                    word.diagnose("is repeated with `as`; a rule has only one redirect attribute")
                );
            }
            continue;
        }
        parse_action(keyword, word, words, &mut attributes)?;
        used.push((keyword, word));
    }
    let find = |wanted| {
        used.iter()
            .find_map(|&(keyword, word)| (keyword == wanted).then_some(word))
    };
    let sample = find(Keyword::Sample).is_some();
    let continues = find(Keyword::Continue).is_some();
    if sample || continues {
        attributes
            .extended_communities
            .push(FlowCommunity::Traffic { sample, continues }.into());
    }
    if let (Some(_), Some(limit)) = (find(Keyword::Drop), find(Keyword::Limit)) {
        return Err(limit.diagnose("interferes with `drop`; keep one of them"));
    }
    if let Some(word) = find(Keyword::NextHop).filter(|_| !attributes.uses_next_hop()) {
        let complaint =
            "goes only with an extended community of type 0800; did you mean `redirect-ip`?";
        return Err(word.diagnose(complaint));
    }
    let redirects = |(keyword, _): &&(Keyword, &str)| {
        matches!(keyword, Keyword::RedirectVrf | Keyword::RedirectIp { .. })
    };
    if let (Some(_), Some((_, word))) = (redirect_attribute, used.iter().find(redirects)) {
        return Err(
            word.diagnose("would be overridden by `redirect-ip ADDRESS as ASN`; keep one of them")
        );
    }
    let has_only_communities = used
        .iter()
        .all(|(keyword, _)| matches!(keyword, Keyword::Tag(_) | Keyword::NextHop));
    match attributes.actions() {
        Ok(actions) => {
            if let Some(accept) = find(Keyword::Accept).filter(|_| actions.drop) {
                return Err(accept.diagnose("contradicts `drop`; keep one of them"));
            }
            attributes.extended_communities.sort_unstable();
            attributes.extended_communities.dedup();
        }
        // A neighbour can send communities that interfere, so they must be expressible in hex. They
        // stay unsorted, because their order can decide which one wins.
        Err(_) if has_only_communities => {}
        Err(error) => {
            return Err(all.annotate(format!("the rule cannot be carried out: {error}")));
        }
    }
    attributes.redirect_attribute = redirect_attribute;
    Ok(attributes)
}

/// Parses `ADDRESS as ASN` after `redirect-ip`. Consumes nothing for any other action.
fn parse_redirect_attribute<'a>(
    keyword: Keyword,
    word: &'a str,
    words: &mut Words<'a>,
) -> Parsed<'a, Option<RedirectAttribute>> {
    let Keyword::RedirectIp { mirror } = keyword else {
        return Ok(None);
    };
    let mut ahead = words.clone();
    let address = parse_address(ahead.value_of(word)?)?;
    let Some(as_word) = ahead.next().filter(|next| next.eq_ignore_ascii_case("as")) else {
        return Ok(None);
    };
    if mirror {
        return Err(
            as_word.diagnose("goes only with `redirect-ip`: the redirect attribute cannot mirror")
        );
    }
    let asn = parse_number(ahead.value_of(as_word)?, "an AS", u32::MAX)?;
    *words = ahead;
    Ok(Some(RedirectAttribute { asn, address }))
}

/// Parses one community. Without a keyword, its kind is inferred from its form.
pub(super) fn parse_single_tag(text: &str) -> Parsed<'_, RuleAttributes> {
    let (first, rest) = text
        .split_once(is_space)
        .unwrap_or((text, &text[text.len()..]));
    let (tag, value) = match (find_name(&KEYWORDS, first), text.matches(':').count()) {
        (Some(Keyword::Tag(tag)), _) => (tag, trim(rest)),
        (_, 0)
            if text.len() >= 16
                && (starts_with_digit(text)
                    || text.bytes().all(|digit| digit.is_ascii_hexdigit())) =>
        {
            (Tag::Extended, text)
        }
        (_, 0 | 1) => (Tag::Standard, text),
        _ => (Tag::Large, text),
    };
    let mut attributes = RuleAttributes::default();
    parse_tag(tag, value, &mut attributes)?;
    Ok(attributes)
}

fn parse_action<'a>(
    keyword: Keyword,
    word: &'a str,
    words: &mut Words<'a>,
    attributes: &mut RuleAttributes,
) -> Parsed<'a, ()> {
    let decoded = match keyword {
        Keyword::Accept | Keyword::Sample | Keyword::Continue => return Ok(()),
        Keyword::Drop => FlowCommunity::ByteRate(0.0),
        Keyword::Limit => rate::parse(words, word)?,
        Keyword::Mark => {
            FlowCommunity::Mark(parse_value(words.value_of(word)?, ComponentField::DSCP)? as u8)
        }
        Keyword::RedirectVrf => {
            FlowCommunity::RedirectVrf(parse_route_target(words.value_of(word)?)?)
        }
        Keyword::RedirectIp { mirror } => {
            let address = parse_address(words.value_of(word)?)?;
            FlowCommunity::RedirectIp(IpTarget { address, mirror })
        }
        Keyword::NextHop => {
            return match attributes
                .next_hop
                .replace(parse_address(words.value_of(word)?)?)
            {
                Some(_) => Err(word.diagnose("is repeated; a rule has only one")),
                None => Ok(()),
            };
        }
        Keyword::Tag(tag) => {
            let mut values = words.value_of(word)?.split(',').map(trim);
            return values.try_for_each(|value| parse_tag(tag, value, attributes));
        }
    };
    attributes.extended_communities.push(decoded.into());
    Ok(())
}

fn parse_tag<'a>(tag: Tag, value: &'a str, attributes: &mut RuleAttributes) -> Parsed<'a, ()> {
    let extended = &mut attributes.extended_communities;
    match tag {
        Tag::Standard => attributes.communities.push(parse_community(value)?),
        Tag::Large => attributes
            .large_communities
            .push(parse_large_community(value)?),
        Tag::RouteTarget => {
            extended.push(FlowCommunity::RouteTarget(parse_route_target(value)?).into())
        }
        Tag::InterfaceSet => extended.push(parse_interface_set(value)?.into()),
        Tag::Extended => extended.push(parse_extended_community(value)?),
    }
    Ok(())
}
