//! Keeps customers' rules within their quotas, and from weakening anyone else's.

use floodwall_flowspec::{Nlri, Rule};

use super::Rib;
use crate::customer::ExclusiveActions;
use crate::reject_reason::RejectReason;
use crate::{ChangeSink, Path};

/// What a customer's new rule would meet in the RIB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CustomerPreview {
    /// How many rules count toward the customer's `max_rules`.
    pub used: usize,
    /// Whether a rule with the same match is among them.
    pub is_counted: bool,
    /// Whether the rule would be refused for weakening another's.
    pub weakens: bool,
}

impl Rib {
    /// Returns what would become of a rule of the customer `name`, and changes nothing.
    pub fn preview_for_customer(&self, name: &str, rule: &Rule) -> CustomerPreview {
        let Some(state) = &self.customers else {
            return CustomerPreview::default();
        };
        let stored = self.rules.find(&rule.nlri);
        let paths = stored.iter().flat_map(|&it| self.rules[it].paths.iter());
        let mut owners =
            (paths.filter(|path| path.is_eligible())).flat_map(|it| it.class().customer());
        let actions = ExclusiveActions::of(&rule.attributes);
        CustomerPreview {
            used: state.used(name),
            is_counted: owners.any(|owner| **owner == *name),
            weakens: state.would_weaken(&rule.nlri, actions, &self.rules),
        }
    }

    /// Records a rule that the filter has inherited from an earlier daemon, so that neither a
    /// customer nor the detector weakens it. Call it before any path is added.
    pub fn inherit(&mut self, rule: &Rule, is_customers: bool) {
        if let Some(state) = &mut self.customers {
            state.inherit(rule, is_customers);
        }
        if let Some(state) = &mut self.detector {
            state.inherit(rule);
        }
    }

    /// Records an inherited rule of the detector's, which only the detector may weaken or replace.
    pub fn inherit_from_detector(&mut self, rule: &Rule) {
        if let Some(state) = &mut self.customers {
            state.inherit(rule, false);
        }
    }

    /// Returns the customers' inherited rules that must leave the filter, as they now weaken
    /// another's. Call it after [`revalidate`](Self::revalidate).
    pub fn take_weakening_inherited(&mut self) -> Vec<Nlri> {
        (self.customers.as_mut())
            .map_or(Vec::new(), |it| std::mem::take(&mut it.weakening_inherited))
    }

    /// Forgets the inherited rules. Returns whether there were any, and so whether
    /// [`revalidate`](Self::revalidate) may now accept the rules that they kept out.
    pub fn end_takeover(&mut self) -> bool {
        let has_ended = (self.customers.as_mut()).is_some_and(|it| it.end_takeover())
            | (self.detector.as_mut()).is_some_and(|it| it.end_takeover());
        if has_ended {
            use RejectReason::{Inherited, Weakens};
            let is_kept_out = |path: &Path| matches!(path.rejection, Some(Inherited | Weakens));
            (self.recheck).extend(self.rules.select(|rule| rule.paths.iter().any(is_kept_out)));
        }
        has_ended
    }

    /// Rechecks the customers' rules that other rules' changes affect. Returns whether any did.
    pub(super) fn recheck_customers(&mut self, emit: &mut dyn ChangeSink) -> bool {
        let affected =
            (self.customers.as_mut()).map_or(Vec::new(), |it| it.take_affected(&self.rules));
        for &rule in &affected {
            self.reevaluate(rule, emit);
        }
        !affected.is_empty()
    }

    /// Admits the rules that waited for their customer's quota, while there is room.
    pub(super) fn admit_customers_waiting(&mut self, emit: &mut dyn ChangeSink) {
        let names = (self.customers.as_mut()).map_or(Vec::new(), |it| it.take_with_room());
        for name in names {
            let Some(customer) = self.settings.customer(&name).cloned() else {
                continue;
            };
            while let Some(rule) =
                (self.customers.as_mut()).and_then(|it| it.pop_waiting(&customer))
            {
                self.reevaluate(rule, emit);
            }
        }
    }
}
