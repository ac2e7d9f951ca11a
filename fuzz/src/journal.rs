//! Fuzzes the reader of an earlier daemon's journal: what it reads must survive being written again.

use floodwall_dataplane::decoders::{read_journal, write_journal};

use crate::examples;

pub fn check(input: &[u8]) {
    if let Ok(rules) = read_journal(input) {
        assert_eq!(read_journal(&write_journal(&rules)).unwrap(), rules);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    examples::rules().chunks(3).map(write_journal).collect()
}
