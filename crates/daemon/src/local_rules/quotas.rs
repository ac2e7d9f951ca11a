//! How many rules a token with prefixes, or a customer, may store.

use std::sync::Arc;

use floodwall_rib::{CustomerPreview, CustomerSettings};

use super::{StoreHandle, StoreThread};
use crate::model::{Actor, RequestError, RuleMetadata};

/// An accepted add that shares the commit: the hold that it replaces, and the new one.
type PendingAdd<'a> = (Option<&'a RuleMetadata>, &'a RuleMetadata);

impl StoreHandle {
    /// Returns how many holds each of these customers has stored.
    pub async fn count_customers_holds(
        &self,
        names: Vec<Arc<str>>,
    ) -> Result<Vec<usize>, RequestError> {
        self.ask(move |thread| Ok(names.iter().map(|it| thread.count_holds_of(it)).collect()))
            .await
    }
}

impl StoreThread {
    fn count_holds_of(&self, customer: &str) -> usize {
        self.index.count_of_customer(customer, false) + self.index.count_of_customer(customer, true)
    }

    /// Returns `token-rules` if replacing `old` would take a token with prefixes past that. Its
    /// enforced and its `observed` rules are counted apart.
    pub(super) fn exceeded_token_quota<'a>(
        &self,
        actor: &Actor,
        observed: bool,
        old: Option<&RuleMetadata>,
        pending: impl Iterator<Item = PendingAdd<'a>>,
    ) -> Option<usize> {
        let is_counted =
            |hold: &RuleMetadata| hold.is_readable_by(actor) && hold.observed == observed;
        let pending = pending.filter(|&(old, new)| is_counted(new) && !old.is_some_and(is_counted));
        let limit = self.settings.max_token_rules;
        let is_exceeded = actor.is_scoped()
            && !old.is_some_and(is_counted)
            && self.index.count_owned(&actor.name, observed) + pending.count() >= limit;
        is_exceeded.then_some(limit)
    }

    /// Returns a customer's `max-rules` if one more hold would take it past that.
    ///
    /// The RIB counts the rules of its tokens and sessions together. The holds are counted too, as
    /// the RIB leaves out those that it refuses.
    pub(super) fn exceeded_customer_quota<'a>(
        &self,
        customer: &CustomerSettings,
        preview: CustomerPreview,
        pending: impl Iterator<Item = PendingAdd<'a>>,
    ) -> Option<usize> {
        let name = &customer.name;
        let pending =
            pending.filter(|(old, new)| old.is_none() && new.customer.as_ref() == Some(name));
        let stored = self.count_holds_of(name);
        let used = stored.max(if preview.is_counted { 0 } else { preview.used });
        (used + pending.count() >= customer.max_rules).then_some(customer.max_rules)
    }
}
