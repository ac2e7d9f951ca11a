//! Reading what one loaded program has counted. The program's count.h has the layout.

use std::iter::Sum;
use std::ops::{Add, Sub};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};

use crate::error::{Context, Error};
use crate::sys::MappedArray;

/// Packets, and their bytes by the IP header's length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counter {
    /// How many packets.
    pub packets: u64,
    /// How many bytes.
    pub bytes: u64,
}

impl Counter {
    /// What is left when `part` is taken out. That may seem the larger, as no two counters are read
    /// at one instant.
    #[must_use]
    pub fn without(self, part: Self) -> Self {
        Self {
            packets: self.packets.saturating_sub(part.packets),
            bytes: self.bytes.saturating_sub(part.bytes),
        }
    }
}

impl Add for Counter {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets.wrapping_add(other.packets),
            bytes: self.bytes.wrapping_add(other.bytes),
        }
    }
}

impl Sub for Counter {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            packets: self.packets.wrapping_sub(other.packets),
            bytes: self.bytes.wrapping_sub(other.bytes),
        }
    }
}

impl Sum for Counter {
    fn sum<I: Iterator<Item = Self>>(counters: I) -> Self {
        counters.fold(Self::default(), Add::add)
    }
}

/// The IP packets that the filter has seen on all its interfaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Those that it let through.
    pub passed: Counter,
    /// Those that it discarded.
    pub dropped: Counter,
    /// Of all these, the IPv6 ones with too many extension headers to follow.
    pub opaque: Counter,
    /// Those that are cut short or lie about their lengths, with the bytes that they really have.
    pub truncated: Counter,
    /// Of the dropped, those that were over a limit.
    pub limited: Counter,
    /// The samples that were taken but found the ring buffer full.
    pub lost_samples: u64,
}

impl Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            passed: self.passed + other.passed,
            dropped: self.dropped + other.dropped,
            opaque: self.opaque + other.opaque,
            truncated: self.truncated + other.truncated,
            limited: self.limited + other.limited,
            lost_samples: self.lost_samples + other.lost_samples,
        }
    }
}

// Where things are in a tally, in 64-bit words.
const PASSED: usize = 0;
const DROPPED: usize = 2;
const LOGGED: usize = 4;
const FLUSHES: usize = 5;
const OPAQUE: usize = 6;
const TRUNCATED: usize = 8;
const LIMITED: usize = 10;
const LOST_SAMPLES: usize = 12;
const LOG: usize = 16;
const SCRATCH: usize = LOG + 64;
const TALLY_WORDS: usize = SCRATCH + 40;

/// The counters and tallies of every CPU.
pub struct Counters {
    counters: MappedArray<AtomicU64>,
    tallies: MappedArray<AtomicU64>,
    slots: usize,
}

/// Those of one CPU.
struct Cpu<'a> {
    counters: &'a [AtomicU64],
    tally: &'a [AtomicU64],
}

impl Counters {
    pub fn map(
        counters: &impl AsFd,
        tallies: &impl AsFd,
        slots: usize,
        cpus: usize,
    ) -> Result<Self, Error> {
        Ok(Self {
            counters: MappedArray::map(counters, 2 * slots * cpus).context("map the counters")?,
            tallies: MappedArray::map(tallies, TALLY_WORDS * cpus).context("map the tallies")?,
            slots,
        })
    }

    fn cpus(&self) -> impl Iterator<Item = Cpu<'_>> {
        let tallies = self.tallies.cells().chunks(TALLY_WORDS);
        self.counters
            .cells()
            .chunks(2 * self.slots)
            .zip(tallies)
            .map(|(counters, tally)| Cpu { counters, tally })
    }

    pub fn totals(&self) -> Totals {
        let each = self.cpus().map(|cpu| Totals {
            passed: counter_at(cpu.tally, PASSED),
            dropped: counter_at(cpu.tally, DROPPED),
            opaque: counter_at(cpu.tally, OPAQUE),
            truncated: counter_at(cpu.tally, TRUNCATED),
            limited: counter_at(cpu.tally, LIMITED),
            lost_samples: cpu.tally[LOST_SAMPLES].load(Relaxed),
        });
        each.fold(Totals::default(), Add::add)
    }

    pub fn read(&self, slot: u32) -> Counter {
        self.cpus()
            .filter(|_| (slot as usize) < self.slots)
            .map(|cpu| cpu.read(slot))
            .sum()
    }

    /// Every count, in parts, for a program that no packet is in.
    pub fn read_all(&self) -> impl Iterator<Item = (u32, Counter)> {
        self.cpus().flat_map(|cpu| {
            (0..self.slots as u32)
                .map(move |slot| (slot, counter_at(cpu.counters, 2 * slot as usize)))
                .chain(cpu.log())
        })
    }
}

impl<'a> Cpu<'a> {
    /// Matches that are not yet in the counters.
    fn log(&self) -> impl Iterator<Item = (u32, Counter)> + use<'a> {
        let logged = self.tally[LOG..SCRATCH]
            .iter()
            .take(self.tally[LOGGED].load(Relaxed) as usize);
        let matches = logged
            .map(|entry| entry.load(Relaxed))
            .filter(|&entry| entry != 0);
        matches.map(|entry| {
            (
                entry as u32,
                Counter {
                    packets: 1,
                    bytes: entry << 1 >> 33,
                },
            )
        })
    }

    /// At least all that matched before the call, and nothing twice.
    fn read(&self, slot: u32) -> Counter {
        let counted = || counter_at(self.counters, 2 * slot as usize);
        let flushes = self.tally[FLUSHES].load(Acquire);
        if flushes.is_multiple_of(2) {
            let logged = self.log().filter(|&(logged, _)| logged == slot);
            let count = logged.map(|(_, count)| count).sum::<Counter>() + counted();
            fence(Acquire);
            if flushes == self.tally[FLUSHES].load(Relaxed) {
                return count;
            }
        }
        // Under a flood every try could meet a flush. But once this one ends, the counter has it all.
        while self.tally[FLUSHES].load(Acquire) <= flushes | 1 {
            std::thread::yield_now();
        }
        counted()
    }
}

fn counter_at(words: &[AtomicU64], at: usize) -> Counter {
    Counter {
        packets: words[at].load(Relaxed),
        bytes: words[at + 1].load(Relaxed),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Release;
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn a_count_can_be_read_while_one_flush_follows_another() {
        let tally = [const { AtomicU64::new(0) }; TALLY_WORDS];
        let counters = [7, 700].map(AtomicU64::new);
        let cpu = Cpu {
            counters: &counters,
            tally: &tally,
        };
        // A match that is in the counter already, and that the flush has yet to clear.
        tally[LOG].store(1 << 63 | 100 << 32, Relaxed);
        tally[LOGGED].store(1, Relaxed);
        tally[FLUSHES].store(1, Relaxed);
        let count = std::thread::scope(|scope| {
            let (reader, start) = (scope.spawn(|| cpu.read(0)), Instant::now());
            while !reader.is_finished() && start.elapsed() < Duration::from_secs(60) {
                tally[FLUSHES].fetch_add(2, Release);
                std::thread::yield_now();
            }
            tally[FLUSHES].fetch_add(1, Release);
            reader.join().unwrap()
        });
        assert_eq!((count.packets, count.bytes), (7, 700));
    }
}
