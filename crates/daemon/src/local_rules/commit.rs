//! Commits changes, and handles a store that is damaged or cannot be written.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::{StoreThread, audit};
use crate::model::{AuditEntry, DAEMON, Holder, LogCategory, LogEvent, RequestError};
use crate::store::{DatabaseProblem, OldDatabase, Write};

/// How long to wait before writing the backlog again, after a write has failed.
const RETRY: Duration = Duration::from_secs(2);

/// The store's recent failures.
pub(super) struct StoreHealth {
    /// The message that the status shows to the operator.
    problem: watch::Sender<Option<String>>,
    /// When a write last failed, if none has worked since.
    failed: Option<Instant>,
    /// The message that a damaged database was rebuilt. While it is set, another rebuild needs a
    /// reload, so that a failing disk does not fill up with old databases.
    replaced: Option<String>,
}

impl StoreHealth {
    pub fn new(problem: Option<String>) -> Self {
        Self {
            problem: watch::Sender::new(problem),
            failed: None,
            replaced: None,
        }
    }

    pub fn watch(&self) -> watch::Receiver<Option<String>> {
        self.problem.subscribe()
    }

    fn recover(&mut self) {
        if self.failed.take().is_some() {
            info!("the store can be written again");
            self.show_replacement();
        }
    }

    fn show_replacement(&self) {
        self.problem.send_replace(self.replaced.clone());
    }
}

impl StoreThread {
    /// Commits `writes`, their log entries and the backlog, all or nothing.
    pub fn commit(
        &mut self,
        writes: &[Write<'_>],
        mut new_entries: Vec<AuditEntry>,
    ) -> Result<(), RequestError> {
        self.pending
            .gather(&self.settings.vocabulary, &self.index.rules, false);
        self.rebuild(false)
            .map_err(|cause| self.report_failure(&cause))?;
        // A store in memory refuses any write of a rule, and the log entries along with it. The
        // detector's holds are the only ones that can exist then, and they need no write.
        let is_in_memory = self.store.why_in_memory().is_some();
        if is_in_memory {
            self.pending.expired.clear();
            self.pending.retimed.clear();
            self.detector_blackholes.mark_written();
        }
        let is_needed = |write: &Write<'_>| match write {
            Write::DeleteRule(_, Holder::Detector) => !is_in_memory,
            Write::DeleteBlackhole(blackhole) if blackhole.is_detectors() => !is_in_memory,
            _ => true,
        };
        let is_for_backlog = writes.is_empty() && new_entries.is_empty();
        let has_blackholes = self.detector_blackholes.writes().next().is_some();
        if is_for_backlog && self.pending.is_empty() && !has_blackholes {
            return Ok(());
        }
        // On a disk that is nearly full, a change may fit where the backlog does not.
        let with_backlog = is_for_backlog || self.health.failed.is_none();
        let (pending, rules) = (&mut self.pending, &self.index.rules);
        let waiting = pending.entries.iter_mut().filter(|_| with_backlog);
        let mut entries = Vec::from_iter(waiting.chain(&mut new_entries));
        let retimed = pending.retimed.iter().filter(|_| with_backlog);
        let retimed = Vec::from_iter(retimed.map(|nlri| (nlri, rules.holds(nlri))));
        let retimed = (retimed.iter())
            .flat_map(|(nlri, holds)| holds.iter().map(|hold| Write::PutRule(nlri, hold)));
        // The backlog goes first, so that a newer write of the same rule wins.
        let all = (pending.expired.iter())
            .map(|(nlri, hold)| Write::DeleteRule(nlri, hold.holder()))
            .chain(retimed)
            .chain(self.detector_blackholes.writes().filter(|_| with_backlog))
            .chain(writes.iter().copied().filter(is_needed));
        let written = (self.store).write(all, &mut entries, self.settings.log_entries);
        written.map_err(|cause| self.report_failure(&cause))?;
        self.health.recover();
        self.pending.expired = Vec::new();
        if with_backlog {
            self.detector_blackholes.mark_written();
        }
        let backlog = with_backlog.then(|| self.pending.take());
        new_entries.iter().for_each(audit::echo);
        let written = backlog.into_iter().flatten().chain(new_entries);
        for entry in written.filter(|entry| !entry.is_brief()) {
            // Sending fails only if there is no subscriber.
            let _ = self.entries.send(Box::new(entry));
        }
        Ok(())
    }

    /// Writes the backlog. A failure is logged, and a later tick tries again.
    pub fn write_backlog(&mut self) {
        if (self.health.failed).is_none_or(|time| time.elapsed() >= RETRY) {
            let _ = self.commit(&[], Vec::new());
        }
    }

    /// Writes the whole backlog, before the thread stops.
    pub fn write_before_stop(&mut self) {
        // Allow a second rebuild, since the rules would otherwise be lost with this process.
        self.health.replaced = None;
        self.pending
            .gather(&self.settings.vocabulary, &self.index.rules, true);
        let _ = self.commit(&[], Vec::new());
    }

    /// Rebuilds the database if it has a problem. A reload means that the operator checked the
    /// disk.
    pub fn rebuild_on_reload(&mut self) {
        if self.health.replaced.take().is_some() && self.health.failed.is_none() {
            self.health.show_replacement();
        }
        let rebuilt = self
            .rebuild(true)
            .map_err(|cause| self.report_failure(&cause));
        let _ = rebuilt.and_then(|()| self.commit(&[], Vec::new()));
    }

    /// Rebuilds the database if it has a problem. Every acknowledged change is still in memory.
    fn rebuild(&mut self, is_requested: bool) -> anyhow::Result<()> {
        let Some((problem, description)) = self.store.problem() else {
            return Ok(());
        };
        match problem {
            DatabaseProblem::FolderMissing => bail!(
                "{description}: move it back. If it is lost, the rules are only in memory: run \
                 `floodwall backup FILE`, restart, and run `floodwall restore FILE`"
            ),
            DatabaseProblem::Missing if !is_requested => {
                bail!("{description}: put it back, or run `floodwall reload` to write it anew")
            }
            DatabaseProblem::Damaged if self.health.replaced.is_some() => {
                bail!(
                    "{description} again: see to the disk, and run `floodwall reload` to write it anew"
                )
            }
            _ => {}
        }
        let (rules, tokens) = (self.index.rules.select(|_, _| true), self.tokens.all());
        let rule_writes = (rules.iter()).map(|(nlri, metadata)| Write::PutRule(nlri, metadata));
        let blackholes = self.blackholes.all().chain(self.detector_blackholes.all());
        let all = rule_writes.chain(tokens.iter().map(Write::PutToken));
        let all = all.chain(blackholes.map(Write::PutBlackhole));
        let disabled = self.disabled.all();
        let all = all.chain(disabled.iter().map(Write::DisableNeighbor));
        let old_database = self.store.rebuild(all).with_context(|| match problem {
            DatabaseProblem::NotCreated => "cannot make the database".into(),
            _ => format!("{description}, and cannot be written anew"),
        })?;
        let mut message = format!("{description}, and was written anew with every rule and token");
        match old_database {
            _ if problem == DatabaseProblem::NotCreated => return Ok(()),
            OldDatabase::Intact => {
                warn!("{message}; no damage was found in the old one");
                return Ok(());
            }
            OldDatabase::Kept(path) => message += &format!("; the old one is {}", path.display()),
            OldDatabase::Absent => {}
        }
        error!("{message}");
        if !is_requested {
            let advice = "find the cause, and run `floodwall reload` to clear this";
            self.health.replaced = Some(format!("{message}: {advice}"));
            self.health.show_replacement();
        }
        Ok(())
    }

    fn report_failure(&mut self, cause: &anyhow::Error) -> RequestError {
        // A store in memory was reported at startup, and still accepts log entries.
        if self.store.why_in_memory().is_none() {
            let problem = format!("changes are refused until the store can be written: {cause:#}");
            if self.health.failed.replace(Instant::now()).is_none() {
                // This entry keeps the backlog non-empty, so ticks retry until a write succeeds.
                let entry = AuditEntry::new(LogCategory::Routine, DAEMON, LogEvent::Refused);
                self.pending.push(entry.with_detail(problem.clone()));
            }
            let previous = self.health.problem.send_replace(Some(problem.clone()));
            if previous.as_ref() != Some(&problem) {
                error!("{problem}");
            }
        }
        RequestError::Storage(format!("nothing was changed: {cause:#}"))
    }
}
