//! Reads the communities in a policy term, with or without wildcards.

use floodwall_flowspec::{FlowCommunity, RuleAttributes};
use floodwall_rib::policy::CommunityPattern;
use floodwall_syntax::parse_tag;
use serde::Deserializer;

use crate::config::list::one_or_more;
use crate::config::values::syntax_message;

/// Reads the communities to look for or to remove.
pub fn patterns<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Vec<CommunityPattern>>, D::Error> {
    one_or_more(input, pattern)
}

/// Reads the communities to add.
pub fn tags<'de, D: Deserializer<'de>>(input: D) -> Result<RuleAttributes, D::Error> {
    let tags: Option<Vec<_>> = one_or_more(input, |text| {
        if text.contains('*') {
            return Err("a wildcard cannot be added; write the whole community".into());
        }
        parse_tag(text).map_err(syntax_message)
    })?;
    let mut all = RuleAttributes::default();
    for tag in tags.into_iter().flatten() {
        all.communities.extend(tag.communities);
        all.large_communities.extend(tag.large_communities);
        all.extended_communities.extend(tag.extended_communities);
    }
    Ok(all)
}

fn pattern(text: &str) -> Result<CommunityPattern, String> {
    let bad_wildcard = || {
        format!(
            "{text:?} is not a wildcard; those are like 65000:*, *:80, 65000:*:1, \
             `route-target 65000:*`, `route-target *`, `interface-set *` and `extended-community *`"
        )
    };
    let value = text.rsplit(char::is_whitespace).next().unwrap_or(text);
    let keyword = text[..text.len() - value.len()].trim();
    if value == "*" {
        return match &*keyword.to_ascii_lowercase() {
            "route-target" => Ok(CommunityPattern::RouteTargets(None)),
            "interface-set" => Ok(CommunityPattern::InterfaceSets),
            "extended-community" => Ok(CommunityPattern::OtherExtended),
            _ => Err(bad_wildcard()),
        };
    }
    if (value.split(':')).any(|part| part != "*" && part.contains('*')) {
        return Err(bad_wildcard());
    }
    // With 0 for each wildcard the text parses as a community, which tells its kind.
    let tag = parse_tag(&text.replace('*', "0")).map_err(syntax_message)?;
    let is_fixed = |index| value.split(':').nth(index) != Some("*");
    let (large, extended) = (&*tag.large_communities, &*tag.extended_communities);
    match (&*tag.communities, large, extended) {
        (&[community], [], []) => {
            let halves = [(community >> 16) as u16, community as u16];
            Ok(CommunityPattern::Standard(
                [0, 1].map(|at| is_fixed(at).then_some(halves[at])),
            ))
        }
        ([], [parts], []) => Ok(CommunityPattern::Large(
            [0, 1, 2].map(|at| is_fixed(at).then_some(parts[at])),
        )),
        ([], [], &[community]) => match (value.matches('*').count(), community.decode()) {
            (0, _) => Ok(CommunityPattern::Extended(community)),
            (1, Some(FlowCommunity::RouteTarget(target))) if value.ends_with(":*") => {
                Ok(CommunityPattern::RouteTargets(Some(target)))
            }
            _ => Err(bad_wildcard()),
        },
        _ => Err(r#"write several communities as a list: ["A", "B"]"#.into()),
    }
}
