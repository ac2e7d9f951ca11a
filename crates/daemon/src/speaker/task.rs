//! The task that connects one neighbour's state machine to its sockets, the clock and the engine.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Instant;

use floodwall_bgp::{ConnectionSide, NeighborFsm, SessionEvent, SocketCommand, StopReason};
use futures_util::future::OptionFuture;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::sleep_until;

use super::connections::Connections;
use super::monitor::{NeighborCommand, SharedStatus};
use super::reporter::Reporter;
use super::{EngineLink, EventBatch, SessionSettings, socket};
use crate::model::DisabledNeighbors;

pub struct NeighborTask {
    settings: SessionSettings,
    fsm: NeighborFsm,
    reporter: Reporter,
    accepted: mpsc::Receiver<TcpStream>,
    stop: watch::Receiver<StopReason>,
    sockets: Connections,
    link: EngineLink,
    disabled: DisabledNeighbors,
    /// Dropping these tells the callers that their commands' events are in the engine's queue.
    unanswered: Vec<oneshot::Sender<()>>,
}

impl NeighborTask {
    /// `restarted_at` is when the daemon started; `None` if this neighbour has had a session since.
    pub fn new(
        settings: &SessionSettings,
        shared: Arc<SharedStatus>,
        restarted_at: Option<Instant>,
        accepted: mpsc::Receiver<TcpStream>,
        stop: watch::Receiver<StopReason>,
        disabled: DisabledNeighbors,
    ) -> Self {
        let now = Instant::now();
        let seed = RandomState::new().hash_one(settings.address);
        let stats = shared.status.borrow().stats;
        let fsm =
            NeighborFsm::new(settings.session.clone(), now, seed).with_history(restarted_at, stats);
        let mut task = Self {
            settings: settings.clone(),
            fsm,
            reporter: Reporter::new(settings, shared, now),
            accepted,
            stop,
            sockets: Connections::default(),
            link: EngineLink::default(),
            disabled,
            unanswered: Vec::new(),
        };
        task.sync_disabled(now);
        task.reporter.publish(now, &task.fsm);
        task
    }

    /// Runs until `stop` changes or the engine has ended, and then closes the session.
    pub async fn run<M: From<EventBatch>>(mut self, queue: mpsc::Sender<M>) {
        self.run_until_stopped(&queue).await;
        let (now, reason) = (Instant::now(), self.stop.borrow().clone());
        self.fsm.stop(now, &reason);
        // The engine keeps running after a reload, so it must be sent the `Down` event.
        if matches!(reason, StopReason::Removed | StopReason::Reconfigured) {
            self.drive_fsm(now);
            while self.link.has_backlog()
                && let Ok(permit) = queue.reserve().await
            {
                permit.send(self.link.take_batch(self.settings.host()).into());
            }
        } else {
            self.run_commands();
            self.reporter.publish(now, &self.fsm);
        }
        self.sockets.closed().await;
    }

    async fn run_until_stopped<M: From<EventBatch>>(&mut self, queue: &mpsc::Sender<M>) {
        // This future outlives each iteration, so that the task keeps its turn at a full queue.
        let mut room = std::pin::pin!(queue.reserve());
        loop {
            let now = Instant::now();
            self.fsm.handle_timeout(now);
            self.link.enforce_max_routes(now, &mut self.fsm);
            self.drive_fsm(now);
            let reading = !self.link.has_backlog();
            self.fsm.set_reading(now, reading);
            if reading {
                self.unanswered.clear();
            }
            // A new connection waits during an idle hold. If it were refused, the neighbour might
            // not dial again for minutes.
            let accepting = reading && self.fsm.idle_hold_until().is_none();
            let deadlines = [self.fsm.poll_timeout(), self.reporter.deadline()];
            let deadline = deadlines.into_iter().flatten().min();
            let timer = deadline.map(|it| async move { sleep_until(it.into()).await });
            // Open sockets are served before a new connection, so that a neighbour which closes and
            // redials is not refused because of the session that it has just closed.
            tokio::select! {
                biased;
                _ = self.stop.changed() => return,
                permit = &mut room, if !reading => {
                    let Ok(permit) = permit else { return };
                    permit.send(self.link.take_batch(self.settings.host()).into());
                    room.set(queue.reserve());
                }
                () = self.reporter.shared.refresh_wanted.notified() => {
                    // This fails if the session has ended, but the next session resends everything.
                    _ = self.fsm.request_refresh(Instant::now());
                }
                () = self.reporter.shared.commanded.notified() => self.run_operator_commands(Instant::now()),
                () = poll_fn(|context| self.sockets.poll(context, &mut self.fsm, reading)) => {}
                Some(stream) = self.accepted.recv(), if accepting => self.accept(stream),
                Some(()) = self.link.notified() => {}
                Some(()) = OptionFuture::from(timer) => {}
            }
        }
    }

    /// Carries out the operators' commands that are waiting.
    fn run_operator_commands(&mut self, now: Instant) {
        for (command, done) in self.reporter.shared.take_commands() {
            match command {
                NeighborCommand::Reset(message) => self.fsm.reset(now, message.as_deref()),
                NeighborCommand::SoftReset => {
                    // This fails if the neighbour did not offer route refresh, as the caller knows.
                    _ = self.fsm.request_refresh(now);
                    let families = self.fsm.session().map(|session| session.families);
                    for family in families.unwrap_or_default().iter() {
                        self.link.push(SessionEvent::Refresh(family));
                    }
                }
                NeighborCommand::SyncDisabled => self.sync_disabled(now),
            }
            self.unanswered.push(done);
        }
    }

    /// Disables or enables the neighbour, as the store says.
    fn sync_disabled(&mut self, now: Instant) {
        let disabled = self.disabled.get(self.settings.host());
        match &disabled {
            Some(record) => {
                self.fsm.disable(now, record.message.as_deref());
                // The engine must learn of the session's end first.
                self.drive_fsm(now);
                self.link.push_disabled();
            }
            None => self.fsm.enable(now),
        }
        (self.reporter).update_status(|status| status.disabled = disabled);
    }

    /// Runs the state machine's commands, passes on its events, and refills its output.
    fn drive_fsm(&mut self, now: Instant) {
        self.run_commands();
        while let Some(mut event) = self.fsm.poll_event() {
            if let SessionEvent::Up(session) = &mut event {
                session.local_address = self.sockets.local_address();
            }
            self.reporter
                .record(now, &event, self.fsm.idle_hold_until());
            self.link.push(event);
        }
        self.link.refill(now, &mut self.fsm);
        self.reporter.publish(now, &self.fsm);
    }

    fn run_commands(&mut self) {
        while let Some(command) = self.fsm.poll_command() {
            match command {
                SocketCommand::Dial => self.sockets.dial(&self.settings),
                SocketCommand::Close { side, final_bytes } => self.sockets.close(side, final_bytes),
            }
        }
    }

    fn accept(&mut self, stream: TcpStream) {
        let now = Instant::now();
        // TTL security is checked first, so that a forged connection cannot displace a real one.
        if let Err(reason) = socket::secure_accepted(&stream, &self.settings) {
            return self.reporter.record_security_failure(now, reason);
        }
        match self.fsm.handle_accepted(now) {
            Ok(()) => {
                self.run_commands();
                self.sockets.insert(ConnectionSide::Accepted, stream);
            }
            Err(final_bytes) => {
                if self.fsm.idle_hold_until().is_none() {
                    self.reporter.record_refusal(now, self.fsm.is_disabled());
                }
                self.sockets.close_stream(stream, final_bytes);
            }
        }
    }
}
