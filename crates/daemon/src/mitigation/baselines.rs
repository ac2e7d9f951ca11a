//! Keeps the detector's baselines in a file of the state-dir.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use floodwall_detect::Detector;
use tracing::warn;

use crate::store::replace_file;

/// The name of the file of baselines in the state-dir.
pub const BASELINES_FILE: &str = "floodwall.baselines";
/// For this long, what a detector has learnt afresh does not replace a file that could not be read.
const KEEP_UNREAD: Duration = Duration::from_secs(3600);

pub(super) struct BaselineFile {
    /// `None` if nothing is to be stored.
    path: Option<PathBuf>,
    /// The thread of the last save.
    writer: Option<JoinHandle<()>>,
    /// When the last load failed to read the file, which may well be intact.
    read_failed: Option<Instant>,
}

impl BaselineFile {
    pub fn new(state_dir: Option<&Path>) -> Self {
        Self {
            path: state_dir.map(|folder| folder.join(BASELINES_FILE)),
            writer: None,
            read_failed: None,
        }
    }

    /// Gives `detector` the saved baselines. A file that is damaged or too new is kept under another
    /// name, and one that cannot be read stays for the next start.
    pub fn load(&mut self, detector: &mut Detector) {
        self.wait();
        self.read_failed = None;
        let Some(path) = &self.path else { return };
        let cause = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return,
            Err(error) => {
                self.read_failed = Some(Instant::now());
                return warn!(
                    "the detector learns the usual traffic afresh, as it cannot read {}: {error}; \
                     a restart within an hour tries that file again",
                    path.display()
                );
            }
            Ok(bytes) => match detector.load_baselines(&bytes) {
                Ok(()) => return,
                Err(error) => error.to_string(),
            },
        };
        let aside = path.with_added_extension("unusable");
        let kept = match fs::rename(path, &aside) {
            Ok(()) => format!("it is kept as {}", aside.display()),
            Err(error) => format!("it cannot be moved aside: {error}"),
        };
        warn!(
            "the detector learns the usual traffic afresh, as it cannot use {}: {cause}; {kept}",
            path.display()
        );
    }

    /// Begins to save the baselines on another thread, unless the disk is still busy with the last.
    pub fn save(&mut self, detector: &Detector) {
        let is_busy = self.writer.as_ref().is_some_and(|it| !it.is_finished());
        let is_kept = self
            .read_failed
            .is_some_and(|it| it.elapsed() < KEEP_UNREAD);
        let Some(path) = self.path.clone().filter(|_| !is_busy && !is_kept) else {
            return;
        };
        let saved = detector.save_baselines();
        let write = move || {
            if let Err(error) = replace_file(&path, &saved) {
                warn!("cannot save the baselines in {}: {error}", path.display());
            }
        };
        let spawned = (std::thread::Builder::new().name("baselines".into())).spawn(write);
        self.writer =
            (spawned.inspect_err(|error| warn!("cannot save the baselines: {error}"))).ok();
    }

    /// Waits until the last save has ended.
    pub fn wait(&mut self) {
        // A panic has been logged already.
        let _ = self.writer.take().map(JoinHandle::join);
    }
}
