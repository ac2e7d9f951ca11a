//! Puts a rule's history together from the log, the brief records and the rule as it is now.

use std::cmp::Reverse;
use std::net::IpAddr;

use floodwall_api_types::{HistoryEntry, HistoryQuery, MAX_LOG_PAGE};
use floodwall_rib::{IdPrefix, RuleId};
use floodwall_syntax::Vocabulary;

use super::log::{as_seen_by, page_size};
use super::shares::Lane;
use super::{Result, Service};
use crate::engine::RuleInfo;
use crate::local_rules::LogPage;
use crate::model::LogEvent::{
    self, Added, Deleted, Enforced, Expired, Renewed, Replaced, Withdrawn,
};
use crate::model::RequestError::{self, Stopping};
use crate::model::{Actor, AuditEntry, HistoryPosition, LogCategory, LogFilter, plain_destination};

const NEWEST: HistoryPosition = (i64::MAX, 0);
/// How many records are read for any page, so that what the first says does not depend on its size.
const READ: usize = MAX_LOG_PAGE + 1;

impl Service {
    /// Returns one page of a rule's history, newest first, and the cursor of the next if there is one.
    ///
    /// The first page begins with what the rule's paths and holds show, but nothing has recorded.
    pub async fn history(
        &self,
        actor: &Actor,
        prefix: IdPrefix,
        query: &HistoryQuery,
    ) -> Result<(Vec<HistoryEntry>, Option<String>)> {
        let limit = page_size(query.limit)?;
        let before = query.before.as_deref().map_or(Ok(NEWEST), read_cursor)?;
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let nlri = match self.find_rule(actor, prefix.clone()).await {
            Err(RequestError::NotFound(_)) => None,
            found => Some(found?),
        };
        let id = (nlri.as_ref()).map_or(prefix.to_string(), |it| RuleId::of(it).to_string());
        // The rule is read before its records, so that none of them is missed for being too new.
        let rule = self.engine.rules(Vec::from_iter(nlri)).await;
        let rule = rule.ok_or(Stopping)?.pop();
        let records = self.records(actor, id, rule.as_ref(), before).await?;
        let (positions, mut records): (Vec<_>, Vec<_>) = records.into_iter().unzip();

        let vocabulary = self.vocabulary().await;
        let rule = rule.filter(|_| before == NEWEST);
        let mut unrecorded = (rule.as_ref().filter(|_| records.len() < READ))
            .map_or(Vec::new(), |rule| unrecorded(rule, &records, &vocabulary));
        unrecorded.retain(|entry| entry.is_visible_to(actor));
        let has_outlasted = rule.is_some()
            && unrecorded.is_empty()
            && records.first().is_some_and(|it| is_end(it.event));

        let next = (records.len() > limit).then(|| cursor(positions[limit - 1]));
        records.truncate(limit);
        let undated = unrecorded.into_iter().map(|entry| (entry, false));
        let all = undated.chain(records.into_iter().map(|entry| (entry, true)));
        let mut entries = Vec::from_iter(all.filter_map(|(entry, has_time)| {
            as_seen_by(actor, entry).map(|entry| HistoryEntry {
                time: has_time.then_some(entry.time),
                actor: entry.actor,
                event: entry.event,
                rule: entry.rule,
                detail: entry.detail,
            })
        }));
        if let Some(newest) = entries.first_mut().filter(|_| has_outlasted) {
            let remark = "the rule stays, since another neighbour or holder has it";
            let earlier = newest.detail.take().map(|detail| detail + "; ");
            newest.detail = Some(earlier.unwrap_or_default() + remark);
        }
        Ok((entries, next))
    }

    /// Returns the entries and brief records of a rule that `actor` may see, newest first.
    async fn records(
        &self,
        actor: &Actor,
        id: String,
        rule: Option<&RuleInfo>,
        before: HistoryPosition,
    ) -> Result<Vec<(HistoryPosition, AuditEntry)>> {
        self.store.catch_up_log().await?;
        let select = |entry: AuditEntry| {
            let has_id = (entry.rule_id.as_ref()).is_some_and(|it| it.starts_with(&id));
            (has_id && entry.is_visible_to(actor)).then_some(((entry.id, 0), entry))
        };
        let filter = LogFilter {
            rule: Some(id.clone()),
            ..LogFilter::default()
        };
        // An entry is older than the brief records that follow it.
        let page = LogPage::Before(before.0.saturating_add((before.1 > 0).into()));
        let mut records = self.search_log(actor, &filter, page, READ, select).await?;
        if filter.whole_id().is_some() {
            // A brief record has only ids, so the destination that decides who sees it is looked up.
            let destination = match rule {
                Some(rule) => plain_destination(&rule.snapshot.nlri),
                None => records.iter().find_map(|(_, entry)| entry.destination),
            };
            for (position, mut record) in self.store.brief_records(id, before, READ).await? {
                record.destination = destination;
                records.extend(record.is_visible_to(actor).then_some((position, record)));
            }
        }
        records.sort_by_key(|&(position, _)| Reverse(position));
        records.truncate(READ);
        Ok(records)
    }
}

/// Returns an entry for each neighbour's path and each hold that `records` do not account for.
fn unrecorded(rule: &RuleInfo, records: &[AuditEntry], vocabulary: &Vocabulary) -> Vec<AuditEntry> {
    let entry = |actor: &str, attributes| {
        let entry = AuditEntry::new(LogCategory::default(), actor, Added);
        entry.with_rule(&rule.snapshot.nlri, Some(attributes), vocabulary)
    };
    let paths = rule.snapshot.statuses(None);
    let received = paths.iter().rev().filter_map(|(path, _)| {
        let neighbor = path.neighbor()?.address.to_string();
        let now = entry(&neighbor, &path.attributes().rule).of_customer(path.class().customer());
        let last = records.iter().find(|it| it.actor == neighbor);
        (last.is_none_or(|it| it.event == Withdrawn || !has_text_of(it, &now))).then_some(now)
    });
    let local = Vec::from_iter(
        records
            .iter()
            .filter(|it| it.actor.parse::<IpAddr>().is_err()),
    );
    // An entry does not say whose hold ended, but while one is left, more have begun than ended.
    let ends = local.iter().filter(|it| is_end(it.event)).count();
    let have_all_ended = local.iter().filter(|it| it.event == Added).count() <= ends;
    let current = (local.iter()).take_while(|it| !(have_all_ended && is_end(it.event)));
    let held = rule.holds.iter().filter_map(|hold| {
        let now = entry(&hold.owner, &hold.attributes)
            .of_customer(hold.customer.as_ref())
            .with_detail((hold.file.as_ref()).map_or(String::new(), |file| format!("from {file}")));
        let is_recorded = current.clone().any(|it| {
            matches!(it.event, Added | Replaced | Enforced | Renewed)
                && it.actor == hold.owner
                && has_text_of(it, &now)
        });
        (!is_recorded).then_some(now)
    });
    held.chain(received).collect()
}

/// Whether a record has the same actions as `now`, as far as it tells.
fn has_text_of(record: &AuditEntry, now: &AuditEntry) -> bool {
    record.rule.is_none() || record.rule == now.rule
}

fn is_end(event: LogEvent) -> bool {
    matches!(event, Deleted | Expired | Withdrawn)
}

fn cursor((entry, record): HistoryPosition) -> String {
    format!("{entry}.{record}")
}

fn read_cursor(text: &str) -> Result<HistoryPosition> {
    (text.split_once('.'))
        .and_then(|(entry, record)| Some((entry.parse().ok()?, record.parse().ok()?)))
        .ok_or_else(|| RequestError::invalid("before must be as a `Link` header gave it"))
}
