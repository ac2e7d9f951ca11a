//! Watching samples, and making a rule sample for as long as it is watched.

use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use tokio::sync::mpsc;

use super::{Engine, EngineHandle};
use crate::enforcer::SampleEvent;
use crate::model::Actor;

/// The samples as they come, or why there can be none.
type Watch = Result<mpsc::Receiver<SampleEvent>, String>;

impl EngineHandle {
    /// Watches one rule, or all that have the sample bit, until the receiver is dropped.
    pub async fn watch(&self, actor: Actor, rule: Option<Nlri>) -> Option<Watch> {
        self.try_ask(move |engine| {
            let watch = engine.admit(actor, rule);
            engine.flush().map(|()| watch)
        })
        .await
    }
}

impl Engine {
    /// Hands out the samples, and lets the rules that nobody watches any more be as they were.
    pub(super) fn show_samples(&mut self) {
        if let Some(enforcer) = &mut self.enforcer {
            enforcer.show_samples();
            for nlri in enforcer.audience.dismiss() {
                self.enforce_again(&nlri);
            }
        }
    }

    fn admit(&mut self, actor: Actor, rule: Option<Nlri>) -> Watch {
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
        // Those from before now are not for the newcomer.
        enforcer.show_samples();
        let sightings = enforcer.audience.admit(actor, rule.clone());
        rule.iter().for_each(|nlri| self.enforce_again(nlri));
        Ok(sightings)
    }

    fn enforce_again(&mut self, nlri: &Nlri) {
        if let Some(enforcer) = &mut self.enforcer
            && let Some((path, actions)) = self.rib.enforceable(nlri)
            && let Err(reason) = enforcer.insert(nlri, path, actions)
        {
            self.log.unenforced(nlri, path, &reason);
        }
    }
}
