//! Rewrites a rule into forms that both programs send correctly. Errors name what neither supports.

use floodwall_flowspec::{
    Component, ExtendedCommunity, Flow, IpVersion, Nlri, RuleAttributes, Term,
};

use crate::assembly::{legal_form, sort_and_dedup};

/// Returns an equivalent flow with no constant terms and no values too large for their fields.
pub(crate) fn normalized_flow(nlri: &Nlri) -> Result<Flow, String> {
    let mut flow = nlri.to_flow();
    if let Some(code) = nlri.unknown_type() {
        return Err(format!("component type {code}"));
    }
    let mut prefixes = flow.destination.iter().chain(&flow.source);
    if prefixes.any(|prefix| prefix.offset() > 0) {
        return Err("a prefix with an offset, which it encodes against RFC 8956".into());
    }
    for (&component, terms) in &mut flow.components {
        if let Component::Declared(code) = component {
            return Err(format!("component type {code}"));
        }
        *terms = normalized_terms(component, flow.version, terms);
        if component == Component::Length && terms.iter().any(|term| term.value > 0xffff) {
            return Err("a length above 65535".into());
        }
    }
    Ok(flow)
}

fn normalized_terms(component: Component, version: IpVersion, terms: &[Term]) -> Vec<Term> {
    let max = u64::from(component.max_value(version));
    let mut kept = Vec::with_capacity(terms.len());
    for group in terms.chunk_by(|_, next| next.and) {
        let result = |term: &Term| constant_result(component, term, max);
        if group.iter().any(|term| result(term) == Some(false)) {
            continue;
        }
        let start = kept.len();
        for term in group.iter().filter(|term| result(term).is_none()) {
            let and = kept.len() > start;
            let value = if component.is_bitmask() {
                term.value & max
            } else {
                term.value
            };
            kept.push(Term::new(and, term.operator, value));
        }
        if kept.len() == start {
            return constant_list(component, true);
        }
    }
    match kept.is_empty() {
        true => constant_list(component, false),
        false => kept,
    }
}

/// Returns a term's result if its operator and value make it the same for every packet.
fn constant_result(component: Component, term: &Term, max: u64) -> Option<bool> {
    let has = |bit| term.operator & bit != 0;
    match term.operator {
        _ if component.is_bitmask() && has(Term::ALL) && term.value > max => Some(has(Term::NOT)),
        _ if component.is_bitmask() => {
            (term.value & max == 0).then_some(has(Term::ALL) != has(Term::NOT))
        }
        0 | Term::ALWAYS => Some(term.operator == Term::ALWAYS),
        _ => (term.value > max).then_some(has(Term::LESS)),
    }
}

/// Returns terms that are always or never true. Omitting the component would not be the same,
/// because it may also require a transport header.
fn constant_list(component: Component, holds: bool) -> Vec<Term> {
    // This bit is SYN or "is a fragment", and exists in both IP versions.
    const BIT: u64 = 2;
    match (component.is_bitmask(), holds) {
        (true, true) => vec![Term::or(0, BIT), Term::or(Term::NOT, BIT)],
        (true, false) => vec![Term::or(0, BIT), Term::and(Term::NOT, BIT)],
        (false, true) => vec![Term::or(Term::AT_LEAST, 0)],
        (false, false) => vec![Term::or(Term::LESS, 0)],
    }
}

/// Returns the extended communities, sorted, without duplicates and each in its legal form.
pub(crate) fn legal_communities(
    attributes: &RuleAttributes,
) -> Result<Vec<ExtendedCommunity>, String> {
    if attributes.redirect_attribute.is_some() {
        return Err("the redirect attribute".into());
    }
    (attributes.actions()).map_err(|error| format!("this rule, as {error}"))?;
    let mut communities = Vec::from_iter(attributes.extended_communities.iter().map(legal_form));
    sort_and_dedup(&mut communities);
    Ok(communities)
}

/// Formats the standard and the large communities, with the keyword of each kind that is present.
pub(crate) fn community_texts(
    attributes: &RuleAttributes,
) -> impl Iterator<Item = (&'static str, Vec<String>)> {
    let standard = attributes.communities.iter();
    let standard = standard.map(|tag| format!("{}:{}", tag >> 16, tag & 0xffff));
    let large = attributes.large_communities.iter();
    let large = large.map(|[asn, first, second]| format!("{asn}:{first}:{second}"));
    let kinds: [(_, Vec<_>); 2] = [
        ("community", standard.collect()),
        ("large-community", large.collect()),
    ];
    kinds.into_iter().filter(|(_, texts)| !texts.is_empty())
}

/// Returns the value of the `action` keyword, or `None` if neither bit is set.
pub(crate) fn traffic_word(sample: bool, continues: bool) -> Option<&'static str> {
    match (sample, continues) {
        (true, true) => Some("sample-terminal"),
        (true, false) => Some("sample"),
        (false, true) => Some("terminal"),
        (false, false) => None,
    }
}
