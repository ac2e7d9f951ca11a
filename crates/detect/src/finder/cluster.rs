//! Splits samples into clusters: one for each service or vector that stands out.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::Rate;
use crate::baseline::ServiceKey;
use crate::kind::Kind;
use crate::sample::{DESTINATION, Record, SOURCE, rate_of, tally};

/// A port needs this many samples, and one in `RAREST` of its kind, to be more than chance.
const PORT_SAMPLES: usize = 5;
const RAREST: usize = 200;
/// A source port with fewer senders belongs to a few flows, and not to a service.
const MIN_SENDERS: usize = 4;
/// More ports than this with like rates are one flood over a range of ports.
const MAX_LIKE_PORTS: usize = 8;

type Ports = [Option<u16>; 2];

/// Samples of one kind that share one or both ports, or the rest of that kind.
pub struct Cluster<'a> {
    pub key: ServiceKey,
    /// In order of time.
    pub records: Vec<&'a Record>,
    pub rate: Rate,
}

impl Cluster<'_> {
    /// Returns a rate that the true one is very likely above.
    pub fn least_rate(&self) -> Rate {
        self.rate * least_share(self.records.len() / 2)
    }
}

/// Returns the share of a count of samples that is left after taking off two standard deviations.
pub fn least_share(samples: usize) -> f64 {
    (1.0 - 2.0 / (samples as f64).sqrt()).max(0.0)
}

pub fn split<'a>(records: impl IntoIterator<Item = &'a Record>, now: f64) -> Vec<Cluster<'a>> {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    for record in records {
        (kinds
            .entry((record.kind, record.has_signature))
            .or_default())
        .push(record);
    }
    let mut clusters = Vec::new();
    for ((kind, has_signature), records) in kinds {
        let parts = by_first_port(kind, &records).into_iter();
        for (ports, records) in parts.flat_map(|part| by_second_port(kind, part)) {
            clusters.push(Cluster {
                key: ServiceKey {
                    kind,
                    has_signature,
                    ports,
                },
                rate: rate_of(&records, now),
                records,
            });
        }
    }
    clusters
}

/// Puts each sample with the more common of its two ports.
fn by_first_port<'a>(kind: Kind, records: &[&'a Record]) -> BTreeMap<Ports, Vec<&'a Record>> {
    let least = PORT_SAMPLES.max(records.len() / RAREST);
    let common = [SOURCE, DESTINATION].map(|side| {
        let counts = tally(records.iter().map(|record| record.ports[side])).into_iter();
        HashMap::from_iter(
            counts.filter(|it| it.1 >= least && (side == SOURCE || kind.has_ports())),
        )
    });
    let mut parts = group(records, |record| {
        let counts = [SOURCE, DESTINATION].map(|side| common[side].get(&record.ports[side]));
        match counts {
            [None, None] => [None, None],
            [source, destination] if source >= destination => [Some(record.ports[SOURCE]), None],
            _ => [None, Some(record.ports[DESTINATION])],
        }
    });
    let is_service = |ports: &Ports, part: &[&Record]| {
        ports[SOURCE].is_some() && kind.has_ports() && has_senders(part)
    };
    let others = (parts.iter()).filter(|(ports, part)| !is_service(ports, part));
    let mut sizes = Vec::from_iter(others.map(|(_, part)| part.len()));
    sizes.sort_unstable();
    let outstanding = match sizes.len() > MAX_LIKE_PORTS + 1 {
        true => 3 * sizes[sizes.len() / 2],
        false => 0,
    };
    let mut rest = parts.remove(&[None, None]).unwrap_or_default();
    parts.retain(|ports, part| {
        let is_kept = part.len() >= least && (part.len() > outstanding || is_service(ports, part));
        if !is_kept {
            rest.append(part);
        }
        is_kept
    });
    if !rest.is_empty() {
        rest.sort_by(|a, b| a.time.total_cmp(&b.time));
        parts.insert([None, None], rest);
    }
    parts
}

/// Splits off each reflector that sends to one port, and the one port that a reflector sends to.
fn by_second_port(
    kind: Kind,
    (ports, records): (Ports, Vec<&Record>),
) -> BTreeMap<Ports, Vec<&Record>> {
    let (side, rarest) = match ports {
        [Some(_), None] if kind.has_ports() => (DESTINATION, 2),
        [None, Some(_)] => (SOURCE, 50),
        _ => return BTreeMap::from([(ports, records)]),
    };
    let least = PORT_SAMPLES.max(records.len() / rarest);
    let mut common = tally(records.iter().map(|record| record.ports[side]));
    common.retain(|&(port, count)| {
        let part = records.iter().filter(|record| record.ports[side] == port);
        count >= least && has_senders(&Vec::from_iter(part.copied()))
    });
    group(&records, |record| {
        let mut both = ports;
        both[side] = (common.iter().map(|it| it.0)).find(|&port| port == record.ports[side]);
        both
    })
}

fn group<'a>(
    records: &[&'a Record],
    key: impl Fn(&Record) -> Ports,
) -> BTreeMap<Ports, Vec<&'a Record>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for &record in records {
        groups.entry(key(record)).or_default().push(record);
    }
    groups
}

fn has_senders(records: &[&Record]) -> bool {
    let mut seen = Vec::new();
    records.iter().any(|record| {
        if !seen.contains(&record.source) {
            seen.push(record.source);
        }
        seen.len() >= MIN_SENDERS
    })
}
