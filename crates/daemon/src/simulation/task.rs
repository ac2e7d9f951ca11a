//! A neighbour's task, with the simulated network in place of sockets and timers.

use std::collections::VecDeque;
use std::time::Instant;

use floodwall_bgp::{
    ConnectionSide, NeighborConfig, NeighborFsm, SessionEvent, SocketCommand, StopReason,
};
use futures_util::FutureExt;

use super::network::{Network, Scenario, Segment, Socket, Wakeup};
use super::topology::{Id, address};
use crate::speaker::{EngineLink, EventBatch};

/// The engine's queue is far shorter here than in the daemon, so that tasks often wait for room.
const QUEUE_LENGTH: usize = 3;

pub struct Task {
    own: Id,
    other: Id,
    pub config: NeighborConfig,
    pub fsm: NeighborFsm,
    link: EngineLink,
    pub sockets: [Option<Socket>; 2],
    /// Connections from the listener that are not yet accepted.
    pub waiting: VecDeque<Socket>,
    timer: Option<Instant>,
    pub times_up: usize,
}

impl Task {
    pub fn new(
        network: &mut Network,
        (own, other): (Id, Id),
        config: NeighborConfig,
        restarted_at: Option<Instant>,
    ) -> Self {
        network.schedule(network.now, Wakeup::Task(own, other));
        let fsm = NeighborFsm::new(config.clone(), network.now, network.rng.u64(..));
        Self {
            own,
            other,
            config,
            fsm: fsm.with_history(restarted_at, Default::default()),
            link: EngineLink::default(),
            sockets: [None; 2],
            waiting: VecDeque::new(),
            timer: None,
            times_up: 0,
        }
    }

    /// Does all the work that is possible now, in the real task's order: events for the engine,
    /// then open sockets, then new connections.
    pub fn run(&mut self, network: &mut Network, queue: &mut Vec<EventBatch>) {
        loop {
            self.fsm.handle_timeout(network.now);
            self.drive_fsm(network);
            let reading = !self.link.has_backlog();
            self.fsm.set_reading(network.now, reading);
            let accepting = reading && self.fsm.idle_hold_until().is_none();
            if !reading && queue.len() < QUEUE_LENGTH {
                queue.push(self.link.take_batch(address(self.other)));
                let soon = network.soon();
                network.schedule(soon, Wakeup::Engine(self.own));
            } else if !self.transfer(network, reading) {
                match self.waiting.pop_front_if(|_| accepting) {
                    Some(socket) => self.accept(network, socket),
                    None => break,
                }
            }
        }
        self.timer.take_if(|timer| *timer <= network.now);
        if let Some(deadline) = self.fsm.poll_timeout()
            && self.timer.is_none_or(|timer| deadline < timer)
        {
            assert!(deadline > network.now, "a timer that is due does nothing");
            self.timer = Some(deadline);
            network.schedule(deadline, Wakeup::Task(self.own, self.other));
        }
    }

    /// Closes the session, or with no `reason` only its sockets. Returns the events still unsent.
    pub fn end(&mut self, network: &mut Network, reason: Option<&StopReason>) -> Vec<EventBatch> {
        if let Some(reason) = reason {
            self.fsm.stop(network.now, reason);
            self.drive_fsm(network);
        }
        for socket in self.sockets.iter().flatten().chain(&self.waiting) {
            network.close(*socket, Vec::new());
        }
        let (link, from) = (&mut self.link, address(self.other));
        std::iter::from_fn(|| link.has_backlog().then(|| link.take_batch(from))).collect()
    }

    /// Whether the engine has written to the outbox since the last call.
    pub fn take_notification(&self) -> bool {
        self.link.notified().now_or_never() == Some(Some(()))
    }

    fn drive_fsm(&mut self, network: &mut Network) {
        self.run_commands(network);
        while let Some(event) = self.fsm.poll_event() {
            match &event {
                SessionEvent::Up(_) => self.times_up += 1,
                SessionEvent::Update(update) => assert_eq!(update.errors, []),
                _ => {}
            }
            self.link.push(event);
        }
        self.link.refill(network.now, &mut self.fsm);
    }

    fn run_commands(&mut self, network: &mut Network) {
        while let Some(command) = self.fsm.poll_command() {
            match command {
                SocketCommand::Dial => {
                    let socket = network.dial(self.own, self.other);
                    self.set_socket(ConnectionSide::Dialled, socket);
                }
                SocketCommand::Close { side, final_bytes } => {
                    // A NOTIFICATION without data ends in its type (3), code and subcode.
                    match final_bytes[..] {
                        [.., 3, 4, 0] => network.covered.insert(Scenario::HoldTimerExpiry),
                        [.., 3, 6, 7] => network.covered.insert(Scenario::Collision),
                        _ => false,
                    };
                    network.close(self.sockets[side as usize].take().unwrap(), final_bytes);
                }
            }
        }
    }

    /// Reads and writes each socket once, and returns whether any of them made progress.
    fn transfer(&mut self, network: &mut Network, reading: bool) -> bool {
        let (now, fsm, mut progress) = (network.now, &mut self.fsm, false);
        for side in ConnectionSide::BOTH {
            let Some(socket) = self.sockets[side as usize] else {
                continue;
            };
            if reading && let Some(segment) = network.read(socket) {
                match segment {
                    Segment::SynAck => fsm.handle_dialled(now),
                    Segment::Bytes(bytes) => fsm.handle_input(now, side, &bytes),
                    Segment::End => fsm.handle_closed(now, side, "it closed".into()),
                }
                progress = true;
            }
            let count = network.write(socket, fsm.output(side));
            fsm.handle_written(now, side, count);
            progress |= count > 0;
        }
        progress
    }

    fn set_socket(&mut self, side: ConnectionSide, socket: Socket) {
        assert_eq!(self.sockets[side as usize].replace(socket), None);
    }

    fn accept(&mut self, network: &mut Network, socket: Socket) {
        match self.fsm.handle_accepted(network.now) {
            Ok(()) => {
                self.run_commands(network);
                self.set_socket(ConnectionSide::Accepted, socket);
            }
            Err(final_bytes) => network.close(socket, final_bytes),
        }
    }
}
