//! Selects the holds on local rules by owner, customer and file.

use std::fmt;

use super::{Actor, RuleMetadata};

/// What a hold must have. A filter with no field set admits every hold.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct HoldFilter {
    /// The whole name of the actor who last added the hold, or just the token's or user's name.
    pub owner: Option<String>,
    pub customer: Option<String>,
    pub file: Option<String>,
}

impl HoldFilter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn admits(&self, hold: &RuleMetadata) -> bool {
        let is_owner = |name: &str| {
            let user = || hold.owner.split_once(" via ").map(|(user, _)| user);
            hold.owner == name || Actor::token_in(&hold.owner).or_else(user) == Some(name)
        };
        self.owner.as_deref().is_none_or(is_owner)
            && (self.customer.is_none() || self.customer.as_deref() == hold.customer.as_deref())
            && (self.file.is_none() || self.file == hold.file)
    }
}

/// Writes the filter for a sentence, such as `the customer acme and the owner portal`.
impl fmt::Display for HoldFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = [
            ("customer", &self.customer),
            ("owner", &self.owner),
            ("file", &self.file),
        ];
        let parts = (fields.iter())
            .filter_map(|(name, value)| Some(format!("the {name} {}", value.as_ref()?)));
        f.write_str(&Vec::from_iter(parts).join(" and "))
    }
}
