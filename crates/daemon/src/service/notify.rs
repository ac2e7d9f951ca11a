//! Tries the targets of `[[notify]]`.

use floodwall_api_types::NotifyOutcome;

use super::{Access, Result, Service};
use crate::model::Actor;
use crate::model::RequestError::NotFound;

impl Service {
    /// Sends a test message to one target, or to each, and waits for their answers.
    pub async fn test_notify(
        &self,
        actor: &Actor,
        name: Option<&str>,
    ) -> Result<Vec<NotifyOutcome>> {
        Access::Socket.check(actor)?;
        let outcomes = self.notifier.test(name, &actor.name).await;
        if !outcomes.is_empty() {
            return Ok(outcomes);
        }
        let known = Vec::from_iter(self.notifier.counts().into_iter().map(|(name, _)| name));
        Err(NotFound(match name.filter(|_| !known.is_empty()) {
            Some(name) => format!("there is no target {name:?}, only {}", known.join(", ")),
            None => "the daemon has no [[notify]]: add one to its configuration, and reload".into(),
        }))
    }
}
