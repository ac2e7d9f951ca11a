//! The `[[policy.NAME]]` tables.

mod communities;
pub(super) mod keys;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use floodwall_flowspec::{Family, RuleAttributes};
use floodwall_rib::Policy;
use floodwall_rib::policy::{
    ActionSet, AsPathPattern, CommunityPattern, Conditions, Edits, PolicyTerm, PrefixSet,
    SenderSet, TermDecision, TermError, TermErrorKind,
};
use serde::Deserialize;

use super::components::ComponentNames;
use super::error::KeyError;
use super::experimental::Experimental;
use super::file;

/// One term, as it is written. `docs/reference/policy.md` describes each key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [[policy.NAME]] table"
)]
pub struct TermTable {
    #[serde(deserialize_with = "communities::patterns")]
    community: Option<Vec<CommunityPattern>>,
    #[serde(deserialize_with = "keys::prefixes")]
    dst_within: Option<PrefixSet>,
    #[serde(deserialize_with = "keys::prefixes")]
    src_within: Option<PrefixSet>,
    #[serde(deserialize_with = "keys::lengths")]
    dst_length: Option<Vec<RangeInclusive<u8>>>,
    #[serde(deserialize_with = "keys::action_kinds")]
    action: Option<ActionSet>,
    #[serde(deserialize_with = "ComponentNames::read")]
    component: Option<ComponentNames>,
    #[serde(deserialize_with = "keys::as_paths")]
    as_path: Option<Vec<AsPathPattern>>,
    #[serde(deserialize_with = "keys::senders")]
    from: Option<SenderSet>,
    #[serde(deserialize_with = "keys::customers")]
    customer: Option<Vec<String>>,
    #[serde(deserialize_with = "keys::families")]
    family: Option<Vec<Family>>,
    #[serde(deserialize_with = "keys::action_kinds")]
    allow_actions: Option<ActionSet>,
    #[serde(deserialize_with = "keys::actions")]
    set_actions: Option<RuleAttributes>,
    #[serde(deserialize_with = "communities::patterns")]
    remove_community: Option<Vec<CommunityPattern>>,
    #[serde(deserialize_with = "communities::tags")]
    add_community: RuleAttributes,
    #[serde(deserialize_with = "keys::local_pref")]
    local_pref: Option<u32>,
    #[serde(deserialize_with = "keys::decision")]
    then: Option<TermDecision>,
}

/// Makes a policy of each list of terms.
pub fn resolve(
    tables: BTreeMap<String, Vec<TermTable>>,
    experimental: &Experimental,
) -> Result<BTreeMap<String, Arc<Policy>>, KeyError> {
    let policies = tables.into_iter().map(|(name, tables)| {
        let policy = policy(&name, tables, experimental)?;
        Ok((name, Arc::new(policy)))
    });
    policies.collect()
}

fn policy(
    name: &str,
    tables: Vec<TermTable>,
    experimental: &Experimental,
) -> Result<Policy, KeyError> {
    let key = format!("policy.{name}");
    if name.is_empty() || name.trim() != name || name.contains(file::is_forbidden) {
        let message = "expected a name in UTF-8, with no control characters or outer spaces";
        return Err(KeyError::new(key, message));
    }
    if tables.is_empty() {
        return Err(KeyError::new(key, "a policy needs at least one term"));
    }
    let terms = tables.into_iter().enumerate().map(|(index, table)| {
        (table.resolve(experimental)).map_err(|error| error.under(&format!("{key}[{index}]")))
    });
    Policy::new(name, terms.collect::<Result<_, _>>()?).map_err(|TermError { index, kind }| {
        let inner = match kind {
            TermErrorKind::AddsAction(_) => ".add-community",
            TermErrorKind::RemovesAction(_) => ".remove-community",
            TermErrorKind::SetsCommunity
            | TermErrorKind::SetsInvalidActions(_)
            | TermErrorKind::SetsForbiddenAction(_) => ".set-actions",
            _ => "",
        };
        KeyError::new(format!("{key}[{index}]{inner}"), kind.to_string())
    })
}

impl TermTable {
    fn resolve(self, experimental: &Experimental) -> Result<PolicyTerm, KeyError> {
        let sets_attribute = (self.set_actions.iter()).any(|set| set.redirect_attribute.is_some());
        if sets_attribute && experimental.redirect_attribute.is_none() {
            let message =
                "`redirect-ip ADDR as ASN` needs `redirect-attribute` under [experimental]";
            return Err(KeyError::new("set-actions", message));
        }
        let component =
            (self.component).map(|names| names.resolve("component", &experimental.vocabulary()));
        Ok(PolicyTerm {
            conditions: Conditions {
                community: self.community,
                action: self.action,
                as_path: self.as_path,
                from: self.from,
                customer: self.customer,
                family: self.family,
                destination_within: self.dst_within,
                source_within: self.src_within,
                destination_length: self.dst_length,
                component: component.transpose()?,
            },
            allow_actions: self.allow_actions,
            edits: Edits {
                set_actions: self.set_actions,
                remove_communities: self.remove_community.unwrap_or_default(),
                add_communities: self.add_community,
                local_pref: self.local_pref,
            },
            then: self.then,
        })
    }
}
