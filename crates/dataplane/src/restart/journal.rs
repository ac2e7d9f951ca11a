//! The format of the journal, which keeps the enforced rules in kernel memory for the next daemon.
//!
//! The journal is a BPF array of 64-bit words: the layout's version, how many words of records
//! follow, and the [records](record). A rule's last record is the valid one. A record is written
//! before the count includes it, and a full journal is compacted into a new array that is pinned in
//! its place, so the journal is consistent whenever the process is killed.

pub mod record;
pub mod scan;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Instant;

use floodwall_flowspec::{Nlri, ParseOptions, Rule};
use scan::{RecordSpan, Records};

use super::clock::MonotonicClock;
use super::lease::Deadlines;
use super::word_array::WordArray;
use crate::error::{Context, Result};

pub const PIN: &str = "journal";
/// The kernel's limit on the size of a map's value.
pub const MAX_WORDS: usize = i32::MAX as usize / 8;
/// Any change to the layout needs a new number. A new tag does not, as a reader refuses a journal
/// with a tag that it does not know.
pub const VERSION: u64 = 1;
pub const HEAD_WORDS: usize = 2;
pub const SMALLEST_WORDS: usize = 1 << 17;
/// A compacted journal has room for its rules twice, and up to this much more for a burst.
const BURST_WORDS: usize = 1 << 20;

/// Whose a rule is, as far as that matters to the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    /// A customer, whose rules may weaken no other.
    Customer,
    /// The detector, whose rules outlive the daemon only by their hold.
    Detector,
    /// Anyone else.
    Other,
}

/// A rule that an earlier daemon enforced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InheritedRule {
    /// The rule. Of its communities, only the extended ones are kept.
    pub rule: Rule,
    /// Whether this is no rule, but a blackhole for the rule's destination.
    pub is_blackhole: bool,
    /// Whose the rule is.
    pub author: Author,
    /// When the rule expires, unless it is announced again.
    pub until: Instant,
}

/// Returns the journal's unexpired rules, each with its expiry capped at its deadline.
pub fn read(
    words: &[AtomicU64],
    deadlines: Deadlines,
    readable: &ParseOptions,
) -> io::Result<Vec<InheritedRule>> {
    let version = words.first().map_or(0, |word| word.load(Relaxed));
    if version != VERSION {
        return Err(io::Error::other(format!(
            "their layout is version {version}, and this program reads version {VERSION}"
        )));
    }
    let damaged = || io::Error::other("their journal is damaged");
    let records = Records::of(words).ok_or_else(damaged)?;
    let (clock, mut rules, mut unknown) = (MonotonicClock::now(), Vec::new(), 0);
    let mut buffer = Vec::new();
    for span in records.latest().ok_or_else(damaged)? {
        let record = records.read(span, &mut buffer).ok_or_else(damaged)?;
        let (family, nlri, attributes) = record.decode().ok_or_else(damaged)?;
        let nlri = Nlri::parse_with(family, nlri, readable);
        let deadline = match record.author() {
            Author::Detector => deadlines.detector.map(|time| time.min(deadlines.filter)),
            _ => Some(deadlines.filter),
        };
        match (clock.to_future_instant(record.until).zip(deadline), nlri) {
            (None, _) => {}
            (Some(_), Err(_)) => unknown += 1,
            (Some((until, deadline)), Ok(nlri)) => rules.push(InheritedRule {
                rule: Rule { nlri, attributes },
                is_blackhole: record.is_blackhole(),
                author: record.author(),
                until: until.min(deadline),
            }),
        }
    }
    if unknown > 0 {
        tracing::warn!(
            "rules of the earlier daemon that this configuration cannot read: {unknown}"
        );
    }
    Ok(rules)
}

/// Copies the live records to a new array from `create`, with room for at least `spare` octets.
pub fn compact(
    old: Option<&WordArray>,
    spare: usize,
    create: impl FnOnce(usize) -> Result<OwnedFd>,
) -> Result<WordArray> {
    fn intact<T>(part: Option<T>) -> Result<T> {
        (part.ok_or_else(|| io::Error::other("it is damaged"))).context("keep the journal")
    }
    let records = intact(old.map_or(Some(Records::default()), |old| Records::of(old.cells())))?;
    let spans = intact(records.latest())?;
    let needed = spans.iter().map(RecordSpan::words).sum::<usize>() + spare / 8;
    let size = (2 * needed + (6 * needed).min(BURST_WORDS)).max(SMALLEST_WORDS);
    let words = WordArray::map(&create(size)?, size).context("map the journal")?;
    words.cells()[0].store(VERSION, Relaxed);
    let mut buffer = Vec::new();
    for span in spans {
        push(&words, intact(records.read(span, &mut buffer))?.octets);
    }
    Ok(words)
}

/// Appends a record, and returns whether there was room.
pub fn push(words: &WordArray, record: &[u8]) -> bool {
    let (cells, (record, _)) = (words.cells(), record.as_chunks());
    let count = cells[1].load(Relaxed) as usize;
    let free = cells.get(HEAD_WORDS..).and_then(|cells| cells.get(count..));
    let Some(free) = free.filter(|free| free.len() >= record.len()) else {
        return false;
    };
    for (cell, word) in free.iter().zip(record) {
        cell.store(u64::from_le_bytes(*word), Relaxed);
    }
    cells[1].store((count + record.len()) as u64, Release);
    true
}
