//! Makes the stored rules that came from a file equal to that file. The change is one database
//! transaction. If the engine stops after the commit, the stored change applies at the next start.

use std::time::Duration;

use floodwall_dialects::ParsedRule;

use super::bounds::check_lifetime;
use super::{HoldChange, StoreHandle, StoreThread, audit, change};
use crate::model::{Actor, AuditEntry, LogCategory, LogEvent, RequestError, Time};

const MAX_NAME: usize = 4096;

/// A file to apply.
pub struct RuleFile {
    /// The name that is stored with each rule: the file's absolute path, or any other text.
    pub name: String,
    pub rules: Vec<ParsedRule>,
    /// Whether the file is a block list, which holds its rules beside other holders.
    pub is_list: bool,
    /// How long the rules last from now. With `None` they last until they are deleted.
    pub lifetime: Option<Duration>,
    /// Only counts and samples the rules' packets.
    pub observe: bool,
    /// Takes over other files' rules, lifts enforced rules for `observe`, and lets a list shrink.
    pub force: bool,
    /// Waives the guard, the check against overly broad rules.
    pub allow_broad: bool,
    /// Computes the difference, and changes nothing.
    pub dry_run: bool,
}

/// The difference between a file and its stored rules, which a dry run computes without applying.
#[derive(Default)]
pub struct ApplyOutcome {
    /// The added and replaced rules in the file's order, and then the deleted rules.
    pub differences: Vec<HoldChange>,
    /// The rules that differ at most in when they expire.
    pub unchanged: usize,
    /// Those of the unchanged rules that get a new expiry.
    pub(super) renewals: Vec<HoldChange>,
    pub expires: Option<Time>,
    pub warnings: Vec<String>,
}

impl ApplyOutcome {
    /// Counts the rules that are added, replaced or deleted, as `event` says.
    pub fn count(&self, event: LogEvent) -> usize {
        let differences = self.differences.iter();
        differences.filter(|each| each.event() == event).count()
    }
}

impl StoreHandle {
    /// Applies a file. Returns once the difference is on disk and in the kernel.
    pub async fn apply(&self, actor: &Actor, file: RuleFile) -> Result<ApplyOutcome, RequestError> {
        if !(1..=MAX_NAME).contains(&file.name.len()) {
            return Err(RequestError::Invalid(format!(
                "a file's name has from 1 to {MAX_NAME} octets"
            )));
        }
        check_lifetime("rule", file.lifetime)?;
        let actor = actor.clone();
        self.ask(move |thread| {
            thread.follow_clock();
            let mut file = file;
            let result = (thread.diff_file(&actor, &file))
                .and_then(|diff| thread.check_room(&diff).map(|()| diff));
            // The parsed rules are as large as the change that follows.
            file.rules = Vec::new();
            match &result {
                _ if file.dry_run => {}
                Ok(diff) => thread.commit_diff(&actor, &file, diff)?,
                Err(error) => thread.pending.push(
                    AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
                        .with_detail(format!("{}: {error}", file.name)),
                ),
            }
            result
        })
        .await
    }
}

impl StoreThread {
    fn check_room(&self, diff: &ApplyOutcome) -> Result<(), RequestError> {
        let added = diff.differences.iter().filter(|each| {
            each.old.as_ref().is_none_or(|old| old.observed)
                && each.new.as_ref().is_some_and(|new| !new.observed)
        });
        let keys = added.map(|each| each.nlri.clone()).collect();
        let (rule_count, in_use) = self.wait(self.engine.limit_usage(keys))?;
        let needed = in_use.into_iter().filter(|is_in_use| !is_in_use).count();
        match self.settings.max_rules.saturating_sub(rule_count) {
            free if free < needed => Err(RequestError::Refused(format!(
                "nothing was applied: {needed} rules are new, and go in before any goes, \
                 but [limits] rules leaves room for {free}"
            ))),
            _ => Ok(()),
        }
    }

    fn commit_diff(
        &mut self,
        actor: &Actor,
        file: &RuleFile,
        diff: &ApplyOutcome,
    ) -> Result<(), RequestError> {
        let (differences, renewals) = (&diff.differences, &diff.renewals);
        if differences.is_empty() && renewals.is_empty() && !file.is_list {
            return Ok(());
        }
        let counts = [LogEvent::Added, LogEvent::Replaced, LogEvent::Deleted]
            .map(|event| format!("{} {event}", diff.count(event)));
        let mut summary = format!("{}: {}", file.name, counts.join(", "));
        summary.extend(file.observe.then_some(", observed"));
        summary.extend(diff.expires.map(|time| format!(", until {time}")));
        // A refresh that changes nothing must not push the operator's changes out of the log.
        let category = match differences.is_empty() {
            true => LogCategory::Routine,
            false => LogCategory::Operators,
        };
        let summary =
            AuditEntry::new(category, &actor.name, LogEvent::Applied).with_detail(summary);
        let mut entries =
            audit::bulk_change(actor, differences, summary, &self.settings.vocabulary);
        let renewed = renewals.iter().map(|it| (&it.nlri, it.old.as_deref()));
        entries.extend(audit::new_owners(actor, renewed));
        self.commit(&change::writes(differences.iter().chain(renewals)), entries)?;
        self.put_into_effect(differences, Vec::new())?;
        self.put_into_effect(renewals, Vec::new()).map(drop)
    }
}
