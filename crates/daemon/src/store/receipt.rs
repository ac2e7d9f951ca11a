//! A file beside the database that says how many changes have been acknowledged.
//!
//! SQLite takes a damaged journal for one that a crash cut short, and silently goes back to the
//! last commit before the damage. An emptied database it takes for a new one.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// What the file's name adds to the database's.
pub(super) const SUFFIX: &str = "-receipt";

/// The count and its complement, so that damage to this file is not taken for a count.
pub(super) struct Receipt(pub File);

impl Receipt {
    /// The database has had at least so many changes.
    pub fn changes(&self) -> i64 {
        let mut words = [[0; 8]; 2];
        let read = self.0.read_exact_at(words.as_flattened_mut(), 0);
        match words.map(i64::from_be_bytes) {
            [count, complement] if read.is_ok() && count == !complement => count,
            _ => 0,
        }
    }

    /// To be called once the changes are durable. A count that lags is still true, so this needs
    /// no sync, and may fail.
    pub fn note(&self, changes: i64) {
        let words = [changes, !changes].map(i64::to_be_bytes);
        let _ = self.0.write_all_at(words.as_flattened(), 0);
    }
}
