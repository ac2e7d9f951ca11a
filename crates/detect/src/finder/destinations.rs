//! Finds the hosts and prefixes that a flood is spread over.

use floodwall_flowspec::{IpVersion, Prefix};

use super::traits::Variety;
use crate::sample::{Record, prefix_of, tally};

/// From this many hosts up, a flood is carpet bombing and not several attacks.
const CARPET_HOSTS: f64 = 64.0;
/// More separate targets than this share a rule in each /24 or /48, or in the whole carpet.
const MAX_TARGETS: usize = 8;

pub fn is_carpet(records: &[&Record]) -> bool {
    let mut hosts = tally(records.iter().map(|it| it.destination));
    // Usual traffic goes to many hosts too, so it is the bulk of the samples that must be spread.
    hosts.retain(|it| it.1 < (records.len() / 32).max(3));
    let spread: usize = hosts.iter().map(|it| it.1).sum();
    2 * spread >= records.len() && Variety::of(&hosts, 0.0).at_least >= CARPET_HOSTS
}

/// Returns a few prefixes that hold nearly all of the samples, of which there is at least one.
pub fn targets(records: &[&Record]) -> Vec<Prefix> {
    let version = records[0].version;
    let counts = tally(records.iter().map(|record| record.destination));
    let mut found = Vec::new();
    collect(version, &counts, records.len() / 100, &mut found);
    match found.len() {
        0 => vec![around(version, &counts)],
        1..=MAX_TARGETS => found,
        _ if is_carpet(records) => Vec::from_iter(found.into_iter().reduce(Prefix::common_prefix)),
        _ => {
            let length = if version == IpVersion::V4 { 24 } else { 48 };
            let subnets = found.chunk_by(|a, b| Prefix::common_prefix(*a, *b).length() >= length);
            let each =
                subnets.filter_map(|targets| targets.iter().copied().reduce(Prefix::common_prefix));
            each.take(4 * MAX_TARGETS).collect()
        }
    }
}

fn around(version: IpVersion, counts: &[(u128, usize)]) -> Prefix {
    let [first, last] = [0, counts.len() - 1].map(|at| prefix_of(version, counts[at].0, u8::MAX));
    Prefix::common_prefix(first, last)
}

/// Halves sorted addresses until each part is one host, is evenly filled, or has too few samples.
fn collect(version: IpVersion, counts: &[(u128, usize)], least: usize, found: &mut Vec<Prefix>) {
    let samples: usize = counts.iter().map(|it| it.1).sum();
    if samples < least {
        return;
    }
    let prefix = around(version, counts);
    let bits_below = |address: u128, count: u8| address << prefix.length() >> (128 - count);
    let addresses = 1_usize << (version.width() - prefix.length()).min(7);
    let is_filled = || {
        let eighths = counts.chunk_by(|a, b| bits_below(a.0, 3) == bits_below(b.0, 3));
        let sums = eighths.map(|eighth| eighth.iter().map(|it| it.1).sum::<usize>());
        counts.len() >= addresses / 4 && sums.filter(|sum| sum * 32 >= samples).count() >= 6
    };
    if counts.len() == 1 || is_filled() {
        return found.push(prefix);
    }
    let (low, high) = counts.split_at(counts.partition_point(|it| bits_below(it.0, 1) == 0));
    collect(version, low, least, found);
    collect(version, high, least, found);
}

/// Returns the fewest prefixes that cover `prefix` apart from the `holes`.
pub fn without(prefix: Prefix, holes: &[Prefix]) -> Vec<Prefix> {
    if holes.iter().any(|hole| hole.encloses(&prefix)) {
        return Vec::new();
    }
    let inside = Vec::from_iter(holes.iter().copied().filter(|it| prefix.encloses(it)));
    if inside.is_empty() {
        return vec![prefix];
    }
    let halves = [0, 1 << (127 - prefix.length())]
        .map(|bit| prefix_of(prefix.version(), prefix.bits() | bit, prefix.length() + 1));
    (halves.into_iter().flat_map(|half| without(half, &inside))).collect()
}
