//! Sends an NTP flood and some good traffic across a [`Veth`], and counts what passes the filter.
//!
//! [`Veth`]: floodwall_testkit::e2e::Veth

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{ensure, eventually, packet, packet_socket};
use nix::sys::socket::{setsockopt, sockopt};

/// Each tick has one good packet and twenty of the flood for each victim: 200 and 4,000 a second.
const TICK: Duration = Duration::from_millis(5);
const FLOOD_PER_TICK: usize = 20;
const MAX_TICKS: u32 = 24_000;
const FLOOD_LENGTH: usize = 468;
/// A verdict on the flood takes this many of its packets.
const WINDOW: usize = 600;

#[derive(Clone, Copy, Debug, Default)]
pub struct Count {
    pub sent: usize,
    pub passed: usize,
}

#[derive(Default)]
struct Shared {
    is_ending: AtomicBool,
    /// The count of good packets, and then that of each victim's flood.
    counts: Mutex<Vec<Count>>,
}

/// A flood under way. It ends when this is dropped, and after two minutes at the latest.
pub struct Flood {
    shared: Arc<Shared>,
    sender: Option<JoinHandle<()>>,
}

impl Flood {
    pub fn start(victims: &[&str]) -> Self {
        let good = Vec::from_iter(victims.iter().map(|it| packet(&format!("{it} sport=5353"))));
        let floods = Vec::from_iter(victims.iter().map(|victim| {
            Vec::from_iter((0..1000).map(|number| {
                let source = match victim.contains(':') {
                    true => format!("2001:2:0:{number:x}::1"),
                    false => format!("198.19.{}.{}", number % 250, number / 250 + 2),
                };
                packet(&format!(
                    "{victim} src={source} sport=123 length={FLOOD_LENGTH}"
                ))
            }))
        }));
        let (link, tap) = (packet_socket("out0"), packet_socket("in0"));
        setsockopt(&tap, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        tap.set_nonblocking(true).unwrap();
        let mut counts = vec![Count::default(); victims.len() + 1];
        let shared = Arc::new(Shared::default());
        *shared.counts.lock().unwrap() = counts.clone();
        let kinds = Vec::from_iter([good].into_iter().chain(floods));
        let (start, ours) = (Instant::now(), shared.clone());
        let sender = thread::spawn(move || {
            let mut buffer = [0; 2048];
            for tick in (0..MAX_TICKS).take_while(|_| !ours.is_ending.load(Relaxed)) {
                thread::sleep((start + TICK * tick).saturating_duration_since(Instant::now()));
                for (kind, frames) in kinds.iter().enumerate() {
                    let amount = [frames.len(), FLOOD_PER_TICK][usize::from(kind > 0)];
                    for _ in 0..amount {
                        let frame = &frames[counts[kind].sent % frames.len()];
                        (&link).write_all(frame).unwrap();
                        counts[kind].sent += 1;
                        // The veth delivers within the call, unless the kernel is very busy.
                        while let Ok(length) = (&tap).read(&mut buffer) {
                            let arrived = &buffer[..length];
                            let is_its = |all: &Vec<Vec<u8>>| all.iter().any(|it| it == arrived);
                            let kind = match arrived == frame {
                                true => Some(kind),
                                false => kinds.iter().position(is_its),
                            };
                            kind.inspect(|&kind| counts[kind].passed += 1);
                        }
                    }
                }
                ours.counts.lock().unwrap().clone_from(&counts);
            }
        });
        Self {
            shared,
            sender: Some(sender),
        }
    }

    /// Returns for each victim whether any of the flood's next packets passes.
    pub fn passes(&self) -> Vec<bool> {
        let before = self.counts();
        let after = eventually(|| match self.counts() {
            after if after[1].sent >= before[1].sent + WINDOW => Ok(after),
            after => Err(format!("the flood is not being sent: {after:?}")),
        });
        let floods = before.iter().zip(after).skip(1);
        Vec::from_iter(floods.map(|(before, after)| after.passed > before.passed))
    }

    /// Waits until [`passes`](Self::passes) gives `expected`.
    #[track_caller]
    pub fn expect_passes(&self, expected: &[bool]) {
        eventually(|| ensure(self.passes() == expected, format!("{:?}", self.counts())));
    }

    /// Checks that every good packet sent so far has passed, and ends the flood.
    #[track_caller]
    pub fn end(self) {
        eventually(|| match self.counts()[0] {
            good if good.sent == good.passed => Ok(()),
            good => Err(format!("good packets were lost: {good:?}")),
        });
    }

    pub fn counts(&self) -> Vec<Count> {
        self.shared.counts.lock().unwrap().clone()
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        self.shared.is_ending.store(true, Relaxed);
        let _ = self.sender.take().map(JoinHandle::join);
    }
}
