//! Virtual time, and connections that behave as TCP does: in order, but late, in pieces, or broken.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use floodwall_testkit::Rng;

use super::topology::Id;

/// The most octets that a connection holds in each direction.
const WINDOW: usize = 16 * 1024;

/// One end of a connection. The dialler's number is even, and the other end's is the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket(usize);

/// A part of the simulation that is scheduled to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wakeup {
    /// A SYN reaches its listener. The socket is the listener's end.
    Dial(Socket),
    /// A speaker's task for a neighbour may have work.
    Task(Id, Id),
    Engine(Id),
    Tick(Id),
}

/// A case that the random faults must reach at least once, or else the test proves too little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scenario {
    Collision,
    HoldTimerExpiry,
    FullOutbox,
    StaleRules,
    OwnRuleKept,
    RelayedRuleKept,
}

pub enum Segment {
    /// The SYN-ACK, which completes a dial.
    SynAck,
    Bytes(Vec<u8>),
    End,
}

struct Endpoint {
    owner: Id,
    inbox: VecDeque<(Instant, Segment)>,
    unread: usize,
    is_open: bool,
    /// Whether the connection was cut, so that no more segments reach this end.
    is_cut: bool,
}

pub struct Network {
    pub now: Instant,
    pub rng: Rng,
    pub covered: BTreeSet<Scenario>,
    wakeups: BinaryHeap<Reverse<(Instant, Wakeup)>>,
    endpoints: Vec<Endpoint>,
    /// The time until which segments from one speaker to another are delayed.
    stalls: HashMap<(Id, Id), Instant>,
}

impl Socket {
    pub fn opposite(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl Network {
    pub fn new(rng: Rng) -> Self {
        Self {
            now: Instant::now(),
            rng,
            covered: BTreeSet::new(),
            wakeups: BinaryHeap::new(),
            endpoints: Vec::new(),
            stalls: HashMap::new(),
        }
    }

    pub fn schedule(&mut self, time: Instant, wakeup: Wakeup) {
        self.wakeups.push(Reverse((time.max(self.now), wakeup)));
    }

    /// Moves the clock to the next wakeup and returns it, unless that is after `limit`.
    pub fn advance(&mut self, limit: Instant) -> Option<Wakeup> {
        let next = self.wakeups.peek().copied();
        let Some(Reverse((time, wakeup))) = next.filter(|Reverse((time, _))| *time <= limit) else {
            self.now = limit;
            return None;
        };
        while self.wakeups.peek().copied() == next {
            self.wakeups.pop();
        }
        self.now = time;
        Some(wakeup)
    }

    /// A random time in the near future: mostly milliseconds away, and sometimes most of a second.
    pub fn soon(&mut self) -> Instant {
        let most = if self.rng.u8(..10) == 0 { 800 } else { 20 };
        self.now + Duration::from_millis(self.rng.u64(1..most))
    }

    /// The speaker that owns `socket`, and the speaker at its other end.
    pub fn owners(&self, socket: Socket) -> (Id, Id) {
        let owner = |socket: Socket| self.endpoints[socket.0].owner;
        (owner(socket), owner(socket.opposite()))
    }

    pub fn dial(&mut self, from: Id, to: Id) -> Socket {
        let socket = Socket(self.endpoints.len());
        self.endpoints.extend([from, to].map(|owner| Endpoint {
            owner,
            inbox: VecDeque::new(),
            unread: 0,
            is_open: true,
            is_cut: false,
        }));
        let time = self.arrival(socket);
        self.schedule(time, Wakeup::Dial(socket.opposite()));
        socket
    }

    pub fn send(&mut self, from: Socket, segment: Segment) {
        let (time, (sender, receiver)) = (self.arrival(from), self.owners(from));
        let end = &mut self.endpoints[from.opposite().0];
        if end.is_open && !end.is_cut {
            if let Segment::Bytes(bytes) = &segment {
                end.unread += bytes.len();
            }
            let time = end.inbox.back().map_or(time, |last| last.0.max(time));
            end.inbox.push_back((time, segment));
            self.schedule(time, Wakeup::Task(receiver, sender));
        }
    }

    /// Sends as many bytes as there is room for, or sometimes fewer, and returns the count.
    pub fn write(&mut self, socket: Socket, bytes: &[u8]) -> usize {
        let room = WINDOW.saturating_sub(self.endpoints[socket.opposite().0].unread);
        let mut count = bytes.len().min(room);
        if count > 0 {
            if self.rng.u8(..8) == 0 {
                count = self.rng.usize(1..=count);
            }
            self.send(socket, Segment::Bytes(bytes[..count].into()));
        }
        count
    }

    pub fn read(&mut self, socket: Socket) -> Option<Segment> {
        let (now, (reader, writer)) = (self.now, self.owners(socket));
        let end = &mut self.endpoints[socket.0];
        let (_, segment) = end.inbox.pop_front_if(|(time, _)| *time <= now)?;
        if let Segment::Bytes(bytes) = &segment {
            let was_full = end.unread >= WINDOW;
            end.unread -= bytes.len();
            if was_full {
                self.schedule(now, Wakeup::Task(writer, reader));
            }
        }
        Some(segment)
    }

    pub fn close(&mut self, socket: Socket, final_bytes: Vec<u8>) {
        self.endpoints[socket.0].is_open = false;
        if !final_bytes.is_empty() {
            self.send(socket, Segment::Bytes(final_bytes));
        }
        self.send(socket, Segment::End);
    }

    /// Delays the segments in one direction until `time` has passed.
    pub fn stall(&mut self, from: Id, to: Id, time: Duration) {
        self.stalls.insert((from, to), self.now + time);
    }

    /// Breaks the connections between two speakers, and loses the segments in flight. A speaker
    /// sees its connections close only if it `gets_reset`.
    pub fn cut(&mut self, pair: [Id; 2], gets_reset: [bool; 2]) {
        for socket in (0..self.endpoints.len()).map(Socket) {
            let owners = self.owners(socket);
            let Some(side) = (0..2).find(|&side| owners == (pair[side], pair[1 - side])) else {
                continue;
            };
            let end = &mut self.endpoints[socket.0];
            end.inbox.clear();
            end.unread = 0;
            if gets_reset[side] {
                self.send(socket.opposite(), Segment::End);
            }
            self.endpoints[socket.0].is_cut = true;
        }
    }

    /// Whether both ends are open, and the connection is not cut.
    pub fn is_working(&self, socket: Socket) -> bool {
        let endpoints = [socket, socket.opposite()].map(|socket| &self.endpoints[socket.0]);
        endpoints.iter().all(|end| end.is_open && !end.is_cut)
    }

    fn arrival(&mut self, from: Socket) -> Instant {
        let stalled_until = self.stalls.get(&self.owners(from)).copied();
        self.soon().max(stalled_until.unwrap_or(self.now))
    }
}
