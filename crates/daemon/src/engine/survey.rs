//! Looking at every rule without holding up the changes to them.

use std::net::IpAddr;

use floodwall_dataplane::Counter;
use floodwall_flowspec::Nlri;
use floodwall_rib::{PathState, RuleRef};

use super::{EngineHandle, HeldRule};
use crate::enforcer::Enforcer;
use crate::model::{LocalRules, Time};

/// How many rules are looked at before the engine's other work has a turn. Reading this many
/// counters must not keep a new rule waiting for a millisecond.
const STRIDE: usize = 1024;

/// One rule as it lies in the engine. Only what is asked for is worked out.
pub struct Glance<'a> {
    rule: RuleRef<'a>,
    enforcer: Option<&'a Enforcer>,
    local_rules: &'a LocalRules,
}

impl Glance<'_> {
    /// Its key.
    pub fn nlri(&self) -> &Nlri {
        self.rule.nlri
    }

    /// The neighbour and the state of each path.
    pub fn paths(&self) -> impl Iterator<Item = (Option<IpAddr>, PathState)> {
        let is_held_up =
            || (self.enforcer).is_some_and(|one| one.why_unenforced(self.nlri()).is_some());
        let only_observes = (self.enforcer).is_some_and(|one| one.observers.are_all);
        self.rule.paths().map(move |(from, state)| match state {
            PathState::Active | PathState::Observed if is_held_up() => {
                (from, PathState::Unenforced)
            }
            PathState::Active if only_observes => (from, PathState::Observed),
            _ => (from, state),
        })
    }

    /// When its local path ends, if it has one that does.
    pub fn expires(&self) -> Option<Time> {
        self.local_rules.get(self.nlri())?.expires
    }

    /// What it has matched.
    pub fn counter(&self) -> Counter {
        (self.enforcer).map_or_else(Counter::default, |one| one.filter().counter(self.nlri()))
    }
}

impl EngineHandle {
    /// Folds the rules into `tally`, in no order. A rule that is there throughout is seen exactly
    /// once; one that comes or goes meanwhile may be missed, or seen again.
    pub async fn survey<T, F>(&self, mut tally: T, mut look: F) -> Option<T>
    where
        T: Send + 'static,
        F: FnMut(&mut T, Glance) + Send + 'static,
    {
        let mut next = Some(0);
        while let Some(start) = next {
            let stride = self.ask(move |engine| {
                let (end, enforcer) = (start + STRIDE, engine.enforcer.as_ref());
                let local_rules = &engine.local_rules;
                for rule in engine.rib.rule_refs(start..end) {
                    look(
                        &mut tally,
                        Glance {
                            rule,
                            enforcer,
                            local_rules,
                        },
                    );
                }
                (tally, look, (end < engine.rib.index_bound()).then_some(end))
            });
            (tally, look, next) = stride.await?;
        }
        Some(tally)
    }

    /// Copies of those of these rules that are still held, in the same order.
    pub async fn rules(&self, keys: Vec<Nlri>) -> Option<Vec<HeldRule>> {
        self.ask(move |engine| {
            let entries = keys.iter().filter_map(|nlri| engine.rib.snapshot(nlri));
            entries.map(|entry| engine.describe(entry)).collect()
        })
        .await
    }
}
