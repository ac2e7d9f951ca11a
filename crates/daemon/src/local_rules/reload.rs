//! Applies a new configuration to the local rules, and logs the reload.

use std::collections::BTreeMap;
use std::net::IpAddr;

use floodwall_rib::RuleId;

use super::settings::RuleSettings;
use super::{StoreHandle, StoreThread};
use crate::config::Config;
use crate::engine::{AppliedReload, ReloadPlan, ReloadTrial};
use crate::model::{Actor, AuditEntry, LogCategory, LogEvent, RequestError};

impl StoreHandle {
    /// Gives `config` to the store thread and the engine, unless it lacks what a local rule needs.
    /// The sessions of the neighbours in `reset` end.
    pub async fn reconfigure(
        &self,
        config: &Config,
        reset: &[IpAddr],
    ) -> Result<AppliedReload, RequestError> {
        let (config, reset) = (config.clone(), reset.to_vec());
        self.ask(move |thread| {
            let plan = thread.plan_reload(config.clone(), reset)?;
            let applied = thread.wait(thread.engine.reconfigure(plan))?;
            thread.settings = RuleSettings::of(&config);
            thread.tokens.set_customers(&config);
            thread.lift_leftover_detector_holds()?;
            Ok(applied)
        })
        .await
    }

    /// Fails as [`reconfigure`](Self::reconfigure) would, or else returns a copy to try it on.
    pub async fn copy_for_reload(
        &self,
        config: Config,
        reset: &[IpAddr],
    ) -> Result<ReloadTrial, RequestError> {
        let reset = reset.to_vec();
        self.ask(move |thread| {
            let plan = thread.plan_reload(config, reset)?;
            thread.wait(thread.engine.copy_for_reload(plan))
        })
        .await
    }

    /// Counts the holds that have each address or group in their `--to`.
    pub async fn count_recipients(&self) -> Result<BTreeMap<String, usize>, RequestError> {
        self.ask(|thread| {
            let addressed = thread.index.rules.select(|_, hold| !hold.to.is_empty());
            let mut counts = BTreeMap::<&String, usize>::new();
            for name in addressed.iter().flat_map(|(_, hold)| &hold.to) {
                *counts.entry(name).or_default() += 1;
            }
            let owned = counts
                .into_iter()
                .map(|(name, count)| (name.clone(), count));
            Ok(owned.collect())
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

impl StoreThread {
    /// Checks that the local rules can keep their meaning, and finds those to originate again.
    fn plan_reload(&self, config: Config, reset: Vec<IpAddr>) -> Result<ReloadPlan, RequestError> {
        let (old, new) = (&self.settings, RuleSettings::of(&config));
        let affected = (self.index.rules)
            .select(|_, metadata| old.missing_setting(metadata) != new.missing_setting(metadata));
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
        let stored_rules = (affected.into_iter())
            .filter(|(nlri, hold)| self.index.rules.get(nlri).as_ref() == Some(hold))
            .map(|(nlri, metadata)| new.stored_rule(nlri, metadata));
        Ok(ReloadPlan::new(config, reset, stored_rules.collect()))
    }
}
