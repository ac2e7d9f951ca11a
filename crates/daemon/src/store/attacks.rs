//! Writes and reads the tables of attacks, and keeps them within their bounds.

use std::sync::Arc;
use std::time::Duration;

use floodwall_flowspec::Prefix;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::Store;
use super::tokens::read_prefix;
use crate::model::Time;

/// How much is kept of past attacks. The oldest go first.
#[derive(Clone, Copy)]
pub(super) struct Retention {
    pub count: i64,
    pub age: Duration,
    pub record_octets: i64,
    /// An attack's capture can go before its record.
    pub capture_octets: i64,
}

impl Retention {
    const ON_DISK: Self = Self {
        count: 10_000,
        age: Duration::from_secs(90 * 86_400),
        record_octets: 32 << 20,
        capture_octets: 32 << 20,
    };
    const IN_MEMORY: Self = Self {
        record_octets: 4 << 20,
        capture_octets: 4 << 20,
        ..Self::ON_DISK
    };
}

/// What an attack is found by.
#[derive(Clone, Debug, PartialEq)]
pub struct AttackKey {
    pub id: u64,
    pub group: String,
    pub victim: Prefix,
    /// The smallest prefix that holds every victim and rule that the attack has had. A token with
    /// prefixes sees the attack if this lies within them.
    pub extent: Prefix,
    /// The extent when the attack's start was logged.
    pub announced: Prefix,
    /// The customer that owned the victim at the start. No other customer sees the attack.
    pub customer: Option<Arc<str>>,
    /// The attack's end, or else the time of the latest report.
    pub last_seen: Time,
    pub is_under_way: bool,
}

/// An attack as it is written.
pub struct StoredAttack {
    pub key: AttackKey,
    /// The API's JSON.
    pub record: Vec<u8>,
    /// A pcap file, which is empty to delete the stored one, or `None` to leave that as it is.
    pub capture: Option<Vec<u8>>,
}

impl Store {
    /// Writes `attacks`, and deletes those that are no longer kept.
    pub fn write_attacks(&mut self, attacks: &[StoredAttack]) -> anyhow::Result<()> {
        let retention = match self.why_in_memory() {
            Some(_) => Retention::IN_MEMORY,
            None => Retention::ON_DISK,
        };
        self.write_attacks_within(attacks, retention)
    }

    pub(super) fn write_attacks_within(
        &mut self,
        attacks: &[StoredAttack],
        retention: Retention,
    ) -> anyhow::Result<()> {
        self.write_with(std::iter::empty(), |connection| {
            (attacks.iter()).try_for_each(|attack| put(connection, attack))?;
            cut(connection, retention)
        })
    }

    /// Returns the highest id that an attack has had, or 0.
    pub fn last_attack_id(&mut self) -> Result<u64> {
        self.read(last_id).map(i64::unsigned_abs)
    }

    /// Returns the attacks that are stored as under way.
    pub fn attacks_under_way(&mut self) -> Result<Vec<AttackKey>> {
        self.read(|connection| {
            let mut select = connection.prepare("SELECT * FROM attack WHERE under_way")?;
            select.query_map([], read_key)?.collect()
        })
    }

    /// Returns up to `count` attacks from just before `id`, newest first.
    pub fn attacks_before(&mut self, id: u64, count: usize) -> Result<Vec<AttackKey>> {
        self.read(|connection| {
            let select = "SELECT * FROM attack WHERE id < ? ORDER BY id DESC LIMIT ?";
            let mut select = connection.prepare_cached(select)?;
            (select.query_map((column(id), count as i64), read_key)?).collect()
        })
    }

    pub fn attack_record(&mut self, id: u64) -> Result<Option<Vec<u8>>> {
        self.read(|connection| content(connection, "attack_record", id))
    }

    pub fn attack_capture(&mut self, id: u64) -> Result<Option<Vec<u8>>> {
        self.read(|connection| content(connection, "attack_capture", id))
    }

    /// Whether the attack's capture is still kept.
    pub fn has_attack_capture(&mut self, id: u64) -> Result<bool> {
        let select = "SELECT 1 FROM attack_capture WHERE id = ?";
        self.read(|connection| connection.prepare_cached(select)?.exists([column(id)]))
    }
}

fn column(id: u64) -> i64 {
    id.try_into().unwrap_or(i64::MAX)
}

fn put(connection: &Connection, attack: &StoredAttack) -> Result<()> {
    let (key, id) = (&attack.key, column(attack.key.id));
    let upsert = "INSERT INTO attack VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ifnull(?8, 0), ?9, ?10)
        ON CONFLICT DO UPDATE SET group_name = ?2, victim = ?3, extent = ?4, last_seen = ?5,
            under_way = ?6, record_octets = ?7, capture_octets = ifnull(?8, capture_octets),
            announced = ?9, customer = ?10";
    connection.prepare_cached(upsert)?.execute(params![
        id,
        key.group,
        key.victim.to_string(),
        key.extent.to_string(),
        key.last_seen.0,
        key.is_under_way,
        attack.record.len() as i64,
        attack.capture.as_ref().map(|pcap| pcap.len() as i64),
        key.announced.to_string(),
        key.customer.as_deref(),
    ])?;
    let replace = "REPLACE INTO attack_record VALUES (?, ?)";
    (connection.prepare_cached(replace)?).execute((id, &attack.record))?;
    if attack.capture.as_ref().is_some_and(Vec::is_empty) {
        (connection.prepare_cached("DELETE FROM attack_capture WHERE id = ?")?).execute([id])?;
    } else if let Some(pcap) = &attack.capture {
        let replace = "REPLACE INTO attack_capture VALUES (?, ?)";
        connection.prepare_cached(replace)?.execute((id, pcap))?;
    }
    Ok(())
}

/// Deletes the past attacks and the captures that are beyond `retention`.
fn cut(connection: &Connection, retention: Retention) -> Result<()> {
    let delete = "DELETE FROM attack WHERE NOT under_way AND last_seen < ?";
    (connection.prepare_cached(delete)?).execute([Time::now().before(retention.age).0])?;
    for (size, limit) in [
        ("1", retention.count),
        ("record_octets", retention.record_octets),
    ] {
        for id in oldest_beyond(connection, size, limit)? {
            (connection.prepare_cached("DELETE FROM attack WHERE id = ?")?).execute([id])?;
        }
    }
    for id in oldest_beyond(connection, "capture_octets", retention.capture_octets)? {
        for change in [
            "DELETE FROM attack_capture WHERE id = ?",
            "UPDATE attack SET capture_octets = 0 WHERE id = ?",
        ] {
            connection.prepare_cached(change)?.execute([id])?;
        }
    }
    Ok(())
}

/// Returns the oldest past attacks without which the sum of the SQL expression `size` is at most
/// `limit`.
fn oldest_beyond(connection: &Connection, size: &'static str, limit: i64) -> Result<Vec<i64>> {
    let sum = format!("SELECT ifnull(sum({size}), 0) FROM attack");
    let sum: i64 = (connection.prepare_cached(&sum)?).query_row([], |row| row.get(0))?;
    let select =
        format!("SELECT id, {size} FROM attack WHERE NOT under_way AND {size} > 0 ORDER BY id");
    let mut select = connection.prepare_cached(&select)?;
    let (mut rows, mut excess, mut ids) = (select.query([])?, sum - limit, Vec::new());
    while excess > 0
        && let Some(row) = rows.next()?
    {
        ids.push(row.get(0)?);
        excess -= row.get::<_, i64>(1)?;
    }
    Ok(ids)
}

/// Copies what can be read from either end of damaged tables. The id counter is copied too.
pub(super) fn salvage(old: &Connection, new: &Connection) -> Result<()> {
    for order in ["ASC", "DESC"] {
        let Ok(mut select) = old.prepare(&format!("SELECT * FROM attack ORDER BY id {order}"))
        else {
            break;
        };
        // A bad value costs its own row, and a bad page ends the query.
        for key in select.query_map([], read_key)?.flatten() {
            let is_copied = (new.prepare_cached("SELECT 1 FROM attack WHERE id = ?")?)
                .exists([column(key.id)])?;
            let read = |table| content(old, table, key.id).ok().flatten();
            if !is_copied && let Some(record) = read("attack_record") {
                let capture = read("attack_capture");
                let attack = StoredAttack {
                    key,
                    record,
                    capture,
                };
                put(new, &attack)?;
            }
        }
    }
    if let Ok(last @ 1..) = last_id(old) {
        new.execute("DELETE FROM sqlite_sequence WHERE name = 'attack'", [])?;
        new.execute("INSERT INTO sqlite_sequence VALUES ('attack', ?)", [last])?;
    }
    Ok(())
}

fn last_id(connection: &Connection) -> Result<i64> {
    let select = "SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = 'attack'";
    let read = |select| connection.query_row(select, [], |row| row.get(0));
    read(select).or_else(|_| read("SELECT ifnull(max(id), 0) FROM attack"))
}

fn content(connection: &Connection, table: &'static str, id: u64) -> Result<Option<Vec<u8>>> {
    let select = format!("SELECT content FROM {table} WHERE id = ?");
    let mut select = connection.prepare_cached(&select)?;
    select.query_row([column(id)], |row| row.get(0)).optional()
}

fn read_key(row: &Row<'_>) -> Result<AttackKey> {
    Ok(AttackKey {
        id: row.get::<_, i64>(0)?.unsigned_abs(),
        group: row.get(1)?,
        victim: read_prefix(row.get_ref(2)?.as_str()?)?,
        extent: read_prefix(row.get_ref(3)?.as_str()?)?,
        announced: read_prefix(row.get_ref(8)?.as_str()?)?,
        customer: row.get(9)?,
        last_seen: Time(row.get(4)?),
        is_under_way: row.get(5)?,
    })
}
