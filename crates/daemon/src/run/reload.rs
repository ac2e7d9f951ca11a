//! Reads the configuration again, and applies it whole or not at all.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use floodwall_api_types::{ChangedRule, FlowChanges, GroupChange, MemberChanges, ReloadResult};
use floodwall_dataplane::{PortBinder, PrivilegedHelper, heap};
use tokio::sync::RwLock;
use tracing::{error, info, warn};

use super::{reload_warnings, systemd};
use crate::attacks::Attacks;
use crate::config::Config;
use crate::enforcer::FilterFeatures;
use crate::engine::ReloadEffects;
use crate::fleet::Fleet;
use crate::flow_collector::{FlowCollector, PreparedFlows};
use crate::local_rules::StoreHandle;
use crate::mitigation::Mitigation;
use crate::model::text::printable;
use crate::model::{Actor, RequestError};
use crate::notify::Notifier;
use crate::speaker::{NeighborChanges, PreparedConfig, Speaker};

/// The most neighbours to name in the log, and the most rules for each pair of states.
const MAX_LOGGED: usize = 10;

/// Where the configuration comes from.
#[derive(Clone)]
pub struct ConfigSource {
    /// The configuration file's path.
    pub file: PathBuf,
    /// The control socket, if the command line overrides the file's.
    pub socket: Option<PathBuf>,
}

/// Why a reload changed nothing.
#[derive(Debug, thiserror::Error)]
enum ReloadError {
    /// The file cannot be read, or has an error.
    #[error("nothing was reloaded: {0:#}")]
    BadFile(anyhow::Error),
    /// The file is valid, but the running daemon cannot apply it.
    #[error("nothing was reloaded: {0:#}")]
    Refused(anyhow::Error),
    #[error("nothing was reloaded: the daemon is stopping")]
    Stopping,
}

impl ReloadError {
    /// Returns the text for the audit log, which tokens read. A file's error may quote a secret.
    fn redacted(&self) -> String {
        match self {
            Self::BadFile(_) => {
                "nothing was reloaded: the file is unreadable or has an error".into()
            }
            _ => self.to_string(),
        }
    }
}

impl From<RequestError> for ReloadError {
    fn from(refusal: RequestError) -> Self {
        match refusal {
            RequestError::Stopping => Self::Stopping,
            _ => Self::Refused(refusal.into()),
        }
    }
}

impl From<ReloadError> for RequestError {
    fn from(failure: ReloadError) -> Self {
        match failure {
            ReloadError::BadFile(_) => Self::invalid(failure),
            ReloadError::Refused(_) => Self::Refused(failure.to_string()),
            ReloadError::Stopping => Self::Stopping,
        }
    }
}

impl ConfigSource {
    /// Reads and checks the file.
    pub fn read(&self) -> anyhow::Result<Config> {
        let mut config = Config::read(&self.file)?;
        config.socket = self.socket.clone().unwrap_or(config.socket);
        Ok(config)
    }

    /// Reads the file for a privileged process, which does not take the daemon's word for it.
    pub(super) fn read_unresolved(&self) -> anyhow::Result<Config> {
        self.check_rereadable()?;
        Config::read_unresolved(&self.file)
    }

    fn read_again(&self) -> anyhow::Result<Config> {
        self.check_rereadable()?;
        self.read()
    }

    fn check_rereadable(&self) -> anyhow::Result<()> {
        // Opening a pipe could wait for ever, and the daemon takes no signal during a reload.
        ensure!(
            self.file.is_file() || !self.file.exists(),
            "{} is not a regular file, so it cannot be read again",
            self.file.display()
        );
        Ok(())
    }
}

/// The parts of the daemon that a reload changes.
pub struct Reloader<'a> {
    pub source: Option<ConfigSource>,
    /// What the loaded filter supports, if there is a filter.
    pub features: Option<FilterFeatures>,
    pub helper: Option<PrivilegedHelper>,
    pub binder: &'a PortBinder,
    pub running: &'a RwLock<Config>,
    pub store: &'a StoreHandle,
    pub speaker: &'a mut Speaker,
    pub flows: &'a mut FlowCollector,
    pub fleet: &'a mut Fleet,
    pub notifier: &'a Notifier,
    pub attacks: &'a Attacks,
    pub mitigation: &'a mut Mitigation,
}

impl Reloader<'_> {
    /// Reloads the configuration and logs the result, or in a dry run only says what that would do.
    pub async fn reload(
        &mut self,
        actor: &Actor,
        dry_run: bool,
    ) -> Result<ReloadResult, RequestError> {
        if dry_run {
            return Ok(self.try_file().await?);
        }
        let outcome = systemd::reloading(self.apply_file()).await;
        match &outcome {
            Ok(reloaded) => log_result(reloaded),
            Err(failure) => error!("{}", printable(&failure.to_string())),
        }
        let summary = (outcome.as_ref().map(ReloadResult::summary)).map_err(ReloadError::redacted);
        self.store.log_reload(actor, summary).await;
        Ok(outcome?)
    }

    async fn apply_file(&mut self) -> Result<ReloadResult, ReloadError> {
        let mut new = self.read_file().await?;
        let mut running = self.running.write().await;
        let needs_restart = self.keep_fixed(&running, &mut new);
        let (prepared, flows) = self.prepare(&new)?;
        let warnings = reload_warnings::find(&running, &new, self.store).await?;
        let tables = table_changes(&running, &new);
        (self.mitigation.prepare(&new)).map_err(ReloadError::Refused)?;
        self.fleet.prepare(&new).map_err(ReloadError::Refused)?;
        if let Some(helper) = self.helper.clone() {
            let allowed = new.allowed_resources();
            (tokio::task::spawn_blocking(move || helper.permit(allowed)).await)
                .map_err(|_| ReloadError::Stopping)?
                .map_err(|error| ReloadError::Refused(error.into()))?;
        }
        // The RIB goes first, as it ignores a session with a neighbour that it does not know.
        let reset = self.speaker.changes(&prepared).reset;
        let applied = self.store.reconfigure(&new, &reset).await?;
        let changes = self.speaker.apply(prepared).await;
        self.notifier.reconfigure(&new);
        self.attacks.configure(&new);
        self.flows.apply(flows, &new).await;
        self.mitigation.configure(&new);
        self.fleet.configure(&new).await;
        new.api
            .plaintext_warning()
            .inspect(|warning| warn!("{warning}"));
        *running = new;
        drop(running);
        let effects = work_on_copy(|| applied.finish()).await?;
        Ok(describe(
            changes,
            tables,
            effects,
            needs_restart,
            warnings,
            false,
        ))
    }

    /// Takes the steps of [`apply_file`](Self::apply_file) on a copy of the RIB.
    async fn try_file(&self) -> Result<ReloadResult, ReloadError> {
        let mut new = self.read_file().await?;
        let running = self.running.read().await;
        let needs_restart = self.keep_fixed(&running, &mut new);
        let changes = self.speaker.changes(&self.prepare(&new)?.0);
        let warnings = reload_warnings::find(&running, &new, self.store).await?;
        let tables = table_changes(&running, &new);
        let trial = self.store.copy_for_reload(new, &changes.reset).await?;
        let effects = work_on_copy(|| trial.run()).await?;
        Ok(describe(
            changes,
            tables,
            effects,
            needs_restart,
            warnings,
            true,
        ))
    }

    /// Takes what only a restart can change out of `new`, and returns the names of those keys.
    fn keep_fixed(&self, running: &Config, new: &mut Config) -> Vec<String> {
        let mut changed = keep_fixed_keys(running, new, self.features.as_ref());
        // The runner reads no new command from a file that the daemon could have written.
        let takes_new = self.notifier.runs_commands()
            && (self.source.as_ref()).is_some_and(|it| !running.is_in_state_dir(&it.file));
        let can_run = |words: &[String]| takes_new || running.commands().any(|it| it == words);
        if !new.commands().all(can_run) {
            let targets = std::mem::take(&mut new.notify).into_iter();
            new.notify = Vec::from_iter(targets.filter_map(|target| {
                match target.command().is_none_or(can_run) {
                    true => Some(target),
                    false => (running.notify.iter().find(|it| it.name == target.name)).cloned(),
                }
            }));
            changed.push("[[notify]] command".into());
        }
        changed
    }

    async fn read_file(&self) -> Result<Config, ReloadError> {
        let source = (self.source.clone())
            .ok_or_else(|| ReloadError::Refused(anyhow!("this daemon has no file")))?;
        (tokio::task::spawn_blocking(move || source.read_again()).await)
            .map_err(|_| ReloadError::Stopping)?
            .map_err(ReloadError::BadFile)
    }

    fn prepare(&self, new: &Config) -> Result<(PreparedConfig, PreparedFlows), ReloadError> {
        let sessions = (self.speaker).prepare(new.listen.as_deref(), new.sessions(), self.binder);
        let both = sessions.and_then(|it| Ok((it, self.flows.prepare(new, self.binder)?)));
        both.map_err(ReloadError::Refused)
    }
}

/// Runs `work`, which uses up a copy of the RIB, on another thread.
async fn work_on_copy(
    work: impl FnOnce() -> ReloadEffects + Send + 'static,
) -> Result<ReloadEffects, ReloadError> {
    let effects = tokio::task::spawn_blocking(|| {
        let effects = work();
        // The engine returns memory only when its own table shrinks.
        heap::trim();
        effects
    });
    effects.await.map_err(|_| ReloadError::Stopping)
}

/// What changes under `[[detect]]`, `[flows]` and `[[member]]`.
type TableChanges = (Vec<GroupChange>, FlowChanges, MemberChanges);

fn table_changes(old: &Config, new: &Config) -> TableChanges {
    (
        old.group_changes(new),
        old.flows.changes(&new.flows),
        old.member_changes(new),
    )
}

fn describe(
    changes: NeighborChanges,
    (group_changes, flow_changes, member_changes): TableChanges,
    effects: ReloadEffects,
    needs_restart: Vec<String>,
    mut warnings: Vec<String>,
    dry_run: bool,
) -> ReloadResult {
    if effects.sent.is_none() {
        warnings.push("what the neighbours are sent would take too long to count".into());
    }
    ReloadResult {
        dry_run,
        added: changes.added,
        removed: changes.removed,
        reset: [changes.reset, effects.over_limit].concat(),
        needs_restart,
        rule_changes: effects.rules,
        blackhole_changes: effects.blackholes,
        sent_changes: effects.sent.unwrap_or_default(),
        group_changes,
        flow_changes,
        member_changes,
        warnings,
    }
}

/// Logs what a reload did, since nobody sees the answer to a SIGHUP.
fn log_result(reloaded: &ReloadResult) {
    info!("reloaded the configuration: {}", reloaded.summary());
    for (noun, change) in reloaded.changes() {
        let (old, new) = (&change.old_state, &change.new_state);
        for ChangedRule {
            id,
            from,
            rule,
            reason,
        } in change.listed.iter().take(MAX_LOGGED)
        {
            let name = id.as_ref().map_or(noun.into(), |id| format!("{noun} {id}"));
            let line = format!("{name} ({from}) went from {old} to {new}: {rule}  # {reason}");
            info!("{}", printable(&line));
        }
    }
    (reloaded.sent_lines("sent to", MAX_LOGGED)).for_each(|line| info!("{line}"));
    (reloaded.warnings()).for_each(|warning| warn!("{}", printable(&warning)));
}

/// Resets the keys that only a restart can change to their running values, and returns their names.
fn keep_fixed_keys(
    running: &Config,
    new: &mut Config,
    filter: Option<&FilterFeatures>,
) -> Vec<String> {
    fn keep<T: Clone + PartialEq>(key: &str, running: &T, new: &mut T) -> Option<String> {
        (std::mem::replace(new, running.clone()) != *running).then(|| key.into())
    }
    new.kept_forwarding = running.kept_forwarding;
    let in_vrf = new.interfaces.iter().any(|each| each.vrf.is_some());
    let can_attach = filter.is_some_and(|filter| filter.has_vrfs || !in_vrf);
    let can_protect = filter
        .is_none_or(|filter| (new.guard.protect.iter()).all(|nlri| filter.can_test(nlri, new)));
    let mut changed = Vec::new();
    changed.extend(keep("socket", &running.socket, &mut new.socket));
    changed.extend(keep("user", &running.user, &mut new.user));
    changed.extend(keep("state-dir", &running.state_dir, &mut new.state_dir));
    if !can_attach {
        changed.extend(keep(
            "[[interface]]",
            &running.interfaces,
            &mut new.interfaces,
        ));
    }
    if !can_protect {
        let protect = &mut new.guard.protect;
        changed.extend(keep("[guard] protect", &running.guard.protect, protect));
    }
    // New certificates are meant for the new address, so they wait for the restart too.
    if running.api.listen != new.api.listen {
        changed.extend(keep("[api] listen", &running.api, &mut new.api));
    }
    // The old addresses go on listening, so they keep their other keys and their certificate.
    if running.grpc.listen != new.grpc.listen {
        changed.extend(keep("[grpc] listen", &running.grpc, &mut new.grpc));
        if running.grpc.remote_address().is_some() && new.api.tls.is_none() {
            changed.extend(keep("[api] tls-cert", &running.api, &mut new.api));
        }
    }
    changed.extend(keep("[filter]", &running.filter, &mut new.filter));
    changed
}
