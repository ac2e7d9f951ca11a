//! What a customer may do, and whose a rule is.

use std::sync::Arc;

use floodwall_flowspec::{Incompatibilities, Nlri, RuleAttributes};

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

    /// Checks that the customer may have a rule with this match.
    pub fn check_match(&self, nlri: &Nlri) -> Result<(), NotAllowed> {
        let destination = nlri.destination().filter(|_| !nlri.family().is_vpn());
        if !destination.is_some_and(|prefix| self.prefixes.covers(prefix)) {
            return Err(NotAllowed::Destination);
        }
        let found = nlri.encoding_summary().incompatibilities;
        (found.first_common(Incompatibilities::RARE)).map_or(Ok(()), |_| Err(NotAllowed::Encoding))
    }

    /// Checks that the customer may ask for these actions. It may always ask for `continue`.
    pub fn check_actions(&self, rule: &RuleAttributes) -> Result<(), NotAllowed> {
        let mut allowed = self.allow_actions;
        allowed.extend([ActionKind::Continue]);
        let refused = ActionSet::of(rule).first_outside(allowed);
        refused.map_or(Ok(()), |action| Err(NotAllowed::Action(action)))
    }

    /// Returns why the customer may not have the rule `nlri`. The customer may read this text.
    pub fn explain(&self, cause: NotAllowed, nlri: &Nlri) -> String {
        let name = &self.name;
        match cause {
            NotAllowed::Destination => {
                format!("it needs a `dst` within the prefixes of customer {name}, and no `rd`")
            }
            NotAllowed::Encoding => {
                let found = nlri.encoding_summary().incompatibilities;
                let feature = found.first_common(Incompatibilities::RARE);
                format!(
                    "it has {}, on which some neighbours reset their sessions",
                    feature.map_or("an encoding".into(), |it| it.to_string())
                )
            }
            NotAllowed::Action(action) => format!(
                "the allow-actions of customer {name} are {}, and not {}",
                Vec::from_iter(self.allow_actions.iter().map(ActionKind::name)).join(", "),
                action.name()
            ),
        }
    }
}

/// The part of a rule that a customer may not have, whatever other rules there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotAllowed {
    /// The rule reaches beyond the customer's prefixes.
    Destination,
    /// The rule could end a session with an upstream, and so lift everyone's rules there.
    Encoding,
    /// The customer may not ask for this action.
    Action(ActionKind),
}

/// Whose a rule is. The classes are in the order in which they get a neighbour's limited room.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RuleClass {
    /// A rule of the operator's, or of a neighbour that is no customer.
    #[default]
    Operator,
    /// A rule that the detector wrote against a flood.
    Detector,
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
            Self::Operator | Self::Detector | Self::List => None,
        }
    }
}
