//! Runs the decoders of the journal and of netlink on any bytes, for the fuzz targets.

use std::io;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use floodwall_flowspec::{ParseOptions, Rule};

use crate::restart::journal;

/// Reads the rules of a journal that holds `octets`.
pub fn read_journal(octets: &[u8]) -> io::Result<Vec<Rule>> {
    let words = octets.as_chunks().0.iter().copied().map(u64::from_le_bytes);
    let words = Vec::from_iter(words.map(AtomicU64::new));
    let inherited = journal::read(&words, Instant::now(), &ParseOptions::default())?;
    Ok(inherited.into_iter().map(|each| each.rule).collect())
}

/// Returns a journal in which these rules never expire.
pub fn write_journal(rules: &[Rule]) -> Vec<u8> {
    let (mut records, mut record) = (Vec::new(), Vec::new());
    for rule in rules {
        journal::record::write(&mut record, &rule.nlri, &rule.attributes, u64::MAX);
        records.extend_from_slice(&record);
    }
    let head = [journal::VERSION, records.len() as u64 / 8].map(u64::to_le_bytes);
    [head.as_flattened(), &records].concat()
}
