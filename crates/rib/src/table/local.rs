//! The rules that this speaker originates.

use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{
    ActionError, ActionViolation, EncodingViolation, Nlri, Rule, RuleAttributes,
};
use foldhash::HashMap;

use super::Rib;
use crate::import::Importer;
use crate::path::{PathSource, Tier};
use crate::{ChangeSink, RuleClass, guard};

/// Why a local rule is not accepted. An earlier rule with the same NLRI is left as it was.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OriginateError {
    /// The rule's actions are malformed or interfere.
    #[error(transparent)]
    Actions(ActionError),
    /// The rule has an action that no speaker may send.
    #[error(transparent)]
    ActionViolation(ActionViolation),
    /// The rule has an encoding that no speaker may send.
    #[error("it has {0}, which neighbours may take as an error: give it in words")]
    EncodingViolation(EncodingViolation),
    /// The guard against overly broad rules refuses the rule, for this reason.
    #[error("it is broad: {0} (--force allows that)")]
    Broad(String),
    /// The table holds this many rules, which is its limit.
    #[error("there are {0} rules already, which is all that [limits] rules allows")]
    Full(usize),
}

/// A local rule to store, whether or not it can be used.
#[derive(Clone)]
pub struct LocalRule<'a> {
    /// The rule's NLRI.
    pub nlri: &'a Nlri,
    /// The rule's actions and communities.
    pub attributes: &'a RuleAttributes,
    /// Whether the guard is waived.
    pub forced: bool,
    /// Whether the rule is only to be counted and sampled.
    pub observed: bool,
    /// The caller's reason, if it has one, for storing the rule as refused.
    pub refusal_reason: Option<&'a str>,
    /// Whose rule it is.
    pub class: RuleClass,
    /// The addresses and groups of the neighbours that may be sent the rule. Empty means all.
    pub to: &'a [String],
}

impl OriginateError {
    /// Checks a rule by itself, without a RIB. `may_be_broad` waives the guard.
    pub fn check(Rule { nlri, attributes }: &Rule, may_be_broad: bool) -> Result<(), Self> {
        let actions = attributes.actions().map_err(Self::Actions)?;
        if let Some(breach) = attributes.violation() {
            return Err(Self::ActionViolation(breach));
        }
        if let Some(breach) = nlri.encoding_summary().violation {
            return Err(Self::EncodingViolation(breach));
        }
        if !may_be_broad && guard::is_broad(nlri, &actions) {
            return Err(Self::Broad(guard::explain(nlri)));
        }
        Ok(())
    }
}

impl Rib {
    /// Adds or replaces local rules. A rule that the guard or the limit refuses is still stored,
    /// and takes effect when it can. Rules with equal attributes share them.
    pub fn originate<'a>(
        &mut self,
        rules: impl IntoIterator<Item = LocalRule<'a>>,
        emit: &mut dyn ChangeSink,
    ) {
        let mut importers = HashMap::default();
        for local in rules {
            let key = (
                local.attributes,
                local.forced,
                local.observed,
                local.refusal_reason,
                local.class.clone(),
                local.to,
            );
            let importer = (importers.entry(key)).or_insert_with(|| self.local_importer(&local));
            let path = importer.import(local.nlri);
            self.add_path(local.nlri.clone(), path, emit);
        }
    }

    pub(super) fn local_importer(&self, local: &LocalRule) -> Importer {
        let source = PathSource::Local {
            forced: local.forced,
            observed: local.observed,
            refusal_reason: local.refusal_reason.map(String::from),
            class: local.class.clone(),
            to: local.to.into(),
        };
        let attributes = PathAttributes {
            rule: local.attributes.clone(),
            ..PathAttributes::default()
        };
        Importer::new(&self.settings, source, Arc::new(attributes))
    }

    /// Returns how many rules count toward the table's limit. Observed (count-only) rules,
    /// customers' and the detector's do not: the limit applies to each of those apart.
    pub fn limited_rule_count(&self) -> usize {
        self.best_count[Tier::Enforced as usize]
    }

    /// Returns whether this rule counts toward the table's limit.
    pub fn counts_toward_limit(&self, nlri: &Nlri) -> bool {
        let best = (self.rules.find(nlri)).and_then(|rule| self.rules[rule].best());
        best.is_some_and(|path| path.tier() == Tier::Enforced)
    }

    /// Removes a local rule, and returns whether there was one.
    pub fn withdraw_local(&mut self, nlri: &Nlri, emit: &mut dyn ChangeSink) -> bool {
        self.rules
            .find(nlri)
            .is_some_and(|rule| self.withdraw(rule, None, emit))
    }
}
