//! Visits every rule, in jobs short enough not to delay rule changes.

use std::net::IpAddr;

use floodwall_dataplane::Counter;
use floodwall_flowspec::Nlri;
use floodwall_rib::{PathState, RuleRef};

use super::{Engine, EngineHandle, RuleInfo};
use crate::model::Time;

/// How many rules one job visits. Reading this many counters must take less than a millisecond.
const STRIDE: usize = 1024;

/// A borrowed view of one rule in the engine. Each field is computed on demand.
pub struct RuleView<'a> {
    rule: RuleRef<'a>,
    engine: &'a Engine,
}

impl RuleView<'_> {
    pub fn nlri(&self) -> &Nlri {
        self.rule.nlri
    }

    /// The neighbour and the state of each path, corrected for what the filter enforces.
    pub fn paths(&self) -> impl Iterator<Item = (Option<IpAddr>, PathState)> {
        let enforcer = self.engine.enforcer.as_ref();
        let is_missing =
            move || enforcer.is_some_and(|it| it.why_unenforced(self.nlri()).is_some());
        let only_observes = enforcer.is_some_and(|it| it.only_observes);
        self.rule.paths().map(move |(from, state)| match state {
            PathState::Active | PathState::Observed if is_missing() => {
                (from, PathState::Unenforced)
            }
            PathState::Active if only_observes => (from, PathState::Observed),
            _ => (from, state),
        })
    }

    /// When the rule's local path expires, if it has one that does.
    pub fn expires(&self) -> Option<Time> {
        self.engine.local_rules.get(self.nlri())?.expires
    }

    /// The traffic that the rule has matched.
    pub fn counter(&self) -> Counter {
        let enforcer = self.engine.enforcer.as_ref();
        enforcer.map_or_else(Counter::default, |it| it.filter().counter(self.nlri()))
    }
}

impl EngineHandle {
    /// Folds the rules into `acc`, in no order. A rule that exists throughout is visited exactly
    /// once; one that comes or goes meanwhile may be missed, or visited twice.
    pub async fn fold_rules<T, F>(&self, mut acc: T, mut visit: F) -> Option<T>
    where
        T: Send + 'static,
        F: FnMut(&mut T, RuleView) + Send + 'static,
    {
        let mut next = Some(0);
        while let Some(start) = next {
            let job = self.call(move |engine| {
                let end = start + STRIDE;
                for rule in engine.rib.rule_refs(start..end) {
                    visit(&mut acc, RuleView { rule, engine });
                }
                (acc, visit, (end < engine.rib.index_bound()).then_some(end))
            });
            (acc, visit, next) = job.await?;
        }
        Some(acc)
    }

    /// Copies the rules with these keys, in the same order, except any that have left the RIB.
    pub async fn rules(&self, keys: Vec<Nlri>) -> Option<Vec<RuleInfo>> {
        self.call(move |engine| {
            let snapshots = keys.iter().filter_map(|nlri| engine.rib.snapshot(nlri));
            snapshots.map(|it| engine.rule_info(it)).collect()
        })
        .await
    }
}
