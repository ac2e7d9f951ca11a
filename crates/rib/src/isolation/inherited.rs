//! The rules that the filter still enforces for an earlier daemon, and that have no path yet.
//!
//! After a restart a customer's rule can return before the rule that it must not weaken. The reverse
//! happens too: a customer's inherited limit can come before a limit that is new.

use std::collections::BTreeMap;

use floodwall_flowspec::{Nlri, Rule};
use foldhash::HashMap;

use super::protected::{PrefixKey, ProtectedRules};
use crate::customer::ExclusiveActions;
use crate::rule_store::{RuleIndex, RuleStore};

#[derive(Clone, Default)]
pub(super) struct InheritedRules {
    /// The matches of the rules that are no customer's.
    others: RuleStore,
    /// The actions of those among them that are in `protected`.
    actions: HashMap<RuleIndex, ExclusiveActions>,
    protected: ProtectedRules,
    /// By destination, the customers' rules that could override a protected rule.
    overriding: BTreeMap<PrefixKey, Vec<(Nlri, ExclusiveActions)>>,
}

impl InheritedRules {
    pub fn insert(&mut self, Rule { nlri, attributes }: &Rule, is_customers: bool) {
        let actions = ExclusiveActions::of(attributes);
        // A customer's rule has a destination and no route distinguisher.
        if nlri.family().is_vpn() || actions.is_empty() && nlri.destination().is_none() {
            return;
        }
        if !is_customers {
            let rule = self.others.find_or_add(nlri.clone());
            if !actions.is_empty() {
                self.actions.insert(rule, actions);
                self.protected.insert(rule, nlri, actions);
            }
        } else if !actions.is_empty() {
            let rules = self.overriding.entry(PrefixKey::destination(nlri));
            rules.or_default().push((nlri.clone(), actions));
        }
    }

    /// Forgets the rule with this match, unless it is a customer's. Returns whether there was one.
    pub fn remove(&mut self, nlri: &Nlri) -> bool {
        let Some(rule) = self.others.find(nlri) else {
            return false;
        };
        if let Some(actions) = self.actions.remove(&rule) {
            self.protected.remove(rule, nlri, actions);
        }
        self.others.release(rule);
        true
    }

    /// Returns whether a rule that is no customer's has this match.
    pub fn contains(&self, nlri: &Nlri) -> bool {
        self.others.find(nlri).is_some()
    }

    /// Returns whether a customer's rule would override one that is no customer's.
    pub fn is_weakened_by(&self, nlri: &Nlri, actions: ExclusiveActions) -> bool {
        self.protected.is_weakened_by(nlri, actions, &self.others)
    }

    /// Removes and returns the customers' rules within `destination` for which `weakens` holds.
    pub fn take_weakening(
        &mut self,
        destination: PrefixKey,
        weakens: impl Fn(&Nlri, ExclusiveActions) -> bool,
    ) -> Vec<Nlri> {
        let mut found = Vec::new();
        for (_, rules) in self.overriding.range_mut(destination.within()) {
            let taken = rules.extract_if(.., |(nlri, actions)| weakens(nlri, *actions));
            found.extend(taken.map(|(nlri, _)| nlri));
        }
        found
    }
}
