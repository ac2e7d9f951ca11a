//! What a customer may do, and whose a rule is.

use std::sync::Arc;

use crate::policy::{ActionKind, ActionSet, PrefixSet};

/// One customer's rights, which its sessions and its tokens share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CustomerSettings {
    /// The name that neighbours, tokens and stored rules refer to.
    pub name: Arc<str>,
    /// The customer's rules, routes and blackholes lie within these. No two customers' overlap.
    pub prefixes: PrefixSet,
    /// The most rules to accept from the customer.
    pub max_rules: usize,
    /// The most blackholes to accept from the customer.
    pub max_blackholes: usize,
    /// The actions that the customer's rules may have.
    pub allow_actions: ActionSet,
}

impl CustomerSettings {
    /// Returns the default settings for a customer.
    pub fn new(name: &str, prefixes: PrefixSet) -> Self {
        Self {
            name: name.into(),
            prefixes,
            max_rules: 1000,
            max_blackholes: 100,
            allow_actions: ActionSet::from_iter([ActionKind::Drop, ActionKind::Limit]),
        }
    }
}

/// Whose a rule is. The classes are in the order in which they get a neighbour's limited room.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RuleClass {
    /// A rule of the operator's, or of a neighbour that is no customer.
    #[default]
    Operator,
    /// A rule of the customer with this name, from one of its tokens or sessions.
    Customer(Arc<str>),
    /// An entry of a block list.
    List,
}

impl RuleClass {
    /// Returns the customer's name, if the rule is a customer's.
    pub fn customer(&self) -> Option<&Arc<str>> {
        match self {
            Self::Customer(name) => Some(name),
            Self::Operator | Self::List => None,
        }
    }
}
