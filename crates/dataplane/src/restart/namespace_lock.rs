//! The right to filter in a network namespace, and what comes with it from an earlier daemon.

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
    /// Nothing: there is none, or it has lapsed.
    None,
    /// These rules. Insert and record each with its `until`, commit, and then attach.
    Rules(Vec<Inherited>),
    /// Rules that this version cannot read. Attach once the neighbours have sent theirs again.
    Unreadable {
        /// When the earlier filter lapses, and waiting longer gains nothing.
        until: Instant,
    },
}

/// What an earlier daemon left, unread: its rules came from the network.
#[derive(Serialize, Deserialize)]
pub struct Bequest {
    /// A stamp of the [`Clock`].
    deadline: u64,
    /// How many words its journal has, or why that cannot be opened.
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

/// Only one exists in a network namespace at a time. Taking and dropping it disturbs no filter.
pub struct Claim {
    folder: Option<Folder>,
    linger: Duration,
    earlier_deadline: Option<Instant>,
    _lock: Lock,
}

impl Claim {
    /// Claims this thread's network namespace, for a filter that works on for `linger` after the
    /// process has ended. Where nothing can be pinned it warns, and the linger is zero.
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

    /// Reads what an earlier daemon left. Rules with components that are not `readable` are left out.
    pub fn inheritance(&self, readable: &Readable) -> Inheritance {
        let read = |(bequest, journal): (Bequest, _)| bequest.read(journal, readable);
        self.bequest().map_or(Inheritance::None, read)
    }

    /// What an earlier daemon left, and its journal.
    pub(crate) fn bequest(&self) -> Option<(Bequest, Option<OwnedFd>)> {
        let deadline = Clock::now().stamp(self.earlier_deadline?);
        let (words, journal) = match Words::find(&self.folder()?.path(journal::PIN)) {
            Ok((array, count)) => (Ok(count), Some(array)),
            Err(error) => (Err(error.to_string()), None),
        };
        Some((Bequest { deadline, words }, journal))
    }

    /// How long the filter will outlive the process.
    pub fn linger(&self) -> Duration {
        self.linger
    }

    pub(crate) fn is_taking_over(&self) -> bool {
        self.earlier_deadline.is_some()
    }

    pub(crate) fn end_takeover(&mut self) {
        self.earlier_deadline = None;
    }

    /// Where an earlier daemon's pins may be.
    pub(crate) fn folder(&self) -> Option<&Folder> {
        self.folder.as_ref()
    }

    /// Where this daemon's pins go, if it has any.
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
            // An empty folder does no harm if it stays.
            let _ = folder.remove();
        }
    }
}
