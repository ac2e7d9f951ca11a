//! Reads what a line of a member's stream says of a rule. Nothing in it is trusted.

use floodwall_api_types::RuleGroup;
use floodwall_flowspec::{
    ExtendedCommunity, Family, Nlri, ParseOptions, RedirectAttribute, RuleAttributes,
};
use smallvec::SmallVec;

/// What a member says of a rule.
#[derive(PartialEq, Eq, Hash)]
pub struct Report {
    pub attributes: RuleAttributes,
    pub is_local: bool,
    /// The state with its reason, or `None` if the rule is active.
    pub problem: Option<String>,
}

impl Report {
    /// Returns the memory that it takes beyond its own size.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.attributes.extended_communities[..])
            + self.problem.as_ref().map_or(0, String::len)
    }
}

/// Reads a match. The error says what the member sent.
pub fn read_nlri(family: &str, text: &str) -> Result<Nlri, String> {
    // A member may know component types that this daemon does not. The bytes still identify the rule.
    let options = ParseOptions::relaying_unknown();
    let mut octets = SmallVec::<[u8; 128]>::from_elem(0, text.len() / 2);
    (hex::decode_to_slice(text, &mut octets).ok())
        .and_then(|()| Nlri::parse_with(Family::from_name(family)?, &octets, &options).ok())
        .ok_or_else(|| format!("a rule that cannot be read: {family:.16} {text:.64}"))
}

/// Reads what a group's rules share. The error says what the member sent.
pub fn read_report(group: &RuleGroup) -> Result<Report, String> {
    fn read<T>(text: &str, decode: fn(&[u8]) -> Option<T>) -> Result<T, String> {
        (hex::decode(text).ok().and_then(|octets| decode(&octets)))
            .ok_or_else(|| format!("an action that cannot be read: {text:.64}"))
    }
    let communities = (group.communities.iter()).map(|it| read(it, ExtendedCommunity::from_bytes));
    let redirect = (group.redirect_attribute.as_ref())
        .map(|text| read(text, |octets| RedirectAttribute::decode(octets).ok()));
    Ok(Report {
        attributes: RuleAttributes {
            extended_communities: communities.collect::<Result<_, _>>()?,
            next_hop: group.next_hop,
            redirect_attribute: redirect.transpose()?,
            ..RuleAttributes::default()
        },
        is_local: group.local,
        problem: match (group.state.as_str(), &group.reason) {
            ("active", _) => None,
            ("observed", None) => Some("observed: it is counted, but not enforced".into()),
            (state, None) => Some(format!("{state:.32}")),
            (state, Some(reason)) => Some(format!("{state:.32}: {reason:.1000}")),
        },
    })
}
