//! What is usual for one service of a host: its rate, lengths and ports.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::Rate;
use crate::kind::Kind;
use crate::sample::{DESTINATION, Generation, Record, SOURCE};
use crate::shape::Shape;

/// How many pairs of ports a service remembers.
const PORT_PAIRS: usize = 32;
/// Longer packets are counted at multiples of 64 octets, to bound the list of lengths.
pub const MAX_EXACT_LENGTH: u16 = 1536;
/// So few samples may be strays, long before the service begins.
pub const STRAY_SAMPLES: f64 = 8.0;
/// The seconds over which the recent rate is averaged.
const RECENT: f64 = 5.0;
/// The seconds after which settled traffic counts for 1/e of what it did.
const MEMORY: f64 = 86_400.0;

const SETTLED: usize = Generation::Settled as usize;
const WAITING: usize = Generation::Waiting as usize;
const FRESH: usize = Generation::Fresh as usize;

/// What a service's packets have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServiceKey {
    pub kind: Kind,
    pub has_signature: bool,
    /// At most one is set. With neither, the service is all of its kind that fits no other.
    pub ports: [Option<u16>; 2],
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Totals {
    samples: f64,
    packets: f64,
    bits: f64,
    /// The packets whose sample had the same source as the sample before.
    repeats: f64,
    /// The highest recent rate, in packets a second.
    peak: f64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Service {
    pub key: ServiceKey,
    /// Times on the baseline's clock. The first few samples do not count for `first_seen`.
    pub first_seen: f64,
    pub last_seen: f64,
    /// Packets a second, as of `last_seen`.
    pub recent: f64,
    /// Whether an operator has called this traffic harmless.
    pub is_trusted: bool,
    /// A random choice of its samples' ports, mostly recent ones.
    pub ports: Vec<[u16; 2]>,
    last_source: u64,
    totals: [Totals; 3],
    settled_seconds: f64,
    /// Each length, in order, with its number of samples in each generation.
    lengths: Vec<(u16, [u16; 3])>,
}

impl Service {
    pub fn new(key: ServiceKey, now: f64) -> Self {
        Self {
            key,
            first_seen: now,
            last_seen: now,
            recent: 0.0,
            is_trusted: false,
            ports: Vec::new(),
            last_source: 0,
            totals: Default::default(),
            settled_seconds: 0.0,
            lengths: Vec::new(),
        }
    }

    pub fn learn(&mut self, record: &Record, generation: Generation, now: f64, random: &mut Rng) {
        let (amount, elapsed) = (record.amount(), (now - self.last_seen).max(0.0));
        self.recent = self.recent * (-elapsed / RECENT).exp() + amount.packets / RECENT;
        self.last_seen = now;
        if self.samples() < STRAY_SAMPLES {
            self.first_seen = now;
        }
        if generation == Generation::Settled {
            self.is_trusted = true;
            self.settled_seconds += elapsed.min(1.0);
        }
        let totals = &mut self.totals[generation as usize];
        totals.samples += 1.0;
        totals.packets += amount.packets;
        totals.bits += amount.bits;
        totals.peak = totals.peak.max(self.recent);
        if std::mem::replace(&mut self.last_source, record.source) == record.source {
            totals.repeats += amount.packets;
        }
        let is_kept = self.key.ports == [None, None] || random.u8(..8) == 0;
        match self.ports.len() {
            ..PORT_PAIRS => self.ports.push(record.ports),
            count if is_kept => self.ports[random.usize(..count)] = record.ports,
            _ => {}
        }
        self.count_length(record.length, generation as usize);
    }

    fn count_length(&mut self, length: u16, generation: usize) {
        let length = match length {
            ..=MAX_EXACT_LENGTH => length,
            _ => length | 63,
        };
        let found = self.lengths.binary_search_by_key(&length, |entry| entry.0);
        let at = found.unwrap_or_else(|at| {
            self.lengths.insert(at, (length, [0; 3]));
            at
        });
        // Halving keeps the proportions, and rounding up keeps the rare lengths.
        if self.lengths[at].1[generation] == u16::MAX {
            for (_, counts) in &mut self.lengths {
                counts[generation] = counts[generation].div_ceil(2);
            }
        }
        self.lengths[at].1[generation] += 1;
    }

    /// Settles the waiting generation, which lasted `seconds`, and lets the fresh one wait.
    pub fn next_generation(&mut self, seconds: f64, random: &mut Rng) {
        let kept = (-seconds / MEMORY).exp();
        let [settled, waiting, fresh] = self.totals;
        let settled = Totals {
            samples: settled.samples * kept + waiting.samples,
            packets: settled.packets * kept + waiting.packets,
            bits: settled.bits * kept + waiting.bits,
            repeats: settled.repeats * kept + waiting.repeats,
            peak: (settled.peak * kept).max(waiting.peak),
        };
        if settled.samples > 0.0 {
            self.settled_seconds = self.settled_seconds * kept + seconds;
        }
        self.totals = [settled, fresh, Totals::default()];
        let sum =
            |counts: &[u16; 3]| f64::from(counts[SETTLED]) * kept + f64::from(counts[WAITING]);
        let highest = (self.lengths.iter()).fold(0.0, |most, entry| sum(&entry.1).max(most));
        let scale = (f64::from(u16::MAX) / highest).min(1.0);
        self.lengths.retain_mut(|(_, counts)| {
            // Random rounding lets a rare length fade as slowly as a common one.
            let settled = (sum(counts) * scale + random.f64()) as u16;
            *counts = [settled, counts[FRESH], 0];
            *counts != [0; 3]
        });
    }

    pub fn raise_peak(&mut self, rate: f64) {
        self.totals[SETTLED].peak = self.totals[SETTLED].peak.max(rate);
    }

    /// Takes the samples of some lengths out again, as they were the start of a flood.
    pub fn unlearn(&mut self, has_settled: bool, is_flood: impl Fn(u16) -> bool) {
        let first = if has_settled { SETTLED } else { WAITING };
        for generation in first..=FRESH {
            let (mut all, mut left) = (0.0, 0.0);
            for (length, counts) in &mut self.lengths {
                all += f64::from(counts[generation]);
                if is_flood(*length) {
                    counts[generation] = 0;
                }
                left += f64::from(counts[generation]);
            }
            let share = if all > 0.0 { left / all } else { 1.0 };
            let Totals {
                samples,
                packets,
                bits,
                repeats,
                peak,
            } = &mut self.totals[generation];
            for total in [samples, packets, bits, repeats, peak] {
                *total *= share;
            }
        }
        self.lengths.retain(|entry| entry.1 != [0; 3]);
    }

    /// Returns each length with its number of samples, in the settled generation or in all.
    pub fn lengths(&self, is_settled: bool) -> Vec<(u16, usize)> {
        let generations = if is_settled { 1 } else { 3 };
        let each = self.lengths.iter().map(|(length, counts)| {
            let counts = counts[..generations].iter();
            (*length, counts.map(|&count| usize::from(count)).sum())
        });
        each.filter(|entry| entry.1 > 0).collect()
    }

    /// Returns how many samples were learned, in all generations.
    pub fn samples(&self) -> f64 {
        self.totals.iter().map(|totals| totals.samples).sum()
    }

    pub fn settled_samples(&self) -> f64 {
        self.totals[SETTLED].samples
    }

    /// Returns the mean of the settled traffic.
    pub fn rate(&self) -> Rate {
        let Totals { packets, bits, .. } = self.totals[SETTLED];
        Rate { packets, bits } * self.settled_seconds.max(1.0).recip()
    }

    /// Returns the mean packets a second of all generations, up to `now`.
    pub fn overall_rate(&self, now: f64) -> f64 {
        let packets: f64 = self.totals.iter().map(|totals| totals.packets).sum();
        packets
            / (now - self.first_seen)
                .clamp(1.0, MEMORY)
                .max(self.settled_seconds)
    }

    /// Returns the highest settled rate, in packets a second.
    pub fn peak(&self) -> f64 {
        self.totals[SETTLED].peak.max(self.rate().packets)
    }

    /// Returns the chance that two successive settled samples have the same source. For sources
    /// that send at one rate, it is one over their number.
    pub fn concentration(&self) -> f64 {
        let settled = &self.totals[SETTLED];
        settled.repeats / settled.packets.max(1.0)
    }

    /// Returns whether most of the service has the kind and ports of a shape.
    pub fn has_ports_of(&self, shape: &Shape) -> bool {
        let is_in = |side: usize| {
            let hits = self
                .ports
                .iter()
                .filter(|it| shape.ports[side].contains(it[side].into()));
            2 * hits.count() > self.ports.len()
        };
        shape.kind.covers(self.key.kind) && is_in(SOURCE) && is_in(DESTINATION)
    }

    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// Returns the bytes of memory that the service's lists take.
    pub fn heap_size(&self) -> usize {
        4 * self.ports.capacity() + 8 * self.lengths.capacity()
    }
}
