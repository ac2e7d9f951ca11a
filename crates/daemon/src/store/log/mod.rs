//! Writes and reads the `log` table. Its column `shelf` holds the number of an entry's part of the
//! log, and `place` the entry's sequence number within that part.
//!
//! Each category is one part, and each token has parts of its own with numbers made from its name.

mod brief;

use std::collections::BTreeMap;

use rusqlite::types::Value;
use rusqlite::{Connection, OptionalExtension, Result, Row, params, params_from_iter};
use serde::Deserialize;
use serde::de::IntoDeserializer;
use sha2::{Digest, Sha256};

use super::tokens::read_prefix;
use super::{Store, log_index, unreadable};
use crate::model::{AuditEntry, LogCategory, LogEvent, Time};

/// The lowest number of a token's part. The two low bits of such a number are the category.
const TOKEN_PARTS: i64 = 1 << 62;

/// The state of the log, for a reader who has read up to some entry.
pub struct LogExtent {
    /// The id of the newest entry.
    pub newest: i64,
    /// Whether the reader's id is from this log, and every later entry is still stored.
    pub is_whole: bool,
}

/// Inserts `entries`, sets their ids, and cuts each of their parts to its newest `kept`.
pub(super) fn append(
    connection: &Connection,
    entries: &mut [&mut AuditEntry],
    kept: usize,
) -> Result<()> {
    let mut last =
        connection.prepare_cached("SELECT ifnull(max(place), 0) FROM log WHERE shelf = ?")?;
    let mut insert =
        connection.prepare_cached("INSERT INTO log VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    let mut cut = connection.prepare_cached("DELETE FROM log WHERE shelf = ? AND place <= ?")?;
    let mut sequences = BTreeMap::new();
    let deletes_token = (entries.iter()).any(|entry| entry.event == LogEvent::TokenDeleted);
    for entry in entries {
        if entry.is_brief() {
            brief::append(connection, entry, kept)?;
            continue;
        }
        let part = entry.token.as_deref().map_or(0, first_part) | entry.category as i64;
        let sequence: i64 = 1 + match sequences.get(&part) {
            Some(&sequence) => sequence,
            None => last.query_row([part], |row| row.get(0))?,
        };
        sequences.insert(part, sequence);
        entry.id = insert.insert(params![
            part,
            sequence,
            entry.time.0,
            entry.actor,
            entry.event.to_string(),
            entry.rule_id,
            entry.rule,
            entry.detail,
            entry.destination.map(|prefix| prefix.to_string()),
            entry.customer.as_deref()
        ])?;
        log_index::insert(connection, entry)?;
    }
    for (part, sequence) in sequences {
        cut.execute((part, sequence - kept as i64))?;
    }
    match deletes_token {
        true => cut_deleted_tokens(connection, kept),
        false => Ok(()),
    }
}

/// Returns the number of a token's first part. It is stored, so it must not change.
fn first_part(token: &str) -> i64 {
    let digest = Sha256::digest(token);
    let bits = i64::from_be_bytes(std::array::from_fn(|index| digest[index]));
    TOKEN_PARTS | bits & (TOKEN_PARTS - 4)
}

/// Cuts the entries of all deleted tokens together to the newest `kept`, which bounds the log.
fn cut_deleted_tokens(connection: &Connection, kept: usize) -> Result<()> {
    let mut names = connection.prepare("SELECT name FROM token")?;
    let parts = names.query_map([], |row| {
        Ok(first_part(row.get_ref(0)?.as_str()?).to_string())
    })?;
    let parts = parts.collect::<Result<Vec<_>>>()?.join(", ");
    let delete = format!(
        "DELETE FROM log WHERE id IN (
             SELECT id FROM log WHERE shelf >= {TOKEN_PARTS} AND shelf & ~3 NOT IN ({parts})
             ORDER BY +id DESC LIMIT -1 OFFSET ?)"
    );
    connection.execute(&delete, [kept as i64]).map(drop)
}

/// Copies what can be read from either end of a damaged log. The id counter is copied too.
pub(super) fn salvage(old: &Connection, new: &Connection) -> Result<()> {
    let mut insert =
        new.prepare("INSERT OR IGNORE INTO log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    for order in ["ASC", "DESC"] {
        let Ok(mut select) = old.prepare(&format!("SELECT * FROM log ORDER BY id {order}")) else {
            break;
        };
        let rows = select.query_map([], |row| {
            // Only a row that reads as an entry is worth keeping.
            read(row)?;
            let _: (i64, i64) = (row.get("shelf")?, row.get("place")?);
            (0..11).map(|column| row.get(column)).collect()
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

    /// Returns those of the entries with these ids that are still stored, in the same order.
    pub fn entries_with(&mut self, ids: &[i64]) -> Result<Vec<AuditEntry>> {
        self.read(|connection| {
            let mut select = connection.prepare_cached("SELECT * FROM log WHERE id = ?")?;
            let entry = |id| select.query_row([id], read).optional().transpose();
            ids.iter().filter_map(entry).collect()
        })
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
        customer: row.get("customer")?,
        category: LogCategory::default(),
        token: None,
        brief_for: Vec::new(),
    })
}
