//! Reads the journal's records in place, so that compacting needs memory only for live rules.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::record::JournalRecord;

/// A record's position and length, in words. A journal has fewer than 2^32 words.
#[derive(Clone, Copy)]
pub struct RecordSpan {
    start: u32,
    length: u32,
    /// The hash of the record's key, kept so that the table can grow without rereading keys.
    hash: u32,
}

/// The words of a journal that hold records.
#[derive(Clone, Copy, Default)]
pub struct Records<'a>(&'a [AtomicU64]);

impl<'a> Records<'a> {
    /// Returns `None` if the journal's count exceeds its size.
    pub fn of(words: &'a [AtomicU64]) -> Option<Self> {
        let ([_, count], records) = words.split_first_chunk()?;
        (records.get(..count.load(Acquire).try_into().ok()?)).map(Self)
    }

    /// Returns the last record of each rule that is not removed, or `None` if one is truncated.
    pub fn latest(self) -> Option<Vec<RecordSpan>> {
        let mut spans = Vec::from_iter(self.table()?);
        spans.sort_unstable_by_key(|span| span.start);
        Some(spans)
    }

    pub fn table(self) -> Option<HashTable<RecordSpan>> {
        let (mut table, hasher) = (HashTable::new(), RandomState::default());
        let (mut buffer, mut other, mut start) = (Vec::new(), Vec::new(), 0);
        while start < self.0.len() {
            let record = self.read_at(start, &mut buffer)?;
            let span = RecordSpan {
                start: start as u32,
                length: (record.octets.len() / 8) as u32,
                hash: hasher.hash_one(record.key) as u32,
            };
            let is_same = |old: &RecordSpan| {
                old.hash == span.hash
                    && (self.read(*old, &mut other)).is_some_and(|old| old.key == record.key)
            };
            let entry = table.entry(span.wide_hash(), is_same, RecordSpan::wide_hash);
            match (entry, record.until) {
                (Entry::Occupied(old), 0) => drop(old.remove()),
                (Entry::Vacant(_), 0) => {}
                (entry, _) => drop(entry.insert(span)),
            }
            start += span.words();
        }
        Some(table)
    }

    /// Copies the record at `span` to `buffer`, and parses it.
    pub fn read(self, span: RecordSpan, buffer: &mut Vec<u8>) -> Option<JournalRecord<'_>> {
        self.read_at(span.start as usize, buffer)
    }

    fn read_at(self, start: usize, buffer: &mut Vec<u8>) -> Option<JournalRecord<'_>> {
        let rest = self.0.get(start..)?;
        let length = rest.first()?.load(Relaxed) as u32;
        buffer.clear();
        for word in rest.get(..length.div_ceil(8) as usize)? {
            buffer.extend_from_slice(&word.load(Relaxed).to_le_bytes());
        }
        JournalRecord::first(buffer)
    }
}

impl RecordSpan {
    pub fn words(&self) -> usize {
        self.length as usize
    }

    /// Repeats the hash in both halves, since hashbrown uses both the high and the low bits.
    fn wide_hash(&self) -> u64 {
        u64::from(self.hash) << 32 | u64::from(self.hash)
    }
}
