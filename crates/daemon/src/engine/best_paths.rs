//! Copies the best paths out of the engine, for `rule check` to analyse.

use std::net::IpAddr;

use floodwall_analysis::check::OverlapBounds;
use floodwall_flowspec::Nlri;
use floodwall_rib::{ExportStatus, Path};

use super::{Engine, EngineHandle};

/// How many rules one job copies, so that rule changes are not delayed.
const STRIDE: usize = 4096;

/// A rule's best path, unless that path is observed: counted, but not enforced.
pub struct BestPath {
    pub nlri: Nlri,
    pub path: Path,
    /// Whether the filter has the rule, or there is no filter.
    pub is_active: bool,
    /// Whether the rule is sent, or queued to be sent, to the neighbour in the query.
    pub is_sent: bool,
}

impl EngineHandle {
    /// The best paths of all rules, or only of those that can interact with the rule `around`.
    pub async fn best_paths(
        &self,
        around: Option<Nlri>,
        neighbor: Option<IpAddr>,
    ) -> Option<Vec<BestPath>> {
        let mut bounds = around.as_ref().map(OverlapBounds::around);
        if let Some(initial) = bounds {
            let widened = self.fold_rules(initial, |it, rule| it.extend(rule.nlri()));
            bounds = Some(widened.await?);
        }
        let keys = self.fold_rules(Vec::new(), move |keys, rule| {
            if bounds.is_none_or(|it| it.includes(rule.nlri())) {
                keys.push(rule.nlri().clone());
            }
        });
        let (keys, mut paths) = (keys.await?, Vec::new());
        for chunk in keys.chunks(STRIDE).map(<[_]>::to_vec) {
            let copies = self.call(move |engine| {
                let keys = chunk.into_iter();
                Vec::from_iter(keys.filter_map(|key| engine.best_path(key, neighbor)))
            });
            paths.extend(copies.await?);
        }
        Some(paths)
    }
}

impl Engine {
    fn best_path(&self, nlri: Nlri, neighbor: Option<IpAddr>) -> Option<BestPath> {
        let (path, _) = (self.rib.enforceable(&nlri)).filter(|(path, _)| !path.is_observed())?;
        let is_sent = neighbor.is_some_and(|neighbor| {
            let mut exports = self.rib.export_statuses(&nlri).into_iter();
            exports.any(|(to, it)| to == neighbor && !matches!(it, ExportStatus::Withheld(_)))
        });
        Some(BestPath {
            path: path.clone(),
            is_active: (self.enforcer.as_ref()).is_none_or(|it| it.why_unenforced(&nlri).is_none()),
            is_sent,
            nlri,
        })
    }
}
