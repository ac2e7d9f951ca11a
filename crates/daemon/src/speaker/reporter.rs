//! Telling the operator about one neighbour: its log lines and its status.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floodwall_bgp::{ErrorHandling, FsmState, NeighborFsm, SessionError, SessionEvent, Update};
use tracing::{debug, info, warn};

use super::SessionSettings;
use super::monitor::{NeighborStatus, Window};
use crate::model::LogLimit;

/// How long a passive neighbour may not connect before we say what could be stopping it.
const SILENCE: Duration = Duration::from_secs(30);

pub struct Reporter {
    address: IpAddr,
    window: Arc<Window>,
    causes_of_silence: Option<String>,
    is_passive: bool,
    /// Since when there has been no connection; `None` once that has been explained.
    silent_since: Option<Instant>,
    was_heard: bool,
    /// An attempt that fails as the last one did is not logged again.
    known_error: Option<SessionError>,
    session_lines: LogLimit,
    fault_lines: LogLimit,
}

impl Reporter {
    pub fn new(settings: &SessionSettings, window: Arc<Window>, now: Instant) -> Self {
        Self {
            address: settings.host(),
            window,
            causes_of_silence: settings.causes_of_silence(),
            is_passive: settings.session.passive,
            silent_since: Some(now),
            was_heard: false,
            known_error: None,
            session_lines: LogLimit::default(),
            fault_lines: LogLimit::default(),
        }
    }

    /// When `publish` next has something to say of its own.
    pub fn deadline(&self) -> Option<Instant> {
        let may_be_dropped = self.is_passive && self.causes_of_silence.is_some();
        Some(self.silent_since.filter(|_| may_be_dropped)? + SILENCE)
    }

    /// Logs and counts an event. There can be no session before `held_until`.
    pub fn record(&mut self, now: Instant, event: &SessionEvent, held_until: Option<Instant>) {
        let address = self.address;
        match event {
            SessionEvent::Up(session) => {
                self.edit(|status| {
                    status.since = Instant::now();
                    status.times_up += 1;
                    status.last_error = None;
                });
                // So that `publish` shows why the last session ended, if one has.
                self.known_error = None;
                if let Some(omissions) = self.session_lines.admit(now) {
                    info!(
                        "neighbour {address} is up: AS {}, router id {}, hold time {} s, families {}{omissions}",
                        session.remote_asn, session.remote_id, session.hold_time, session.families
                    );
                }
            }
            SessionEvent::Down(error) => {
                let hold = held_until.map_or_else(String::new, |until| {
                    let seconds = (until - now).as_secs_f32().ceil();
                    format!("; it is held off for {seconds} s")
                });
                self.edit(|status| {
                    status.since = Instant::now();
                    status.last_error = Some(format!("{error}{hold}"));
                });
                self.known_error = Some(error.clone());
                if let Some(omissions) = self.session_lines.admit(now) {
                    warn!("neighbour {address} is down: {error}{hold}{omissions}");
                }
            }
            SessionEvent::Update(update) if !update.errors.is_empty() => {
                self.record_faults(now, update)
            }
            SessionEvent::Update(_) | SessionEvent::Routes(_) => {}
            SessionEvent::Refresh(family) => debug!("neighbour {address} asks for {family} again"),
            SessionEvent::EndOfRib(family) => {
                debug!("neighbour {address} sent End-of-RIB for {family}")
            }
        }
    }

    /// Logs that a connection was turned away because there is a session.
    pub fn record_refusal(&mut self, now: Instant) {
        if let Some(omissions) = self.fault_lines.admit(now) {
            let address = self.address;
            info!("closed a second connection from neighbour {address}, which is up{omissions}");
        }
    }

    /// Logs that a connection was closed because it failed a guard.
    pub fn record_distrust(&mut self, now: Instant, reason: String) {
        if let Some(omissions) = self.fault_lines.admit(now) {
            warn!("neighbour {}: {reason}{omissions}", self.address);
        }
        self.silent_since = None;
        self.edit(|status| status.last_error = Some(reason));
    }

    fn record_faults(&mut self, now: Instant, update: &Update) {
        let mut malformed = 0;
        for fault in &update.errors {
            malformed +=
                u64::from(fault.handling == ErrorHandling::SkipRule || fault.update.is_some());
            if let Some(omissions) = self.fault_lines.admit(now) {
                let rules = match &update.withdrawn[..] {
                    _ if fault.handling != ErrorHandling::TreatAsWithdraw => String::new(),
                    [] => String::new(),
                    [rule] => format!("; withdrew {rule:?}"),
                    [rule, more @ ..] => format!("; withdrew {rule:?} and {} more", more.len()),
                };
                let whole = (fault.update.as_ref())
                    .map(|body| format!("; the UPDATE was {}", hex::encode(body)))
                    .unwrap_or_default();
                warn!(
                    "neighbour {}: {fault}{rules}{whole}{omissions}",
                    self.address
                );
            }
        }
        self.edit(|status| status.malformed += malformed);
    }

    /// Brings the status up to date, and logs an attempt that failed in a new way.
    pub fn publish(&mut self, now: Instant, neighbor: &NeighborFsm) {
        let state = neighbor.state();
        let is_connected = state >= FsmState::OpenSent;
        // While it is held off, the silence is our own doing.
        let is_heard = is_connected || neighbor.idle_hold_until().is_some();
        if std::mem::replace(&mut self.was_heard, is_heard) || is_heard {
            self.silent_since = (!is_heard).then_some(now);
        }
        if neighbor.last_error() != self.known_error.as_ref() {
            self.known_error = neighbor.last_error().cloned();
            let words = neighbor.last_error().map(|error| self.explain(error));
            self.report_failure(now, state, words);
        }
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.silent_since = None;
            let words = self.explain_silence();
            self.report_failure(now, state, words);
        }
        self.edit(|status| {
            status.state = state;
            status.session = neighbor.session();
            status.traffic = neighbor.message_stats();
        });
    }

    fn report_failure(&mut self, now: Instant, state: FsmState, words: Option<String>) {
        if let Some(words) = &words
            && !matches!(state, FsmState::Idle | FsmState::Established)
            && let Some(omissions) = self.session_lines.admit(now)
        {
            let address = self.address;
            warn!("no session with neighbour {address}: {words}{omissions}");
        }
        self.edit(|status| status.last_error = words);
    }

    fn explain(&self, error: &SessionError) -> String {
        let SessionError::DialTimeout(_) = error else {
            return error.to_string();
        };
        let causes = self.causes_of_silence.as_deref();
        let causes = causes.unwrap_or("expects a password");
        format!("{error}; if it can be reached, it probably {causes}")
    }

    fn explain_silence(&self) -> Option<String> {
        let (causes, seconds) = (self.causes_of_silence.as_ref()?, SILENCE.as_secs());
        let earlier = (self.known_error.as_ref())
            .map(|error| format!("; before that, {error}"))
            .unwrap_or_default();
        Some(format!(
            "no connection came in {seconds} s; if it is dialling, it probably {causes}{earlier}"
        ))
    }

    fn edit(&self, change: impl FnOnce(&mut NeighborStatus)) {
        self.window.status.send_modify(change);
    }
}
