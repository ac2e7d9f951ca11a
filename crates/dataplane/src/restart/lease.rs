//! Makes the filter stop by itself once its daemon has gone and the linger time has passed.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::clock::MonotonicClock;
use super::pin_dir::PinDir;
use super::word_array::{WordArray, create_array, open_array};
use crate::error::{Context, Result};
use crate::maps::control::Control;

const DEADLINE: &str = "deadline";
const RENEW_EVERY: Duration = Duration::from_millis(200);
/// However short the linger, a renewal may be this late.
const MIN_TTL: Duration = Duration::from_secs(3);
/// In effect forever, but within what the clocks can count.
const MAX_LINGER: Duration = Duration::from_secs(10 * 365 * 86_400);

/// Renews the filter's deadline from its own thread, so a busy daemon cannot let it lapse. Dropping
/// the lease sets the deadline to exactly the linger time from then, and leaves the detector's rules
/// to lapse their hold after the last renewal.
pub struct Lease {
    config: LeaseConfig,
    renewing: Option<(Sender<()>, JoinHandle<()>)>,
}

/// When an earlier daemon's filter stops applying its rules.
#[derive(Clone, Copy)]
pub struct Deadlines {
    pub filter: Instant,
    /// `None` if the detector's rules have lapsed already.
    pub detector: Option<Instant>,
}

#[derive(Clone)]
struct LeaseConfig {
    control: Control,
    linger: Duration,
    deadline: Option<Arc<WordArray>>,
}

impl Lease {
    pub fn new(control: Control, linger: Duration) -> Self {
        let config = LeaseConfig {
            control,
            linger: linger.min(MAX_LINGER),
            deadline: None,
        };
        Self {
            config,
            renewing: None,
        }
    }

    /// Returns when an earlier daemon's filter expires, unless it already has.
    pub fn earlier_deadlines(pin_dir: &PinDir) -> Option<Deadlines> {
        let (array, count) = open_array(&pin_dir.path(DEADLINE)).ok()?;
        let deadline = WordArray::map(&array, count).ok()?;
        let read = |word: usize| {
            MonotonicClock::now().to_future_instant(deadline.cells().get(word)?.load(Relaxed))
        };
        Some(Deadlines {
            filter: read(0)?,
            detector: read(1),
        })
    }

    /// Starts renewing, and pins the deadline for the next daemon to read.
    pub fn publish(&mut self, pin_dir: &PinDir) -> Result<()> {
        let deadline = create_array("floodwall_until", 2)?;
        let words = WordArray::map(&deadline, 2).context("map an array")?;
        self.config.deadline = Some(Arc::new(words));
        self.start()?;
        (pin_dir.pin(DEADLINE, deadline.as_fd())).context("pin the filter's deadline")
    }

    /// Starts renewing. Call it before attaching any hook that can outlive the process.
    pub fn start(&mut self) -> Result<()> {
        if self.renewing.is_some() {
            return Ok(());
        }
        let config = self.config.clone();
        let ttl = (config.linger + RENEW_EVERY).max(MIN_TTL);
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("lease".into()).spawn(move || {
            while stopped.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
                config.renew(ttl);
            }
            config.expire_in(config.linger);
        });
        self.renewing = Some((stop, thread.context("start a thread")?));
        self.config.renew(ttl);
        Ok(())
    }
}

impl LeaseConfig {
    fn renew(&self, ttl: Duration) {
        self.expire_in(ttl);
        self.publish(1, self.control.renew_detector_rules());
    }

    fn expire_in(&self, ttl: Duration) {
        self.control.expire_in(ttl);
        self.publish(0, ttl);
    }

    fn publish(&self, word: usize, ttl: Duration) {
        if let Some(deadline) = &self.deadline {
            let nanos = MonotonicClock::now().to_nanos(Instant::now() + ttl);
            deadline.cells()[word].store(nanos, Relaxed);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.renewing.take() {
            drop(stop);
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}
