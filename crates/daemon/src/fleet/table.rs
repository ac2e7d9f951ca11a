//! Holds what the members have reported: their states, and each rule once with its state on each.

use std::cmp::Ordering;
use std::sync::Arc;

use floodwall_api_types::{
    AttackRate, MemberState, MemberSummary, RuleChanges, RuleCount, RuleKey,
};
use floodwall_flowspec::Nlri;
use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::report::{Report, read_nlri, read_report};
use crate::model::Time;

/// Identifies a member for as long as its settings stay the same.
pub type MemberId = u32;

/// A member whose rules could take more memory is not followed. A usual rule counts for 150 bytes.
const MAX_MEBIBYTES: usize = 1024;
/// What a rule on one member counts for, apart from its match and its report.
const ENTRY_BYTES: usize = 112;

/// The members and their rules.
#[derive(Default)]
pub struct Table {
    /// In the order of the configuration.
    pub(super) members: Vec<MemberRecord>,
    /// Each rule's entries are sorted by member.
    pub(super) rules: HashMap<Nlri, SmallVec<[Entry; 1]>>,
    /// Entries with equal reports share one copy.
    reports: HashSet<Arc<Report>>,
    /// How many reports were in use when the unused ones were last dropped.
    reports_in_use: usize,
}

/// What is known of one member.
pub(super) struct MemberRecord {
    pub id: MemberId,
    pub name: String,
    pub url: String,
    pub state: MemberState,
    pub since: Time,
    pub reason: Option<String>,
    pub is_reachable: bool,
    pub version: Option<String>,
    /// The last summary on the present connection.
    pub summary: Option<MemberSummary>,
    /// The memory that its rules would take if they shared nothing.
    bytes: usize,
    pub active: usize,
}

/// One rule on one member.
pub(super) struct Entry {
    pub member: MemberId,
    pub report: Arc<Report>,
    pub traffic: Option<Box<Traffic>>,
}

/// A rule's counter and rates on one member.
pub(super) struct Traffic {
    pub packets: u64,
    pub bytes: u64,
    pub matched: AttackRate,
    pub dropped: AttackRate,
}

impl Table {
    /// Makes these the members, each given with its name and URL. New ones are loading.
    pub(super) fn set_members(&mut self, members: Vec<(MemberId, String, String)>) {
        let old = Vec::from_iter(self.members.iter().map(|it| it.id));
        for id in old
            .into_iter()
            .filter(|id| members.iter().all(|it| it.0 != *id))
        {
            self.forget_rules(id);
        }
        let mut old = HashMap::from_iter(self.members.drain(..).map(|it| (it.id, it)));
        self.members
            .extend(members.into_iter().map(|(id, name, url)| {
                old.remove(&id).unwrap_or_else(|| MemberRecord {
                    id,
                    name,
                    url,
                    state: MemberState::Loading,
                    since: Time::now(),
                    reason: Some("it has not answered yet".into()),
                    is_reachable: false,
                    version: None,
                    summary: None,
                    bytes: 0,
                    active: 0,
                })
            }));
    }

    pub(super) fn member(&mut self, id: MemberId) -> Option<&mut MemberRecord> {
        self.members.iter_mut().find(|it| it.id == id)
    }

    /// Applies one line of a member's stream. After an error, its rules must be forgotten.
    pub(super) fn apply(&mut self, id: MemberId, changes: RuleChanges) -> Result<(), String> {
        let Some(at) = self.members.iter().position(|it| it.id == id) else {
            return Ok(());
        };
        for group in changes.changed {
            let report = self.share(read_report(&group)?);
            for text in &group.nlri {
                self.insert(at, read_nlri(&group.family, text)?, report.clone());
            }
        }
        for RuleKey { family, nlri } in changes.gone {
            self.remove(at, &read_nlri(&family, &nlri)?);
        }
        for count in changes.traffic {
            self.count(id, count)?;
        }
        let member = &mut self.members[at];
        if let Some(summary) = changes.summary {
            member.version = Some(format!("{:.32}", summary.version));
            member.summary = Some(summary);
        }
        match member.bytes > MAX_MEBIBYTES << 20 {
            true => Err(format!("over {MAX_MEBIBYTES} MiB of rules")),
            false => Ok(()),
        }
    }

    /// Forgets all that a member has reported but its version, as its connection has ended.
    pub(super) fn forget_rules(&mut self, id: MemberId) {
        let Some(member) = self.member(id) else {
            return;
        };
        (member.summary, member.active) = (None, 0);
        if std::mem::take(&mut member.bytes) > 0 {
            self.rules.retain(|_, entries| {
                entries.retain(|entry| entry.member != id);
                !entries.is_empty()
            });
            self.rules.shrink_to(self.rules.len() * 4);
            self.drop_unused_reports();
        }
    }

    fn insert(&mut self, at: usize, nlri: Nlri, report: Arc<Report>) {
        let (member, entry_bytes) = (&mut self.members[at], ENTRY_BYTES + nlri.as_bytes().len());
        let entries = self.rules.entry(nlri).or_default();
        member.bytes += report.bytes();
        member.active += usize::from(report.problem.is_none());
        match position(entries, member.id) {
            Ok(found) => {
                let old = std::mem::replace(&mut entries[found].report, report);
                member.bytes -= old.bytes();
                member.active -= usize::from(old.problem.is_none());
            }
            Err(free) => {
                member.bytes += entry_bytes;
                let (member, traffic) = (member.id, None);
                entries.insert(
                    free,
                    Entry {
                        member,
                        report,
                        traffic,
                    },
                );
            }
        }
    }

    fn remove(&mut self, at: usize, nlri: &Nlri) {
        let member = &mut self.members[at];
        if let Some(entries) = self.rules.get_mut(nlri)
            && let Ok(found) = position(entries, member.id)
        {
            let old = entries.remove(found).report;
            member.bytes -= ENTRY_BYTES + nlri.as_bytes().len() + old.bytes();
            member.active -= usize::from(old.problem.is_none());
            if entries.is_empty() {
                self.rules.remove(nlri);
            }
        }
    }

    fn count(&mut self, id: MemberId, count: RuleCount) -> Result<(), String> {
        if let Some(entries) = self.rules.get_mut(&read_nlri(&count.family, &count.nlri)?)
            && let Ok(found) = position(entries, id)
        {
            entries[found].traffic = Some(Box::new(Traffic {
                packets: count.packets,
                bytes: count.bytes,
                matched: count.matched,
                dropped: count.dropped,
            }));
        }
        Ok(())
    }

    fn share(&mut self, report: Report) -> Arc<Report> {
        if let Some(shared) = self.reports.get(&report) {
            return shared.clone();
        }
        if self.reports.len() > 2 * self.reports_in_use {
            self.drop_unused_reports();
        }
        let shared = Arc::new(report);
        self.reports.insert(shared.clone());
        shared
    }

    fn drop_unused_reports(&mut self) {
        self.reports.retain(|it| Arc::strong_count(it) > 1);
        self.reports_in_use = self.reports.len();
        self.reports.shrink_to(self.reports_in_use * 4);
    }
}

/// Finds a member's entry among a rule's, or the place for it.
pub(super) fn position(entries: &[Entry], member: MemberId) -> Result<usize, usize> {
    // Ids are distinct, so the place is at most this far from the first. It is usually right there,
    // which saves the cache misses of a search.
    let distance = |first: &Entry| member.saturating_sub(first.member) as usize;
    let end = (entries.first().map_or(0, distance) + 1).min(entries.len());
    match entries[..end].last().map(|last| last.member.cmp(&member)) {
        Some(Ordering::Equal) => Ok(end - 1),
        Some(Ordering::Less) => Err(end),
        _ => entries[..end].binary_search_by_key(&member, |entry| entry.member),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn position_agrees_with_a_binary_search_for_every_small_set_of_members() {
        let report = Arc::new(Report {
            attributes: Default::default(),
            is_local: false,
            problem: None,
        });
        for set in 0..256 {
            let ids = Vec::from_iter((0..8).filter(|id| set >> id & 1 == 1));
            let entries = Vec::from_iter(ids.iter().map(|&member| Entry {
                member,
                report: report.clone(),
                traffic: None,
            }));
            for id in 0..10 {
                assert_eq!(
                    position(&entries, id),
                    ids.binary_search(&id),
                    "{id} in {ids:?}"
                );
            }
        }
    }
}
