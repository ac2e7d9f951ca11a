//! The local rules in memory, indexed by expiry and by owner.

use std::collections::BTreeSet;
use std::sync::Arc;

use floodwall_flowspec::Nlri;
use foldhash::{HashMap, HashSet};

use crate::model::{LocalRules, RuleMetadata, Time};

/// The local rules and their indexes. Every change goes through here, to keep the two in step.
#[derive(Default)]
pub(super) struct LocalRuleIndex {
    pub rules: LocalRules,
    expiries: BTreeSet<(Time, Nlri)>,
    /// The rules whose expiry was set by an earlier run.
    carried_over: HashSet<Nlri>,
    /// How many enforced and how many observed (count-only) rules each token with prefixes owns.
    owner_counts: HashMap<String, [usize; 2]>,
}

impl LocalRuleIndex {
    pub fn insert(&mut self, nlri: &Nlri, metadata: &Arc<RuleMetadata>) {
        let old = self.rules.write().insert(nlri.clone(), metadata.clone());
        if let Some(old) = old {
            self.unindex(nlri, &old);
            if old.expires != metadata.expires {
                self.carried_over.remove(nlri);
            }
        }
        (self.expiries).extend(metadata.expires.map(|time| (time, nlri.clone())));
        if metadata.scoped {
            let counts = self.owner_counts.entry(metadata.owner.clone()).or_default();
            counts[usize::from(metadata.observed)] += 1;
        }
    }

    /// Inserts a rule that an earlier run stored.
    pub fn carry_over(&mut self, nlri: &Nlri, metadata: &Arc<RuleMetadata>) {
        self.insert(nlri, metadata);
        (self.carried_over).extend(metadata.expires.map(|_| nlri.clone()));
    }

    pub fn is_carried_over(&self, nlri: &Nlri) -> bool {
        self.carried_over.contains(nlri)
    }

    pub fn remove(&mut self, nlri: &Nlri) -> Option<Arc<RuleMetadata>> {
        let old = self.rules.write().remove(nlri)?;
        self.unindex(nlri, &old);
        self.carried_over.remove(nlri);
        Some(old)
    }

    pub fn expired(&self, now: Time) -> Vec<Nlri> {
        let expired = self.expiries.iter().take_while(|(time, _)| *time <= now);
        expired.map(|(_, nlri)| nlri.clone()).collect()
    }

    pub fn count_owned(&self, owner: &str, observed: bool) -> usize {
        (self.owner_counts.get(owner)).map_or(0, |counts| counts[usize::from(observed)])
    }

    /// Returns the rules that are `wanted`, in no particular order.
    pub fn select(
        &self,
        mut wanted: impl FnMut(&Nlri, &RuleMetadata) -> bool,
    ) -> Vec<(Nlri, Arc<RuleMetadata>)> {
        (self.rules.read().iter())
            .filter(|(nlri, metadata)| wanted(nlri, metadata))
            .map(|(nlri, metadata)| (nlri.clone(), metadata.clone()))
            .collect()
    }

    fn unindex(&mut self, nlri: &Nlri, old: &RuleMetadata) {
        if let Some(time) = old.expires {
            self.expiries.remove(&(time, nlri.clone()));
        }
        if let Some(counts) = self.owner_counts.get_mut(&old.owner).filter(|_| old.scoped) {
            counts[usize::from(old.observed)] -= 1;
            if *counts == [0; 2] {
                self.owner_counts.remove(&old.owner);
            }
        }
    }
}
