//! Reading the configuration again, and changing over to it whole or not at all.

use std::fmt;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use floodwall_api_types::ReloadResult;
use floodwall_dataplane::{AllowedResources, PrivilegedHelper};
use tokio::sync::RwLock;
use tracing::{error, info, warn};

use super::systemd;
use crate::config::Config;
use crate::enforcer::Abilities;
use crate::local_rules::StoreHandle;
use crate::model::text::printable;
use crate::model::{Actor, RequestError};
use crate::speaker::{Changes, Speaker};

/// Where the configuration comes from.
#[derive(Clone)]
pub struct ConfigSource {
    /// The file.
    pub file: PathBuf,
    /// The control socket, if the command line overrides the file's.
    pub socket: Option<PathBuf>,
}

/// Why the daemon goes on as it was.
enum ReloadError {
    /// The file cannot be read, or has an error.
    BadFile(anyhow::Error),
    /// The file is sound, but this daemon cannot take it up now.
    Refused(anyhow::Error),
    /// The daemon is ending.
    Stopping,
}

impl ReloadError {
    /// For the audit log, which tokens can read: an error in the file may quote a password.
    fn brief(&self) -> String {
        match self {
            Self::BadFile(_) => {
                "nothing was reloaded: the file is unreadable or has an error".into()
            }
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for ReloadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("nothing was reloaded: ")?;
        match self {
            Self::BadFile(cause) | Self::Refused(cause) => write!(f, "{cause:#}"),
            Self::Stopping => f.write_str("the daemon is stopping"),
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

    /// What the file grants the warden by now.
    pub(super) fn read_grant(&self) -> anyhow::Result<AllowedResources> {
        self.check_rereadable()?;
        Config::read_grant(&self.file)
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
    /// Those of the filter, if there is one.
    pub abilities: Option<Abilities>,
    pub warden: Option<PrivilegedHelper>,
    pub running: &'a RwLock<Config>,
    pub store: &'a StoreHandle,
    pub speaker: &'a mut Speaker,
}

impl Reloader<'_> {
    /// Reloads, and logs what came of it.
    pub async fn reload(&mut self, actor: &Actor) -> Result<ReloadResult, RequestError> {
        let outcome = systemd::reloading(self.change_over()).await;
        match &outcome {
            Ok(reloaded) => {
                info!("reloaded the configuration: {}", reloaded.summary());
                reloaded.warnings().for_each(|warning| warn!("{warning}"));
            }
            Err(failure) => error!("{}", printable(&failure.to_string())),
        }
        let words = outcome.as_ref().map(ReloadResult::summary);
        (self
            .store
            .log_reload(actor, words.map_err(ReloadError::brief)))
        .await;
        outcome.map_err(|failure| match failure {
            ReloadError::BadFile(_) => RequestError::invalid(failure),
            ReloadError::Refused(_) => RequestError::Refused(failure.to_string()),
            ReloadError::Stopping => RequestError::Stopping,
        })
    }

    async fn change_over(&mut self) -> Result<ReloadResult, ReloadError> {
        let source = (self.source.clone())
            .ok_or_else(|| ReloadError::Refused(anyhow!("this daemon has no file")))?;
        let mut new = (tokio::task::spawn_blocking(move || source.read_again()).await)
            .map_err(|_| ReloadError::Stopping)?
            .map_err(ReloadError::BadFile)?;
        let mut running = self.running.write().await;
        let needs_restart = keep_fixed_keys(&running, &mut new, self.abilities.as_ref());
        let plan = (self.speaker.prepare(new.listen.as_deref(), new.sessions()))
            .map_err(ReloadError::Refused)?;
        if let Some(warden) = self.warden.clone() {
            let grant = new.grant();
            (tokio::task::spawn_blocking(move || warden.permit(grant)).await)
                .map_err(|_| ReloadError::Stopping)?
                .map_err(|error| ReloadError::Refused(error.into()))?;
        }
        // The RIB goes first, as it ignores a session with a neighbour that it does not know.
        (self.store.reconfigure(&new).await).map_err(|refusal| match refusal {
            RequestError::Stopping => ReloadError::Stopping,
            _ => ReloadError::Refused(refusal.into()),
        })?;
        let Changes {
            added,
            removed,
            reset,
        } = self.speaker.apply(plan).await;
        new.api.exposure().inspect(|warning| warn!("{warning}"));
        *running = new;
        Ok(ReloadResult {
            added,
            removed,
            reset,
            needs_restart,
        })
    }
}

/// Puts the running values in place of those that only a restart can change, and names them.
fn keep_fixed_keys(running: &Config, new: &mut Config, filter: Option<&Abilities>) -> Vec<String> {
    fn keep<T: Clone + PartialEq>(key: &str, running: &T, new: &mut T) -> Option<String> {
        (std::mem::replace(new, running.clone()) != *running).then(|| key.into())
    }
    new.kept_forwarding = running.kept_forwarding;
    let in_vrf = new.interfaces.iter().any(|each| each.vrf.is_some());
    let can_attach = filter.is_some_and(|filter| filter.has_vrfs || !in_vrf);
    let can_protect = filter
        .is_none_or(|filter| (new.guard.protect.iter()).all(|nlri| filter.can_test(nlri, new)));
    let changed = [
        keep("socket", &running.socket, &mut new.socket),
        keep("user", &running.user, &mut new.user),
        keep("state-dir", &running.state_dir, &mut new.state_dir),
        (!can_attach)
            .then(|| keep("[[interface]]", &running.interfaces, &mut new.interfaces))
            .flatten(),
        (!can_protect)
            .then(|| {
                keep(
                    "[guard] protect",
                    &running.guard.protect,
                    &mut new.guard.protect,
                )
            })
            .flatten(),
        // The certificates are meant for the new address, so they wait with it.
        (running.api.listen != new.api.listen)
            .then(|| keep("[api] listen", &running.api, &mut new.api))
            .flatten(),
        keep("[filter]", &running.filter, &mut new.filter),
    ];
    changed.into_iter().flatten().collect()
}
