//! One TCP connection, from OpenSent to Established: its buffers and its timers.

use std::time::{Duration, Instant};

use bytes::Bytes;
use fastrand::Rng;

use crate::buffers::{ByteQueue, SendBuffer};
use crate::notification::kind;
use crate::wire::header::{MessageType, RawMessage};
use crate::wire::{DecodeOptions, open};
use crate::{
    FsmState, Message, MessageCounts, NeighborConfig, ProtocolError, RestartCapability,
    SessionError, SessionInfo, UnicastUpdate,
};

/// The hold time to use until one has been negotiated (RFC 4271 8.2.2).
const INITIAL_HOLD_TIME: Duration = Duration::from_secs(240);
/// The lower bound of the send hold time: how long a neighbour may read nothing (RFC 9687 6).
const MIN_SEND_HOLD_TIME: Duration = Duration::from_secs(480);
/// RFC 4271 4.4.
const MIN_KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// Shortens `time` by up to a quarter (RFC 4271 10).
pub(crate) fn jitter(time: Duration, random: &mut Rng) -> Duration {
    time * random.u32(750..=1000) / 1000
}

/// The FSM states that have a connection, with the parameters negotiated so far.
#[derive(Clone, Copy, Debug)]
enum Phase {
    OpenSent,
    OpenConfirm(SessionInfo),
    Established(SessionInfo),
}

#[derive(Debug)]
pub(crate) struct Connection {
    phase: Phase,
    options: DecodeOptions,
    input: ByteQueue,
    output: SendBuffer,
    received_at: Instant,
    /// When `output` was last written from, or last became non-empty.
    drained_at: Instant,
    keepalive_at: Option<Instant>,
    random: Rng,
}

impl Connection {
    /// Creates a connection in OpenSent, with our OPEN queued.
    pub fn new(
        config: &NeighborConfig,
        restart: Option<RestartCapability>,
        now: Instant,
        random: Rng,
    ) -> Self {
        let (mut output, mut message) = (SendBuffer::default(), Vec::new());
        open::encode(config, restart, &mut message);
        output.push(&message);
        Self {
            phase: Phase::OpenSent,
            options: DecodeOptions::from_config(config),
            input: ByteQueue::default(),
            output,
            received_at: now,
            drained_at: now,
            keepalive_at: None,
            random,
        }
    }

    pub fn state(&self) -> FsmState {
        match self.phase {
            Phase::OpenSent => FsmState::OpenSent,
            Phase::OpenConfirm(_) => FsmState::OpenConfirm,
            Phase::Established(_) => FsmState::Established,
        }
    }

    /// Returns the negotiated parameters, if the connection is Established.
    pub fn session(&self) -> Option<SessionInfo> {
        match self.phase {
            Phase::Established(session) => Some(session),
            _ => None,
        }
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.input.push(bytes);
    }

    /// Decodes the next complete message, if the state allows it. Unicast routes go in `routes`.
    pub fn next_message(
        &mut self,
        now: Instant,
        routes: &mut UnicastUpdate,
        received: &mut MessageCounts,
    ) -> Result<Option<Message>, ProtocolError> {
        let Some((raw, rest)) = RawMessage::split_first(self.input.pending())? else {
            return Ok(None);
        };
        let message_type = raw.message_type;
        received.count(message_type == MessageType::Update);
        let unexpected = match (&self.phase, message_type) {
            (_, MessageType::Notification)
            | (Phase::OpenSent, MessageType::Open)
            | (Phase::OpenConfirm(_), MessageType::Keepalive) => None,
            (Phase::OpenSent, _) => Some(kind::UNEXPECTED_IN_OPEN_SENT),
            (Phase::OpenConfirm(_), _) => Some(kind::UNEXPECTED_IN_OPEN_CONFIRM),
            (Phase::Established(_), MessageType::Open) => Some(kind::UNEXPECTED_IN_ESTABLISHED),
            (Phase::Established(_), _) => None,
        };
        if let Some(kind) = unexpected {
            let (name, state) = (message_type.name(), self.state());
            let reason = format!("a message of type {name} came in state {state}");
            return Err(ProtocolError::new(kind, &[message_type as u8], reason));
        }
        let message = Message::decode_body(&raw, &self.options, routes)?;
        self.input.consume(self.input.pending().len() - rest.len());
        self.restart_hold_timer(now);
        Ok(Some(message))
    }

    /// Accepts the neighbour's OPEN: moves to OpenConfirm and sends a KEEPALIVE.
    pub fn confirm(&mut self, now: Instant, session: SessionInfo) {
        self.phase = Phase::OpenConfirm(session);
        self.options.families = session.families;
        self.options.four_octet_as = session.four_octet_as;
        self.send_keepalive(now);
    }

    /// Handles a KEEPALIVE, and returns the session if that establishes it.
    pub fn establish(&mut self) -> Option<SessionInfo> {
        let Phase::OpenConfirm(session) = self.phase else {
            return None;
        };
        self.phase = Phase::Established(session);
        Some(session)
    }

    pub fn send(&mut self, now: Instant, messages: &[u8]) {
        self.update_send_timers(now, messages);
        self.output.push(messages);
    }

    pub fn send_shared(&mut self, now: Instant, messages: Bytes) {
        self.update_send_timers(now, &messages);
        self.output.push_shared(messages);
    }

    fn update_send_timers(&mut self, now: Instant, messages: &[u8]) {
        if self.output().is_empty() {
            self.drained_at = now;
        }
        if !messages.is_empty() {
            self.restart_keepalive_timer(now);
        }
    }

    pub fn output(&self) -> &[u8] {
        self.output.pending()
    }

    pub fn written(&mut self, now: Instant, count: usize, sent: &mut MessageCounts) {
        if count > 0 {
            self.output.consume(count, sent);
            self.drained_at = now;
        }
    }

    /// Returns the last bytes to write before closing the connection because of `error`.
    pub fn final_bytes(&self, error: &SessionError) -> Vec<u8> {
        let SessionError::Sent(error) = error else {
            return Vec::new();
        };
        // Queued UPDATEs are dropped: they would only delay the NOTIFICATION that voids them.
        let mut bytes = match self.phase {
            Phase::Established(_) => self.output.rest_of_message().to_vec(),
            Phase::OpenSent | Phase::OpenConfirm(_) => self.output().to_vec(),
        };
        error.notification.encode(&mut bytes);
        bytes
    }

    pub fn restart_hold_timer(&mut self, now: Instant) {
        self.received_at = now;
    }

    /// Returns when the next timer expires. The hold timer runs only while we are `reading`.
    pub fn deadline(&self, reading: bool) -> Option<Instant> {
        let (hold, send_hold) = (self.hold_deadline(reading), self.send_deadline());
        let timers = [hold, send_hold, self.keepalive_at];
        timers.into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Instant, reading: bool) -> Result<(), ProtocolError> {
        let passed = |deadline: Option<Instant>| deadline.filter(|deadline| *deadline <= now);
        if let Some(deadline) = passed(self.hold_deadline(reading)) {
            let seconds = (deadline - self.received_at).as_secs();
            let reason = format!("the neighbour was silent for {seconds} s");
            return Err(ProtocolError::new(kind::HOLD_TIMER_EXPIRED, &[], reason));
        }
        if let Some(deadline) = passed(self.send_deadline()) {
            let seconds = (deadline - self.drained_at).as_secs();
            let reason = format!("the neighbour read nothing for {seconds} s");
            let error = ProtocolError::new(kind::SEND_HOLD_TIMER_EXPIRED, &[], reason);
            return Err(error);
        }
        if passed(self.keepalive_at).is_some() {
            // Queued output serves as a keepalive, and more must not pile up behind it.
            if self.output().is_empty() {
                self.send_keepalive(now);
            } else {
                self.restart_keepalive_timer(now);
            }
        }
        Ok(())
    }

    /// Returns the negotiated hold time, if there is one and it is not zero.
    fn hold_time(&self) -> Option<Duration> {
        match self.phase {
            Phase::OpenConfirm(session) | Phase::Established(session) if session.hold_time > 0 => {
                Some(Duration::from_secs(session.hold_time.into()))
            }
            _ => None,
        }
    }

    fn hold_deadline(&self, reading: bool) -> Option<Instant> {
        let handshake = self.session().is_none().then_some(INITIAL_HOLD_TIME);
        let time = self.hold_time().or(handshake).filter(|_| reading)?;
        Some(self.received_at + time)
    }

    fn send_deadline(&self) -> Option<Instant> {
        let time = MIN_SEND_HOLD_TIME.max(self.hold_time().unwrap_or_default() * 2);
        (!self.output().is_empty()).then(|| self.drained_at + time)
    }

    fn send_keepalive(&mut self, now: Instant) {
        let mut message = Vec::new();
        MessageType::Keepalive.write(&[], &mut message);
        self.send(now, &message);
    }

    fn restart_keepalive_timer(&mut self, now: Instant) {
        self.keepalive_at = self
            .hold_time()
            .map(|time| now + jitter(time / 3, &mut self.random).max(MIN_KEEPALIVE_INTERVAL));
    }
}
