//! Carrying the local rules over to a new configuration.

use floodwall_rib::RuleId;

use super::StoreHandle;
use super::settings::RuleSettings;
use crate::config::Config;
use crate::model::{Actor, AuditEntry, LogCategory, LogEvent, RequestError};

impl StoreHandle {
    /// Has the keeper and the engine go by `config`, unless it takes away what a local rule needs.
    pub async fn reconfigure(&self, config: &Config) -> Result<(), RequestError> {
        let config = config.clone();
        self.ask(move |thread| {
            let (old, new) = (&thread.settings, RuleSettings::of(&config));
            let affected =
                (thread.index).select(|_, metadata| old.lack(metadata) != new.lack(metadata));
            let mut broken = (affected.iter())
                .filter(|(_, metadata)| old.lack(metadata).is_none())
                .filter_map(|(nlri, metadata)| Some((nlri, new.lack(metadata)?)));
            if let Some((nlri, need)) = broken.next() {
                let others = match broken.count() {
                    0 => "it".into(),
                    count => format!("it and {count} more"),
                };
                return Err(RequestError::Refused(format!(
                    "local rule {} needs {need}: keep that, or first delete {others}",
                    RuleId::of(nlri)
                )));
            }
            thread.wait(thread.engine.reconfigure(&config))?;
            let placements = affected
                .into_iter()
                .map(|(nlri, metadata)| new.place(nlri, metadata));
            thread.wait(thread.engine.place(placements.collect(), Vec::new()))?;
            thread.settings = new;
            Ok(())
        })
        .await
    }

    /// Puts what came of a reload in the audit log, for which a flawed store is written anew.
    pub async fn log_reload(&self, actor: &Actor, outcome: Result<String, String>) {
        let entry = match outcome {
            Ok(summary) => AuditEntry::new(LogCategory::Operators, &actor.name, LogEvent::Reloaded)
                .with_detail(summary),
            Err(cause) => AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
                .with_detail(cause),
        };
        let logged = self.ask(|thread| {
            thread.pending.push(entry);
            thread.mend_as_asked();
            Ok(())
        });
        // Once the keeper has ended there is no log to add to.
        let _ = logged.await;
    }
}
