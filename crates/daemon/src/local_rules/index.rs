//! The local rules in memory, indexed by expiry and by owner.

use std::collections::BTreeMap;
use std::sync::Arc;

use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use crate::model::{Holds, LocalRules, RuleMetadata, Time};

/// The local rules and their indexes. Every change goes through here, to keep the two in step.
#[derive(Default)]
pub(super) struct LocalRuleIndex {
    pub rules: LocalRules,
    /// When each hold ends, and whether an earlier run set that time.
    expiries: BTreeMap<(Time, Nlri), bool>,
    /// The holds of each token with prefixes, by the actor's name.
    token_counts: HoldCounts,
    customer_counts: HoldCounts,
}

/// How many enforced and how many observed (count-only) holds there are, by name.
type HoldCounts = HashMap<String, [usize; 2]>;

impl LocalRuleIndex {
    /// Replaces all the holds on a match.
    pub fn set(&mut self, nlri: &Nlri, new: &Holds) {
        let old = self.rules.holds(nlri);
        self.rules.set(nlri, new);
        for hold in new.iter() {
            if let Some(time) = hold.expires {
                self.expiries.entry((time, nlri.clone())).or_default();
            }
            self.count(hold, 1);
        }
        for hold in old.iter() {
            let is_kept = new.iter().any(|other| other.expires == hold.expires);
            if let Some(time) = hold.expires.filter(|_| !is_kept) {
                self.expiries.remove(&(time, nlri.clone()));
            }
            self.count(hold, -1);
        }
    }

    /// Adds a hold, in place of any that its holder has on the match.
    pub fn insert(&mut self, nlri: &Nlri, hold: Arc<RuleMetadata>) {
        let mut holds = self.rules.holds(nlri);
        holds.put(hold);
        self.set(nlri, &holds);
    }

    /// Notes that an earlier run set the expiry of this hold.
    pub fn carry_over(&mut self, nlri: &Nlri, hold: &RuleMetadata) {
        (self.expiries).extend(hold.expires.map(|time| ((time, nlri.clone()), true)));
    }

    pub fn is_carried_over(&self, nlri: &Nlri, expires: Time) -> bool {
        self.expiries.get(&(expires, nlri.clone())) == Some(&true)
    }

    /// Returns the holds that have expired, with those on one match next to each other.
    pub fn expired(&self, now: Time) -> Vec<(Nlri, Arc<RuleMetadata>)> {
        let mut expired = Vec::new();
        for (time, nlri) in self.expiries.keys().take_while(|(time, _)| *time <= now) {
            let holds = self.rules.holds(nlri);
            if holds.iter().filter_map(|hold| hold.expires).min() == Some(*time) {
                let ended = holds.iter().filter(|hold| hold.has_expired(now));
                expired.extend(ended.map(|hold| (nlri.clone(), hold.clone())));
            }
        }
        expired
    }

    /// Counts the enforced or the observed holds of a token with prefixes that has no customer.
    pub fn count_owned(&self, owner: &str, observed: bool) -> usize {
        (self.token_counts.get(owner)).map_or(0, |counts| counts[usize::from(observed)])
    }

    /// Counts a customer's enforced or observed holds, whichever of its tokens added them.
    pub fn count_of_customer(&self, name: &str, observed: bool) -> usize {
        (self.customer_counts.get(name)).map_or(0, |counts| counts[usize::from(observed)])
    }

    fn count(&mut self, hold: &RuleMetadata, step: isize) {
        let (all, name) = match &hold.customer {
            Some(name) => (&mut self.customer_counts, &**name),
            None if hold.scoped => (&mut self.token_counts, &*hold.owner),
            None => return,
        };
        let counts = all.entry(name.into()).or_default();
        let count = &mut counts[usize::from(hold.observed)];
        *count = count.saturating_add_signed(step);
        if *counts == [0; 2] {
            all.remove(name);
        }
    }
}
