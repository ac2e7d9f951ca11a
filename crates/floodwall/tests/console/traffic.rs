//! Sends UDP packets at a steady rate in the background, and counts those that arrive.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{ensure, eventually};
use nix::sys::socket::{setsockopt, sockopt};

/// The length of the IP and UDP headers.
const HEADERS: usize = 28;
const TICK: Duration = Duration::from_millis(10);
const MAX_DURATION: Duration = Duration::from_secs(600);
/// The most packets that are sent between two reads of the sink, however late the sender is.
const MAX_BURST: usize = 500;

/// Packets under way. They stop when this is dropped, and after ten minutes at the latest.
pub struct Traffic {
    counts: Arc<Counts>,
    sender: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Counts {
    is_stopping: AtomicBool,
    sent: AtomicU64,
    received: AtomicU64,
}

impl Traffic {
    /// Sends `rate` packets a second from `sources`, in turn, to `sink`, with this IP `length`.
    pub fn start(sources: Arc<[UdpSocket]>, sink: UdpSocket, rate: u32, length: usize) -> Self {
        setsockopt(&sink, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        sink.set_nonblocking(true).unwrap();
        let counts = Arc::new(Counts::default());
        let ours = counts.clone();
        let payload = vec![0; length - HEADERS];
        let sender = thread::spawn(move || {
            let (start, target) = (Instant::now(), sink.local_addr().unwrap());
            while !ours.is_stopping.load(Relaxed) && start.elapsed() < MAX_DURATION {
                let due = (start.elapsed().as_secs_f64() * f64::from(rate)) as u64;
                for number in (ours.sent.load(Relaxed)..due).take(MAX_BURST) {
                    let source = &sources[number as usize % sources.len()];
                    source.send_to(&payload, target).unwrap();
                    ours.sent.fetch_add(1, Relaxed);
                }
                thread::sleep(TICK);
                while sink.recv(&mut [0]).is_ok() {
                    ours.received.fetch_add(1, Relaxed);
                }
            }
        });
        Self {
            counts,
            sender: Some(sender),
        }
    }

    pub fn sent(&self) -> u64 {
        self.counts.sent.load(Relaxed)
    }

    pub fn received(&self) -> u64 {
        self.counts.received.load(Relaxed)
    }

    /// Waits until 100 packets in a row are dropped.
    #[track_caller]
    pub fn expect_dropped(&self) {
        eventually(|| {
            let (sent, received) = (self.sent(), self.received());
            eventually(|| ensure(self.sent() >= sent + 100, "nothing is being sent"));
            thread::sleep(2 * TICK);
            ensure(self.received() == received, "packets still arrive")
        });
    }

    /// Waits until more packets arrive.
    #[track_caller]
    pub fn expect_passed(&self) {
        let sent = self.sent();
        let received = self.received();
        eventually(|| {
            ensure(
                self.received() > received && self.sent() > sent,
                "no packet arrives",
            )
        });
    }

    /// Stops sending, after which the counts are final.
    pub fn stop(&mut self) {
        self.counts.is_stopping.store(true, Relaxed);
        let _ = self.sender.take().map(JoinHandle::join);
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop();
    }
}
