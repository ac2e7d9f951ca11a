//! Writes and searches the `log_brief` table, which has the changes that the log left out.
//!
//! One row holds the ids of many rules, so a large change costs few writes. A search reads every row.

use rusqlite::{Connection, Result, params};

use super::{Store, read};
use crate::model::{AuditEntry, HistoryPosition};

/// The most rules that a category keeps, however many entries it may have. It bounds a search's time.
const MAX_KEPT: usize = 200_000;
/// A row's other columns take about as much room as this many ids.
const ROW_SIZE: usize = 4;
/// SQLite copies a row several times as it writes it, so a large record is split.
const MAX_ROW_RULES: usize = 2048;

/// Inserts a brief record, and cuts its category to the records of about `kept` rules.
pub(super) fn append(connection: &Connection, record: &AuditEntry, kept: usize) -> Result<()> {
    let mut insert = connection.prepare_cached(
        "INSERT INTO log_brief VALUES (
             NULL, (SELECT ifnull(max(id), 0) FROM log),
             ?1, (SELECT ifnull(max(place), 0) FROM log_brief WHERE shelf = ?1) + ?2,
             ?3, ?4, ?5, ?6, ?7, ?8)",
    )?;
    let mut cut = connection.prepare_cached(
        "DELETE FROM log_brief
         WHERE shelf = ?1 AND place <= (SELECT max(place) FROM log_brief WHERE shelf = ?1) - ?2",
    )?;
    for rules in record.brief_for.chunks(MAX_ROW_RULES) {
        let ids = String::from_iter(rules.iter().map(ToString::to_string));
        insert.execute(params![
            record.category as i64,
            (rules.len() + ROW_SIZE) as i64,
            record.time.0,
            record.actor,
            record.event.to_string(),
            record.detail,
            record.customer.as_deref(),
            ids.as_bytes()
        ])?;
    }
    (cut.execute((record.category as i64, kept.min(MAX_KEPT) as i64))).map(drop)
}

impl Store {
    /// Returns the brief records of the rule with the id `rule`, newest first from just `before`.
    pub fn brief_records(
        &mut self,
        rule: &str,
        before: HistoryPosition,
        count: usize,
    ) -> Result<Vec<(HistoryPosition, AuditEntry)>> {
        self.read(|connection| {
            // The columns are arranged as the log's, so that they read as an entry.
            let mut select = connection.prepare_cached(
                "SELECT id, after, place, time, actor, event, ?1, NULL, detail, NULL, customer
                 FROM log_brief WHERE (after, id) < (?2, ?3) AND instr(rules, CAST(?1 AS BLOB))
                 ORDER BY id DESC LIMIT ?4",
            )?;
            let values = (rule, before.0, before.1, count as i64);
            let records = select.query_map(values, |row| {
                Ok(((row.get("after")?, row.get("id")?), read(row)?))
            })?;
            records.collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use floodwall_flowspec::{Nlri, Prefix};
    use floodwall_rib::RuleId;

    use super::*;
    use crate::model::{LogCategory, LogEvent};

    #[test]
    fn each_category_keeps_its_newest_records_and_none_is_a_log_entry() {
        let mut store = Store::in_memory(String::new()).unwrap();
        let host = |last| Nlri::for_destination(Prefix::host([192, 0, 2, last].into()));
        let rules = Vec::from_iter((0..96).map(host));
        let categories = [LogCategory::Operators].into_iter();
        for (number, category) in categories.chain([LogCategory::Neighbors; 9]).enumerate() {
            let record = AuditEntry::new(category, &number.to_string(), LogEvent::Added);
            let entries = &mut [&mut record.brief(&rules).unwrap()];
            store.write([].into_iter(), entries, 300).unwrap();
        }
        let mut actors = |last| {
            let id = RuleId::of(&host(last)).to_string();
            let records = store.brief_records(&id, (i64::MAX, 0), 100).unwrap();
            Vec::from_iter(records.into_iter().map(|(_, record)| record.actor))
        };
        assert_eq!(actors(95), ["9", "8", "7", "0"]);
        assert_eq!(actors(96), [""; 0]);
        assert_eq!(store.entries_after(0, 100).unwrap(), []);
    }
}
