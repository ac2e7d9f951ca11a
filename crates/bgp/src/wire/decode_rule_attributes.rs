//! Decodes the attributes that only rules need. Unicast routes skip this, as they are many.

use floodwall_flowspec::{ActionError, ExtendedCommunity, RedirectAttribute};

use super::decode_attributes::{AttributeList, RawAttribute, TypeSet, WRONG_FLAGS};
use super::{Dialect, code, flag, relayed};
use crate::{Outcome, Partial, UnknownAttribute};

impl AttributeList<'_> {
    /// Decodes the communities, redirect and unknown attributes from this list's `bytes`.
    pub fn read_rule_attributes(&mut self, bytes: &[u8], dialect: &Dialect) {
        let mut seen = TypeSet::default();
        for attribute in RawAttribute::each(bytes).filter(|one| seen.insert(one.code)) {
            if code::describe(attribute.code).is_some() {
                self.read_communities(attribute);
            } else if Some(attribute.code) == dialect.extensions.redirect_attribute {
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
        if let Err(error @ ActionError::RateNotANumber) = rule.actions() {
            let communities = rule.extended_communities.iter();
            let bytes: Vec<_> = communities
                .flat_map(|one| one.as_bytes())
                .copied()
                .collect();
            self.fault(Outcome::TreatAsWithdraw, error.to_string(), &bytes);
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
                self.path.partial.note(Partial::REDIRECT, attribute.flags);
            }
            Err(why) => {
                let reason = format!("the redirect attribute is malformed: {why}");
                self.fault(Outcome::TreatAsWithdraw, reason, attribute.whole);
            }
        }
    }

    fn read_unknown(&mut self, attribute: RawAttribute) {
        match relayed::check(attribute) {
            Ok(true) => self.path.unknown.push(UnknownAttribute {
                code: attribute.code,
                value: attribute.value.to_vec(),
            }),
            Ok(false) => {}
            Err((outcome, why)) => self.faulty(attribute, outcome, why),
        }
    }
}

fn items<const SIZE: usize>(value: &[u8]) -> impl Iterator<Item = [u8; SIZE]> {
    value.as_chunks().0.iter().copied()
}
