//! Writes one neighbour's log lines, and keeps its status up to date.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floodwall_bgp::{ErrorHandling, FsmState, NeighborFsm, SessionError, SessionEvent, Update};
use tracing::{debug, info, warn};

use super::SessionSettings;
use super::monitor::{NeighborStatus, SharedStatus};
use crate::model::{LogLimit, Time};

/// After this long with no connection from a passive neighbour, the likely causes are logged.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

pub struct Reporter {
    address: IpAddr,
    pub shared: Arc<SharedStatus>,
    causes_of_silence: Option<String>,
    is_passive: bool,
    /// When the neighbour was last connected or in an idle hold. `None` once the silence is logged.
    silent_since: Option<Instant>,
    /// Whether the neighbour was connected or in an idle hold at the last `publish`.
    was_excused: bool,
    /// The last error, so that attempts which keep failing the same way are logged once.
    logged_error: Option<SessionError>,
    session_log: LogLimit,
    error_log: LogLimit,
}

impl Reporter {
    pub fn new(settings: &SessionSettings, shared: Arc<SharedStatus>, now: Instant) -> Self {
        Self {
            address: settings.host(),
            shared,
            causes_of_silence: settings.causes_of_silence(),
            is_passive: settings.session.passive,
            silent_since: Some(now),
            was_excused: false,
            logged_error: None,
            session_log: LogLimit::default(),
            error_log: LogLimit::default(),
        }
    }

    /// When `publish` must next be called, to explain a passive neighbour's silence.
    pub fn deadline(&self) -> Option<Instant> {
        let may_be_dropped = self.is_passive && self.causes_of_silence.is_some();
        Some(self.silent_since.filter(|_| may_be_dropped)? + SILENCE_LIMIT)
    }

    /// Logs a session event, and counts it in the status.
    pub fn record(&mut self, now: Instant, event: &SessionEvent, idle_hold_until: Option<Instant>) {
        let address = self.address;
        match event {
            SessionEvent::Up(session) => {
                self.update_status(|status| {
                    status.since = Instant::now();
                    status.times_up += 1;
                    status.last_error = None;
                });
                // This makes `publish` show why the previous session ended, if there was one.
                self.logged_error = None;
                if let Some(omissions) = self.session_log.admit(now) {
                    info!(
                        "neighbour {address} is up: AS {}, router id {}, hold time {} s, families {}{omissions}",
                        session.remote_asn, session.remote_id, session.hold_time, session.families
                    );
                }
            }
            SessionEvent::Down(error) => {
                let hold = idle_hold_until.map_or_else(String::new, |until| {
                    let seconds = (until - now).as_secs_f32().ceil();
                    format!("; it is held off for {seconds} s")
                });
                self.update_status(|status| {
                    status.since = Instant::now();
                    status.last_error = Some(format!("{error}{hold}"));
                    status.last_down = Some((Time::now(), error.clone()));
                });
                self.logged_error = Some(error.clone());
                if let Some(omissions) = self.session_log.admit(now) {
                    warn!("neighbour {address} is down: {error}{hold}{omissions}");
                }
            }
            SessionEvent::Update(update) if !update.errors.is_empty() => {
                self.record_update_errors(now, update)
            }
            SessionEvent::Update(_) | SessionEvent::Routes(_) => {}
            SessionEvent::Refresh(family) => debug!("neighbour {address} asks for {family} again"),
            SessionEvent::EndOfRib(family) => {
                debug!("neighbour {address} sent End-of-RIB for {family}")
            }
        }
    }

    /// Logs that a connection was refused because the neighbour is disabled or already up.
    pub fn record_refusal(&mut self, now: Instant, is_disabled: bool) {
        if let Some(omissions) = self.error_log.admit(now) {
            let (connection, state) = match is_disabled {
                true => ("a connection", "disabled"),
                false => ("a second connection", "up"),
            };
            let address = self.address;
            info!("closed {connection} from neighbour {address}, which is {state}{omissions}");
        }
    }

    /// Logs that a connection was closed because TCP MD5 or TTL security could not be satisfied.
    pub fn record_security_failure(&mut self, now: Instant, reason: String) {
        if let Some(omissions) = self.error_log.admit(now) {
            warn!("neighbour {}: {reason}{omissions}", self.address);
        }
        self.silent_since = None;
        self.update_status(|status| status.last_error = Some(reason));
    }

    fn record_update_errors(&mut self, now: Instant, update: &Update) {
        let mut malformed = 0;
        for error in &update.errors {
            malformed +=
                u64::from(error.handling == ErrorHandling::SkipRule || error.update.is_some());
            if let Some(omissions) = self.error_log.admit(now) {
                let rules = match &update.withdrawn[..] {
                    _ if error.handling != ErrorHandling::TreatAsWithdraw => String::new(),
                    [] => String::new(),
                    [rule] => format!("; withdrew {rule:?}"),
                    [rule, more @ ..] => format!("; withdrew {rule:?} and {} more", more.len()),
                };
                let dump = (error.update.as_ref())
                    .map(|body| format!("; the UPDATE was {}", hex::encode(body)))
                    .unwrap_or_default();
                let address = self.address;
                warn!("neighbour {address}: {error}{rules}{dump}{omissions}");
            }
        }
        self.update_status(|status| status.malformed += malformed);
    }

    /// Brings the status up to date, and logs an attempt that failed in a new way.
    pub fn publish(&mut self, now: Instant, fsm: &NeighborFsm) {
        let state = fsm.state();
        let is_connected = state >= FsmState::OpenSent;
        // A neighbour that is held off or disabled cannot connect, so its silence needs no explanation.
        let is_excused = is_connected || state == FsmState::Idle;
        if std::mem::replace(&mut self.was_excused, is_excused) || is_excused {
            self.silent_since = (!is_excused).then_some(now);
        }
        if fsm.last_error() != self.logged_error.as_ref() {
            self.logged_error = fsm.last_error().cloned();
            let message = fsm.last_error().map(|error| self.explain(error));
            self.report_failure(now, state, message);
        }
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.silent_since = None;
            let message = self.explain_silence();
            self.report_failure(now, state, message);
        }
        self.update_status(|status| {
            status.state = state;
            status.session = fsm.session();
            status.stats = fsm.message_stats();
        });
    }

    fn report_failure(&mut self, now: Instant, state: FsmState, message: Option<String>) {
        if let Some(message) = &message
            && !matches!(state, FsmState::Idle | FsmState::Established)
            && let Some(omissions) = self.session_log.admit(now)
        {
            let address = self.address;
            warn!("no session with neighbour {address}: {message}{omissions}");
        }
        self.update_status(|status| status.last_error = message);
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
        let (causes, seconds) = (self.causes_of_silence.as_ref()?, SILENCE_LIMIT.as_secs());
        let earlier = (self.logged_error.as_ref())
            .map(|error| format!("; before that, {error}"))
            .unwrap_or_default();
        Some(format!(
            "no connection came in {seconds} s; if it is dialling, it probably {causes}{earlier}"
        ))
    }

    pub fn update_status(&self, change: impl FnOnce(&mut NeighborStatus)) {
        self.shared.status.send_modify(change);
    }
}
