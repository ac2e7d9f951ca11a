//! The exclusive right to filter in a network namespace, and what an earlier daemon left there.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use floodwall_flowspec::Readable;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::clock::Clock;
use super::journal;
use super::journal::Inherited;
use super::lease::Lease;
use super::netlink_lock::Lock;
use super::pin_dir::Folder;
use super::word_array::Words;
use crate::error::{Context, Error};
use crate::host;

/// What an earlier daemon's filter is still enforcing.
#[derive(Debug)]
pub enum Inheritance {
    /// Nothing: there is no such filter, or it has expired.
    None,
    /// These rules. Insert and journal each with its `until`, commit, and then attach.
    Rules(Vec<Inherited>),
    /// Rules that this version cannot read. Attach once the neighbours have sent theirs again.
    Unreadable {
        /// When the earlier filter expires, after which waiting gains nothing.
        until: Instant,
    },
}

/// What an earlier daemon pinned. The helper does not parse it, as the rules came from the network.
#[derive(Serialize, Deserialize)]
pub struct Bequest {
    /// When the earlier filter expires, in nanoseconds of `CLOCK_MONOTONIC`.
    deadline: u64,
    /// How many words the journal has, or why it cannot be opened.
    words: Result<usize, String>,
}

impl Bequest {
    pub fn read(self, journal: Option<OwnedFd>, readable: &Readable) -> Inheritance {
        let Some(until) = Clock::now().future(self.deadline) else {
            return Inheritance::None;
        };
        let rules = self.words.map_err(io::Error::other).and_then(|count| {
            let words = Words::map(&journal.ok_or(io::ErrorKind::NotFound)?, count)?;
            journal::read(&words, until, readable)
        });
        match rules {
            Ok(rules) => Inheritance::Rules(rules),
            Err(error) => {
                warn!("cannot read the rules that the earlier daemon left: {error}");
                Inheritance::Unreadable { until }
            }
        }
    }
}

/// Held by the one daemon that filters in a namespace. Taking or dropping it disturbs no filter.
pub struct Claim {
    folder: Option<Folder>,
    linger: Duration,
    earlier_deadline: Option<Instant>,
    _lock: Lock,
}

impl Claim {
    /// Locks this thread's network namespace, for a filter that keeps working for `linger` after
    /// the process exits. If nothing can be pinned it warns, and the linger is zero.
    pub fn take(mut linger: Duration) -> Result<Self, Error> {
        host::check()?;
        let lock = Lock::take()?;
        if !linger.is_zero()
            && let Err(error) = Folder::make()
        {
            warn!("the filter cannot linger, and goes with the daemon: {error}");
            linger = Duration::ZERO;
        }
        let folder = Folder::find().context("identify the network namespace")?;
        let folder = folder.filter(Folder::is_trusted);
        Ok(Self {
            earlier_deadline: folder.as_ref().and_then(Lease::earlier_deadline),
            folder,
            linger,
            _lock: lock,
        })
    }

    /// Reads an earlier daemon's rules, without those whose components are not `readable`.
    pub fn inheritance(&self, readable: &Readable) -> Inheritance {
        let read = |(bequest, journal): (Bequest, _)| bequest.read(journal, readable);
        self.bequest().map_or(Inheritance::None, read)
    }

    /// Returns what an earlier daemon pinned, and its journal's descriptor.
    pub(crate) fn bequest(&self) -> Option<(Bequest, Option<OwnedFd>)> {
        let deadline = Clock::now().stamp(self.earlier_deadline?);
        let (words, journal) = match Words::find(&self.folder()?.path(journal::PIN)) {
            Ok((array, count)) => (Ok(count), Some(array)),
            Err(error) => (Err(error.to_string()), None),
        };
        Some((Bequest { deadline, words }, journal))
    }

    /// Returns how long the filter will outlive the process.
    pub fn linger(&self) -> Duration {
        self.linger
    }

    pub(crate) fn is_taking_over(&self) -> bool {
        self.earlier_deadline.is_some()
    }

    pub(crate) fn end_takeover(&mut self) {
        self.earlier_deadline = None;
    }

    /// Returns the directory that may hold an earlier daemon's pins.
    pub(crate) fn folder(&self) -> Option<&Folder> {
        self.folder.as_ref()
    }

    /// Returns the directory for this daemon's pins, if the filter lingers.
    pub(crate) fn pins(&self) -> Option<&Folder> {
        self.folder().filter(|_| !self.linger.is_zero())
    }

    pub(crate) fn stop_lingering(&mut self) {
        self.linger = Duration::ZERO;
    }

    pub(crate) fn clear_unless_lingering(&mut self) -> Result<(), Error> {
        let folder = self.folder.take_if(|_| self.linger.is_zero());
        (folder.map_or(Ok(()), |folder| folder.remove())).context("remove the filter's pins")
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(folder) = self.folder.as_ref().filter(|folder| folder.is_empty()) {
            // An empty directory does no harm if it stays.
            let _ = folder.remove();
        }
    }
}
