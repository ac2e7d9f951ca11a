//! Visits the rules that a search finds, in jobs short enough not to delay rule changes.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_dataplane::Counter;
use floodwall_flowspec::Nlri;
use floodwall_rib::{Delivery, PathState, RuleRef, RuleSearch};

use super::{Engine, EngineHandle, RuleInfo};
use crate::model::{Actor, Holds};

/// How many rules one job visits. Reading this many counters must take less than a millisecond.
const STRIDE: usize = 1024;

/// A borrowed view of one rule in the engine. Each field is computed on demand.
pub struct RuleView<'a> {
    pub(super) rule: RuleRef<'a>,
    pub(super) engine: &'a Engine,
}

impl RuleView<'_> {
    pub fn nlri(&self) -> &Nlri {
        self.rule.nlri
    }

    /// Whether `viewer` may know that there is a rule with this match.
    pub fn is_visible_to(&self, viewer: &Actor) -> bool {
        viewer.may_see(self.nlri()) && self.paths(viewer).next().is_some()
    }

    /// Whether `viewer` may see the rule that is in force, and its counters.
    pub fn is_best_visible_to(&self, viewer: &Actor) -> bool {
        viewer.may_see_traffic(self.nlri(), self.rule.is_customers())
    }

    /// The neighbour and the state of each path, corrected for what the filter enforces. A customer
    /// gets only its own paths, and the local path if it has a hold.
    pub fn paths(&self, viewer: &Actor) -> impl Iterator<Item = (Option<IpAddr>, PathState)> {
        let enforcer = self.engine.enforcer.as_ref();
        let is_missing =
            move || enforcer.is_some_and(|it| it.why_unenforced(self.nlri()).is_some());
        let only_observes = enforcer.is_some_and(|it| it.only_observes);
        let visible = self.rule.paths().filter(move |(path, _)| {
            viewer.may_see_path(path)
                || path.neighbor().is_none() && self.holds().shown_to(viewer).is_some()
        });
        let sources = visible.map(|(path, state)| (path.neighbor().map(|it| it.address), state));
        sources.map(move |(from, state)| match state {
            PathState::Active | PathState::Observed if is_missing() => {
                (from, PathState::Unenforced)
            }
            PathState::Active if only_observes => (from, PathState::Observed),
            _ => (from, state),
        })
    }

    /// The customer of each path that is a customer's, and whether that path is accepted.
    pub fn customers_paths(&self) -> impl Iterator<Item = (&Arc<str>, bool)> {
        self.rule.paths().filter_map(|(path, state)| {
            let is_accepted = !matches!(state, PathState::Invalid | PathState::Refused);
            Some((path.class().customer()?, is_accepted))
        })
    }

    /// The holds behind the rule's local path.
    pub fn holds(&self) -> Holds {
        self.engine.local_rules.holds(self.nlri())
    }

    /// What has become of the rule at one neighbour.
    pub fn delivery(&self, neighbor: IpAddr) -> Option<Delivery> {
        self.engine.delivery(self.nlri(), neighbor)
    }

    /// The traffic that the rule has matched.
    pub fn counter(&self) -> Counter {
        let enforcer = self.engine.enforcer.as_ref();
        enforcer.map_or_else(Counter::default, |it| it.filter().counter(self.nlri()))
    }
}

impl Engine {
    /// Takes a search as far as one job may, and visits the rules that it finds.
    pub(super) fn visit_next(&mut self, search: &mut RuleSearch, mut visit: impl FnMut(RuleView)) {
        let found = self.rib.search(search, STRIDE);
        #[cfg(test)]
        {
            self.rules_visited += found.len();
        }
        for rule in self.rib.found_rules(&found) {
            visit(RuleView { rule, engine: self });
        }
    }
}

impl EngineHandle {
    /// Folds the rules that `search` finds into `acc`.
    pub async fn fold_rules<T, F>(&self, search: RuleSearch, acc: T, visit: F) -> Option<T>
    where
        T: Send + 'static,
        F: FnMut(&mut T, RuleView) + Send + 'static,
    {
        self.fold_rules_until(search, acc, visit, |_| false).await
    }

    /// Like [`fold_rules`](Self::fold_rules), but stops soon after `acc` is enough.
    pub async fn fold_rules_until<T, F>(
        &self,
        mut search: RuleSearch,
        mut acc: T,
        mut visit: F,
        is_enough: impl Fn(&T) -> bool,
    ) -> Option<T>
    where
        T: Send + 'static,
        F: FnMut(&mut T, RuleView) + Send + 'static,
    {
        while !search.is_done() && !is_enough(&acc) {
            let job = self.call(move |engine| {
                engine.visit_next(&mut search, |rule| visit(&mut acc, rule));
                (search, acc, visit)
            });
            (search, acc, visit) = job.await?;
        }
        Some(acc)
    }

    /// How many rules all searches so far have found.
    #[cfg(test)]
    pub async fn rules_visited(&self) -> usize {
        self.call(|engine| engine.rules_visited).await.unwrap()
    }

    /// The keys of the `wanted` rules that `search` finds.
    pub async fn keys(
        &self,
        search: RuleSearch,
        wanted: impl Fn(&RuleView) -> bool + Send + 'static,
    ) -> Option<Vec<Nlri>> {
        self.fold_rules(search, Vec::new(), move |keys, rule| {
            keys.extend(wanted(&rule).then(|| rule.nlri().clone()));
        })
        .await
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
