//! Copying the rules that a check needs.

use std::net::IpAddr;

use floodwall_analysis::check::OverlapBounds;
use floodwall_flowspec::Nlri;
use floodwall_rib::{ExportStatus, Path};

use super::{Engine, EngineHandle};

/// How many rules are copied before the engine's other work has a turn.
const STRIDE: usize = 4096;

/// A rule that is chosen, and not only observed.
pub struct Chosen {
    /// Its key.
    pub nlri: Nlri,
    /// Its chosen path.
    pub path: Path,
    /// Whether the filter took it, or there is no filter.
    pub is_active: bool,
    /// Whether the neighbour in question has it from us, or is about to.
    pub is_sent: bool,
}

impl EngineHandle {
    /// The chosen rules: all, or those that can bear on `around`.
    pub async fn chosen(
        &self,
        around: Option<Nlri>,
        neighbor: Option<IpAddr>,
    ) -> Option<Vec<Chosen>> {
        let mut vicinity = around.as_ref().map(OverlapBounds::around);
        if let Some(alone) = vicinity {
            let widened = self.survey(alone, |it, rule| it.extend(rule.nlri()));
            vicinity = Some(widened.await?);
        }
        let keys = self.survey(Vec::new(), move |keys, rule| {
            if vicinity.is_none_or(|it| it.includes(rule.nlri())) {
                keys.push(rule.nlri().clone());
            }
        });
        let (keys, mut chosen) = (keys.await?, Vec::new());
        for some in keys.chunks(STRIDE).map(<[_]>::to_vec) {
            let copies = self.ask(move |engine| {
                Vec::from_iter(
                    some.into_iter()
                        .filter_map(|key| engine.chosen(key, neighbor)),
                )
            });
            chosen.extend(copies.await?);
        }
        Some(chosen)
    }
}

impl Engine {
    fn chosen(&self, nlri: Nlri, neighbor: Option<IpAddr>) -> Option<Chosen> {
        let (path, _) = (self.rib.enforceable(&nlri)).filter(|(path, _)| !path.is_observed())?;
        let is_sent = neighbor.is_some_and(|neighbor| {
            let mut deliveries = self.rib.export_statuses(&nlri).into_iter();
            deliveries.any(|(to, how)| to == neighbor && !matches!(how, ExportStatus::Withheld(_)))
        });
        Some(Chosen {
            path: path.clone(),
            is_active: (self.enforcer.as_ref()).is_none_or(|it| it.why_unenforced(&nlri).is_none()),
            is_sent,
            nlri,
        })
    }
}
