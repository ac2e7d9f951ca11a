//! The task that joins one neighbour's state machine to its sockets, the clock and the RIB's queue.

use std::future::{pending, poll_fn};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Instant;

use floodwall_bgp::{NeighborFsm, SocketCommand, StopReason};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};

use super::connections::Connections;
use super::liaison::Liaison;
use super::monitor::Window;
use super::reporter::Reporter;
use super::{EventBatch, SessionSettings, socket};

pub struct NeighborTask {
    settings: SessionSettings,
    neighbor: NeighborFsm,
    reporter: Reporter,
    window: Arc<Window>,
    accepted: mpsc::Receiver<TcpStream>,
    ending: watch::Receiver<StopReason>,
    sockets: Connections,
    liaison: Liaison,
}

impl NeighborTask {
    /// `restarted_at` is when the process started, unless it has had a session with this neighbour.
    pub fn new(
        settings: SessionSettings,
        window: Arc<Window>,
        restarted_at: Option<Instant>,
        accepted: mpsc::Receiver<TcpStream>,
        ending: watch::Receiver<StopReason>,
    ) -> Self {
        let (now, seed) = (
            Instant::now(),
            RandomState::new().hash_one(settings.address),
        );
        let traffic = window.status.borrow().traffic;
        let neighbor = NeighborFsm::new(settings.session.clone(), now, seed)
            .with_history(restarted_at, traffic);
        let mut reporter = Reporter::new(&settings, window.clone(), now);
        reporter.publish(now, &neighbor);
        Self {
            settings,
            neighbor,
            reporter,
            window,
            accepted,
            ending,
            sockets: Connections::default(),
            liaison: Liaison::default(),
        }
    }

    /// Runs until `ending` changes or the RIB has gone, and then says goodbye.
    pub async fn run<M: From<EventBatch>>(mut self, queue: mpsc::Sender<M>) {
        self.serve(&queue).await;
        let (now, ending) = (Instant::now(), self.ending.borrow().clone());
        self.neighbor.stop(now, &ending);
        // The RIB outlasts a reload, and so must hear of the end.
        if matches!(ending, StopReason::Removed | StopReason::Reconfigured) {
            self.settle(now);
            while !self.liaison.backlog.is_empty()
                && let Ok(permit) = queue.reserve().await
            {
                permit.send(self.liaison.backlog.take(self.settings.host()).into());
            }
        } else {
            self.run_commands();
            self.reporter.publish(now, &self.neighbor);
        }
        self.sockets.closed().await;
    }

    async fn serve<M: From<EventBatch>>(&mut self, queue: &mpsc::Sender<M>) {
        // Kept across turns of the loop, so that we keep our place among those who wait for room.
        let mut room = std::pin::pin!(queue.reserve());
        loop {
            let now = Instant::now();
            self.neighbor.handle_timeout(now);
            self.liaison.limit_routes(now, &mut self.neighbor);
            self.settle(now);
            let reading = self.liaison.backlog.is_empty();
            self.neighbor.set_reading(now, reading);
            // A connection waits out a hold. If it were refused, the next might be minutes away.
            let accepting = reading && self.neighbor.idle_hold_until().is_none();
            let deadlines = [self.neighbor.poll_timeout(), self.reporter.deadline()];
            // The sockets come before a new connection, so that a neighbour which closes and dials
            // again is not refused for the session that it has just left.
            tokio::select! {
                biased;
                _ = self.ending.changed() => return,
                permit = &mut room, if !reading => {
                    let Ok(permit) = permit else { return };
                    permit.send(self.liaison.backlog.take(self.settings.host()).into());
                    room.set(queue.reserve());
                }
                () = self.window.refresh_wanted.notified() => {
                    // If the session has ended since, the next one starts afresh anyway.
                    _ = self.neighbor.request_refresh(Instant::now());
                }
                () = poll_fn(|context| self.sockets.poll(context, &mut self.neighbor, reading)) => {}
                Some(stream) = self.accepted.recv(), if accepting => self.accept(stream),
                () = self.liaison.arrival() => {}
                () = sleep_until(deadlines.into_iter().flatten().min()) => {}
            }
        }
    }

    /// Does all that the state machine asks for, and gives it more to write if it has nothing.
    fn settle(&mut self, now: Instant) {
        self.run_commands();
        while let Some(event) = self.neighbor.poll_event() {
            self.reporter
                .record(now, &event, self.neighbor.idle_hold_until());
            self.liaison.report(event);
        }
        self.liaison.refill(now, &mut self.neighbor);
        self.reporter.publish(now, &self.neighbor);
    }

    fn run_commands(&mut self) {
        while let Some(command) = self.neighbor.poll_command() {
            match command {
                SocketCommand::Dial => self.sockets.dial(&self.settings),
                SocketCommand::Close {
                    side,
                    final_bytes: farewell,
                } => self.sockets.close(side, farewell),
            }
        }
    }

    fn accept(&mut self, stream: TcpStream) {
        let now = Instant::now();
        // First, so that a connection which fails a guard cannot displace another.
        if let Err(reason) = socket::admit(&stream, &self.settings) {
            return self.reporter.record_distrust(now, reason);
        }
        match self.neighbor.handle_accepted(now) {
            Ok(()) => {
                self.run_commands();
                self.sockets.adopt(stream);
            }
            Err(farewell) => {
                if self.neighbor.idle_hold_until().is_none() {
                    self.reporter.record_refusal(now);
                }
                self.sockets.dismiss(stream, farewell);
            }
        }
    }
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => pending().await,
    }
}
