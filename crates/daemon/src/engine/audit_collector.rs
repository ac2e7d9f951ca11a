//! What the engine sees happen to rules, on its way to the audit log.
//!
//! The engine only counts, and copies keys. Text is made and written on the keeper's thread.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use floodwall_flowspec::Nlri;
use floodwall_rib::Path;
use floodwall_syntax::Vocabulary;

use crate::model::{AuditEntry, DAEMON, LogCategory, LogEvent, Time};

/// The entries that one neighbour may have at once, and then in each second.
const BURST: u32 = 1000;
const RATE: u32 = 10;
/// Further entries for its session, which a flood of its rules cannot use up.
const SESSION_RESERVE: u32 = 100;
/// The sightings that may wait, from all neighbours.
const MAX_WAITING: usize = 10_000;
/// What is left out is summed up after this long, or once nothing more has come for a second.
const SUMMING_PERIOD: Duration = Duration::from_secs(10);
const SECOND: Duration = Duration::from_secs(1);

/// Takes note of what happens to rules in the RIB.
#[derive(Clone, Default)]
pub struct AuditCollector(Arc<Mutex<Notes>>);

#[derive(Default)]
struct Notes {
    sightings: Vec<PendingEvent>,
    /// Entries for sessions, each with the number of sightings that came before it.
    sessions: Vec<(usize, AuditEntry)>,
    /// By neighbour; `None` is for local rules.
    tallies: BTreeMap<Option<IpAddr>, Tally>,
}

struct PendingEvent {
    time: Time,
    nlri: Nlri,
    path: Path,
    event: LogEvent,
    reason: Option<String>,
}

struct Tally {
    spent: u32,
    refilled: Instant,
    left_out: BTreeMap<LogEvent, u64>,
    /// When the first of those was noticed, and whether there have been more in this second.
    leaving_out: Option<(Instant, bool)>,
}

impl AuditCollector {
    /// Notes an event, or only counts it if its neighbour has had its share. Says which: true for a note.
    ///
    /// `explain` is called only for an entry.
    pub fn note(
        &self,
        nlri: &Nlri,
        path: &Path,
        event: LogEvent,
        explain: impl FnOnce() -> Option<String>,
    ) -> bool {
        let Notes {
            sightings, tallies, ..
        } = &mut *self.lock();
        let tally = tallies.entry(source(path)).or_insert_with(Tally::new);
        let has_room = tally.spent < BURST && sightings.len() < MAX_WAITING;
        if has_room {
            tally.spent += 1;
            sightings.push(PendingEvent {
                time: Time::now(),
                nlri: nlri.clone(),
                path: path.clone(),
                event,
                reason: explain(),
            });
        } else {
            tally.leave_out(event, 1);
        }
        has_room
    }

    /// Counts more events like one that [`note`](Self::note) had no room for.
    pub fn count(&self, neighbor: Option<IpAddr>, event: LogEvent, count: u64) {
        let mut notes = self.lock();
        (notes.tallies.entry(neighbor).or_insert_with(Tally::new)).leave_out(event, count);
    }

    /// Notes that a session came up or went down, unless it does that all the time.
    pub fn note_session(&self, neighbor: IpAddr, event: LogEvent, detail: String) {
        let notes = &mut *self.lock();
        let tally = (notes.tallies.entry(Some(neighbor))).or_insert_with(Tally::new);
        if tally.spent < BURST + SESSION_RESERVE && notes.sessions.len() < MAX_WAITING {
            tally.spent += 1;
            let entry = entry(Some(neighbor), event).with_detail(detail);
            notes.sessions.push((notes.sightings.len(), entry));
        } else {
            tally.leave_out(event, 1);
        }
    }

    /// The entries for what was noted, and for the sums that are due. At the end all are.
    pub fn take_entries(&self, vocabulary: &Vocabulary, is_end: bool) -> Vec<AuditEntry> {
        let (mut notes, now) = (self.lock(), Instant::now());
        let sightings = std::mem::take(&mut notes.sightings);
        let sessions = std::mem::take(&mut notes.sessions);
        let sums = Vec::from_iter((notes.tallies.iter_mut()).filter_map(|(source, tally)| {
            let sum = tally.settle(now, is_end)?;
            Some(entry(*source, LogEvent::Omitted).with_detail(sum))
        }));
        // One that is as new is not kept, as its neighbour may be gone for good.
        (notes.tallies).retain(|_, tally| tally.spent > 0 || tally.leaving_out.is_some());
        drop(notes);
        let entries = sightings.into_iter().map(|seen| AuditEntry {
            time: seen.time,
            ..entry(source(&seen.path), seen.event)
                .with_rule(&seen.nlri, Some(&seen.path.attributes().rule), vocabulary)
                .with_detail(seen.reason.unwrap_or_default())
        });
        let mut entries = Vec::from_iter(sessions.into_iter().chain(entries.enumerate()));
        entries.sort_by_key(|(place, _)| *place);
        (entries.into_iter().map(|(_, entry)| entry).chain(sums)).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Tally {
    fn new() -> Self {
        Self {
            spent: 0,
            refilled: Instant::now(),
            left_out: BTreeMap::new(),
            leaving_out: None,
        }
    }

    fn leave_out(&mut self, event: LogEvent, count: u64) {
        *self.left_out.entry(event).or_default() += count;
        (self
            .leaving_out
            .get_or_insert_with(|| (Instant::now(), true)))
        .1 = true;
    }

    /// Gives back allowance for the time gone by, and sums up what was left out if that is due.
    fn settle(&mut self, now: Instant, is_end: bool) -> Option<String> {
        if now < self.refilled + SECOND && !is_end {
            return None;
        }
        let seconds = u32::try_from((now - self.refilled).as_secs()).unwrap_or(u32::MAX);
        self.spent = self.spent.saturating_sub(seconds.saturating_mul(RATE));
        self.refilled = now;
        self.leaving_out.take_if(|(since, goes_on)| {
            !std::mem::take(goes_on) || now >= *since + SUMMING_PERIOD || is_end
        })?;
        let counts = std::mem::take(&mut self.left_out).into_iter();
        let counts = Vec::from_iter(counts.map(|(event, count)| format!("{count} {event}")));
        Some(format!("too many rules to list: {}", counts.join(", ")))
    }
}

fn source(path: &Path) -> Option<IpAddr> {
    path.neighbor().map(|neighbor| neighbor.address)
}

fn entry(source: Option<IpAddr>, event: LogEvent) -> AuditEntry {
    match source {
        Some(address) => AuditEntry::new(LogCategory::Neighbors, &address.to_string(), event),
        None => AuditEntry::new(LogCategory::Routine, DAEMON, event),
    }
}
