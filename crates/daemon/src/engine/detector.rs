//! Enforces the detector's rules ahead of the store thread, and says what has become of them.

use std::fmt::Display;
use std::sync::Arc;

use floodwall_flowspec::Nlri;
use floodwall_rib::{PathState, RuleClass};

use super::{Engine, EngineHandle};
use crate::model::{RuleMetadata, StoredRule};

impl EngineHandle {
    /// Adds, replaces or removes the detector's rules for the matches that have no hold yet, so that
    /// they need not wait for a store thread that waits for the disk. That thread must be told next.
    /// It alone changes a match that has a hold, so the two never undo each other's work.
    pub async fn change_unheld(
        &self,
        changes: Vec<(Nlri, Option<Arc<RuleMetadata>>)>,
    ) -> Option<()> {
        self.try_call(move |engine| {
            let (mut added, mut removed) = (Vec::new(), Vec::new());
            for (nlri, hold) in changes {
                match hold {
                    _ if engine.local_rules.get(&nlri).is_some() => {}
                    Some(metadata) => added.push(StoredRule {
                        nlri,
                        metadata,
                        config_error: None,
                    }),
                    None => removed.push(nlri),
                }
            }
            engine.originate(&added);
            engine.withdraw(&removed);
            engine.flush()
        })
        .await
    }

    /// Says for each of these matches why the detector's rule has no effect, if it has none.
    pub async fn detector_refusals(&self, keys: Vec<Nlri>) -> Option<Vec<Option<String>>> {
        self.call(move |engine| keys.iter().map(|it| engine.detector_refusal(it)).collect())
            .await
    }
}

impl Engine {
    fn detector_refusal(&self, nlri: &Nlri) -> Option<String> {
        let rule = self.rule_info(self.rib.snapshot(nlri)?);
        let unenforced = rule.unenforced.as_ref().map(|it| it as &dyn Display);
        let statuses = rule.snapshot.statuses(unenforced);
        let is_in_effect = statuses.iter().any(|(path, status)| {
            let drops = || path.attributes().rule.actions().is_ok_and(|it| it.drop);
            status.state == PathState::Active && (*path.class() == RuleClass::Detector || drops())
        });
        if is_in_effect {
            let cause = "every interface has mode = \"observe\", so the rule is only announced";
            return rule.only_observed.then(|| cause.into());
        }
        match rule.holds.best().filter(|hold| !hold.is_detectors) {
            Some(hold) => Some(format!(
                "{} holds the same match, with other actions",
                hold.holder_in_sentence()
            )),
            None => {
                let mut own = statuses.into_iter();
                let (_, status) = own.find(|(path, _)| *path.class() == RuleClass::Detector)?;
                status.reason
            }
        }
    }
}
