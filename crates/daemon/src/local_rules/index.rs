//! The local rules in memory, as the store has them.

use std::collections::BTreeSet;
use std::sync::Arc;

use floodwall_flowspec::Nlri;
use foldhash::{HashMap, HashSet};

use crate::model::{LocalRules, RuleMetadata, Time};

/// The book with its indexes, which is the only way to change it.
#[derive(Default)]
pub(super) struct LocalRuleIndex {
    pub rules: LocalRules,
    expiries: BTreeSet<(Time, Nlri)>,
    /// The rules whose expiry was set by an earlier run.
    carried_over: HashSet<Nlri>,
    /// How many rules each token with prefixes holds: the enforced, and the observed.
    holdings: HashMap<String, [usize; 2]>,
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
            self.holdings.entry(metadata.owner.clone()).or_default()
                [usize::from(metadata.observed)] += 1;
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

    /// The rules whose time is up.
    pub fn due(&self, now: Time) -> Vec<Nlri> {
        let due = self.expiries.iter().take_while(|(time, _)| *time <= now);
        due.map(|(_, nlri)| nlri.clone()).collect()
    }

    pub fn held_by(&self, owner: &str, observed: bool) -> usize {
        self.holdings
            .get(owner)
            .map_or(0, |held| held[usize::from(observed)])
    }

    /// The rules that are `wanted`, in no order.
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
        if let Some(held) = self.holdings.get_mut(&old.owner).filter(|_| old.scoped) {
            held[usize::from(old.observed)] -= 1;
            if *held == [0; 2] {
                self.holdings.remove(&old.owner);
            }
        }
    }
}
