//! Decodes the attributes that only rules need. Unicast routes skip this, as they are many.

use floodwall_flowspec::{ActionError, ActionViolation, ExtendedCommunity, RedirectAttribute};

use super::DecodeOptions;
use super::decode_attributes::{AttributeList, RawAttribute, TypeSet, WRONG_FLAGS, WRONG_LENGTH};
use super::relayed::RelayPolicy::{Checked, Irrelevant, NonTransitive};
use super::relayed::{ATTR_SET, assigned};
use crate::attribute_codes::{code, flag};
use crate::{ErrorHandling, PartialBits, UnknownAttribute};

impl AttributeList<'_> {
    /// Decodes the communities, redirect and unknown attributes from this list's `bytes`.
    pub fn read_rule_attributes(&mut self, bytes: &[u8], options: &DecodeOptions) {
        let mut seen = TypeSet::default();
        for attribute in RawAttribute::each(bytes).filter(|one| seen.insert(one.code)) {
            if code::describe(attribute.code).is_some() {
                self.read_communities(attribute);
            } else if Some(attribute.code) == options.extensions.redirect_attribute {
                self.read_redirect(attribute);
            } else {
                self.read_unknown(attribute);
            }
        }
        let rule = &mut self.path.rule;
        if !rule.uses_next_hop() {
            rule.next_hop = None;
        }
        // A rate of NaN is malformed. Actions that interfere are left to the RIB, which shows them.
        let cause = match rule.actions() {
            Err(error @ ActionError::RateNotANumber) => Some(error.to_string()),
            _ => (rule.interface_sets().find(|set| !set.has_direction()))
                .map(|set| ActionViolation::NoDirection(set.into()).to_string()),
        };
        if let Some(cause) = cause {
            let communities = rule.extended_communities.iter();
            let bytes = Vec::from_iter(communities.flat_map(|one| one.as_bytes()).copied());
            self.add_error(ErrorHandling::TreatAsWithdraw, cause, &bytes);
        }
    }

    /// Decodes a community attribute of any kind, whose length has already been checked.
    fn read_communities(&mut self, RawAttribute { code, value, .. }: RawAttribute) {
        let rule = &mut self.path.rule;
        match code {
            code::COMMUNITIES => rule.communities = items(value).map(u32::from_be_bytes).collect(),
            code::EXTENDED_COMMUNITIES => {
                let communities = items(value).map(ExtendedCommunity::Short);
                rule.extended_communities.splice(..0, communities);
            }
            code::IPV6_EXTENDED_COMMUNITIES => {
                let communities = items(value).map(ExtendedCommunity::Long);
                rule.extended_communities.extend(communities);
            }
            code::LARGE_COMMUNITIES => {
                // RFC 8092 3 has the receiver remove duplicates.
                let mut seen = foldhash::HashSet::default();
                rule.large_communities = items::<12>(value)
                    .filter(|community| seen.insert(*community))
                    .map(|octets| {
                        std::array::from_fn(|i| u32::from_be_bytes(octets.as_chunks().0[i]))
                    })
                    .collect();
            }
            _ => {}
        }
    }

    fn read_redirect(&mut self, attribute: RawAttribute) {
        let redirect = match attribute.category() {
            flag::OPTIONAL_TRANSITIVE => RedirectAttribute::decode(attribute.value),
            _ => Err(WRONG_FLAGS),
        };
        match redirect {
            Ok(redirect) => {
                self.path.rule.redirect_attribute = Some(redirect);
                self.path
                    .partial
                    .record(PartialBits::REDIRECT, attribute.flags);
            }
            Err(why) => {
                let reason = format!("the redirect attribute is malformed: {why}");
                self.add_error(ErrorHandling::TreatAsWithdraw, reason, attribute.whole);
            }
        }
    }

    fn read_unknown(&mut self, attribute: RawAttribute) {
        match should_relay(attribute) {
            Ok(true) => self.path.unknown.push(UnknownAttribute {
                code: attribute.code,
                value: attribute.value.to_vec(),
            }),
            Ok(false) => {}
            Err((handling, why)) => self.reject(attribute, handling, why),
        }
    }
}

/// Returns whether to pass an optional attribute on, or else what is wrong with it.
fn should_relay(attribute: RawAttribute) -> Result<bool, (ErrorHandling, &'static str)> {
    let RawAttribute { code, value, .. } = attribute;
    let transitive = attribute.flags & flag::TRANSITIVE != 0;
    let Some((_, policy)) = assigned(code) else {
        return Ok(transitive);
    };
    match (policy, transitive) {
        (Checked(_, handling), false) | (NonTransitive(handling), true) => {
            Err((handling, WRONG_FLAGS))
        }
        (NonTransitive(_) | Irrelevant, false) => Ok(false),
        (Irrelevant, true) => Err((ErrorHandling::DiscardAttribute, "has no use on a rule")),
        (Checked(_, handling), true) if value.is_empty() => Err((handling, WRONG_LENGTH)),
        (Checked(is_valid, handling), true) => {
            let valid = is_valid(value) && (code != ATTR_SET || is_attribute_set(&value[4..]));
            valid.then_some(true).ok_or((handling, "is malformed"))
        }
    }
}

/// Checks that the attributes after the AS in an ATTR_SET are valid and have no NLRI (RFC 6368 5).
fn is_attribute_set(inner: &[u8]) -> bool {
    let is_valid = |one: RawAttribute| one.code != ATTR_SET && should_relay(one).is_ok();
    AttributeList::decode(inner, false, &DecodeOptions::without_session()).is_ok_and(|list| {
        list.errors.is_empty()
            && list.reach.or(list.unreach).is_none()
            && RawAttribute::each(inner).all(is_valid)
    })
}

fn items<const SIZE: usize>(value: &[u8]) -> impl Iterator<Item = [u8; SIZE]> {
    value.as_chunks().0.iter().copied()
}
