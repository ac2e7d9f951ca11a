//! The `[[customer]]` tables.

use std::collections::HashSet;

use floodwall_rib::CustomerSettings;
use floodwall_rib::policy::{ActionSet, PrefixSet};
use serde::{Deserialize, Deserializer};

use super::error::{KeyError, distinct, suggest};
use super::policy::keys;
use super::{Neighbor, values};

/// A customer, which neighbours and tokens name.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [[customer]] table"
)]
pub struct Customer {
    #[serde(deserialize_with = "values::label")]
    pub name: String,
    #[serde(deserialize_with = "prefixes")]
    pub prefixes: PrefixSet,
    #[serde(default, deserialize_with = "values::rule_count")]
    max_rules: Option<usize>,
    #[serde(default, deserialize_with = "max_blackholes")]
    max_blackholes: Option<usize>,
    #[serde(default, deserialize_with = "keys::action_kinds")]
    allow_actions: Option<ActionSet>,
}

impl Customer {
    /// Returns the customer's settings, with the defaults filled in.
    pub fn settings(&self) -> CustomerSettings {
        let default = CustomerSettings::new(&self.name, self.prefixes.clone());
        CustomerSettings {
            max_rules: self.max_rules.unwrap_or(default.max_rules),
            max_blackholes: self.max_blackholes.unwrap_or(default.max_blackholes),
            allow_actions: self.allow_actions.unwrap_or(default.allow_actions),
            ..default
        }
    }
}

/// Checks that names and prefixes belong to one customer each, and that neighbours name one.
pub fn check(customers: &[Customer], neighbors: &[Neighbor]) -> Result<(), KeyError> {
    let names = || customers.iter().map(|each| each.name.as_str());
    distinct("customer", "name", "a customer", names().map(Some))?;
    check_overlaps(customers)?;
    let known = HashSet::<_>::from_iter(names());
    for (index, neighbor) in neighbors.iter().enumerate() {
        if let Some(name) = (neighbor.customer.as_deref()).filter(|name| !known.contains(name)) {
            let message = unknown(name, customers);
            return Err(KeyError::new(
                format!("neighbor[{index}].customer"),
                message,
            ));
        }
    }
    Ok(())
}

/// Returns the error for a name that none of `customers` has.
pub fn unknown(name: &str, customers: &[Customer]) -> String {
    let advice = match Vec::from_iter(customers.iter().map(|each| each.name.as_str()))[..] {
        [] => "describe it under [[customer]]".into(),
        ref known => suggest(name, known),
    };
    format!("there is no customer {name:?}; {advice}")
}

/// Of two customers with one address, either could drop the other's traffic.
fn check_overlaps(customers: &[Customer]) -> Result<(), KeyError> {
    let indexed = customers.iter().enumerate();
    let mut all = Vec::from_iter(
        indexed.flat_map(|(index, each)| each.prefixes.iter().map(move |prefix| (prefix, index))),
    );
    all.sort_unstable_by_key(|(prefix, _)| (prefix.version(), prefix.bits(), prefix.length()));
    // One customer's prefixes do not nest, so any overlap shows between two that sort together.
    let overlap = (all.windows(2)).find(|pair| pair[0].0.contains(pair[1].0.address()));
    let Some(&[one, other]) = overlap else {
        return Ok(());
    };
    let ((first, earlier), (second, later)) = match one.1 < other.1 {
        true => (one, other),
        false => (other, one),
    };
    let message = format!(
        "{second} overlaps {first} of customer {}, and an address can belong to only one customer",
        customers[earlier].name
    );
    Err(KeyError::new(
        format!("customer[{later}].prefixes"),
        message,
    ))
}

fn prefixes<'de, D: Deserializer<'de>>(input: D) -> Result<PrefixSet, D::Error> {
    keys::prefixes(input).map(Option::unwrap_or_default)
}

fn max_blackholes<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    let expected = "a number of blackholes from 0 to 4294967295";
    values::number(input, expected, |_: &u32| true).map(|count| Some(count as usize))
}
