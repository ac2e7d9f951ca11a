//! Builds audit log entries, and holds those that wait for the next commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floodwall_flowspec::{Nlri, RuleAttributes};
use floodwall_syntax::Vocabulary;
use foldhash::{HashMap, HashSet};
use tracing::info;

use super::HoldChange;
use crate::engine::AuditCollector;
use crate::model::text::printable;
use crate::model::{
    Actor, AuditEntry, DAEMON, LocalRules, LogCategory, LogEvent, MAX_BRIEF_RULES, RequestError,
    RuleMetadata,
};

/// The most entries that may wait, as they do while the disk is full.
const MAX_BACKLOG: usize = 30_000;
/// The most refusals of one token that may wait, so that it cannot fill the backlog.
const MAX_TOKEN_BACKLOG: usize = MAX_BACKLOG / 3;
/// The most rules in the brief records that wait.
const MAX_BRIEF_BACKLOG: usize = 4 * MAX_BRIEF_RULES;
/// The most changes that get a log entry each, so that one large file does not fill the log.
pub(super) const MAX_CHANGES_LISTED: usize = 1000;
/// The most rules of one file whose expiry gets an entry each.
const MAX_EXPIRIES_LISTED: usize = 100;
/// How often the counts of renewals are logged.
const RENEWAL_PERIOD: Duration = Duration::from_secs(3600);

/// The backlog: writes that go with the next commit, and are lost if the daemon is killed first.
#[derive(Default)]
pub(super) struct PendingWrites {
    pub audit: AuditCollector,
    pub entries: Vec<AuditEntry>,
    /// The holds that have expired, or that the detector has lifted, and are still in the store.
    pub expired: Vec<(Nlri, Arc<RuleMetadata>)>,
    /// The rules whose holds have changed only in memory: with the clock, or by the detector.
    pub retimed: HashSet<Nlri>,
    /// How many routine entries each token has among `entries`, or has lost.
    token_counts: HashMap<String, usize>,
    lost: usize,
    /// How many rules the brief records among `entries` have.
    brief_rules: usize,
    renewals: BTreeMap<String, u64>,
    first_renewal: Option<Instant>,
}

impl PendingWrites {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.expired.is_empty() && self.retimed.is_empty()
    }

    pub fn push(&mut self, entry: AuditEntry) {
        if entry.is_brief() {
            // A history says by itself that a record is missing, so its loss is not counted.
            if self.brief_rules < MAX_BRIEF_BACKLOG && self.entries.len() < MAX_TOKEN_BACKLOG {
                self.brief_rules += entry.brief_for.len();
                self.entries.push(entry);
            }
            return;
        }
        let token = (entry.token.clone()).filter(|_| entry.category == LogCategory::Routine);
        let is_within_share = token.is_none_or(|token| {
            let count = self.token_counts.entry(token).or_default();
            *count += 1;
            *count <= MAX_TOKEN_BACKLOG
        });
        match is_within_share && self.entries.len() < MAX_BACKLOG {
            true => self.entries.push(entry),
            false => self.lost += 1,
        }
    }

    /// Logs the expiry of holds, and queues their deletion. A list or a large file gets one entry.
    pub fn expired(&mut self, holds: Vec<(Nlri, Arc<RuleMetadata>)>, vocabulary: &Vocabulary) {
        let mut by_file = BTreeMap::<_, Vec<_>>::new();
        for (nlri, hold) in &holds {
            by_file.entry(&hold.file).or_default().push((nlri, hold));
        }
        let entry = |hold: &RuleMetadata, what: String| {
            AuditEntry::new(category_for(hold.scoped), DAEMON, LogEvent::Expired)
                .with_detail(format!("{what}last added by {}", hold.owner))
                .of_customer(hold.customer.as_ref())
                .caused_by(&hold.owner)
        };
        for (file, holds) in by_file {
            let (count, (_, first)) = (holds.len(), holds[0]);
            let entries = match file.as_ref() {
                Some(file) if first.is_list || count > MAX_EXPIRIES_LISTED => {
                    let rules = holds.iter().map(|&(nlri, _)| nlri);
                    let brief = entry(first, format!("from {file}, ")).brief(rules);
                    let summary = entry(first, format!("{file}: {count} expired, "));
                    Vec::from_iter(brief.into_iter().chain([summary]))
                }
                _ => Vec::from_iter(holds.into_iter().map(|(nlri, hold)| {
                    entry(hold, String::new()).with_rule(nlri, Some(&hold.attributes), vocabulary)
                })),
            };
            for entry in entries {
                echo(&entry);
                self.push(entry);
            }
        }
        self.expired.extend(holds);
    }

    /// Queues the writing of a change that has taken effect, and whose hold has an expiry.
    pub fn write_later(&mut self, HoldChange { nlri, old, new, .. }: HoldChange) {
        match (old, new) {
            (_, Some(_)) => _ = self.retimed.insert(nlri),
            // While the disk is full the backlog must stay bounded. A start deletes what has expired.
            (Some(old), None) if self.expired.len() < MAX_BACKLOG => self.expired.push((nlri, old)),
            (_, None) => _ = self.retimed.remove(&nlri),
        }
    }

    /// Counts a renewal. An entry for each renewal would soon fill the log.
    pub fn renewed(&mut self, actor: &Actor) {
        *self.renewals.entry(actor.name.clone()).or_default() += 1;
        self.first_renewal.get_or_insert_with(Instant::now);
    }

    /// Queues the engine's entries, and the renewal counts if they are due or the daemon stops.
    pub fn gather(&mut self, vocabulary: &Vocabulary, rules: &LocalRules, is_stopping: bool) {
        for entry in self.audit.take_entries(vocabulary, rules, is_stopping) {
            self.push(entry);
        }
        let is_due = |first: &mut Instant| is_stopping || first.elapsed() >= RENEWAL_PERIOD;
        if let Some(first) = self.first_renewal.take_if(is_due) {
            let span =
                humantime::format_duration(Duration::from_secs(first.elapsed().as_secs() + 1));
            for (actor, count) in std::mem::take(&mut self.renewals) {
                let entry = AuditEntry::new(LogCategory::Routine, &actor, LogEvent::Renewed);
                self.push(entry.with_detail(format!("renewals in the last {span}: {count}")));
            }
        }
    }

    /// Removes and returns the entries, once they and the new expiries have been written.
    pub fn take(&mut self) -> Vec<AuditEntry> {
        self.retimed = HashSet::default();
        self.token_counts.clear();
        self.brief_rules = 0;
        let written = std::mem::take(&mut self.entries);
        if let lost @ 1.. = std::mem::take(&mut self.lost) {
            let entry = AuditEntry::new(LogCategory::Operators, DAEMON, LogEvent::Omitted);
            self.push(entry.with_detail(format!(
                "{lost} entries came faster than the store could be written"
            )));
        }
        written
    }
}

/// Returns the log category for an actor's changes. `scoped` says whether the actor has prefixes.
pub(super) fn category_for(scoped: bool) -> LogCategory {
    match scoped {
        true => LogCategory::Tokens,
        false => LogCategory::Operators,
    }
}

/// Returns the entry for a change of a rule. `metadata` is the new one, or the old for a deletion.
pub(super) fn change(
    actor: &Actor,
    event: LogEvent,
    (nlri, metadata): (&Nlri, &RuleMetadata),
    vocabulary: &Vocabulary,
) -> AuditEntry {
    let details = [
        metadata.observed.then(|| "observed".to_owned()),
        metadata.forced.then(|| "forced".to_owned()),
        (!metadata.to.is_empty()).then(|| format!("only to {}", metadata.to.join(" "))),
        metadata.expires.map(|time| format!("until {time}")),
        metadata.file.as_ref().map(|file| format!("from {file}")),
        metadata.is_grpc.then(|| "from grpc".to_owned()),
        (metadata.customer.as_ref()).map(|name| format!("of customer {name}")),
        (metadata.comment.as_ref())
            .filter(|_| metadata.is_readable_by(actor))
            .map(|text| format!("comment: {text}")),
    ];
    AuditEntry::new(category_for(actor.is_scoped()), &actor.name, event)
        .with_rule(nlri, Some(&metadata.attributes), vocabulary)
        .of_customer(metadata.customer.as_ref())
        .with_detail(Vec::from_iter(details.into_iter().flatten()).join(", "))
}

/// Returns an entry for each of the first `changes` that are not a list's, brief records of the
/// others, and then `summary`.
pub(super) fn bulk_change(
    actor: &Actor,
    changes: &[HoldChange],
    mut summary: AuditEntry,
    vocabulary: &Vocabulary,
) -> Vec<AuditEntry> {
    let (mut entries, mut unlisted, mut is_cut) = (Vec::new(), Vec::new(), false);
    for (each, hold) in changes.iter().filter_map(|it| Some((it, &**it.hold()?))) {
        if !hold.is_list && entries.len() < MAX_CHANGES_LISTED {
            entries.push(change(actor, each.event(), (&each.nlri, hold), vocabulary));
        } else {
            is_cut |= !hold.is_list;
            if unlisted.len() < MAX_BRIEF_RULES {
                unlisted.push((each.event(), &each.nlri, hold));
            }
        }
    }
    if let (true, Some(detail)) = (is_cut, &mut summary.detail) {
        *detail += &format!("; only the first {MAX_CHANGES_LISTED} are listed");
    }
    entries.extend(brief_records(
        actor,
        category_for(actor.is_scoped()),
        unlisted,
    ));
    entries.push(summary);
    entries
}

/// Returns brief records of the renewals that give a hold another owner, which get no entry.
pub(super) fn new_owners<'a>(
    actor: &Actor,
    renewals: impl IntoIterator<Item = (&'a Nlri, Option<&'a RuleMetadata>)>,
) -> Vec<AuditEntry> {
    let taken = renewals.into_iter().filter_map(|(nlri, old)| {
        Some((
            LogEvent::Renewed,
            nlri,
            old.filter(|it| it.owner != actor.name)?,
        ))
    });
    brief_records(actor, LogCategory::Routine, taken.take(MAX_BRIEF_RULES))
}

/// Returns one brief record for each kind of change.
fn brief_records<'a>(
    actor: &Actor,
    category: LogCategory,
    changes: impl IntoIterator<Item = (LogEvent, &'a Nlri, &'a RuleMetadata)>,
) -> Vec<AuditEntry> {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    for (event, nlri, hold) in changes {
        let kind = (event, hold.observed, &hold.file, &hold.customer);
        kinds.entry(kind).or_default().push(nlri);
    }
    let records = kinds
        .into_iter()
        .filter_map(|((event, observed, file, customer), rules)| {
            let details = [
                observed.then(|| "observed".to_owned()),
                file.as_ref().map(|file| format!("from {file}")),
            ];
            AuditEntry::new(category, &actor.name, event)
                .of_customer(customer.as_ref())
                .with_detail(Vec::from_iter(details.into_iter().flatten()).join(", "))
                .brief(rules)
        });
    records.collect()
}

/// Returns the entry for a request that was refused.
pub(super) fn refusal(
    actor: &Actor,
    (nlri, attributes): (&Nlri, Option<&RuleAttributes>),
    error: &RequestError,
    vocabulary: &Vocabulary,
) -> AuditEntry {
    let mut entry = AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
        .with_rule(nlri, attributes, vocabulary)
        .of_customer(actor.customer_name())
        .with_detail(error.to_string());
    // The prefix's owner must not see this entry, which names another token and its prefixes.
    entry.destination.take_if(|_| !actor.may_see(nlri));
    entry
}

/// Repeats an entry on standard error, unless it is a brief record.
pub(super) fn echo(entry: &AuditEntry) {
    if entry.is_brief() {
        return;
    }
    let (event, actor) = (&entry.event, &entry.actor);
    let line = match (&entry.rule_id, &entry.rule, &entry.detail) {
        (Some(id), Some(rule), None) => format!("local rule {id} {event}: {rule} (by {actor})"),
        (Some(id), Some(rule), Some(detail)) => {
            format!("local rule {id} {event}: {rule} (by {actor}, {detail})")
        }
        (None, Some(blackhole), detail) => {
            let detail = detail.as_ref().map(|text| format!(", {text}"));
            format!(
                "{blackhole} {event} (by {actor}{})",
                detail.unwrap_or_default()
            )
        }
        (.., detail) => format!("{event} {} (by {actor})", detail.as_deref().unwrap_or("")),
    };
    info!("{}", printable(&line));
}
