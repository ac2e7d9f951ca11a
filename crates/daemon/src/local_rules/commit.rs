//! Making changes durable, and what the keeper does when the store fails it.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::{StoreThread, audit};
use crate::model::{AuditEntry, DAEMON, LogCategory, LogEvent, RequestError};
use crate::store::{Flaw, Remains, Write};

/// How long the backlog rests after a write has failed.
const RETRY: Duration = Duration::from_secs(2);

/// How the store has fared.
pub(super) struct StoreHealth {
    /// What the operator has to know.
    problem: watch::Sender<Option<String>>,
    /// When a write last failed, if none has worked since.
    failed: Option<Instant>,
    /// That a damaged database was replaced. It is not done twice unasked, or a failing disk
    /// would be filled with them.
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
    /// Makes changes durable together with their entries and the backlog, or none of them.
    pub fn commit(
        &mut self,
        writes: &[Write<'_>],
        mut own: Vec<AuditEntry>,
    ) -> Result<(), RequestError> {
        self.pending.gather(&self.settings.vocabulary, false);
        self.mend(false).map_err(|cause| self.fail(&cause))?;
        let is_for_backlog = writes.is_empty() && own.is_empty();
        if is_for_backlog && self.pending.is_empty() {
            return Ok(());
        }
        // On a disk that is nearly full, a change may fit where the backlog does not.
        let with_backlog = is_for_backlog || self.health.failed.is_none();
        let (pending, rules) = (&mut self.pending, &self.index.rules);
        let waiting = pending.entries.iter_mut().filter(|_| with_backlog);
        let mut entries = Vec::from_iter(waiting.chain(&mut own));
        let retimed = pending.retimed.iter().filter(|_| with_backlog);
        let retimed = Vec::from_iter(retimed.filter_map(|nlri| Some((nlri, rules.get(nlri)?))));
        // The backlog goes first, as one of its rules may be changing again.
        let all = (pending.expired.iter().map(Write::DeleteRule))
            .chain((retimed.iter()).map(|(nlri, metadata)| Write::PutRule(nlri, metadata)))
            .chain(writes.iter().copied());
        (self
            .store
            .write(all, &mut entries, self.settings.log_entries))
        .map_err(|cause| self.fail(&cause))?;
        self.health.recover();
        self.pending.expired = Vec::new();
        let waited = with_backlog.then(|| self.pending.take());
        own.iter().for_each(audit::echo);
        for entry in waited.into_iter().flatten().chain(own) {
            // It fails only for want of subscribers.
            let _ = self.entries.send(Box::new(entry));
        }
        Ok(())
    }

    /// Writes the backlog. If that fails it has been logged, and a later tick tries again.
    pub fn write_up(&mut self) {
        if (self.health.failed).is_none_or(|time| time.elapsed() >= RETRY) {
            let _ = self.commit(&[], Vec::new());
        }
    }

    /// Writes all that waits, before a stop.
    pub fn write_last(&mut self) {
        // A damaged store is written anew even for the second time, as the rules are nowhere else.
        self.health.replaced = None;
        self.pending.gather(&self.settings.vocabulary, true);
        let _ = self.commit(&[], Vec::new());
    }

    /// Takes it that the operator has seen to the disk, and ends whatever flaw the store has.
    pub fn mend_as_asked(&mut self) {
        if self.health.replaced.take().is_some() && self.health.failed.is_none() {
            self.health.show_replacement();
        }
        let mended = self.mend(true).map_err(|cause| self.fail(&cause));
        let _ = mended.and_then(|()| self.commit(&[], Vec::new()));
    }

    /// Writes a flawed store anew. All that was acknowledged is in memory, and now only there.
    fn mend(&mut self, is_asked: bool) -> anyhow::Result<()> {
        let Some((flaw, words)) = self.store.flaw() else {
            return Ok(());
        };
        match flaw {
            Flaw::FolderGone => bail!(
                "{words}: move it back. If it is lost, the rules are only in memory: save \
                 `floodwall rule list --from local --state active,unenforced --json`, restart, and \
                 apply that file"
            ),
            Flaw::Gone if !is_asked => {
                bail!("{words}: put it back, or run `floodwall reload` to write it anew")
            }
            Flaw::Damaged if self.health.replaced.is_some() => {
                bail!("{words} again: see to the disk, and run `floodwall reload` to write it anew")
            }
            _ => {}
        }
        let (rules, tokens) = (self.index.select(|_, _| true), self.tokens.all());
        let all = (rules
            .iter()
            .map(|(nlri, metadata)| Write::PutRule(nlri, metadata)))
        .chain(tokens.iter().map(Write::PutToken));
        let remains = self.store.mend(all).with_context(|| match flaw {
            Flaw::Unmade => "cannot make the database".into(),
            _ => format!("{words}, and cannot be written anew"),
        })?;
        let mut news = format!("{words}, and was written anew with every rule and token");
        match remains {
            _ if flaw == Flaw::Unmade => return Ok(()),
            Remains::Unharmed => {
                warn!("{news}; no damage was found in the old one");
                return Ok(());
            }
            Remains::Kept(path) => news += &format!("; the old one is {}", path.display()),
            Remains::Nothing => {}
        }
        error!("{news}");
        if !is_asked {
            let advice = "find the cause, and run `floodwall reload` to clear this";
            self.health.replaced = Some(format!("{news}: {advice}"));
            self.health.show_replacement();
        }
        Ok(())
    }

    fn fail(&mut self, cause: &anyhow::Error) -> RequestError {
        // A store that was never there has been told of, and still takes entries.
        if self.store.why_in_memory().is_none() {
            let problem = format!("changes are refused until the store can be written: {cause:#}");
            if self.health.failed.replace(Instant::now()).is_none() {
                // While this waits the ticks go on trying, and so see the end of the trouble.
                let entry = AuditEntry::new(LogCategory::Routine, DAEMON, LogEvent::Refused);
                self.pending.push(entry.with_detail(problem.clone()));
            }
            if self
                .health
                .problem
                .send_replace(Some(problem.clone()))
                .as_ref()
                != Some(&problem)
            {
                error!("{problem}");
            }
        }
        RequestError::Storage(format!("nothing was changed: {cause:#}"))
    }
}
