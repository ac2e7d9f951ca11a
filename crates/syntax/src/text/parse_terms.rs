//! Parses a component's list of numeric or bitmask terms.

use floodwall_flowspec::{IpVersion, Term};

use crate::parsing::{
    COMPARISONS, Diagnose, Parsed, ValueNames, find_name, parse_number, starts_with_digit, trim,
    without_0x,
};
use crate::vocabulary::ComponentField;

/// Parses terms joined by `,` (or) and `&` (and).
pub(super) fn parse<'a>(list: &'a str, field: ComponentField<'_>) -> Parsed<'a, Vec<Term>> {
    let mut terms = Vec::new();
    for alternative in list.split(',') {
        for (index, word) in alternative.split('&').map(trim).enumerate() {
            let (first, second) = if field.component.is_bitmask() {
                (parse_bits(word, field)?, None)
            } else {
                parse_comparison(word, field)?
            };
            terms.push(Term::new(index > 0, first.operator, first.value));
            terms.extend(second);
        }
    }
    Ok(terms)
}

fn parse_truth(word: &str) -> Option<bool> {
    find_name(&[("true", true), ("false", false)], word)
}

/// Parses a comparison into one term, or a range into two.
fn parse_comparison<'a>(
    word: &'a str,
    field: ComponentField<'_>,
) -> Parsed<'a, (Term, Option<Term>)> {
    let value = |word| parse_value(trim(word), field).map(u64::from);
    if let Some(truth) = parse_truth(word) {
        return Ok((Term::or(if truth { Term::ALWAYS } else { 0 }, 0), None));
    }
    for &(sign, operator) in COMPARISONS {
        if let Some(rest) = word.strip_prefix(sign) {
            return Ok((Term::or(operator, value(rest)?), None));
        }
    }
    // Names can contain hyphens too, so a range must start with a digit.
    let Some((low, high)) = word.split_once('-').filter(|_| starts_with_digit(word)) else {
        return Ok((Term::or(Term::EQUAL, value(word)?), None));
    };
    let low = value(low)?;
    let high = (!high.is_empty()).then(|| value(high)).transpose()?;
    if let Some(high) = high.filter(|&high| high < low) {
        return Err(word.diagnose(format!("is a reversed range; did you mean `{high}-{low}`?")));
    }
    Ok((
        Term::or(Term::AT_LEAST, low),
        high.map(|high| Term::and(Term::AT_MOST, high)),
    ))
}

fn parse_bits<'a>(word: &'a str, field: ComponentField<'_>) -> Parsed<'a, Term> {
    let strip = |text, sign| match str::strip_prefix(text, sign) {
        Some(rest) => (true, trim(rest)),
        None => (false, text),
    };
    let (negated, rest) = strip(word, '!');
    let (equals, rest) = strip(rest, '=');
    let bracketed = rest
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    let bits = trim(bracketed.unwrap_or(rest));
    let term = |all, mask: u32| {
        let operator = if all { Term::ALL } else { 0 } | if negated { Term::NOT } else { 0 };
        Term::or(operator, mask.into())
    };
    // With an empty mask, "all bits" is always true and "any bit" is always false.
    if let Some(truth) = parse_truth(bits).filter(|_| !equals) {
        return Ok(term(truth, 0));
    }
    let all = equals || bits.contains('+');
    if all && bits.contains('|') {
        return Err(word.diagnose("mixes all of and any of; join two tests with `&` or `,`"));
    }
    if bits.contains('!') {
        return Err(word.diagnose("has `!` inside; join tests with `&`, as in `syn&!ack`"));
    }
    if negated && bits.contains('+') && bracketed.is_none() {
        let readings = "write `!(a+b)` for not both, or `!a&b` for b without a";
        return Err(word.diagnose(format!("can be read in two ways: {readings}")));
    }
    let mut mask = 0;
    for name in bits.split(['+', '|']).map(trim) {
        let bit = parse_value(name, field)?;
        if starts_with_digit(name) {
            let is_defined = u64::from(bit) & field.component.value_mask(field.version) != 0;
            if without_0x(name).is_none() || !bit.is_power_of_two() || !is_defined {
                let advice = "name the bits, joined by `+` for all of them or `|` for any";
                return Err(name.diagnose(format!("is not one bit of {field} in hex; {advice}")));
            }
        } else if all && !bit.is_power_of_two() {
            return Err(name.diagnose("means `first|later`; join it to other tests with `&`"));
        }
        mask |= bit;
    }
    Ok(term(all, mask))
}

/// Parses a value of `field`, given as a number or a name.
pub(super) fn parse_value<'a>(word: &'a str, field: ComponentField<'_>) -> Parsed<'a, u32> {
    if starts_with_digit(word) {
        return parse_number(word, field, field.max_value());
    }
    let (component, version) = (field.component, field.version);
    let names = ValueNames::of(component, version);
    names.number(word).ok_or_else(|| {
        let (other, advice) = match version {
            IpVersion::V4 => (IpVersion::V6, "write `ipv6` first for an IPv6 rule"),
            IpVersion::V6 if word.eq_ignore_ascii_case("icmp") => (IpVersion::V4, "write `icmpv6`"),
            IpVersion::V6 => (IpVersion::V4, "leave it out"),
        };
        if ValueNames::of(component, other).number(word).is_some() {
            word.diagnose(format!(
                "is for {other} only, and this rule is {version}; {advice}"
            ))
        } else {
            word.unknown(&format!("a value for {field}"), names.all())
        }
    })
}
