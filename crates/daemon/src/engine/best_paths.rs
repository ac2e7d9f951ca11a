//! Copies the best paths out of the engine, for `rule check` to analyse.

use floodwall_analysis::check::OverlapBounds;
use floodwall_flowspec::Nlri;
use floodwall_rib::{Path, RuleSearch};

use super::{EngineHandle, RuleView};
use crate::model::Actor;

/// A rule's best path, unless that path is observed: counted, but not enforced.
pub struct BestPath {
    pub nlri: Nlri,
    pub path: Path,
    /// Whether the filter has the rule, or there is no filter.
    pub is_active: bool,
}

impl EngineHandle {
    /// The best paths of all rules.
    pub async fn best_paths(&self) -> Option<Vec<BestPath>> {
        self.best_paths_where(|_| true).await
    }

    /// The best paths that are `wanted`.
    pub async fn best_paths_where(
        &self,
        wanted: impl Fn(&BestPath) -> bool + Send + 'static,
    ) -> Option<Vec<BestPath>> {
        self.fold_rules(RuleSearch::all(), Vec::new(), move |paths, rule| {
            paths.extend(rule.best_path().filter(&wanted));
        })
        .await
    }

    /// The best paths of the rules that `viewer` may see and that can interact with the rule `new`.
    pub async fn best_paths_around(&self, new: Nlri, viewer: Actor) -> Option<Vec<BestPath>> {
        let (bounds, actor) = (OverlapBounds::around(&new), viewer.clone());
        // A viewer with prefixes sees no rule that has no `dst`.
        let search = |bounds: OverlapBounds| match viewer.is_scoped() {
            true => bounds.search().with_destination(),
            false => bounds.search(),
        };
        let widened = self.fold_rules(search(bounds), bounds, move |bounds, rule| {
            if rule.is_best_visible_to(&actor) {
                bounds.extend(rule.nlri());
            }
        });
        let bounds = widened.await?;
        self.fold_rules(search(bounds), Vec::new(), move |paths, rule| {
            if bounds.includes(rule.nlri()) && rule.is_best_visible_to(&viewer) {
                paths.extend(rule.best_path());
            }
        })
        .await
    }
}

impl RuleView<'_> {
    fn best_path(&self) -> Option<BestPath> {
        let (nlri, engine) = (self.nlri(), self.engine);
        let path = self.rule.enforceable().filter(|path| !path.is_observed())?;
        Some(BestPath {
            nlri: nlri.clone(),
            path: path.clone(),
            is_active: (engine.enforcer.as_ref())
                .is_none_or(|it| it.why_unenforced(nlri).is_none()),
        })
    }
}
