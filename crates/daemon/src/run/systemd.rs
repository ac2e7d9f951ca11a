//! Notifies systemd that the daemon is ready, reloading, stopping, or still alive.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use floodwall_dataplane::InterfaceStatus;
use sd_notify::NotifyState;
use tokio::task::JoinHandle;
use tracing::warn;

use crate::engine::EngineHandle;
use crate::model::text::printable;
use crate::speaker::{Monitor, NeighborStatus};

/// How stale the line in `systemctl status` may be.
const MAX_INTERVAL: Duration = Duration::from_secs(5);
/// How long a service manager that does not read may hold up a reload or a stop.
const SEND_TIMEOUT: Duration = Duration::from_secs(5);
/// With four reports in each watchdog period, the engine has three quarters of it to answer.
const REPORTS_PER_WATCHDOG: u32 = 4;

/// The task that sends the reports, if systemd is listening.
pub struct Reporter(Option<JoinHandle<()>>);

impl Reporter {
    /// Reports readiness at the engine's first answer, by when the filter has the stored rules.
    pub fn start(engine: EngineHandle, speaker: Monitor) -> Self {
        let interval = sd_notify::watchdog_enabled().map_or(MAX_INTERVAL, |watchdog| {
            MAX_INTERVAL.min(watchdog / REPORTS_PER_WATCHDOG)
        });
        let mut is_ready = false;
        let report = move |interfaces: Vec<InterfaceStatus>| {
            let status = describe(&interfaces, &speaker.neighbors());
            let state = match std::mem::replace(&mut is_ready, true) {
                false => NotifyState::Ready,
                true => NotifyState::Watchdog,
            };
            notify(&[state, NotifyState::Status(&status)]);
        };
        Self(notify_socket().map(|_| tokio::spawn(poll_engine(engine, interval, report))))
    }

    /// Reports that the daemon is stopping, and ends the task.
    pub async fn stop(self, cause: &str) {
        if let Some(task) = self.0 {
            task.abort();
            let _ = task.await;
            let status = format!("Stopping: {cause}");
            notify(&[NotifyState::Stopping, NotifyState::Status(&status)]);
        }
    }
}

/// Reports that the daemon is reloading until `reload` ends, whether or not it succeeds.
pub async fn reloading<T>(reload: impl Future<Output = T>) -> T {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
    let outcome = reload.await;
    notify(&[NotifyState::Ready]);
    outcome
}

/// Polls the engine through the queue that rules use, so that a stuck engine trips the watchdog.
async fn poll_engine(
    engine: EngineHandle,
    interval: Duration,
    mut report: impl FnMut(Vec<InterfaceStatus>),
) {
    while let Some(interfaces) = engine.interfaces().await {
        report(interfaces);
        tokio::time::sleep(interval).await;
    }
}

fn notify_socket() -> Option<OsString> {
    std::env::var_os("NOTIFY_SOCKET")
}

fn notify(states: &[NotifyState]) {
    // Sending blocks while systemd's queue is full, and must not delay BGP keepalives.
    if let Some(socket) = notify_socket()
        && let Err(error) = tokio::task::block_in_place(|| send(&socket, states))
    {
        warn!("cannot report to the service manager at NOTIFY_SOCKET: {error}");
    }
}

/// Replaces `sd_notify::notify`, which takes an abstract address (`@NAME`) for a file's path.
fn send(socket: &OsStr, states: &[NotifyState]) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let message = String::from_iter(states.iter().map(|state| format!("{state}\n")));
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(SEND_TIMEOUT))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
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
        let interval = Duration::from_millis(1);
        tokio::spawn(poll_engine(engine.clone(), interval, move |_| {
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
        tokio::time::sleep(100 * interval).await;
        // One answer may have been on its way.
        assert!(count_reports() <= 1);

        release.send(()).unwrap();
        reports.recv().await.unwrap();
    }
}
