//! Two speakers, joined in memory. Link `n` is the connection that speaker `n` dials.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floodwall_bgp::{
    ConnectionSide, FsmState, NeighborConfig, NeighborFsm, SessionEvent, SocketCommand,
};

#[derive(Default)]
struct Link {
    dialling: bool,
    /// Whether each speaker still has its end.
    open: [bool; 2],
    /// The bytes in flight to each speaker.
    in_flight: [VecDeque<u8>; 2],
}

pub struct Pair {
    pub speakers: [NeighborFsm; 2],
    pub events: [Vec<SessionEvent>; 2],
    pub now: Instant,
    links: [Link; 2],
}

fn side(speaker: usize, link: usize) -> ConnectionSide {
    if speaker == link {
        ConnectionSide::Dialled
    } else {
        ConnectionSide::Accepted
    }
}

impl Pair {
    pub fn new(first: NeighborConfig, second: NeighborConfig) -> Self {
        let now = Instant::now();
        let mut pair = Self {
            speakers: [
                NeighborFsm::new(first, now, 1),
                NeighborFsm::new(second, now, 2),
            ],
            events: Default::default(),
            now,
            links: Default::default(),
        };
        pair.collect();
        pair
    }

    /// Carries out the speakers' commands, moves their output to the links, and collects events.
    fn collect(&mut self) {
        for (index, speaker) in self.speakers.iter_mut().enumerate() {
            while let Some(command) = speaker.poll_command() {
                match command {
                    SocketCommand::Dial => self.links[index].dialling = true,
                    SocketCommand::Close { side, final_bytes } => {
                        let link = &mut self.links[index ^ side as usize];
                        link.dialling &= side == ConnectionSide::Accepted;
                        link.open[index] = false;
                        link.in_flight[1 - index].extend(final_bytes);
                    }
                }
            }
            for (number, link) in self.links.iter_mut().enumerate() {
                let output = speaker.output(side(index, number));
                link.in_flight[1 - index].extend(output);
                speaker.handle_written(self.now, side(index, number), output.len());
            }
            self.events[index].extend(std::iter::from_fn(|| speaker.poll_event()));
        }
    }

    /// Completes a dial, and returns whether there was one.
    pub fn connect(&mut self, link: usize) -> bool {
        if !self.links[link].dialling {
            return false;
        }
        let accepted = self.speakers[1 - link].handle_accepted(self.now);
        if self.links[link].open[1 - link] && accepted.is_ok() {
            let replaced = self.speakers[1 - link].poll_command();
            assert!(matches!(replaced, Some(SocketCommand::Close { .. })));
        }
        self.links[link] = Link {
            open: [true; 2],
            ..Link::default()
        };
        if let Err(final_bytes) = accepted {
            self.links[link].open[1 - link] = false;
            self.links[link].in_flight[link].extend(final_bytes);
        }
        self.speakers[link].handle_dialled(self.now);
        self.collect();
        true
    }

    /// Delivers up to `most` octets, or else the other end's close. Returns whether it did either.
    pub fn deliver(&mut self, link: usize, to: usize, most: usize) -> bool {
        let (open, in_flight) = (self.links[link].open, &mut self.links[link].in_flight);
        let count = most.min(in_flight[to].len());
        if !open[to] || (count == 0 && open[1 - to]) {
            return false;
        }
        let bytes: Vec<_> = in_flight[to].drain(..count).collect();
        match count {
            0 => self.speakers[to].handle_closed(self.now, side(to, link), "closed".into()),
            _ => self.speakers[to].handle_input(self.now, side(to, link), &bytes),
        }
        self.collect();
        true
    }

    /// Delivers `most` octets at a time, until nothing is in flight.
    pub fn settle(&mut self, most: usize) {
        self.collect();
        let ends = [(0, 0), (0, 1), (1, 0), (1, 1)];
        while ends.iter().any(|&(link, to)| self.deliver(link, to, most))
            || self.connect(0)
            || self.connect(1)
        {}
    }

    pub fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        loop {
            self.settle(usize::MAX);
            let timeouts = self.speakers.iter().filter_map(NeighborFsm::poll_timeout);
            let next = timeouts.min();
            self.now = next.map_or(end, |next| next.min(end));
            if next.is_none_or(|next| next > end) {
                return;
            }
            (self.speakers.iter_mut()).for_each(|speaker| speaker.handle_timeout(self.now));
        }
    }

    /// Returns the only open link, and checks that both its ends are established.
    #[track_caller]
    pub fn established_link(&self) -> usize {
        assert_eq!(
            self.speakers.each_ref().map(NeighborFsm::state),
            [FsmState::Established; 2]
        );
        match self.links.each_ref().map(|link| link.open) {
            [[true, true], [false, false]] => 0,
            [[false, false], [true, true]] => 1,
            other => panic!("the open ends are {other:?}"),
        }
    }
}
