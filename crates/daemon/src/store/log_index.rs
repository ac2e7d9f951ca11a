//! Writes and searches the `log_key` table, the index of the log by event, by address and by rule.
//!
//! Entries from before the index, or from before a rebuild of the database, have no keys. They are
//! older than all that have, and a search returns every one of them.

use floodwall_flowspec::{IpVersion, Prefix};
use rusqlite::{Connection, Params, Result};

use super::Store;
use crate::model::{AuditEntry, LogEvent, LogFilter, addresses_in};

/// The index does not sort the entries within a prefix by time, so a search reads all their keys.
/// Past this many, reading the log in order is likely to be quicker, and holds up no change.
const MAX_WITHIN: usize = 20_000;

/// Adds the keys of an entry that has its id.
pub(super) fn insert(connection: &Connection, entry: &AuditEntry) -> Result<()> {
    let mut insert = connection.prepare_cached("INSERT OR IGNORE INTO log_key VALUES (?, ?)")?;
    let (rule, detail) = (entry.rule.as_deref(), entry.detail.as_deref());
    let addresses = addresses_in(&entry.actor, entry.event, rule, detail);
    let addresses = addresses.into_iter().map(|prefix| match prefix.offset() {
        0 => address_key(prefix, prefix.length()),
        // A pattern with an offset can match within any network.
        _ => address_key(prefix, 0),
    });
    let rule_id = entry.rule_id.clone().map(String::into_bytes);
    for key in addresses.chain([event_key(entry.event)]).chain(rule_id) {
        insert.execute((entry.id, key))?;
    }
    Ok(())
}

fn event_key(event: LogEvent) -> Vec<u8> {
    event.to_string().into_bytes()
}

/// Returns the key of the first `length` bits of `prefix`. The keys of those within it follow it.
fn address_key(prefix: Prefix, length: u8) -> Vec<u8> {
    raw_key(prefix, prefix.bits() & Prefix::mask_of(0, length), length)
}

fn raw_key(like: Prefix, bits: u128, length: u8) -> Vec<u8> {
    let version = match like.version() {
        IpVersion::V4 => 4,
        IpVersion::V6 => 6,
    };
    [&[version][..], &bits.to_be_bytes(), &[length]].concat()
}

impl Store {
    /// Returns up to `count` entries from just past `id`, and skips only those that fail `filter`.
    pub fn search_log(
        &mut self,
        filter: &LogFilter,
        id: i64,
        is_newest_first: bool,
        count: usize,
    ) -> Result<Vec<AuditEntry>> {
        match self.read(|connection| find(connection, filter, id, is_newest_first, count))? {
            Some(ids) => self.entries_with(&ids),
            None if is_newest_first => self.entries_before(id, count),
            None => self.entries_after(id, count),
        }
    }
}

/// Returns the ids for [`Store::search_log`], or `None` if the index is of no use.
fn find(
    connection: &Connection,
    filter: &LogFilter,
    past: i64,
    is_newest_first: bool,
    count: usize,
) -> Result<Option<Vec<i64>>> {
    let within = (filter.address.map(|prefix| within(connection, prefix))).transpose()?;
    let (mut ids, keys): (_, Vec<_>) = match (filter.address, within.flatten()) {
        _ if filter.whole_id().is_some() => {
            (Vec::new(), Vec::from_iter(filter.whole_id().map(Vec::from)))
        }
        (Some(prefix), Some(ids)) => {
            let covering = (0..=prefix.length()).map(|length| address_key(prefix, length));
            (ids, covering.collect())
        }
        _ if filter.events.is_empty() => return Ok(None),
        _ => (
            Vec::new(),
            filter.events.iter().copied().map(event_key).collect(),
        ),
    };
    ids.retain(|&id| {
        if is_newest_first {
            id < past
        } else {
            id > past
        }
    });
    let page = match is_newest_first {
        true => "id < ?1 ORDER BY id DESC LIMIT ?2",
        false => "id > ?1 ORDER BY id LIMIT ?2",
    };
    for key in keys {
        let select =
            format!("SELECT id FROM log_key INDEXED BY log_by_key WHERE key = ?3 AND {page}");
        ids.extend(select_ids(connection, &select, (past, count as i64, key))?);
    }
    let first_with_keys = "SELECT ifnull(min(id), 1 << 62) FROM log_key";
    let first_with_keys: i64 = connection.query_row(first_with_keys, [], |row| row.get(0))?;
    // SQLite would seek to only one of two upper bounds, so it is given the lower of them.
    let past = if is_newest_first {
        past.min(first_with_keys)
    } else {
        past
    };
    let next = select_ids(
        connection,
        &format!("SELECT id FROM log WHERE {page}"),
        (past, count as i64),
    )?;
    ids.extend(next.into_iter().filter(|&id| id < first_with_keys));

    ids.sort_unstable_by_key(|&id| if is_newest_first { -id } else { id });
    ids.dedup();
    ids.truncate(count);
    Ok(Some(ids))
}

/// Returns the ids of all entries about a longer prefix within `prefix`, unless they are too many.
fn within(connection: &Connection, prefix: Prefix) -> Result<Option<Vec<i64>>> {
    let select = "SELECT id FROM log_key INDEXED BY log_by_key WHERE key > ? AND key <= ? LIMIT ?";
    let last = raw_key(prefix, prefix.bits() | !prefix.mask(), u8::MAX);
    let bounds = (
        address_key(prefix, prefix.length()),
        last,
        MAX_WITHIN as i64 + 1,
    );
    Ok(Some(select_ids(connection, select, bounds)?).filter(|ids| ids.len() <= MAX_WITHIN))
}

fn select_ids(connection: &Connection, select: &str, values: impl Params) -> Result<Vec<i64>> {
    let mut select = connection.prepare_cached(select)?;
    select.query_map(values, |row| row.get(0))?.collect()
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use floodwall_syntax::parse_prefix;

    use super::*;
    use crate::model::LogCategory;

    const EVENTS: [LogEvent; 3] = [LogEvent::Added, LogEvent::Deleted, LogEvent::Expired];

    fn append(store: &mut Store, rules: impl Iterator<Item = (LogEvent, String)>, kept: usize) {
        let mut entries = Vec::from_iter(rules.map(|(event, rule)| AuditEntry {
            rule: Some(rule),
            ..AuditEntry::new(LogCategory::Operators, "test", event)
        }));
        (store.write([].into_iter(), &mut Vec::from_iter(&mut entries), kept)).unwrap();
    }

    /// Returns all that a search reads, in batches of `count`.
    fn read(
        store: &mut Store,
        filter: &LogFilter,
        is_newest_first: bool,
        count: usize,
    ) -> Vec<AuditEntry> {
        let (mut all, start) = (
            Vec::<AuditEntry>::new(),
            if is_newest_first { i64::MAX } else { 0 },
        );
        loop {
            let past = all.last().map_or(start, |entry| entry.id);
            match store
                .search_log(filter, past, is_newest_first, count)
                .unwrap()
            {
                batch if batch.is_empty() => return all,
                batch => all.extend(batch),
            }
        }
    }

    #[test]
    fn a_search_reads_its_matches_and_the_entries_without_keys_and_no_others() {
        let mut rng = Rng::with_seed(floodwall_testkit::seed());
        let prefix = |rng: &mut Rng| {
            let length = rng.u8(24..=32);
            Prefix::new([10, 0, rng.u8(..4), rng.u8(..)].into(), 0, length).unwrap()
        };
        let mut store = Store::in_memory(String::new()).unwrap();
        for round in 0..2 {
            let rules = (0..300).map(|_| {
                let rule = format!(
                    "dst {} src {} then drop",
                    prefix(&mut rng),
                    prefix(&mut rng)
                );
                (EVENTS[rng.usize(..3)], rule)
            });
            append(&mut store, rules, 350);
            if round == 0 {
                store.connection.execute("DELETE FROM log_key", []).unwrap();
            }
        }
        let all = store.entries_after(0, 1000).unwrap();
        for round in 0..60 {
            let filter = LogFilter {
                address: (round % 3 > 0).then(|| prefix(&mut rng)),
                events: EVENTS[..1 + round % 2].into(),
                rule: None,
            };
            let is_read = |entry: &&AuditEntry| {
                let about = addresses_in("", entry.event, entry.rule.as_deref(), None);
                entry.id <= 300
                    || match filter.address {
                        Some(wanted) => about.iter().any(|it| it.overlaps(&wanted)),
                        None => filter.events.contains(&entry.event),
                    }
            };
            let mut expected = Vec::from_iter(all.iter().filter(is_read).cloned());
            assert_eq!(read(&mut store, &filter, false, rng.usize(5..50)), expected);
            expected.reverse();
            assert_eq!(read(&mut store, &filter, true, rng.usize(5..50)), expected);
        }
    }

    #[test]
    fn a_prefix_with_very_many_entries_is_read_in_order_and_keys_go_with_their_entries() {
        let mut store = Store::in_memory(String::new()).unwrap();
        let rule =
            |number: usize| format!("dst 10.0.{}.{} src 10.1.0.1", number / 256, number % 256);
        let many = (0..MAX_WITHIN / 2 + 1).map(|number| (LogEvent::Added, rule(number)));
        append(
            &mut store,
            many.chain([(LogEvent::Added, "dst 11.0.0.1".into())]),
            MAX_WITHIN,
        );
        let filter = |text| LogFilter {
            address: Some(parse_prefix(text).unwrap()),
            ..LogFilter::default()
        };
        assert_eq!(
            read(&mut store, &filter("10.0.0.0/8"), true, 1000).len(),
            MAX_WITHIN / 2 + 2
        );
        assert_eq!(
            read(&mut store, &filter("10.0.7.0/24"), true, 1000).len(),
            256
        );

        append(&mut store, [(LogEvent::Added, rule(0))].into_iter(), 1);
        let keys = select_ids(&store.connection, "SELECT id FROM log_key", []).unwrap();
        assert_eq!(keys.len(), 3);
    }
}
