//! Lists the customers, with their use of their quotas.

use std::collections::BTreeMap;
use std::sync::Arc;

use floodwall_api_types::{Customer, CustomerQuota, CustomerSession};
use floodwall_rib::CustomerSettings;

use super::shares::Lane;
use super::{Result, Service, visible_rules};
use crate::engine::BlackholeInfo;
use crate::model::Actor;
use crate::model::RequestError::Stopping;

type Customers = BTreeMap<Arc<str>, Customer>;

impl Service {
    /// Lists the customers in order of name. A customer's token sees only that customer, and
    /// another token with prefixes sees none.
    pub async fn customers(&self, actor: &Actor) -> Result<Vec<Customer>> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let customers = self.configured_customers(actor).await;
        if customers.is_empty() {
            return Ok(Vec::new());
        }
        let counted = (self.engine).fold_rules(visible_rules(actor), customers, |all, rule| {
            count(all, |it| &mut it.rules, rule.customers_paths());
        });
        let mut customers = counted.await.ok_or(Stopping)?;
        for blackhole in self.blackholes_in_scope(actor).await? {
            count(&mut customers, |it| &mut it.blackholes, holds(&blackhole));
        }
        // A token's next rule is refused by whichever count is higher, the RIB's or the store's.
        let names = customers.keys().cloned().collect();
        let stored = self.store.count_customers_holds(names).await?;
        for (customer, stored) in customers.values_mut().zip(stored) {
            customer.rules.used = customer.rules.used.max(stored);
        }
        Ok(customers.into_values().collect())
    }

    /// Returns the customers that the actor may see, with nothing counted yet.
    async fn configured_customers(&self, actor: &Actor) -> Customers {
        let config = self.config.read().await;
        let own = actor.customer_name();
        let visible = (config.customers.iter())
            .filter(|it| !actor.is_scoped() || own.is_some_and(|own| **own == it.name));
        let mut customers = Customers::from_iter(visible.map(|it| {
            let settings = it.settings();
            (settings.name.clone(), describe(&settings))
        }));
        for (neighbor, status) in config.neighbors.iter().zip(self.speaker.neighbors()) {
            let name = neighbor.customer.as_deref();
            if let Some(customer) = name.and_then(|name| customers.get_mut(name)) {
                customer.sessions.push(CustomerSession {
                    address: status.address,
                    state: status.state.name().into(),
                });
            }
        }
        customers
    }
}

fn describe(settings: &CustomerSettings) -> Customer {
    let quota = |max| CustomerQuota {
        max,
        ..CustomerQuota::default()
    };
    let actions = settings.allow_actions.iter();
    Customer {
        name: settings.name.to_string(),
        prefixes: settings.prefixes.iter().map(|it| it.to_string()).collect(),
        allow_actions: actions.map(|it| it.name().into()).collect(),
        sessions: Vec::new(),
        rules: quota(settings.max_rules),
        blackholes: quota(settings.max_blackholes),
    }
}

/// Returns the customer of each hold that is a customer's, and whether that hold is accepted.
fn holds(blackhole: &BlackholeInfo) -> impl Iterator<Item = (&Arc<str>, bool)> {
    (blackhole.holds.iter())
        .filter_map(|(hold, _)| Some((hold.holder.party.customer()?, hold.is_accepted())))
}

/// Counts one rule or blackhole once for each customer that `requests` it: as used if any of that
/// customer's requests is accepted, and otherwise as refused.
fn count<'a>(
    customers: &mut Customers,
    quota_of: fn(&mut Customer) -> &mut CustomerQuota,
    requests: impl Iterator<Item = (&'a Arc<str>, bool)>,
) {
    let mut accepted = BTreeMap::<_, bool>::new();
    requests.for_each(|(name, is_accepted)| *accepted.entry(name).or_default() |= is_accepted);
    for (name, is_accepted) in accepted {
        match customers.get_mut(name).map(quota_of) {
            Some(quota) if is_accepted => quota.used += 1,
            Some(quota) => quota.refused += 1,
            None => {}
        }
    }
}
