//! Finds out whether a part of the daemon is stuck, by asking each one for an answer every second.

use std::time::{Duration, Instant};

use floodwall_dataplane::PrivilegedHelper;
use tokio::sync::watch;

use super::{Result, Service, blocking};
use crate::engine::EngineHandle;
use crate::local_rules::StoreHandle;
use crate::model::RequestError;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A part that takes longer than this to answer counts as stuck.
const MAX_ANSWER_TIME: Duration = Duration::from_secs(10);

/// The probe of each part. A part comes before those that may be waiting for it.
pub struct Probes(Vec<Probe>);

struct Probe {
    part: &'static str,
    /// When the open question was asked. The channel closes once the part has ended.
    asked: watch::Receiver<Option<Instant>>,
}

impl Probes {
    pub fn start(
        helper: Option<PrivilegedHelper>,
        engine: EngineHandle,
        store: StoreHandle,
    ) -> Self {
        let helper = helper.map(|helper| {
            Probe::start("the warden", move || {
                let helper = helper.clone();
                async { blocking(move || helper.ping().ok()).await.ok()? }
            })
        });
        let engine = Probe::start("the thread that keeps the rules", move || {
            let engine = engine.clone();
            async move { engine.ping().await }
        });
        let store = Probe::start("the thread that keeps the store", move || {
            let store = store.clone();
            async move { store.ping().await }
        });
        Self(helper.into_iter().chain([engine, store]).collect())
    }

    pub(super) fn check(&self, now: Instant) -> Result<()> {
        self.0.iter().try_for_each(|probe| probe.check(now))
    }
}

impl Probe {
    /// Calls `ask` again and again, until it returns `None`.
    fn start<F>(part: &'static str, ask: impl Fn() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Option<()>> + Send,
    {
        let (sender, asked) = watch::channel(None);
        tokio::spawn(async move {
            while sender.send(Some(Instant::now())).is_ok() && ask().await.is_some() {
                sender.send_replace(None);
                tokio::time::sleep(PROBE_INTERVAL).await;
            }
        });
        Self { part, asked }
    }

    fn check(&self, now: Instant) -> Result<()> {
        (self.asked.has_changed()).map_err(|_| RequestError::Stopping)?;
        match self.asked.borrow().map(|asked| now.duration_since(asked)) {
            Some(time) if time > MAX_ANSWER_TIME => Err(RequestError::Stuck(format!(
                "{} has not answered for {} seconds",
                self.part,
                time.as_secs()
            ))),
            _ => Ok(()),
        }
    }
}

impl Service {
    /// Fails while a part of the daemon is stuck, and once one has ended.
    pub fn health(&self) -> Result<()> {
        if self.engine.queue().is_closed() {
            return Err(RequestError::Stopping);
        }
        let now = Instant::now();
        self.probes.check(now)?;
        (self.detector.failure(now)).map_or(Ok(()), |cause| Err(RequestError::Stuck(cause)))
    }
}
