//! Keeps the detector's holds in step with the rules that it wants, and renews them.
//!
//! Unlike other changes, these take effect before they are written: they go into the backlog, so a
//! full disk cannot keep a flood from being stopped. After a crash the detector finds the flood again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use floodwall_detect::AttackId;
use floodwall_flowspec::Nlri;
use floodwall_syntax::Vocabulary;
use foldhash::{HashMap, HashSet};

use super::audit::PendingWrites;
use super::{HoldChange, StoreHandle, StoreThread, audit};
use crate::model::{
    Actor, DetectorRule, DetectorRules, Holder, LogCategory, RequestError, RuleMetadata,
    changed_rules,
};

/// What the detector and the store thread tell each other without waiting.
#[derive(Default)]
pub struct DetectorLink {
    /// Whether the detector has run since the last renewal. The rules of a stuck detector expire.
    has_run: AtomicBool,
    /// The rules that were deleted during their attacks, and by whom.
    deleted: Mutex<HashMap<(AttackId, Nlri), String>>,
    /// The attacks that have not ended. One may have no rule for a while, as in mode `alert`.
    under_way: Mutex<HashSet<AttackId>>,
}

impl DetectorLink {
    /// Names the attacks whose deleted rules must be remembered.
    pub fn set_under_way(&self, attacks: impl Iterator<Item = AttackId>) {
        let mut under_way = self.under_way();
        under_way.clear();
        under_way.extend(attacks);
    }

    /// Allows the next renewal.
    pub fn note_running(&self) {
        self.has_run.store(true, Ordering::Relaxed);
    }

    /// Returns the name of the actor who deleted this rule, which then stays out of force.
    pub fn deleted_by(&self, nlri: &Nlri, rule: &DetectorRule) -> Option<String> {
        self.deleted().get(&(rule.attack, nlri.clone())).cloned()
    }

    fn under_way(&self) -> MutexGuard<'_, HashSet<AttackId>> {
        self.under_way
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn deleted(&self) -> MutexGuard<'_, HashMap<(AttackId, Nlri), String>> {
        self.deleted.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The store thread's state for the detector. Holds from before a restart are not in it, so they
/// expire unless the detector writes the same match again.
#[derive(Default)]
pub(super) struct DetectorHolds {
    wanted: DetectorRules,
    link: Arc<DetectorLink>,
}

impl StoreHandle {
    /// Makes `wanted` the detector's rules. Returns once they are in the kernel.
    pub async fn set_detector_rules(
        &self,
        wanted: DetectorRules,
        link: Arc<DetectorLink>,
    ) -> Result<(), RequestError> {
        self.ask(move |thread| {
            let mut attacks = link.under_way().clone();
            // After a panic, rules outlast their attacks.
            attacks.extend(wanted.values().map(|rule| rule.attack));
            (link.deleted()).retain(|(attack, _), _| attacks.contains(attack));
            let new = DetectorHolds {
                wanted: wanted.clone(),
                link,
            };
            let old = thread.detector.replace(new).unwrap_or_default();
            thread.follow_clock();
            thread.change_detector_holds(changed_rules(&old.wanted, &wanted))
        })
        .await
    }
}

impl StoreThread {
    /// Renews all of the detector's holds, in one transaction, once one has used a third of its time.
    pub(super) fn renew_detector_holds(&mut self) {
        let Some(DetectorHolds { wanted, link }) = &self.detector else {
            return;
        };
        let now = self.clock.now();
        let is_due = |(nlri, rule): (&Nlri, &Arc<DetectorRule>)| match self.detector_hold(nlri) {
            Some(hold) => hold.has_expired(now.after(rule.lifetime * 2 / 3)),
            None => link.deleted_by(nlri, rule).is_none(),
        };
        if wanted.iter().any(is_due) && link.has_run.swap(false, Ordering::Relaxed) {
            let wanted = wanted.clone();
            // This fails only if the engine has ended.
            let _ = self.change_detector_holds(wanted.iter().map(|(nlri, it)| (nlri, Some(it))));
        }
    }

    /// Deletes the holds from before a restart whose group no longer mitigates. The detector lifts
    /// its own.
    pub(super) fn lift_leftover_detector_holds(&mut self) -> Result<(), RequestError> {
        let is_wanted =
            |nlri: &Nlri| (self.detector.as_ref()).is_some_and(|it| it.wanted.contains_key(nlri));
        let leftovers = (self.index.rules)
            .select(|nlri, hold| self.settings.has_stopped_mitigating(hold) && !is_wanted(nlri));
        self.change_detector_holds(leftovers.iter().map(|(nlri, _)| (nlri, None)))
    }

    /// Notes which of the detector's holds `actor` has deleted, so that they are not put back.
    pub(super) fn note_deletions(&self, actor: &Actor, changes: &[HoldChange]) {
        let Some(DetectorHolds { wanted, link }) = &self.detector else {
            return;
        };
        for HoldChange { nlri, old, .. } in changes {
            if old.as_ref().is_some_and(|hold| hold.is_detectors)
                && let Some(rule) = wanted.get(nlri)
            {
                (link.deleted()).insert((rule.attack, nlri.clone()), actor.name.clone());
            }
        }
    }

    fn detector_hold(&self, nlri: &Nlri) -> Option<Arc<RuleMetadata>> {
        self.index.rules.holds(nlri).of(Holder::Detector).cloned()
    }

    /// Gives each match the hold for its rule, or none.
    fn change_detector_holds<'a>(
        &mut self,
        rules: impl Iterator<Item = (&'a Nlri, Option<&'a Arc<DetectorRule>>)>,
    ) -> Result<(), RequestError> {
        let is_deleted = |nlri, rule| {
            (self.detector.as_ref()).is_some_and(|it| it.link.deleted_by(nlri, rule).is_some())
        };
        let changes = Vec::from_iter(rules.filter_map(|(nlri, rule)| {
            let rule = rule.filter(|rule| !is_deleted(nlri, rule));
            let change = HoldChange {
                nlri: nlri.clone(),
                old: self.detector_hold(nlri),
                new: rule.map(|rule| rule.hold(self.clock.now())),
                line: None,
            };
            change.hold().is_some().then_some(change)
        }));
        self.put_into_effect(&changes, Vec::new())?;
        for change in changes {
            (self.pending).record_detector_change(change, &self.settings.vocabulary);
        }
        Ok(())
    }
}

impl PendingWrites {
    /// Logs a change of one of the detector's holds, and queues its writing.
    pub(super) fn record_detector_change(&mut self, change: HoldChange, vocabulary: &Vocabulary) {
        self.log_detector_change(&change, vocabulary);
        self.write_later(change);
    }

    fn log_detector_change(&mut self, change: &HoldChange, vocabulary: &Vocabulary) {
        let Some(hold) = change.hold() else { return };
        let actor = Actor::operator(&hold.owner);
        let is_renewal = (change.old.as_ref().zip(change.new.as_ref()))
            .is_some_and(|(old, new)| old.has_same_effect(new) && old.comment == new.comment);
        if is_renewal {
            return self.renewed(&actor);
        }
        let rule = (&change.nlri, &**hold);
        let mut entry = audit::change(&actor, change.event(), rule, vocabulary);
        entry.category = LogCategory::Attacks;
        audit::echo(&entry);
        self.push(entry);
    }
}
