//! The holds on every local rule, by match.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use super::{Holds, RuleMetadata};

/// The holds on every local rule. The store thread writes them, and the engine reads them.
#[derive(Clone, Default)]
pub struct LocalRules(Arc<RwLock<HoldsByMatch>>);

/// Nearly every rule has one holder, and then takes only one pointer.
#[derive(Default)]
struct HoldsByMatch {
    best: HashMap<Nlri, Arc<RuleMetadata>>,
    others: HashMap<Nlri, Vec<Arc<RuleMetadata>>>,
}

impl LocalRules {
    /// Returns the rule's best hold, which the RIB has.
    pub fn get(&self, nlri: &Nlri) -> Option<Arc<RuleMetadata>> {
        self.read().best.get(nlri).cloned()
    }

    pub fn holds(&self, nlri: &Nlri) -> Holds {
        let all = self.read();
        let others = all.others.get(nlri).into_iter().flatten();
        Holds(
            all.best
                .get(nlri)
                .into_iter()
                .chain(others)
                .cloned()
                .collect(),
        )
    }

    /// Returns the holds that are `wanted`, in no particular order.
    pub fn select(
        &self,
        mut wanted: impl FnMut(&Nlri, &RuleMetadata) -> bool,
    ) -> Vec<(Nlri, Arc<RuleMetadata>)> {
        let all = self.read();
        let others = (all.others.iter())
            .flat_map(|(nlri, holds)| holds.iter().map(move |hold| (nlri, hold)));
        (all.best.iter().chain(others))
            .filter(|(nlri, hold)| wanted(nlri, hold))
            .map(|(nlri, hold)| (nlri.clone(), hold.clone()))
            .collect()
    }

    /// Replaces all the holds on a match.
    pub fn set(&self, nlri: &Nlri, Holds(holds): &Holds) {
        let all = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        match holds.first() {
            Some(best) => all.best.insert(nlri.clone(), best.clone()),
            None => all.best.remove(nlri),
        };
        match &holds[..] {
            [] | [_] => all.others.remove(nlri),
            [_, others @ ..] => all.others.insert(nlri.clone(), others.into()),
        };
    }

    fn read(&self) -> RwLockReadGuard<'_, HoldsByMatch> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}
