//! A stream: the packets of one service or one flood, and their rate over time.

use fastrand::Rng;
use floodwall_flowspec::{Packet, Prefix};

use crate::peers::Peers;
use crate::random::{address_in, drift, keyed, skewed};
use crate::shape::{Mix, Port, Shape};

/// How the outcome counts a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Good traffic, whose loss counts.
    Service,
    /// Scans and backscatter, which may be dropped but are no attack.
    Noise,
    /// A flood, whose leak counts.
    Flood,
    /// Hostile traffic that prepares or hides a flood. It may be reported and dropped, or not.
    Decoy,
}

/// The packets of one service or one flood.
#[derive(Clone, Debug)]
pub struct Stream {
    pub name: &'static str,
    pub role: Role,
    pub destination: Prefix,
    /// How many addresses of `destination` get packets, if not all.
    pub hosts: Option<u32>,
    pub peers: Peers,
    pub shape: Shape,
    /// Packets a second, where the envelope is 1.
    pub rate: f64,
    /// Times in seconds, each with a factor for the rate. The factor moves steadily from one to
    /// the next, and is zero outside them.
    pub envelope: Vec<(f64, f64)>,
}

impl Stream {
    /// Returns a service that runs all the time.
    pub fn new(
        name: &'static str,
        destination: Prefix,
        rate: f64,
        peers: Peers,
        (source_port, destination_port): (Port, Port),
        mix: Mix,
    ) -> Self {
        Self {
            name,
            role: Role::Service,
            destination,
            hosts: None,
            peers,
            shape: Shape {
                source_port,
                destination_port,
                mix,
            },
            rate,
            envelope: vec![(0.0, 1.0), (f64::MAX, 1.0)],
        }
    }

    pub fn role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    pub fn rate(self, rate: f64) -> Self {
        Self { rate, ..self }
    }

    pub fn peers(self, peers: Peers) -> Self {
        Self { peers, ..self }
    }

    pub fn hosts(self, hosts: u32) -> Self {
        let hosts = Some(hosts);
        Self { hosts, ..self }
    }

    pub fn destination_port(mut self, port: Port) -> Self {
        self.shape.destination_port = port;
        self
    }

    pub fn envelope(self, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let envelope = Vec::from_iter(points);
        Self { envelope, ..self }
    }

    /// Runs at the full rate from `start` to `end`.
    pub fn during(self, start: f64, end: f64) -> Self {
        self.rising(start, start, end)
    }

    /// Rises from nothing at `start` to the full rate at `full`, and stops at `end`.
    pub fn rising(self, start: f64, full: f64, end: f64) -> Self {
        self.envelope([(start, 0.0), (full, 1.0), (end, 1.0)])
    }

    pub fn start(&self) -> f64 {
        self.envelope[0].0
    }

    /// Returns when the stream stops, if it does.
    pub fn end(&self) -> Option<f64> {
        let (end, _) = *self.envelope.last()?;
        (end < f64::MAX).then_some(end)
    }

    pub fn is_hostile(&self) -> bool {
        matches!(self.role, Role::Flood | Role::Decoy)
    }

    /// Returns the packets a second at `time`, which vary within each second and over a minute.
    pub fn rate_at(&self, key: u64, time: f64) -> f64 {
        let mut spans = self.envelope.iter().zip(&self.envelope[1..]);
        let Some((from, to)) = spans.find(|(from, to)| (from.0..to.0).contains(&time)) else {
            return 0.0;
        };
        let factor = from.1 + (to.1 - from.1) * (time - from.0) / (to.0 - from.0);
        let variation = if self.is_hostile() { 0.05 } else { 0.2 };
        let drifted = drift(key, time * 3.0) + drift(!key, time / 25.0);
        self.rate * factor * (1.0 + variation * drifted)
    }

    /// Draws one of the packets at `time`. The keys are the network's and this stream's.
    pub fn packet(&self, keys: (u64, u64), time: f64, rng: &mut Rng) -> Packet {
        let (source, mut flow) = self.peers.flow(self.destination.version(), keys, time, rng);
        let mut host = match self.hosts {
            Some(hosts) => keyed(keys.0, skewed(&mut flow, hosts, self.peers.skew)),
            None => flow.fork(),
        };
        let destination = address_in(self.destination, &mut host);
        self.shape.packet((source, destination), &mut flow, rng)
    }
}

/// Returns whether one prefix contains the other.
pub fn overlap(one: Prefix, other: Prefix) -> bool {
    one.version() == other.version() && (one.bits() ^ other.bits()) & one.mask() & other.mask() == 0
}
