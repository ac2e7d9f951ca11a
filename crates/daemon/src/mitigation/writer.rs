//! Takes the detector's rules to the engine and the store, and reports what becomes of them.

use std::sync::Arc;
use std::time::Duration;

use floodwall_detect::AttackId;
use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use foldhash::HashMap;
use tokio::sync::{Notify, watch};
use tracing::warn;

use super::Parts;
use crate::attacks::{Attacks, RuleOutcome};
use crate::engine::EngineHandle;
use crate::local_rules::{DetectorLink, StoreHandle};
use crate::model::text::printable;
use crate::model::{DetectorRules, Time, changed_rules};

/// How often the rules are looked at, since others' changes may refuse them or let them in.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Writer {
    engine: EngineHandle,
    store: StoreHandle,
    attacks: Attacks,
    link: Arc<DetectorLink>,
    /// Tells `report` that the store thread has taken a new set of rules.
    stored: Notify,
}

impl Writer {
    pub fn new(parts: &Parts, link: Arc<DetectorLink>) -> Self {
        Self {
            engine: parts.engine.clone(),
            store: parts.store.clone(),
            attacks: parts.attacks.clone(),
            link,
            stored: Notify::new(),
        }
    }

    /// Runs until the detector's thread, the engine or the store thread has ended.
    pub async fn run(self, wanted: watch::Receiver<DetectorRules>) {
        let enforced = watch::Sender::default();
        let (to_store, to_report) = (enforced.subscribe(), enforced.subscribe());
        tokio::select! {
            _ = self.enforce(wanted, &enforced) => {}
            _ = self.store(to_store) => {}
            _ = self.report(to_report) => {}
        }
    }

    /// Puts new rules into the filter without waiting for the store, and then passes the set on.
    async fn enforce(
        &self,
        mut wanted: watch::Receiver<DetectorRules>,
        enforced: &watch::Sender<DetectorRules>,
    ) -> Option<()> {
        loop {
            wanted.changed().await.ok()?;
            let (old, new) = (
                enforced.borrow().clone(),
                wanted.borrow_and_update().clone(),
            );
            let changes = Vec::from_iter(changed_rules(&old, &new).map(|(nlri, rule)| {
                let rule = rule.filter(|rule| self.link.deleted_by(nlri, rule).is_none());
                (nlri.clone(), rule.map(|rule| rule.hold(Time::now())))
            }));
            self.engine.change_unheld(changes).await?;
            enforced.send_replace(new);
        }
    }

    async fn store(&self, mut enforced: watch::Receiver<DetectorRules>) -> Option<()> {
        loop {
            enforced.changed().await.ok()?;
            let rules = enforced.borrow_and_update().clone();
            let stored = self.store.set_detector_rules(rules, self.link.clone());
            stored.await.ok()?;
            self.stored.notify_one();
        }
    }

    /// Tells the attacks' records what has become of each rule, and logs each refusal.
    async fn report(&self, enforced: watch::Receiver<DetectorRules>) -> Option<()> {
        let mut known = HashMap::<(AttackId, Nlri), RuleOutcome>::default();
        loop {
            let _ = tokio::time::timeout(CHECK_INTERVAL, self.stored.notified()).await;
            let (rules, earlier) = (enforced.borrow().clone(), std::mem::take(&mut known));
            if rules.is_empty() {
                continue;
            }
            let keys = rules.keys().cloned().collect();
            let refusals = self.engine.detector_refusals(keys).await?;
            for ((nlri, rule), refusal) in rules.iter().zip(refusals) {
                let deletion = self.link.deleted_by(nlri, rule).map(RuleOutcome::Deleted);
                let outcome = deletion.or(refusal.map(RuleOutcome::Refused));
                let outcome = outcome.unwrap_or(RuleOutcome::Enforced);
                let key = (rule.attack, nlri.clone());
                let old = earlier.get(&key).unwrap_or(&RuleOutcome::Enforced);
                if let RuleOutcome::Refused(reason) = &outcome
                    && *old != outcome
                {
                    let (id, attack, reason) = (RuleId::of(nlri), rule.attack, printable(reason));
                    warn!("rule {id} against attack {attack} has no effect: {reason}");
                }
                // A rule that replaces one with the same match needs its outcome anew.
                if outcome != RuleOutcome::Enforced || *old != outcome {
                    self.attacks.set_outcome(rule.attack, nlri, outcome.clone());
                }
                known.insert(key, outcome);
            }
        }
    }
}
