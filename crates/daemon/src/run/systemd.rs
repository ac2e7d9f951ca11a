//! What systemd is told of the daemon: that it is ready, reloading, stopping, or still at work.

use std::time::Duration;

use floodwall_dataplane::InterfaceStatus;
use sd_notify::NotifyState;
use tokio::task::JoinHandle;
use tracing::warn;

use crate::engine::EngineHandle;
use crate::model::text::printable;
use crate::speaker::{Monitor, NeighborStatus};

/// How stale the line in `systemctl status` may be.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// So the engine may take three quarters of the watchdog's time to answer.
const REPORTS_PER_WATCHDOG: u32 = 4;

/// The task that reports, if anybody listens.
pub struct Reporter(Option<JoinHandle<()>>);

impl Reporter {
    /// Says that the daemon is ready once the engine answers, which is when the filter has the stored rules.
    pub fn start(engine: EngineHandle, speaker: Monitor) -> Self {
        let pause = sd_notify::watchdog_enabled().map_or(LONGEST_PAUSE, |watchdog| {
            LONGEST_PAUSE.min(watchdog / REPORTS_PER_WATCHDOG)
        });
        let mut is_ready = false;
        let report = move |interfaces: Vec<InterfaceStatus>| {
            let status = describe(&interfaces, &speaker.neighbors());
            let state = match std::mem::replace(&mut is_ready, true) {
                false => NotifyState::Ready,
                true => NotifyState::Watchdog,
            };
            tell(&[state, NotifyState::Status(&status)]);
        };
        Self(is_heard().then(|| tokio::spawn(on_each_answer(engine, pause, report))))
    }

    /// Says that the daemon is stopping, and nothing after that.
    pub async fn stop(self, cause: &str) {
        if let Some(task) = self.0 {
            task.abort();
            let _ = task.await;
            let status = format!("Stopping: {cause}");
            tell(&[NotifyState::Stopping, NotifyState::Status(&status)]);
        }
    }
}

/// Says that the daemon is reloading until `reload` is done, however that ends.
pub async fn reloading<T>(reload: impl Future<Output = T>) -> T {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        tell(&[NotifyState::Reloading, now]);
    }
    let outcome = reload.await;
    tell(&[NotifyState::Ready]);
    outcome
}

/// The question waits in the same queue as the rules do, so an engine that is stuck starves the watchdog.
async fn on_each_answer(
    engine: EngineHandle,
    pause: Duration,
    mut report: impl FnMut(Vec<InterfaceStatus>),
) {
    while let Some(interfaces) = engine.interfaces().await {
        report(interfaces);
        tokio::time::sleep(pause).await;
    }
}

fn is_heard() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

fn tell(states: &[NotifyState]) {
    // The send waits while systemd's queue is full, and keepalives must not wait with it.
    if is_heard()
        && let Err(error) = tokio::task::block_in_place(|| sd_notify::notify(states))
    {
        warn!("cannot report to the service manager at NOTIFY_SOCKET: {error}");
    }
}

fn describe(interfaces: &[InterfaceStatus], neighbors: &[NeighborStatus]) -> String {
    let up = neighbors.iter().filter(|each| each.session.is_some());
    let hooks: Vec<_> = (interfaces.iter())
        .map(|InterfaceStatus { name, hook, .. }| match hook {
            Some(hook) => format!("{name} ({hook})"),
            None => format!("{name} (not filtered)"),
        })
        .collect();
    let hooks = match hooks.is_empty() {
        true => "none".into(),
        // A line break would start another assignment.
        false => printable(&hooks.join(", ")),
    };
    let (up, all) = (up.count(), neighbors.len());
    format!("Neighbours up: {up} of {all}. Interfaces: {hooks}.")
}

#[cfg(test)]
mod tests {
    use tokio::sync::{mpsc, oneshot};

    use super::*;
    use crate::config::Config;
    use crate::engine::{self, Message};

    #[tokio::test]
    async fn nothing_is_reported_while_the_engine_is_stuck() {
        let config = Config::parse("config", "asn = 1\nrouter-id = '192.0.2.1'").unwrap();
        let (engine, _) = engine::start(&config, None, Default::default()).unwrap();
        let (report, mut reports) = mpsc::unbounded_channel();
        let pause = Duration::from_millis(1);
        tokio::spawn(on_each_answer(engine.clone(), pause, move |_| {
            report.send(()).unwrap()
        }));
        reports.recv().await.unwrap();

        let ((enter, entered), (release, released)) = (oneshot::channel(), oneshot::channel());
        let job = Message::Job(Box::new(|_| {
            enter.send(()).unwrap();
            Ok(released.blocking_recv()?)
        }));
        assert!(engine.queue().send(job).await.is_ok());
        entered.await.unwrap();
        let mut count_reports = || std::iter::from_fn(|| reports.try_recv().ok()).count();
        count_reports();
        tokio::time::sleep(100 * pause).await;
        // One answer may have been on its way.
        assert!(count_reports() <= 1);

        release.send(()).unwrap();
        reports.recv().await.unwrap();
    }
}
