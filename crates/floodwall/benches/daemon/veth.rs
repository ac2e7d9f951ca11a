//! Times real frames across a veth, and checks which of them pass the filter at its far end.

use std::io::Read;
use std::time::{Duration, Instant};

use floodwall_testkit::Rng;
use floodwall_testkit::e2e::packet_socket_for;
use floodwall_testkit::host::ip;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use socket2::Socket;

use crate::rules::Flood;

/// The end that has the filter.
pub const FILTERED: &str = "in0";
const SENDING: &str = "out0";
/// A socket bound to one EtherType sees frames after nftables' ingress hook, unlike one for all.
const IPV4: u16 = 0x0800;

const TIME_LIMIT: Duration = Duration::from_secs(120);
const ROUND: Duration = Duration::from_millis(60);
const ROUNDS: usize = 7;
const FRAMES: usize = 1 << 16;
const BATCH: usize = 64;

pub struct TimedVeth {
    sending: Socket,
    behind: Socket,
}

impl TimedVeth {
    /// Makes the veth in this thread's namespace.
    pub fn new() -> Self {
        ip(&format!(
            "link add {SENDING} type veth peer name {FILTERED} address 02:00:00:00:00:02"
        ));
        for end in [SENDING, FILTERED] {
            ip(&format!("link set {end} up"));
        }
        Self {
            sending: packet_socket_for(SENDING, 0),
            behind: packet_socket_for(FILTERED, IPV4),
        }
    }

    /// Returns whether this flood passes. A harmless frame follows it, so a drop needs no timeout.
    pub fn passes(&self, flood: &Flood) -> bool {
        let harmless = Flood::HARMLESS.frame();
        self.send(&flood.frame());
        self.send(&harmless);
        let (mut buffer, mut passed) = ([0; 256], false);
        loop {
            let length = (&self.behind).read(&mut buffer);
            if buffer[..length.expect("a harmless frame passes")] == harmless {
                return passed;
            }
            passed = true;
        }
    }

    /// Waits until the last flood, and a hundred spread over the rest, all pass or are all dropped.
    pub fn wait_until(&self, floods: &[Flood], passing: bool) {
        let start = Instant::now();
        for flood in floods.iter().rev().step_by(floods.len().div_ceil(100)) {
            while self.passes(flood) != passing {
                assert!(start.elapsed() < TIME_LIMIT, "the rules took no effect");
                // Leaves the CPUs to the daemon, and adds little to the time.
                std::thread::sleep((start.elapsed() / 100).min(Duration::from_millis(2)));
            }
        }
    }

    /// Returns the nanoseconds to send a frame of a random flood and have it dropped, which the
    /// kernel does on the sender's CPU. Takes the best of several rounds.
    pub fn cost(&self, floods: &[Flood]) -> f64 {
        let mut rng = Rng::with_seed(1);
        let frames: Vec<_> = (0..FRAMES)
            .map(|_| floods[rng.usize(..floods.len())].frame())
            .collect();
        let mut this_cpu = CpuSet::new();
        this_cpu.set(sched_getcpu());
        sched_setaffinity(None, &this_cpu).expect("a thread may stay where it is");
        let mut frames = frames.iter().cycle();
        let round = |_| {
            let (start, mut sent) = (Instant::now(), 0);
            while start.elapsed() < ROUND {
                (frames.by_ref().take(BATCH)).for_each(|frame| self.send(frame));
                sent += BATCH;
            }
            start.elapsed().as_nanos() as f64 / sent as f64
        };
        let best = (0..ROUNDS).map(round).fold(f64::INFINITY, f64::min);
        self.behind.set_nonblocking(true).expect("it is a socket");
        let leaked = (&self.behind).read(&mut [0]).is_ok();
        assert!(!leaked, "a timed frame was not dropped");
        best
    }

    /// Sends a frame, and fails if the veth has no room for it, so that none is lost unnoticed.
    fn send(&self, frame: &[u8]) {
        self.sending.send(frame).expect("the veth takes the frame");
    }
}
