//! The enforced rules, kept in kernel memory for a successor.
//!
//! The journal is a BPF array of 64-bit words: the layout's version, how many words of records
//! follow, and the [records](record). The last record of a rule counts. A record is written before
//! the count takes it in, and a full journal is compacted into a new array that is pinned in its
//! place; so it is whole whenever the process is killed.

pub mod record;
pub mod scan;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Instant;

use floodwall_flowspec::{Nlri, Readable, Rule};
use scan::{Place, Records};

use super::clock::Clock;
use super::word_array::Words;
use crate::error::{Context, Error};

pub const PIN: &str = "journal";
/// The kernel has no larger value.
pub const MAX_WORDS: usize = i32::MAX as usize / 8;
/// Any change to what the words mean takes a new number.
const VERSION: u64 = 1;
pub const HEAD_WORDS: usize = 2;
pub const SMALLEST_WORDS: usize = 1 << 17;
/// A compacted journal has room for its rules twice, and up to this much more for a burst.
const BURST_WORDS: usize = 1 << 20;

/// A rule that an earlier daemon enforced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inherited {
    /// It has no communities but the extended ones.
    pub rule: Rule,
    /// When it goes, unless it is announced again.
    pub until: Instant,
}

/// The rules of a journal whose time has not run out, none for longer than `deadline`.
pub fn read(words: &Words, deadline: Instant, readable: &Readable) -> io::Result<Vec<Inherited>> {
    let version = words.cells().first().map_or(0, |word| word.load(Relaxed));
    if version != VERSION {
        return Err(io::Error::other(format!(
            "their layout is version {version}, and this program reads version {VERSION}"
        )));
    }
    let damaged = || io::Error::other("their journal is damaged");
    let records = Records::of(words).ok_or_else(damaged)?;
    let (clock, mut rules, mut unknown) = (Clock::now(), Vec::new(), 0);
    let mut buffer = Vec::new();
    for place in records.latest().ok_or_else(damaged)? {
        let record = records.read(place, &mut buffer).ok_or_else(damaged)?;
        let (family, nlri, attributes) = record.open().ok_or_else(damaged)?;
        match (
            clock.future(record.until),
            Nlri::parse_with(family, nlri, readable),
        ) {
            (None, _) => {}
            (Some(_), Err(_)) => unknown += 1,
            (Some(until), Ok(nlri)) => rules.push(Inherited {
                rule: Rule { nlri, attributes },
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

/// A journal of the same rules, with room for `spare` more octets at least.
pub fn compact(
    old: Option<&Words>,
    spare: usize,
    create: impl FnOnce(usize) -> Result<OwnedFd, Error>,
) -> Result<Words, Error> {
    fn whole<T>(part: Option<T>) -> Result<T, Error> {
        (part.ok_or_else(|| io::Error::other("it is damaged"))).context("keep the journal")
    }
    let records = whole(old.map_or(Some(Records::default()), Records::of))?;
    let places = whole(records.latest())?;
    let needed = places.iter().map(Place::words).sum::<usize>() + spare / 8;
    let size = (2 * needed + (6 * needed).min(BURST_WORDS)).max(SMALLEST_WORDS);
    let words = Words::map(&create(size)?, size).context("map the journal")?;
    words.cells()[0].store(VERSION, Relaxed);
    let mut buffer = Vec::new();
    for place in places {
        push(&words, whole(records.read(place, &mut buffer))?.octets);
    }
    Ok(words)
}

/// Adds a record, and says whether there was room.
pub fn push(words: &Words, record: &[u8]) -> bool {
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
