//! A neighbour's task, with the simulated network in place of sockets and timers.

use std::collections::VecDeque;
use std::time::Instant;

use floodwall_bgp::{
    ConnectionSide, NeighborConfig, NeighborFsm, SessionEvent, SocketCommand, StopReason,
};

use super::design::{Id, address};
use super::network::{Due, Network, Segment, Sight, Socket};
use crate::speaker::EventBatch;
use crate::speaker::liaison::Liaison;

/// Far shorter than the engine's own queue, so that tasks often have to wait.
const QUEUE_LENGTH: usize = 3;

pub struct Task {
    own: Id,
    other: Id,
    pub config: NeighborConfig,
    pub neighbor: NeighborFsm,
    liaison: Liaison,
    pub sockets: [Option<Socket>; 2],
    /// Connections from the listener that are not yet accepted.
    pub waiting: VecDeque<Socket>,
    alarm: Option<Instant>,
    pub times_up: usize,
}

impl Task {
    pub fn new(
        network: &mut Network,
        (own, other): (Id, Id),
        config: NeighborConfig,
        restarted_at: Option<Instant>,
    ) -> Self {
        network.schedule(network.now, Due::Task(own, other));
        let neighbor = NeighborFsm::new(config.clone(), network.now, network.rng.u64(..));
        Self {
            own,
            other,
            config,
            neighbor: neighbor.with_history(restarted_at, Default::default()),
            liaison: Liaison::default(),
            sockets: [None; 2],
            waiting: VecDeque::new(),
            alarm: None,
            times_up: 0,
        }
    }

    /// Does all that it can now, in the daemon's order: the engine, the sockets, new connections.
    pub fn run(&mut self, network: &mut Network, queue: &mut Vec<EventBatch>) {
        loop {
            self.neighbor.handle_timeout(network.now);
            self.settle(network);
            let reading = self.liaison.backlog.is_empty();
            self.neighbor.set_reading(network.now, reading);
            let accepting = reading && self.neighbor.idle_hold_until().is_none();
            if !reading && queue.len() < QUEUE_LENGTH {
                queue.push(self.liaison.backlog.take(address(self.other)));
                let soon = network.soon();
                network.schedule(soon, Due::Engine(self.own));
            } else if !self.transfer(network, reading) {
                match self.waiting.pop_front_if(|_| accepting) {
                    Some(socket) => self.accept(network, socket),
                    None => break,
                }
            }
        }
        self.alarm.take_if(|alarm| *alarm <= network.now);
        if let Some(deadline) = self.neighbor.poll_timeout()
            && self.alarm.is_none_or(|alarm| deadline < alarm)
        {
            assert!(deadline > network.now, "a timer that is due does nothing");
            self.alarm = Some(deadline);
            network.schedule(deadline, Due::Task(self.own, self.other));
        }
    }

    /// Says goodbye, unless the process was killed. Returns what the engine has yet to hear.
    pub fn end(&mut self, network: &mut Network, ending: Option<&StopReason>) -> Vec<EventBatch> {
        if let Some(ending) = ending {
            self.neighbor.stop(network.now, ending);
            self.settle(network);
        }
        for socket in self.sockets.iter().flatten().chain(&self.waiting) {
            network.close(*socket, Vec::new());
        }
        let (backlog, from) = (&mut self.liaison.backlog, address(self.other));
        std::iter::from_fn(|| (!backlog.is_empty()).then(|| backlog.take(from))).collect()
    }

    fn settle(&mut self, network: &mut Network) {
        self.run_commands(network);
        while let Some(event) = self.neighbor.poll_event() {
            match &event {
                SessionEvent::Up(_) => self.times_up += 1,
                SessionEvent::Update(update) => assert_eq!(update.errors, []),
                _ => {}
            }
            self.liaison.report(event);
        }
        self.liaison.refill(network.now, &mut self.neighbor);
    }

    fn run_commands(&mut self, network: &mut Network) {
        while let Some(command) = self.neighbor.poll_command() {
            match command {
                SocketCommand::Dial => {
                    let socket = network.dial(self.own, self.other);
                    assert_eq!(
                        self.sockets[ConnectionSide::Dialled as usize].replace(socket),
                        None
                    );
                }
                SocketCommand::Close {
                    side,
                    final_bytes: farewell,
                } => {
                    match farewell[..] {
                        [.., 3, 4, 0] => network.sights.insert(Sight::HoldTimerExpiry),
                        [.., 3, 6, 7] => network.sights.insert(Sight::Collision),
                        _ => false,
                    };
                    network.close(self.sockets[side as usize].take().unwrap(), farewell);
                }
            }
        }
    }

    /// Gives every socket one turn, and says whether any of them got anywhere.
    fn transfer(&mut self, network: &mut Network, reading: bool) -> bool {
        let (now, neighbor, mut progress) = (network.now, &mut self.neighbor, false);
        for side in ConnectionSide::BOTH {
            let Some(socket) = self.sockets[side as usize] else {
                continue;
            };
            if reading && let Some(segment) = network.read(socket) {
                match segment {
                    Segment::Answer => neighbor.handle_dialled(now),
                    Segment::Bytes(bytes) => neighbor.handle_input(now, side, &bytes),
                    Segment::End => neighbor.handle_closed(now, side, "it closed".into()),
                }
                progress = true;
            }
            let count = network.write(socket, neighbor.output(side));
            neighbor.handle_written(now, side, count);
            progress |= count > 0;
        }
        progress
    }

    fn accept(&mut self, network: &mut Network, socket: Socket) {
        match self.neighbor.handle_accepted(network.now) {
            Ok(()) => {
                self.run_commands(network);
                assert_eq!(
                    self.sockets[ConnectionSide::Accepted as usize].replace(socket),
                    None
                );
            }
            Err(farewell) => network.close(socket, farewell),
        }
    }
}
