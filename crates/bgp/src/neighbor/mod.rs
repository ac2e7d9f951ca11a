//! The BGP state machine of one neighbour: dialling, accepting and collision resolution.

mod administration;
mod damping;
mod sending;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;

use self::damping::Damping;
use crate::connection::{Connection, jitter};
use crate::notification::{kind, shutdown_data};
use crate::{
    FamilySet, FsmState, Message, MessageStats, NeighborConfig, Notification, ProtocolError,
    RestartCapability, SessionError, SessionEvent, SessionInfo, UnicastUpdate,
};

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// The retry delay doubles up to this, and is reset by a session that lasts this long.
const MAX_RETRY: Duration = Duration::from_secs(60);
const DIAL_TIMEOUT: Duration = Duration::from_secs(30);

/// Identifies one of a neighbour's two TCP connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionSide {
    /// The outgoing connection, which we dialled.
    Dialled,
    /// The incoming connection, which the neighbour dialled.
    Accepted,
}

impl ConnectionSide {
    /// Both sides, in the order of their discriminants.
    pub const BOTH: [Self; 2] = [Self::Dialled, Self::Accepted];

    /// Returns the other side.
    pub fn opposite(self) -> Self {
        match self {
            Self::Dialled => Self::Accepted,
            Self::Accepted => Self::Dialled,
        }
    }
}

/// A socket operation that the caller must carry out before its next call to a [`NeighborFsm`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SocketCommand {
    /// Start connecting; then call `handle_dialled`, or `handle_closed` if it fails.
    Dial,
    /// Write `final_bytes` if that can be done soon, and close; or cancel a dial in progress.
    Close {
        /// The connection to close. Its side is free for a new connection at once.
        side: ConnectionSide,
        /// The bytes to write before closing; often none.
        final_bytes: Vec<u8>,
    },
}

/// Why we stop a neighbour permanently.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StopReason {
    /// We shut down, with the operator's message if there is one (RFC 9003).
    Shutdown(Option<String>),
    /// We restart, so no NOTIFICATION is sent where graceful restart was negotiated.
    Restart,
    /// The neighbour is no longer configured (RFC 4486).
    Removed,
    /// The neighbour's configuration changed (RFC 4486).
    Reconfigured,
}

/// The state machine of RFC 4271 for one neighbour.
///
/// After each call that changes it, drain [`poll_command`](Self::poll_command) and
/// [`poll_event`](Self::poll_event), write each side's [`output`](Self::output), and set a timer
/// for [`poll_timeout`](Self::poll_timeout).
#[derive(Debug)]
pub struct NeighborFsm {
    config: NeighborConfig,
    connections: [Option<Connection>; 2],
    dial: DialState,
    retry: Duration,
    damping: Damping,
    up_since: Option<Instant>,
    /// When this process started; `None` once it has had a session with the neighbour.
    restarted_at: Option<Instant>,
    message_stats: MessageStats,
    reading: bool,
    stopped: bool,
    session_error: Option<SessionError>,
    attempt_error: Option<SessionError>,
    commands: VecDeque<SocketCommand>,
    events: VecDeque<SessionEvent>,
    random: Rng,
}

/// The state of our outgoing connection attempt, with the time when it starts or times out.
#[derive(Clone, Copy, Debug)]
enum DialState {
    Inactive,
    Scheduled(Instant),
    InProgress(Instant),
}

impl NeighborFsm {
    /// Starts the state machine, which dials at once unless passive. `seed` is for timer jitter.
    pub fn new(config: NeighborConfig, now: Instant, seed: u64) -> Self {
        let dial = match config.passive {
            true => DialState::Inactive,
            false => DialState::Scheduled(now),
        };
        let mut neighbor = Self {
            dial,
            config,
            connections: [None, None],
            retry: FIRST_RETRY,
            damping: Damping::default(),
            up_since: None,
            restarted_at: Some(now),
            message_stats: MessageStats::default(),
            reading: true,
            stopped: false,
            session_error: None,
            attempt_error: None,
            commands: VecDeque::new(),
            events: VecDeque::new(),
            random: Rng::with_seed(seed),
        };
        neighbor.handle_timeout(now);
        neighbor
    }

    /// Carries over the history of an earlier state machine for the same neighbour.
    ///
    /// `restarted_at` is when the process started, or `None` if it has since had a session with
    /// this neighbour. Without this call, the process is taken to have just started.
    pub fn with_history(
        mut self,
        restarted_at: Option<Instant>,
        message_stats: MessageStats,
    ) -> Self {
        (self.restarted_at, self.message_stats) = (restarted_at, message_stats);
        self
    }

    /// Returns the counts of messages sent and received.
    pub fn message_stats(&self) -> MessageStats {
        self.message_stats
    }

    /// Returns the state of the most advanced connection.
    pub fn state(&self) -> FsmState {
        let unconnected = match self.dial {
            _ if self.stopped || self.idle_hold_until().is_some() => FsmState::Idle,
            DialState::InProgress(_) => FsmState::Connect,
            DialState::Inactive | DialState::Scheduled(_) => FsmState::Active,
        };
        let states = self.connections().map(Connection::state);
        states.max().unwrap_or(unconnected)
    }

    /// Returns when the idle hold ends, if one is running. Until then the neighbour is neither
    /// dialled nor accepted, so the caller should let an incoming connection wait.
    pub fn idle_hold_until(&self) -> Option<Instant> {
        self.damping.idle_hold_until.filter(|_| !self.stopped)
    }

    /// Returns the negotiated parameters, while the session is established.
    pub fn session(&self) -> Option<SessionInfo> {
        self.connections().find_map(Connection::session)
    }

    /// Returns why the last attempt failed or, if none has since, why the last session ended.
    pub fn last_error(&self) -> Option<&SessionError> {
        self.attempt_error.as_ref().or(self.session_error.as_ref())
    }

    /// Returns the next socket operation to carry out.
    pub fn poll_command(&mut self) -> Option<SocketCommand> {
        self.commands.pop_front()
    }

    /// Returns the next session event.
    pub fn poll_event(&mut self) -> Option<SessionEvent> {
        self.events.pop_front()
    }

    /// Returns when to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        let dial = match self.dial {
            DialState::Inactive => None,
            DialState::Scheduled(time) | DialState::InProgress(time) => Some(time),
        };
        self.connections()
            .filter_map(|connection| connection.deadline(self.reading))
            .chain(dial)
            .chain(self.idle_hold_until())
            .min()
    }

    /// Returns the bytes to write next, which stay until [`handle_written`](Self::handle_written).
    /// More may be queued behind them only if they came from [`send_encoded`](Self::send_encoded).
    pub fn output(&self, side: ConnectionSide) -> &[u8] {
        (self.connections[side as usize].as_ref()).map_or(&[], Connection::output)
    }

    /// Records that the first `count` octets of the output were written.
    pub fn handle_written(&mut self, now: Instant, side: ConnectionSide, count: usize) {
        if let Some(connection) = &mut self.connections[side as usize] {
            connection.written(now, count, &mut self.message_stats.sent);
        }
    }

    /// Handles the success of our dial.
    pub fn handle_dialled(&mut self, now: Instant) {
        if matches!(self.dial, DialState::InProgress(_)) {
            self.dial = DialState::Inactive;
            self.connect(now, ConnectionSide::Dialled);
        }
    }

    /// Handles an incoming connection. A following [`SocketCommand::Close`] is for an earlier one.
    ///
    /// If the connection is rejected, the error holds the bytes to write before closing it.
    pub fn handle_accepted(&mut self, now: Instant) -> Result<(), Vec<u8>> {
        // RFC 4724 4.2: the neighbour restarted, and we did not see the old connection end.
        let restart = self.session().and_then(|session| session.restart);
        if restart.is_some_and(|restart| !restart.families.is_empty()) {
            let reason = "the neighbour dialled again, so it has restarted";
            self.fail_both(now, SessionError::Transport(reason.into()));
        }
        let rejection = match self.state() {
            FsmState::Idle => Some(kind::CONNECTION_REJECTED),
            FsmState::Established => Some(kind::COLLISION),
            _ => None,
        };
        if let Some(kind) = rejection {
            let mut final_bytes = Vec::new();
            Notification::new(kind, &[]).encode(&mut final_bytes);
            return Err(final_bytes);
        }
        // A neighbour that dials again has given up its earlier attempt.
        self.discard(ConnectionSide::Accepted, &collision());
        if matches!(self.dial, DialState::Scheduled(_)) {
            self.dial = DialState::Inactive;
        }
        self.connect(now, ConnectionSide::Accepted);
        Ok(())
    }

    /// Handles received bytes, which need not end at a message boundary.
    pub fn handle_input(&mut self, now: Instant, side: ConnectionSide, bytes: &[u8]) {
        if let Some(connection) = &mut self.connections[side as usize] {
            connection.receive(bytes);
        }
        if let Err(error) = self.read_messages(now, side) {
            self.fail(now, side, error);
        }
    }

    /// Handles a connection that ended, or a dial that failed, for this `reason`.
    pub fn handle_closed(&mut self, now: Instant, side: ConnectionSide, reason: String) {
        self.fail(now, side, SessionError::Transport(reason));
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.damping.idle_hold_until.take_if(|until| *until <= now);
        for side in ConnectionSide::BOTH {
            if let Some(connection) = &mut self.connections[side as usize]
                && let Err(error) = connection.handle_timeout(now, self.reading)
            {
                self.fail(now, side, SessionError::Sent(error));
            }
        }
        match self.dial {
            DialState::Scheduled(time) if time <= now => {
                self.dial = DialState::InProgress(now + DIAL_TIMEOUT);
                self.commands.push_back(SocketCommand::Dial);
            }
            DialState::InProgress(time) if time <= now => {
                let error = SessionError::DialTimeout(DIAL_TIMEOUT.as_secs());
                self.fail(now, ConnectionSide::Dialled, error);
            }
            _ => {}
        }
    }

    /// Sets whether the caller is reading the sockets. While it is not, silence is not the
    /// neighbour's fault, so the hold timer stops. It restarts when reading resumes.
    pub fn set_reading(&mut self, now: Instant, reading: bool) {
        if reading && !self.reading {
            for connection in self.connections.iter_mut().flatten() {
                connection.restart_hold_timer(now);
            }
        }
        self.reading = reading;
    }

    /// Ends any session because the neighbour sent more than `limit` unicast routes (RFC 4486 4). A
    /// new session would send them again, so an idle hold follows.
    pub fn cease_for_max_routes(&mut self, now: Instant, limit: usize) {
        if self.up_since.is_none() {
            return;
        }
        self.damping.start_long_hold(now);
        // The optional data is left out: it names one family, and the limit covers all.
        let reason = format!("it has more unicast routes than its max-routes of {limit}");
        let error = SessionError::Sent(ProtocolError::new(kind::MAXIMUM_PREFIXES, &[], reason));
        self.fail_both(now, error);
    }

    /// Closes every connection, and neither dials nor accepts again.
    pub fn stop(&mut self, now: Instant, stop_reason: &StopReason) {
        // With no session, the neighbour may still hold our rules from the last one.
        let is_offered = self.config.restart_time.is_some();
        let restart_agreed = self.session().map_or(is_offered, |up| up.restart.is_some());
        let sent =
            |kind, data: &[u8], reason| SessionError::Sent(ProtocolError::new(kind, data, reason));
        let error = match stop_reason {
            StopReason::Restart if restart_agreed => SessionError::Transport("we restart".into()),
            StopReason::Restart => sent(kind::ADMINISTRATIVE_SHUTDOWN, &[], "we restart"),
            StopReason::Shutdown(text) => {
                let data = text.as_deref().map(shutdown_data).unwrap_or_default();
                sent(kind::ADMINISTRATIVE_SHUTDOWN, &data, "we shut down")
            }
            StopReason::Removed => sent(kind::DECONFIGURED, &[], "it is no longer configured"),
            StopReason::Reconfigured => {
                sent(kind::CONFIGURATION_CHANGE, &[], "its settings changed")
            }
        };
        self.stopped = true;
        self.fail_both(now, error);
        self.dial = DialState::Inactive;
    }

    fn connections(&self) -> impl Iterator<Item = &Connection> {
        self.connections.iter().flatten()
    }

    fn session_connection(&mut self) -> Option<&mut Connection> {
        let mut open = self.connections.iter_mut().flatten();
        open.find(|connection| connection.state() == FsmState::Established)
    }

    fn connect(&mut self, now: Instant, side: ConnectionSide) {
        let restart = self.restart_capability(now);
        let connection = Connection::new(&self.config, restart, now, self.random.fork());
        self.connections[side as usize] = Some(connection);
    }

    /// Returns our graceful restart capability: RFC 4724 4.1 until the first session, then 4.2.
    fn restart_capability(&self, now: Instant) -> Option<RestartCapability> {
        let time = (self.config.restart_time?).min(NeighborConfig::MAX_RESTART_TIME);
        let is_recent = |start| now < start + Duration::from_secs(time.into());
        let kept = self.restarted_at.is_none() || self.config.keeps_forwarding;
        let families = self.config.families;
        Some(RestartCapability {
            time,
            restarting: self.restarted_at.is_some_and(is_recent),
            families,
            forwarding_kept: if kept { families } else { FamilySet::default() },
        })
    }

    fn read_messages(&mut self, now: Instant, side: ConnectionSide) -> Result<(), SessionError> {
        let mut routes = UnicastUpdate::default();
        while let Some(connection) = &mut self.connections[side as usize]
            && let Some(message) = connection
                .next_message(now, &mut routes, &mut self.message_stats.received)
                .map_err(SessionError::Sent)?
        {
            match message {
                Message::Open(open) => {
                    let session = open.negotiate(&self.config).map_err(SessionError::Sent)?;
                    self.resolve_collision(side, session);
                    if let Some(connection) = &mut self.connections[side as usize] {
                        connection.confirm(now, session);
                    }
                }
                Message::Keepalive => {
                    if let Some(session) = connection.establish() {
                        self.discard(side.opposite(), &collision());
                        self.up_since = Some(now);
                        self.restarted_at = None;
                        self.attempt_error = None;
                        self.events.push_back(SessionEvent::Up(session));
                    }
                }
                Message::Update(update) => {
                    if !update.is_empty() {
                        self.events.push_back(SessionEvent::Update(update));
                    }
                    if !routes.is_empty() {
                        let routes = std::mem::take(&mut routes);
                        self.events.push_back(SessionEvent::Routes(routes));
                    }
                }
                Message::EndOfRib(family) => self.events.push_back(SessionEvent::EndOfRib(family)),
                Message::Notification(notification) => {
                    return Err(SessionError::Received(notification));
                }
                // A refresh for a family that was not negotiated is ignored (RFC 2918 4).
                Message::RouteRefresh(family) => {
                    let families = connection.session().map(|session| session.families);
                    let wanted =
                        family.filter(|&family| families.unwrap_or_default().contains(family));
                    self.events.extend(wanted.map(SessionEvent::Refresh));
                }
            }
        }
        Ok(())
    }

    /// Keeps the connection dialled by the higher identifier, or else the higher AS
    /// (RFC 4271 6.8, RFC 6286 2.3), once both have brought an OPEN.
    fn resolve_collision(&mut self, side: ConnectionSide, session: SessionInfo) {
        let other = self.connections[side.opposite() as usize].as_ref();
        if other.is_some_and(|other| other.state() == FsmState::OpenConfirm) {
            let ours = (self.config.router_id, self.config.local_asn);
            let theirs = (session.remote_id, session.remote_asn);
            let loser = if ours > theirs {
                ConnectionSide::Accepted
            } else {
                ConnectionSide::Dialled
            };
            self.discard(loser, &collision());
        }
    }

    /// Closes a connection or cancels a dial, and returns whether there was one.
    fn discard(&mut self, side: ConnectionSide, error: &SessionError) -> bool {
        let final_bytes = match self.connections[side as usize].take() {
            Some(connection) => connection.final_bytes(error),
            None if side == ConnectionSide::Dialled
                && matches!(self.dial, DialState::InProgress(_)) =>
            {
                self.dial = DialState::Inactive;
                Vec::new()
            }
            None => return false,
        };
        if !final_bytes.is_empty() {
            self.message_stats.sent.count(false);
        }
        self.commands
            .push_back(SocketCommand::Close { side, final_bytes });
        true
    }

    fn fail_both(&mut self, now: Instant, error: SessionError) {
        for side in ConnectionSide::BOTH {
            self.fail(now, side, error.clone());
        }
    }

    fn fail(&mut self, now: Instant, side: ConnectionSide, error: SessionError) {
        if !self.discard(side, &error) {
            return;
        }
        let nothing_left = self.state() < FsmState::Connect;
        let lost_collision =
            matches!(&error, SessionError::Received(message) if message.kind() == kind::COLLISION);
        // An established connection is the only one, so it is the one that failed.
        if let Some(since) = self.up_since.take() {
            if now.saturating_duration_since(since) >= MAX_RETRY {
                self.retry = FIRST_RETRY;
            }
            self.damping.record_session(since, now);
            self.session_error = Some(error.clone());
            self.events.push_back(SessionEvent::Down(error));
        } else if nothing_left || !lost_collision {
            self.attempt_error = Some(error);
        }
        if nothing_left && !self.config.passive {
            let retry_at = now + jitter(self.retry, &mut self.random);
            self.dial = DialState::Scheduled(retry_at.max(self.idle_hold_until().unwrap_or(now)));
            self.retry = MAX_RETRY.min(self.retry * 2);
        }
    }
}

fn collision() -> SessionError {
    let reason = "another connection to the neighbour takes its place";
    SessionError::Sent(ProtocolError::new(kind::COLLISION, &[], reason))
}
