//! Makes the filter stop by itself once its daemon has gone and the linger time has passed.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::clock::Clock;
use super::pin_dir::Folder;
use super::word_array::Words;
use crate::error::{Context, Error};
use crate::maps::control::Control;

const DEADLINE: &str = "deadline";
const RENEWAL: Duration = Duration::from_millis(200);
/// However short the linger, a renewal may be this late.
const SHORTEST_TERM: Duration = Duration::from_secs(3);
/// In effect forever, but within what the clocks can count.
const LONGEST_TERM: Duration = Duration::from_secs(10 * 365 * 86_400);

/// Renews the filter's deadline from its own thread, so a busy daemon cannot let it lapse. Dropping
/// the lease sets the deadline to exactly the linger time from then.
pub struct Lease {
    terms: Terms,
    renewing: Option<(Sender<()>, JoinHandle<()>)>,
}

#[derive(Clone)]
struct Terms {
    control: Control,
    linger: Duration,
    deadline: Option<Arc<Words>>,
}

impl Lease {
    pub fn new(control: Control, linger: Duration) -> Self {
        let terms = Terms {
            control,
            linger: linger.min(LONGEST_TERM),
            deadline: None,
        };
        Self {
            terms,
            renewing: None,
        }
    }

    /// Returns when an earlier daemon's filter expires, unless it already has.
    pub fn earlier_deadline(folder: &Folder) -> Option<Instant> {
        let (array, count) = Words::find(&folder.path(DEADLINE)).ok()?;
        let deadline = Words::map(&array, count).ok()?;
        Clock::now().future(deadline.cells().first()?.load(Relaxed))
    }

    /// Starts renewing, and pins the deadline for the next daemon to read.
    pub fn publish(&mut self, folder: &Folder) -> Result<(), Error> {
        let deadline = Words::make("floodwall_until", 1)?;
        let words = Words::map(&deadline, 1).context("map an array")?;
        self.terms.deadline = Some(Arc::new(words));
        self.begin()?;
        (folder.pin(DEADLINE, deadline.as_fd())).context("pin the filter's deadline")
    }

    /// Starts renewing. Call it before attaching any hook that can outlive the process.
    pub fn begin(&mut self) -> Result<(), Error> {
        if self.renewing.is_some() {
            return Ok(());
        }
        let terms = self.terms.clone();
        let term = (terms.linger + RENEWAL).max(SHORTEST_TERM);
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("lease".into()).spawn(move || {
            while stopped.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout) {
                terms.extend(term);
            }
            terms.extend(terms.linger);
        });
        self.renewing = Some((stop, thread.context("start a thread")?));
        self.terms.extend(term);
        Ok(())
    }
}

impl Terms {
    fn extend(&self, term: Duration) {
        self.control.expire_in(term);
        if let Some(deadline) = &self.deadline {
            deadline.cells()[0].store(Clock::now().stamp(Instant::now() + term), Relaxed);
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
