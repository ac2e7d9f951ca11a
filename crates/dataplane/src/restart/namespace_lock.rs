//! The exclusive right to filter in a network namespace, and what an earlier daemon left there.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use floodwall_flowspec::ParseOptions;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::clock::MonotonicClock;
use super::journal::{self, InheritedRule};
use super::lease::{Deadlines, Lease};
use super::netlink_lock::NetlinkLock;
use super::pin_dir::{PinDir, remove_pins};
use super::word_array::{WordArray, open_array};
use crate::error::{Context, Result};
use crate::host;

/// What an earlier daemon's filter is still enforcing.
#[derive(Debug)]
pub enum InheritedState {
    /// Nothing: there is no such filter, or it has expired.
    None,
    /// These rules. Insert and record each with its `until`, commit, and then attach.
    Rules(Vec<InheritedRule>),
    /// Rules that this version cannot read. Attach once the neighbours have sent theirs again.
    Unreadable {
        /// When the earlier filter expires, after which waiting gains nothing.
        until: Instant,
    },
}

/// What an earlier daemon pinned. The helper does not parse it, as the rules came from the network.
#[derive(Serialize, Deserialize)]
pub struct PinnedState {
    /// When the earlier filter expires, in nanoseconds of `CLOCK_MONOTONIC`.
    deadline: u64,
    /// When its detector's rules do, unless they have.
    detector_deadline: Option<u64>,
    /// How many words the journal has, or why it cannot be opened.
    words: Result<usize, String>,
}

impl PinnedState {
    pub fn read(self, journal: Option<OwnedFd>, readable: &ParseOptions) -> InheritedState {
        let clock = MonotonicClock::now();
        let Some(until) = clock.to_future_instant(self.deadline) else {
            return InheritedState::None;
        };
        let deadlines = Deadlines {
            filter: until,
            detector: (self.detector_deadline).and_then(|nanos| clock.to_future_instant(nanos)),
        };
        let rules = self.words.map_err(io::Error::other).and_then(|count| {
            let words = WordArray::map(&journal.ok_or(io::ErrorKind::NotFound)?, count)?;
            journal::read(words.cells(), deadlines, readable)
        });
        match rules {
            Ok(rules) => InheritedState::Rules(rules),
            Err(error) => {
                warn!("cannot read the rules that the earlier daemon left: {error}");
                InheritedState::Unreadable { until }
            }
        }
    }
}

/// Held by the one daemon that filters in a namespace. Taking or dropping it disturbs no filter.
pub struct NamespaceLock {
    pin_dir: Option<PinDir>,
    linger: Duration,
    earlier_deadlines: Option<Deadlines>,
    _lock: NetlinkLock,
}

impl NamespaceLock {
    /// Locks this thread's network namespace, for a filter that keeps working for `linger` after
    /// the process exits. If nothing can be pinned it warns, and the linger is zero.
    pub fn take(mut linger: Duration) -> Result<Self> {
        host::check()?;
        let lock = NetlinkLock::take()?;
        if !linger.is_zero()
            && let Err(error) = PinDir::create()
        {
            warn!("the filter cannot linger, and goes with the daemon: {error}");
            linger = Duration::ZERO;
        }
        let pin_dir = PinDir::find().context("identify the network namespace")?;
        let pin_dir = pin_dir.filter(PinDir::is_trusted);
        Ok(Self {
            earlier_deadlines: pin_dir.as_ref().and_then(Lease::earlier_deadlines),
            pin_dir,
            linger,
            _lock: lock,
        })
    }

    /// Reads an earlier daemon's rules, without those whose components are not `readable`.
    #[cfg(feature = "testing")]
    pub fn inherited_state(&self, readable: &ParseOptions) -> InheritedState {
        let read = |(pinned, journal): (PinnedState, _)| pinned.read(journal, readable);
        self.pinned_state().map_or(InheritedState::None, read)
    }

    /// Returns what an earlier daemon pinned, and its journal's descriptor.
    pub(crate) fn pinned_state(&self) -> Option<(PinnedState, Option<OwnedFd>)> {
        let (clock, deadlines) = (MonotonicClock::now(), self.earlier_deadlines?);
        let (words, journal) = match open_array(&self.pin_dir()?.path(journal::PIN)) {
            Ok((array, count)) => (Ok(count), Some(array)),
            Err(error) => (Err(error.to_string()), None),
        };
        let pinned = PinnedState {
            deadline: clock.to_nanos(deadlines.filter),
            detector_deadline: deadlines.detector.map(|time| clock.to_nanos(time)),
            words,
        };
        Some((pinned, journal))
    }

    /// Returns how long the filter will outlive the process.
    pub fn linger(&self) -> Duration {
        self.linger
    }

    pub(crate) fn is_taking_over(&self) -> bool {
        self.earlier_deadlines.is_some()
    }

    pub(crate) fn end_takeover(&mut self) {
        self.earlier_deadlines = None;
    }

    /// Returns the directory that may hold an earlier daemon's pins.
    pub(crate) fn pin_dir(&self) -> Option<&PinDir> {
        self.pin_dir.as_ref()
    }

    /// Returns the directory for this daemon's pins, if the filter lingers.
    pub(crate) fn pins(&self) -> Option<&PinDir> {
        self.pin_dir().filter(|_| !self.linger.is_zero())
    }

    pub(crate) fn stop_lingering(&mut self) {
        self.linger = Duration::ZERO;
    }

    pub(crate) fn clear_unless_lingering(&mut self) -> Result<()> {
        remove_pins(self.pin_dir.take_if(|_| self.linger.is_zero()))
    }
}

impl Drop for NamespaceLock {
    fn drop(&mut self) {
        if let Some(pin_dir) = self.pin_dir.as_ref().filter(|pin_dir| pin_dir.is_empty()) {
            // An empty directory does no harm if it stays.
            let _ = pin_dir.remove();
        }
    }
}
