//! Subscriptions to samples. A watched rule samples for as long as it has a subscriber.

use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use tokio::sync::mpsc;

use super::{Engine, EngineHandle};
use crate::enforcer::{FilterBackend, SampleEvent};
use crate::model::Actor;

/// A stream of samples, or the reason why there can be none.
type Subscription = Result<mpsc::Receiver<SampleEvent>, String>;

impl EngineHandle {
    /// Watches one rule, or every rule with the sample bit, until the receiver is dropped.
    pub async fn watch(&self, actor: Actor, rule: Option<Nlri>) -> Option<Subscription> {
        self.try_call(move |engine| {
            let events = engine.subscribe(actor, rule);
            engine.flush().map(|()| events)
        })
        .await
    }
}

impl Engine {
    fn subscribe(&mut self, actor: Actor, rule: Option<Nlri>) -> Subscription {
        let enforcer = (self.enforcer.as_mut())
            .ok_or("there is no [[interface]], so there are no packets to sample")?;
        if let Some(nlri) = &rule
            && (self.rib.enforceable(nlri).is_none() || enforcer.why_unenforced(nlri).is_some())
        {
            let id = RuleId::of(nlri);
            return Err(format!(
                "rule {id} is not active, so it has no samples: `floodwall rule show {id}` says why"
            ));
        }
        // Earlier samples are delivered first, so that the new subscriber does not get them.
        enforcer.deliver_samples();
        let events = enforcer.subscribers.subscribe(actor, rule.clone());
        rule.iter().for_each(|nlri| self.reinsert(nlri));
        Ok(events)
    }
}

impl<F: FilterBackend> Engine<F> {
    /// Delivers new samples, and restores the actions of the rules that are no longer watched.
    pub(super) fn poll_samples(&mut self) {
        let unwatched = self.enforcer.as_mut().map(F::poll_samples);
        for nlri in unwatched.iter().flatten() {
            self.reinsert(nlri);
        }
    }

    fn reinsert(&mut self, nlri: &Nlri) {
        if let Some(enforcer) = &mut self.enforcer
            && let Some((path, actions)) = self.rib.enforceable(nlri)
            && let Err(reason) = enforcer.insert(nlri, path, actions)
        {
            self.log.unenforced(nlri, path, &reason);
        }
    }
}
