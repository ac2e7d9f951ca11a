//! Tracks customers' rules against their quotas, and against the rules that they must not weaken.
//!
//! No customer's rule weakens a rule of anyone else's, and the RFC's order stays as it is:
//!
//! - A customer's path loses to any other enforced path for the same match.
//! - A customer's rule that does not drop is given `continue`, so later rules still apply.
//! - Of two limits, marks or redirects the first wins. So a customer's rule is refused while it
//!   comes before another's rule that shares a packet and one of those actions with it.
//!
//! The detector's limits are the exception: `detector` says why they give way to a customer's.

mod detector;
mod inherited;
mod protected;

use std::collections::BTreeSet;
use std::sync::Arc;

use floodwall_flowspec::{Nlri, Rule};
use foldhash::HashMap;

use crate::Path;
use crate::customer::{CustomerSettings, ExclusiveActions};
use crate::path::Tier;
use crate::reject_reason::{RejectReason, reject_if};
use crate::rule_store::{RuleIndex, RuleStore, StoredRule};
pub(crate) use detector::{DetectorLimits, LimitContribution};
use inherited::InheritedRules;
pub use protected::WEAKENS;
use protected::{PrefixKey, ProtectedRules};

/// The RIB's state for customers. A RIB with no customer has none.
#[derive(Clone, Default)]
pub(crate) struct CustomerRules {
    quotas: HashMap<Arc<str>, Quota>,
    /// The customers that have rules waiting, and may now have room for them.
    with_room: Vec<Arc<str>>,
    protected: ProtectedRules,
    /// By destination, the rules with a customer's path that could override a protected rule.
    overriding: BTreeSet<(PrefixKey, RuleIndex)>,
    /// The destinations of the protected rules that came or went since the last recheck.
    changed: Vec<PrefixKey>,
    /// `None` unless a takeover of an earlier daemon's filter is under way.
    inherited: Option<InheritedRules>,
    /// The rules that have replaced an inherited rule since the last recheck.
    replaced: Vec<RuleIndex>,
    /// The customers' inherited rules that have begun to weaken a protected rule.
    pub weakening_inherited: Vec<Nlri>,
}

#[derive(Clone, Default)]
struct Quota {
    /// How many rules have an eligible path of the customer's. Several paths of one rule count once.
    used: usize,
    waiting: BTreeSet<RuleIndex>,
}

/// What one rule contributes to [`CustomerRules`].
#[derive(Default, PartialEq)]
pub(crate) struct Contribution {
    protected: ExclusiveActions,
    is_overriding: bool,
    /// Customers' prefixes do not overlap, so a rule counts or waits for at most one.
    counts_for: Option<Arc<str>>,
    waits_for: Option<Arc<str>>,
}

impl Contribution {
    pub fn of(stored: &StoredRule) -> Self {
        // VPN rules never meet the same packets as customers' rules.
        let best = (stored.best())
            .filter(|path| path.tier() == Tier::Enforced && !stored.nlri.family().is_vpn());
        let mut all = Self {
            protected: best.map(|path| path.data.exclusive).unwrap_or_default(),
            ..Self::default()
        };
        for path in stored.paths.iter() {
            let Some(name) = path.class().customer() else {
                continue;
            };
            all.is_overriding |= may_override(path);
            match path.rejection {
                None => all.counts_for = Some(name.clone()),
                Some(RejectReason::CustomerLimit) => all.waits_for = Some(name.clone()),
                Some(_) => {}
            }
        }
        all
    }
}

/// Returns whether a path is a customer's with an exclusive action, and could come into force.
fn may_override(path: &Path) -> bool {
    path.tier() == Tier::Customer
        && !path.data.exclusive.is_empty()
        && !path.rejection.is_some_and(RejectReason::is_permanent)
}

impl CustomerRules {
    /// Builds the state for the rules that are stored when the first customer is configured.
    pub fn new(rules: &RuleStore) -> Self {
        let mut state = Self::default();
        for (rule, stored) in rules.iter() {
            state.update(rule, Contribution::default(), stored);
        }
        state
    }

    /// Records a change of a rule's paths.
    pub fn update(&mut self, rule: RuleIndex, old: Contribution, stored: &StoredRule) {
        let (new, nlri) = (Contribution::of(stored), &stored.nlri);
        if let Some(inherited) = &mut self.inherited
            && (stored.enforceable()).is_some_and(|(path, _)| path.tier() == Tier::Enforced)
            && inherited.remove(nlri)
        {
            self.replaced.push(rule);
            self.changed.push(PrefixKey::destination(nlri));
        }
        if old == new {
            return;
        }
        let destination = PrefixKey::destination(nlri);
        if old.protected != new.protected {
            (self.protected).replace(rule, nlri, old.protected, new.protected);
            self.changed.push(destination);
        }
        match (old.is_overriding, new.is_overriding) {
            (false, true) => _ = self.overriding.insert((destination, rule)),
            (true, false) => _ = self.overriding.remove(&(destination, rule)),
            _ => {}
        }
        if let Some(name) = old.waits_for {
            self.quotas.entry(name).or_default().waiting.remove(&rule);
        }
        if let Some(name) = new.waits_for {
            self.quotas.entry(name).or_default().waiting.insert(rule);
        }
        if let Some(name) = new.counts_for {
            self.quotas.entry(name).or_default().used += 1;
        }
        if let Some(name) = old.counts_for {
            let quota = self.quotas.entry(name.clone()).or_default();
            quota.used -= 1;
            self.with_room
                .extend((!quota.waiting.is_empty()).then_some(name));
        }
    }

    /// Records a rule that the filter has inherited.
    pub fn inherit(&mut self, rule: &Rule, is_customers: bool) {
        (self.inherited.get_or_insert_default()).insert(rule, is_customers);
    }

    /// Forgets the inherited rules, and returns whether there were any.
    pub fn end_takeover(&mut self) -> bool {
        self.inherited.take().is_some()
    }

    /// Returns how many rules count toward a customer's `max_rules`.
    pub fn used(&self, name: &str) -> usize {
        self.quotas.get(name).map_or(0, |quota| quota.used)
    }

    /// Checks a path of `customer` for the rule `stored`. The quota never evicts what it counts.
    pub fn check(
        &self,
        customer: &CustomerSettings,
        stored: &StoredRule,
        path: &Path,
        rules: &RuleStore,
    ) -> Result<(), RejectReason> {
        let is_inherited = (self.inherited.as_ref()).is_some_and(|it| it.contains(&stored.nlri));
        reject_if(is_inherited, RejectReason::Inherited)?;
        reject_if(self.weakens(stored, path, rules), RejectReason::Weakens)?;
        let is_counted =
            (stored.paths.iter()).any(|each| each.is_eligible() && each.class() == path.class());
        let is_full = self.used(&customer.name) >= customer.max_rules;
        reject_if(is_full && !is_counted, RejectReason::CustomerLimit)
    }

    fn weakens(&self, stored: &StoredRule, path: &Path, rules: &RuleStore) -> bool {
        may_override(path) && self.would_weaken(&stored.nlri, path.data.exclusive, rules)
    }

    /// Returns whether a customer's rule with this match and these actions would weaken another's.
    pub fn would_weaken(&self, nlri: &Nlri, actions: ExclusiveActions, rules: &RuleStore) -> bool {
        self.protected.is_weakened_by(nlri, actions, rules)
            || (self.inherited.as_ref()).is_some_and(|it| it.is_weakened_by(nlri, actions))
    }

    /// Returns the customers' rules that have begun or ceased to weaken a protected rule.
    pub fn take_affected(&mut self, rules: &RuleStore) -> Vec<RuleIndex> {
        let changed = PrefixKey::outermost(std::mem::take(&mut self.changed));
        if let Some(inherited) = &mut self.inherited {
            let weakens =
                |nlri: &Nlri, actions| self.protected.is_weakened_by(nlri, actions, rules);
            for &destination in &changed {
                (self.weakening_inherited).extend(inherited.take_weakening(destination, weakens));
            }
        }
        let mut affected = std::mem::take(&mut self.replaced);
        let within = changed.into_iter().flat_map(|destination| {
            let (first, last) = destination.within().into_inner();
            self.overriding.range((first, 0)..=(last, RuleIndex::MAX))
        });
        let is_affected = |&rule: &RuleIndex| {
            let stored = &rules[rule];
            stored.paths.iter().any(|path| {
                (path.rejection == Some(RejectReason::Weakens)) != self.weakens(stored, path, rules)
            })
        };
        affected.extend(within.map(|&(_, rule)| rule).filter(is_affected));
        affected
    }

    /// Returns the names of the customers that may have room for a waiting rule.
    pub fn take_with_room(&mut self) -> Vec<Arc<str>> {
        let mut names = std::mem::take(&mut self.with_room);
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Removes and returns a rule that waits for `customer`'s quota, if there is room for it.
    pub fn pop_waiting(&mut self, customer: &CustomerSettings) -> Option<RuleIndex> {
        let quota = self.quotas.get_mut(&customer.name)?;
        (quota.used < customer.max_rules).then(|| quota.waiting.pop_first())?
    }
}
