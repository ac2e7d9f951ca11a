//! Parses and prints the operators and value names that GoBGP and ExaBGP share.

use floodwall_flowspec::{Component, Term};
use floodwall_syntax::parsing::{COMPARISONS, NameTable, ValueNames};

use crate::common_names::{COMPONENT_NAMES, FRAGMENT_BITS};

pub(crate) const FRAGMENTS: ValueNames = ValueNames(&[&[("not-a-fragment", 0)], FRAGMENT_BITS]);

/// The bitmask operators. Longer signs come before their prefixes, so the first match is right.
const BIT_TESTS: &NameTable<u8> = &[
    ("!=", Term::NOT | Term::ALL),
    ("=!", Term::NOT | Term::ALL),
    ("=", Term::ALL),
    ("!", Term::NOT),
];

/// Returns the signs of a component's operators, and the operator that is written without one.
fn signs(component: Component) -> (&'static NameTable<u8>, u8) {
    match component.is_bitmask() {
        true => (BIT_TESTS, 0),
        false => (COMPARISONS, Term::EQUAL),
    }
}

/// Splits a term into its leading operator and the rest.
pub(crate) fn split_operator(term: &str, component: Component) -> (u8, &str) {
    let (signs, bare) = signs(component);
    (signs.iter())
        .find_map(|&(sign, operator)| Some((operator, term.strip_prefix(sign)?)))
        .unwrap_or((bare, term))
}

/// Returns the sign for the operator of a term that is not constant.
fn sign_of(term: &Term, component: Component) -> &'static str {
    let (signs, bare) = signs(component);
    let is_its = |(_, operator): &&(&str, u8)| *operator == term.operator && *operator != bare;
    signs.iter().find(is_its).map_or("", |(sign, _)| sign)
}

/// Joins the names of the bits in `mask`. Returns `None` if a bit has no name.
pub(crate) fn bit_names(names: ValueNames, mask: u64, joint: &str) -> Option<String> {
    let bits = (0..u64::BITS).map(|index| mask & 1 << index);
    let named = bits.filter(|&bit| bit != 0).map(|bit| names.name(bit));
    Some(named.collect::<Option<Vec<_>>>()?.join(joint))
}

/// Returns a component's keyword. The two programs differ on the flow label, so `label` gives it.
pub(crate) fn list_word(component: Component, label: &'static str) -> &'static str {
    let found = COMPONENT_NAMES.iter().find(|(_, list)| *list == component);
    found.map_or(label, |(word, _)| word)
}

/// Formats normalised terms, with spaces for OR. `flags` formats a mask of TCP flags, if it can.
pub(crate) fn terms_text(
    component: Component,
    terms: &[Term],
    flags: impl Fn(u64) -> Option<String>,
) -> Result<String, String> {
    let mut text = String::new();
    for term in terms {
        if !text.is_empty() {
            text.push(if term.and { '&' } else { ' ' });
        }
        text += sign_of(term, component);
        let value = match (component, term.value) {
            (Component::TcpFlags, mask) => flags(mask),
            (Component::Fragment, mask) => bit_names(FRAGMENTS, mask, "+"),
            (Component::Protocol, 6) => Some("tcp".into()),
            (Component::Protocol, 17) => Some("udp".into()),
            (_, number) => Some(number.to_string()),
        };
        text += &value.ok_or_else(|| format!("the {component} {:#x}", term.value))?;
    }
    Ok(text)
}
