//! Finds the bots in a flood that imitates a service: new sources that send far more than its
//! clients do.

use std::collections::BTreeMap;

use super::cluster::least_share;
use super::usual::{Usual, UsualLevel};
use crate::Rate;
use crate::sample::Record;

/// A bot sends this many times what the service's usual clients do, and at least `MIN_RATE`
/// packets a second.
const FACTOR: f64 = 5.0;
const MIN_RATE: f64 = 250.0;
const BOT_SAMPLES: usize = 8;

pub struct Sender {
    pub source: u64,
    pub samples: usize,
    pub rate: Rate,
}

/// Returns the bots among the sources of the last `seconds`, with the fastest first.
pub fn heavy_senders(
    records: &[&Record],
    (now, seconds): (f64, f64),
    usual: &Usual,
    level: &UsualLevel,
) -> Vec<Sender> {
    let mut totals = BTreeMap::<u64, (usize, Rate)>::new();
    for record in records.iter().filter(|it| it.time >= now - seconds) {
        let total = totals.entry(record.source).or_default();
        *total = (total.0 + 1, total.1 + record.amount());
    }
    let least = (FACTOR * level.source_rate).max(MIN_RATE);
    let senders = totals
        .into_iter()
        .map(|(source, (samples, amount))| Sender {
            source,
            samples,
            rate: amount * seconds.recip(),
        });
    // A usual source is never blocked, since anyone can forge its address.
    let mut heavy = Vec::from_iter(senders.filter(|it| {
        it.samples >= BOT_SAMPLES
            && it.rate.packets * least_share(it.samples) >= least
            && !usual.known_sources.contains(&it.source)
    }));
    heavy.sort_by(|a, b| b.rate.packets.total_cmp(&a.rate.packets));
    heavy
}
