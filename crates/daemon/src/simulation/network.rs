//! Virtual time, and connections that behave as TCP does: in order, but late, in pieces, or broken.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use floodwall_testkit::Rng;

use super::design::Id;

/// The most octets that a connection holds in each direction.
const WINDOW: usize = 16 * 1024;

/// One end of a connection. The dialler's number is even, and the other end's is the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket(usize);

/// What is due at some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    /// A dial reaches its listener, with the listener's end.
    Dial(Socket),
    /// A speaker's task for a neighbour may have work.
    Task(Id, Id),
    Engine(Id),
    Tick(Id),
}

/// Something that the faults are meant to bring about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    Collision,
    HoldTimerExpiry,
    FullOutbox,
    StaleRules,
    OwnRuleKept,
    RelayedRuleKept,
}

pub enum Segment {
    /// The dial got through.
    Answer,
    Bytes(Vec<u8>),
    End,
}

struct End {
    owner: Id,
    inbox: VecDeque<(Instant, Segment)>,
    unread: usize,
    is_open: bool,
    /// Nothing more reaches it.
    is_deaf: bool,
}

pub struct Network {
    pub now: Instant,
    pub rng: Rng,
    pub sights: BTreeSet<Sight>,
    agenda: BinaryHeap<Reverse<(Instant, Due)>>,
    ends: Vec<End>,
    /// Until when nothing passes from one speaker to another.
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
            sights: BTreeSet::new(),
            agenda: BinaryHeap::new(),
            ends: Vec::new(),
            stalls: HashMap::new(),
        }
    }

    pub fn schedule(&mut self, time: Instant, due: Due) {
        self.agenda.push(Reverse((time.max(self.now), due)));
    }

    /// Moves the clock to the next thing that is due, but not past `limit`.
    pub fn advance(&mut self, limit: Instant) -> Option<Due> {
        let next = self.agenda.peek().copied();
        let Some(Reverse((time, due))) = next.filter(|Reverse((time, _))| *time <= limit) else {
            self.now = limit;
            return None;
        };
        while self.agenda.peek().copied() == next {
            self.agenda.pop();
        }
        self.now = time;
        Some(due)
    }

    /// A moment from now: mostly milliseconds, and now and then most of a second.
    pub fn soon(&mut self) -> Instant {
        let most = if self.rng.u8(..10) == 0 { 800 } else { 20 };
        self.now + Duration::from_millis(self.rng.u64(1..most))
    }

    /// The speaker that has `socket`, and the one at its other end.
    pub fn owners(&self, socket: Socket) -> (Id, Id) {
        let owner = |socket: Socket| self.ends[socket.0].owner;
        (owner(socket), owner(socket.opposite()))
    }

    pub fn dial(&mut self, from: Id, to: Id) -> Socket {
        let socket = Socket(self.ends.len());
        self.ends.extend([from, to].map(|owner| End {
            owner,
            inbox: VecDeque::new(),
            unread: 0,
            is_open: true,
            is_deaf: false,
        }));
        let time = self.arrival(socket);
        self.schedule(time, Due::Dial(socket.opposite()));
        socket
    }

    pub fn send(&mut self, from: Socket, segment: Segment) {
        let (time, (sender, receiver)) = (self.arrival(from), self.owners(from));
        let end = &mut self.ends[from.opposite().0];
        if end.is_open && !end.is_deaf {
            if let Segment::Bytes(bytes) = &segment {
                end.unread += bytes.len();
            }
            let time = end.inbox.back().map_or(time, |last| last.0.max(time));
            end.inbox.push_back((time, segment));
            self.schedule(time, Due::Task(receiver, sender));
        }
    }

    /// Sends as much as there is room for, or at times less, and says how much.
    pub fn write(&mut self, socket: Socket, bytes: &[u8]) -> usize {
        let room = WINDOW.saturating_sub(self.ends[socket.opposite().0].unread);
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
        let end = &mut self.ends[socket.0];
        let (_, segment) = end.inbox.pop_front_if(|(time, _)| *time <= now)?;
        if let Segment::Bytes(bytes) = &segment {
            let was_full = end.unread >= WINDOW;
            end.unread -= bytes.len();
            if was_full {
                self.schedule(now, Due::Task(writer, reader));
            }
        }
        Some(segment)
    }

    pub fn close(&mut self, socket: Socket, farewell: Vec<u8>) {
        self.ends[socket.0].is_open = false;
        if !farewell.is_empty() {
            self.send(socket, Segment::Bytes(farewell));
        }
        self.send(socket, Segment::End);
    }

    /// Holds up all that is sent from now on, in one direction.
    pub fn stall(&mut self, from: Id, to: Id, time: Duration) {
        self.stalls.insert((from, to), self.now + time);
    }

    /// Breaks the connections between two speakers, and loses what is on its way. Each of the two
    /// either `is_told`, or hears only silence.
    pub fn cut(&mut self, pair: [Id; 2], is_told: [bool; 2]) {
        for socket in (0..self.ends.len()).map(Socket) {
            let owners = self.owners(socket);
            let Some(side) = (0..2).find(|&side| owners == (pair[side], pair[1 - side])) else {
                continue;
            };
            let end = &mut self.ends[socket.0];
            end.inbox.clear();
            end.unread = 0;
            if is_told[side] {
                self.send(socket.opposite(), Segment::End);
            }
            self.ends[socket.0].is_deaf = true;
        }
    }

    /// Whether both ends are open, and hear each other.
    pub fn is_sound(&self, socket: Socket) -> bool {
        let ends = [socket, socket.opposite()].map(|socket| &self.ends[socket.0]);
        ends.iter().all(|end| end.is_open && !end.is_deaf)
    }

    fn arrival(&mut self, from: Socket) -> Instant {
        let stalled_until = self.stalls.get(&self.owners(from)).copied();
        self.soon().max(stalled_until.unwrap_or(self.now))
    }
}
