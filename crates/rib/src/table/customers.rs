//! Keeps customers' rules within their quotas, and out of the way of everyone else's.

use floodwall_flowspec::Nlri;

use super::Rib;
use crate::ChangeSink;

impl Rib {
    /// Returns how many rules count toward a customer's `max_rules`, and whether `nlri` is one.
    pub fn customer_usage(&self, name: &str, nlri: Option<&Nlri>) -> (usize, bool) {
        let rule = nlri.and_then(|nlri| self.rules.find(nlri));
        let mut paths = rule.iter().flat_map(|&rule| self.rules[rule].paths.iter());
        let is_counted = paths.any(|path| {
            path.is_eligible() && path.class().customer().is_some_and(|it| **it == *name)
        });
        let used = self.customers.as_ref().map_or(0, |state| state.used(name));
        (used, is_counted)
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
