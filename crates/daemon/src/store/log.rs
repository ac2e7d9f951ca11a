//! Writes and reads the `log` table. Its column `shelf` holds an entry's category, and `place` the
//! entry's sequence number within that category.

use std::collections::BTreeMap;

use rusqlite::types::Value;
use rusqlite::{Connection, Result, Row, params, params_from_iter};
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::tokens::read_prefix;
use super::{Store, unreadable};
use crate::model::{AuditEntry, LogCategory, LogEvent, Time};

/// The state of the log, for a reader who has read up to some entry.
pub struct LogExtent {
    /// The id of the newest entry.
    pub newest: i64,
    /// Whether the reader's id is from this log, and every later entry is still stored.
    pub is_whole: bool,
}

/// Inserts `entries`, sets their ids, and cuts each of their categories to its newest `kept`.
pub(super) fn append(
    connection: &Connection,
    entries: &mut [&mut AuditEntry],
    kept: usize,
) -> Result<()> {
    let mut last =
        connection.prepare_cached("SELECT ifnull(max(place), 0) FROM log WHERE shelf = ?")?;
    let mut insert =
        connection.prepare_cached("INSERT INTO log VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    let mut cut = connection.prepare_cached("DELETE FROM log WHERE shelf = ? AND place <= ?")?;
    let mut sequences = BTreeMap::new();
    for entry in entries {
        let category = entry.category as u8;
        let sequence: i64 = 1 + match sequences.get(&category) {
            Some(&sequence) => sequence,
            None => last.query_row([category], |row| row.get(0))?,
        };
        sequences.insert(category, sequence);
        entry.id = insert.insert(params![
            category,
            sequence,
            entry.time.0,
            entry.actor,
            entry.event.to_string(),
            entry.rule_id,
            entry.rule,
            entry.detail,
            entry.destination.map(|prefix| prefix.to_string())
        ])?;
    }
    for (category, sequence) in sequences {
        cut.execute((category, sequence - kept as i64))?;
    }
    Ok(())
}

/// Copies what can be read from either end of a damaged log. The id counter is copied too.
pub(super) fn salvage(old: &Connection, new: &Connection) -> Result<()> {
    let mut insert =
        new.prepare("INSERT OR IGNORE INTO log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    for order in ["ASC", "DESC"] {
        let Ok(mut select) = old.prepare(&format!("SELECT * FROM log ORDER BY id {order}")) else {
            break;
        };
        let rows = select.query_map([], |row| {
            // Only a row that reads as an entry is worth keeping.
            read(row)?;
            let _: (u8, i64) = (row.get("shelf")?, row.get("place")?);
            (0..10).map(|column| row.get(column)).collect()
        })?;
        for values in rows.map_while(Result::<Vec<Value>>::ok) {
            insert.execute(params_from_iter(values))?;
        }
    }
    if let Ok(last) = last_id(old) {
        new.execute("DELETE FROM sqlite_sequence", [])?;
        new.execute("INSERT INTO sqlite_sequence VALUES ('log', ?)", [last])?;
    }
    Ok(())
}

/// Returns the last id that was given to an entry.
pub(super) fn last_id(connection: &Connection) -> Result<i64> {
    let select = "SELECT seq FROM sqlite_sequence WHERE name = 'log'";
    connection.query_row(select, [], |row| row.get(0))
}

impl Store {
    /// Describes the log after entry `id`. Ids are consecutive, so a gap means dropped entries.
    pub fn extent(&mut self, id: i64) -> Result<LogExtent> {
        let select = "SELECT (SELECT ifnull(max(id), 0) FROM log), count(*) FROM log WHERE id > ?";
        let (newest, later): (i64, i64) =
            self.read(|connection| connection.query_row(select, [id], |row| row.try_into()))?;
        let is_whole = newest - later == id;
        Ok(LogExtent { newest, is_whole })
    }

    /// Returns up to `count` entries from just before `id`, newest first.
    pub fn entries_before(&mut self, id: i64, count: usize) -> Result<Vec<AuditEntry>> {
        self.entries("id < ? ORDER BY id DESC", id, count)
    }

    /// Returns up to `count` entries from just after `id`, oldest first.
    pub fn entries_after(&mut self, id: i64, count: usize) -> Result<Vec<AuditEntry>> {
        self.entries("id > ? ORDER BY id", id, count)
    }

    fn entries(&mut self, range: &'static str, id: i64, count: usize) -> Result<Vec<AuditEntry>> {
        self.read(|connection| {
            let mut select =
                connection.prepare_cached(&format!("SELECT * FROM log WHERE {range} LIMIT ?"))?;
            select.query_map((id, count as i64), read)?.collect()
        })
    }
}

fn read(row: &Row<'_>) -> Result<AuditEntry> {
    let event = LogEvent::deserialize(row.get_ref(5)?.as_str()?.into_deserializer());
    let destination = row.get_ref(9)?.as_str_or_null()?;
    Ok(AuditEntry {
        id: row.get(0)?,
        time: Time(row.get(3)?),
        actor: row.get(4)?,
        event: event.map_err(|error: serde::de::value::Error| unreadable(error.to_string()))?,
        rule_id: row.get(6)?,
        rule: row.get(7)?,
        detail: row.get(8)?,
        destination: destination.map(read_prefix).transpose()?,
        category: LogCategory::default(),
    })
}
