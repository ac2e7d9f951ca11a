//! Runs the detector on the samples of the filter and of flow exports, and carries out what it decides.
//!
//! One thread owns the detector, and never waits for the engine or the store. It waits for the disk
//! only to load the baselines for a new detector, and to save them when it stops. It publishes the
//! set of rules that it wants, and a task (`writer`) takes that set to the engine and the store.
//! Another (`blackholes`) does the same with its blackholes.

mod baselines;
mod blackholes;
mod detection;
#[cfg(test)]
mod tests;
mod thread;
mod wanted;
mod writer;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use floodwall_api_types::DetectGroup;
use floodwall_detect::LEARNING_TIME;
use tokio::sync::watch;

use crate::attacks::Attacks;
use crate::collector::Collector;
use crate::config::{Config, EscalatingGroups};
use crate::engine::EngineHandle;
use crate::flow_collector::{FlowHandle, FlowSource};
use crate::local_rules::{DetectorLink, StoreHandle};
use crate::model::StoredBlackhole;
use crate::sflow_agent::AgentMonitor;
use crate::speaker::Monitor;
pub use baselines::BASELINES_FILE;
use baselines::BaselineFile;
use blackholes::{BlackholeTask, WantedBlackholes};
use detection::Detection;
use thread::{DetectorThread, ThreadSettings};
use writer::Writer;

/// A detector that has not run for this long counts as stuck.
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// What the detector needs of the daemon's other parts.
pub struct Parts {
    pub engine: EngineHandle,
    pub store: StoreHandle,
    pub attacks: Attacks,
    pub speaker: Monitor,
    pub flows: FlowHandle,
    /// Where the baselines are kept, unless nothing is to be stored.
    pub state_dir: Option<PathBuf>,
    /// The blackholes that the last daemon's detector left.
    pub leftover_blackholes: Vec<StoredBlackhole>,
}

/// Starts, reconfigures and stops the detector.
pub struct Mitigation {
    parts: Parts,
    monitor: DetectorMonitor,
    /// `None` until a configuration has a group or an export. Dropping the sender stops the thread.
    thread: Option<(mpsc::Sender<ThreadSettings>, JoinHandle<()>)>,
    /// The channels to the blackholes' task, once that runs.
    blackholes: Option<(WantedBlackholes, watch::Sender<EscalatingGroups>)>,
}

/// Reads the detector's state from any thread.
#[derive(Clone, Default)]
pub struct DetectorMonitor {
    progress: Arc<Mutex<Progress>>,
    /// The sFlow agent runs on the detector's thread, since the two share the samples.
    pub agent: AgentMonitor,
}

#[derive(Default)]
struct Progress {
    /// When the thread last ran, unless it has nothing to watch.
    last_run: Option<Instant>,
    /// For how long each group has been watched, before restarts too.
    watched: Vec<(String, Duration)>,
    /// The message of the detector's last panic.
    panic: Option<String>,
    /// Whether no detector has taken the place of the one that panicked.
    is_down: bool,
    /// Whether the filter has taken no samples for some seconds, and there is no exporter.
    lacks_samples: bool,
}

impl Mitigation {
    /// Creates the handle. Nothing runs until [`configure`](Self::configure) finds a group.
    pub fn new(parts: Parts) -> Self {
        Self {
            parts,
            monitor: DetectorMonitor::default(),
            thread: None,
            blackholes: None,
        }
    }

    pub fn monitor(&self) -> DetectorMonitor {
        self.monitor.clone()
    }

    /// Starts the thread if `config` has a group or an export, unless it runs. It watches nothing yet.
    pub fn prepare(&mut self, config: &Config) -> anyhow::Result<()> {
        // Blackholes from before a restart are lifted even if their group is gone.
        if !self.parts.leftover_blackholes.is_empty() {
            self.start_blackholes(config);
        }
        if self.thread.is_some() || !config.samples_traffic() {
            return Ok(());
        }
        let blackholes = self.start_blackholes(config);
        let (parts, link) = (&self.parts, Arc::<DetectorLink>::default());
        let (publisher, wanted) = watch::channel(Arc::default());
        let baselines = BaselineFile::new(parts.state_dir.as_deref());
        let thread = DetectorThread {
            flows: FlowSource::new(parts.flows.clone()),
            collector: Collector::new(parts.engine.traffic_sampler(), config),
            detection: Detection::new(parts.attacks.clone(), baselines, publisher, blackholes),
            attacks: parts.attacks.clone(),
            speaker: parts.speaker.clone(),
            monitor: self.monitor.clone(),
            link: link.clone(),
        };
        let (sender, settings) = mpsc::channel();
        let builder = std::thread::Builder::new().name("detector".into());
        let thread = (builder.spawn(move || thread.run(&settings)))
            .context("cannot start the detector's thread")?;
        tokio::spawn(Writer::new(parts, link).run(wanted));
        self.thread = Some((sender, thread));
        Ok(())
    }

    /// Starts the blackholes' task unless it runs, and returns the detector's way to it.
    fn start_blackholes(&mut self, config: &Config) -> WantedBlackholes {
        let (wanted, _) = self.blackholes.get_or_insert_with(|| {
            let (sender, groups) = watch::channel(config.escalating_groups());
            let wanted = WantedBlackholes::default();
            tokio::spawn(BlackholeTask::new(&self.parts).run(wanted.clone(), groups));
            (wanted, sender)
        });
        wanted.clone()
    }

    /// Gives the detector the groups of `config`, which must have been [prepared](Self::prepare).
    pub fn configure(&self, config: &Config) {
        if let Some((_, groups)) = &self.blackholes {
            groups.send_replace(config.escalating_groups());
        }
        if let Some((sender, _)) = &self.thread {
            // If the thread has ended, the monitor shows it as stuck.
            let _ = sender.send(ThreadSettings::of(config));
        }
    }

    /// Stops the detector, and waits a while for its baselines to be saved. Its rules and
    /// blackholes stay until they expire, so that a restart lets no flood through.
    pub async fn stop(self) {
        if let Some((sender, thread)) = self.thread {
            drop(sender);
            let ended = tokio::task::spawn_blocking(|| thread.join());
            if tokio::time::timeout(MAX_PAUSE, ended).await.is_err() {
                tracing::warn!("the detector did not stop in time to save its baselines");
            }
        }
    }
}

impl DetectorMonitor {
    /// Describes the groups of `config`.
    pub fn groups(&self, config: &Config) -> Vec<DetectGroup> {
        let progress = self.progress();
        Vec::from_iter(config.detect.iter().map(|group| {
            let watched = (progress.watched.iter()).find(|(name, _)| *name == group.name);
            let watched = watched.map_or(Duration::ZERO, |&(_, time)| time);
            DetectGroup {
                name: group.name.clone(),
                mode: group.mode.into(),
                learning: watched < LEARNING_TIME,
                watched: watched.as_secs(),
            }
        }))
    }

    /// Says why the detector is not running, if it should be.
    pub fn failure(&self, now: Instant) -> Option<String> {
        let progress = self.progress();
        let pause = now.saturating_duration_since(progress.last_run?);
        match pause > MAX_PAUSE {
            true => Some(format!(
                "the detector has not run for {} seconds",
                pause.as_secs()
            )),
            false => (progress.is_down)
                .then(|| "the detector has failed, and is about to start again".into()),
        }
    }

    /// Says what the operator should know of the detector: a failure, or else a lesser problem.
    pub fn problem(&self) -> Option<String> {
        self.failure(Instant::now()).or_else(|| {
            let progress = self.progress();
            let panic = (progress.panic.as_ref())
                .map(|cause| format!("the detector failed once, and was started again: {cause}"));
            let blind = "no interface is sampled, so the detector sees no traffic";
            (progress.lacks_samples.then(|| blind.into())).or(panic)
        })
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
