//! Collects the engine's rule and session events for the audit log, with a limit per neighbour.
//!
//! The engine only counts events and copies keys. The store thread formats and writes the entries.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use floodwall_flowspec::Nlri;
use floodwall_rib::Path;
use floodwall_syntax::Vocabulary;

use crate::model::{AuditEntry, DAEMON, LocalRules, LogCategory, LogEvent, MAX_BRIEF_RULES, Time};

/// Each neighbour may log a burst of this many entries, and then `RATE` a second.
const BURST: u32 = 1000;
const RATE: u32 = 10;
/// Extra entries for a neighbour's session events, which a flood of its rules cannot use up.
const SESSION_RESERVE: u32 = 100;
/// Past that, a neighbour gets brief records for `MAX_BRIEF_RULES` rules, and then this many a second.
const BRIEF_RATE: usize = 500;
/// A new brief record counts as this many rules, which bounds the rows that a neighbour can cause.
const BRIEF_RECORD_COST: usize = 50;
/// How many events may wait for the store thread, from all neighbours together.
const MAX_WAITING: usize = 10_000;
/// Omitted events are summarized after this long, or once a second passes without any.
const SUMMARY_PERIOD: Duration = Duration::from_secs(10);
const SECOND: Duration = Duration::from_secs(1);

/// The events that wait for the audit log. The engine and the store thread each have a clone.
#[derive(Clone, Default)]
pub struct AuditCollector(Arc<Mutex<Pending>>);

#[derive(Default)]
struct Pending {
    events: Vec<PendingEvent>,
    /// Session and blackhole entries, each with the number of rule events that came before it.
    sessions: Vec<(usize, AuditEntry)>,
    /// The events for brief records, each with the number of rule events that came before them.
    unlisted: Vec<(usize, UnlistedEvents)>,
    /// How many rules `unlisted` counts as.
    unlisted_size: usize,
    /// The limit of each neighbour; `None` is for local rules.
    limits: BTreeMap<Option<IpAddr>, RateLimit>,
}

struct PendingEvent {
    time: Time,
    nlri: Nlri,
    path: Path,
    event: LogEvent,
    reason: Option<String>,
}

/// Equal events in a row, for which the log had no room.
pub struct UnlistedEvents {
    neighbor: Option<IpAddr>,
    customer: Option<Arc<str>>,
    event: LogEvent,
    time: Time,
    count: u64,
    /// The first of the rules, for a brief record.
    rules: Vec<Nlri>,
    /// How many rules there is room for in that record.
    room: usize,
}

impl UnlistedEvents {
    /// Adds an event and returns true, if it is like the others.
    pub fn add(&mut self, nlri: &Nlri, path: &Path, event: LogEvent) -> bool {
        let is_alike = self.kind() == (source(path), path.class().customer(), event);
        if is_alike {
            self.count += 1;
            (self.rules).extend((self.rules.len() < self.room).then(|| nlri.clone()));
        }
        is_alike
    }

    fn kind(&self) -> (Option<IpAddr>, Option<&Arc<str>>, LogEvent) {
        (self.neighbor, self.customer.as_ref(), self.event)
    }

    fn brief_record(&self) -> Option<AuditEntry> {
        let mut record = entry(self.neighbor, self.event).of_customer(self.customer.as_ref());
        record.time = self.time;
        record.brief(&self.rules)
    }
}

struct RateLimit {
    used: u32,
    brief_used: usize,
    refilled: Instant,
    omitted: BTreeMap<LogEvent, u64>,
    /// When the first event was omitted, and whether any was omitted in the current second.
    omitting: Option<(Instant, bool)>,
}

impl AuditCollector {
    /// Records an event. If its neighbour is over the limit, returns it for [`omit`](Self::omit).
    ///
    /// `explain` is called only if the event is recorded.
    pub fn record(
        &self,
        nlri: &Nlri,
        path: &Path,
        event: LogEvent,
        explain: impl FnOnce() -> Option<String>,
    ) -> Option<UnlistedEvents> {
        let pending = &mut *self.lock();
        let (events, limits) = (&mut pending.events, &mut pending.limits);
        let limit = limits.entry(source(path)).or_insert_with(RateLimit::new);
        if limit.used < BURST && events.len() < MAX_WAITING {
            limit.used += 1;
            events.push(PendingEvent {
                time: Time::now(),
                nlri: nlri.clone(),
                path: path.clone(),
                event,
                reason: explain(),
            });
            return None;
        }
        let mut unlisted = UnlistedEvents {
            neighbor: source(path),
            customer: path.class().customer().cloned(),
            event,
            time: Time::now(),
            count: 0,
            rules: Vec::new(),
            room: MAX_BRIEF_RULES.saturating_sub(limit.brief_used.max(pending.unlisted_size)),
        };
        unlisted.add(nlri, path, event);
        Some(unlisted)
    }

    /// Counts events that [`record`](Self::record) had no room for, and keeps their brief record.
    pub fn omit(&self, mut events: UnlistedEvents) {
        let pending = &mut *self.lock();
        let limit = (pending.limits.entry(events.neighbor)).or_insert_with(RateLimit::new);
        limit.omit(events.event, events.count);
        if events.rules.is_empty() {
            return;
        }
        let (position, mut size) = (pending.events.len(), events.rules.len());
        let mut waiting = pending.unlisted.iter_mut().rev();
        match waiting.find(|(_, it)| it.neighbor == events.neighbor) {
            Some((at, last)) if *at == position && last.kind() == events.kind() => {
                last.rules.append(&mut events.rules);
            }
            _ => {
                size += BRIEF_RECORD_COST;
                pending.unlisted.push((position, events));
            }
        }
        limit.brief_used += size;
        pending.unlisted_size += size;
    }

    /// Records that a session came up or went down, unless it flaps too often.
    pub fn record_session(&self, neighbor: IpAddr, event: LogEvent, detail: String) {
        let pending = &mut *self.lock();
        let limit = (pending.limits.entry(Some(neighbor))).or_insert_with(RateLimit::new);
        if limit.used < BURST + SESSION_RESERVE && pending.sessions.len() < MAX_WAITING {
            limit.used += 1;
            let entry = entry(Some(neighbor), event).with_detail(detail);
            pending.sessions.push((pending.events.len(), entry));
        } else {
            limit.omit(event, 1);
        }
    }

    /// Records what happened to a blackhole, unless its neighbour is over the limit.
    pub fn record_blackhole(
        &self,
        neighbor: Option<IpAddr>,
        event: LogEvent,
        describe: impl FnOnce(AuditEntry) -> AuditEntry,
    ) {
        let pending = &mut *self.lock();
        let limit = (pending.limits.entry(neighbor)).or_insert_with(RateLimit::new);
        if limit.used < BURST && pending.sessions.len() < MAX_WAITING {
            limit.used += 1;
            (pending.sessions).push((pending.events.len(), describe(entry(neighbor, event))));
        } else {
            limit.omit(event, 1);
        }
    }

    /// Takes the recorded entries and the summaries that are due. The final call takes them all.
    pub fn take_entries(
        &self,
        vocabulary: &Vocabulary,
        rules: &LocalRules,
        is_final: bool,
    ) -> Vec<AuditEntry> {
        let (mut pending, now) = (self.lock(), Instant::now());
        let events = std::mem::take(&mut pending.events);
        let sessions = std::mem::take(&mut pending.sessions);
        let unlisted = std::mem::take(&mut pending.unlisted);
        pending.unlisted_size = 0;
        let summaries = Vec::from_iter(pending.limits.iter_mut().filter_map(|(from, limit)| {
            Some(entry(*from, LogEvent::Omitted).with_detail(limit.refill(now, is_final)?))
        }));
        // A limit that has fully refilled is dropped, as its neighbour may have been removed.
        (pending.limits)
            .retain(|_, limit| limit.used > 0 || limit.brief_used > 0 || limit.omitting.is_some());
        drop(pending);
        let entries = events.into_iter().map(|it| {
            let local = source(&it.path)
                .is_none()
                .then(|| rules.get(&it.nlri))
                .flatten();
            AuditEntry {
                time: it.time,
                ..entry(source(&it.path), it.event)
                    .with_rule(&it.nlri, Some(&it.path.attributes().rule), vocabulary)
                    .with_detail(it.reason.unwrap_or_default())
                    .of_customer(it.path.class().customer())
                    .caused_by(local.as_ref().map_or(DAEMON, |metadata| &metadata.owner))
            }
        });
        let brief = (unlisted.into_iter()).filter_map(|(at, it)| Some((at, it.brief_record()?)));
        let mut entries = Vec::from_iter(brief.chain(sessions).chain(entries.enumerate()));
        entries.sort_by_key(|(position, _)| *position);
        (entries.into_iter().map(|(_, entry)| entry).chain(summaries)).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Pending> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RateLimit {
    fn new() -> Self {
        Self {
            used: 0,
            brief_used: 0,
            refilled: Instant::now(),
            omitted: BTreeMap::new(),
            omitting: None,
        }
    }

    fn omit(&mut self, event: LogEvent, count: u64) {
        *self.omitted.entry(event).or_default() += count;
        let since = self.omitting.map_or_else(Instant::now, |it| it.0);
        self.omitting = Some((since, true));
    }

    /// Refills the limit for the time that has passed, and returns a summary if one is due.
    fn refill(&mut self, now: Instant, is_final: bool) -> Option<String> {
        if now < self.refilled + SECOND && !is_final {
            return None;
        }
        let seconds = u32::try_from((now - self.refilled).as_secs()).unwrap_or(u32::MAX);
        self.used = self.used.saturating_sub(seconds.saturating_mul(RATE));
        let brief_refill = BRIEF_RATE.saturating_mul(seconds as usize);
        self.brief_used = self.brief_used.saturating_sub(brief_refill);
        self.refilled = now;
        self.omitting.take_if(|(since, has_more)| {
            !std::mem::take(has_more) || now >= *since + SUMMARY_PERIOD || is_final
        })?;
        let counts = std::mem::take(&mut self.omitted).into_iter();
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
