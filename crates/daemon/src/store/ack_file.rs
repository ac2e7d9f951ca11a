//! A file beside the database that says how many changes have been acknowledged.
//!
//! The count reveals lost changes. SQLite treats a damaged journal as one that a crash cut short,
//! and silently drops the commits after the damage. It treats an emptied database as a new one.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// The file's name is the database's with this suffix.
pub(super) const SUFFIX: &str = "-receipt";

/// Holds the count and its complement, so that a damaged file is not read as a count.
pub(super) struct AckFile(pub File);

impl AckFile {
    /// Returns the number of changes that the database must have. A damaged file gives 0.
    pub fn changes(&self) -> i64 {
        let mut words = [[0; 8]; 2];
        let read = self.0.read_exact_at(words.as_flattened_mut(), 0);
        match words.map(i64::from_be_bytes) {
            [count, complement] if read.is_ok() && count == !complement => count,
            _ => 0,
        }
    }

    /// Records changes that are durable. The count is a lower bound, so a lost write does no harm.
    pub fn record(&self, changes: i64) {
        let words = [changes, !changes].map(i64::to_be_bytes);
        let _ = self.0.write_all_at(words.as_flattened(), 0);
    }
}
