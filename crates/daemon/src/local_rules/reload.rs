//! Applies a new configuration to the local rules, and logs the reload.

use floodwall_rib::RuleId;

use super::StoreHandle;
use super::settings::RuleSettings;
use crate::config::Config;
use crate::model::{Actor, AuditEntry, LogCategory, LogEvent, RequestError};

impl StoreHandle {
    /// Gives `config` to the store thread and the engine, unless it lacks what a local rule needs.
    pub async fn reconfigure(&self, config: &Config) -> Result<(), RequestError> {
        let config = config.clone();
        self.ask(move |thread| {
            let (old, new) = (&thread.settings, RuleSettings::of(&config));
            let affected = (thread.index.rules).select(|_, metadata| {
                old.missing_setting(metadata) != new.missing_setting(metadata)
            });
            let mut broken = (affected.iter())
                .filter(|(_, metadata)| old.missing_setting(metadata).is_none())
                .filter_map(|(nlri, metadata)| Some((nlri, new.missing_setting(metadata)?)));
            if let Some((nlri, missing)) = broken.next() {
                let others = match broken.count() {
                    0 => "it".into(),
                    count => format!("it and {count} more"),
                };
                return Err(RequestError::Refused(format!(
                    "local rule {} needs {missing}: keep that, or first delete {others}",
                    RuleId::of(nlri)
                )));
            }
            thread.wait(thread.engine.reconfigure(&config))?;
            let stored_rules = (affected.into_iter())
                .filter(|(nlri, hold)| thread.index.rules.get(nlri).as_ref() == Some(hold))
                .map(|(nlri, metadata)| new.stored_rule(nlri, metadata));
            thread.wait(thread.engine.originate(stored_rules.collect(), Vec::new()))?;
            thread.settings = new;
            thread.tokens.set_customers(&config);
            Ok(())
        })
        .await
    }

    /// Logs the result of a reload, and rebuilds the database if it has a problem.
    pub async fn log_reload(&self, actor: &Actor, outcome: Result<String, String>) {
        let entry = match outcome {
            Ok(summary) => AuditEntry::new(LogCategory::Operators, &actor.name, LogEvent::Reloaded)
                .with_detail(summary),
            Err(cause) => AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
                .with_detail(cause),
        };
        let logged = self.ask(|thread| {
            thread.pending.push(entry);
            thread.rebuild_on_reload();
            Ok(())
        });
        // This fails only if the store thread has ended.
        let _ = logged.await;
    }
}
