//! Reads the counters of one loaded program.

use std::iter::Sum;
use std::mem::offset_of;
use std::ops::{Add, Sub};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};

use floodwall_layout::maps::{CpuState, LOG_BYTES_SHIFT, LOG_LENGTH, LOG_PRESENT, RawCounter};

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
    /// Subtracts `part`, stopping at zero. The part may seem the larger, as no two counters are
    /// read at one instant.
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
    /// The packets that passed.
    pub passed: Counter,
    /// The packets that were dropped.
    pub dropped: Counter,
    /// Of all packets, the IPv6 ones with too many extension headers to follow.
    pub opaque: Counter,
    /// The packets that are cut short or have wrong lengths, with the bytes that they really have.
    pub truncated: Counter,
    /// Of the dropped packets, those that exceeded a rate limit.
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

// Positions and sizes, in 64-bit words.
const LOGGED: usize = offset_of!(CpuState, logged) / 8;
const FLUSHES: usize = offset_of!(CpuState, flushes) / 8;
const LOG: usize = offset_of!(CpuState, log) / 8;
const STATE_WORDS: usize = size_of::<CpuState>() / 8;
const COUNTER_WORDS: usize = size_of::<RawCounter>() / 8;

/// The rule counters and the [`CpuState`] of every CPU.
pub struct Counters {
    counters: MappedArray<AtomicU64>,
    states: MappedArray<AtomicU64>,
    slots: usize,
}

/// The rule counters and the [`CpuState`] of one CPU.
#[derive(Clone, Copy)]
struct CpuCounters<'a> {
    counters: &'a [AtomicU64],
    state: &'a [AtomicU64],
}

impl Counters {
    pub fn map(
        counters: &impl AsFd,
        states: &impl AsFd,
        slots: usize,
        cpus: usize,
    ) -> Result<Self, Error> {
        Ok(Self {
            counters: MappedArray::map(counters, COUNTER_WORDS * slots * cpus)
                .context("map the counters")?,
            states: MappedArray::map(states, STATE_WORDS * cpus).context("map the tallies")?,
            slots,
        })
    }

    fn cpus(&self) -> impl Iterator<Item = CpuCounters<'_>> {
        let states = self.states.cells().chunks(STATE_WORDS);
        let counters = self.counters.cells().chunks(COUNTER_WORDS * self.slots);
        counters
            .zip(states)
            .map(|(counters, state)| CpuCounters { counters, state })
    }

    pub fn totals(&self) -> Totals {
        let each = self.cpus().map(|cpu| Totals {
            passed: counter_at(cpu.state, offset_of!(CpuState, passed)),
            dropped: counter_at(cpu.state, offset_of!(CpuState, dropped)),
            opaque: counter_at(cpu.state, offset_of!(CpuState, opaque)),
            truncated: counter_at(cpu.state, offset_of!(CpuState, truncated)),
            limited: counter_at(cpu.state, offset_of!(CpuState, limited)),
            lost_samples: cpu.state[offset_of!(CpuState, lost_samples) / 8].load(Relaxed),
        });
        each.fold(Totals::default(), Add::add)
    }

    pub fn read(&self, slot: u32) -> Counter {
        self.cpus()
            .filter(|_| (slot as usize) < self.slots)
            .map(|cpu| cpu.read(slot))
            .sum()
    }

    /// Returns every count, in parts to be summed. No packet may be running the program.
    pub fn read_all(&self) -> impl Iterator<Item = (u32, Counter)> {
        self.cpus().flat_map(|cpu| {
            let counts = (0..self.slots as u32).map(move |slot| (slot, cpu.counted(slot)));
            counts.chain(cpu.log())
        })
    }
}

impl<'a> CpuCounters<'a> {
    fn counted(&self, slot: u32) -> Counter {
        counter_at(self.counters, size_of::<RawCounter>() * slot as usize)
    }

    /// Returns the matches that are not yet in the counters.
    fn log(&self) -> impl Iterator<Item = (u32, Counter)> + use<'a> {
        let logged = self.state[LOGGED].load(Relaxed) as usize;
        let log = self.state[LOG..][..LOG_LENGTH].iter().take(logged);
        let entries = log.map(|entry| entry.load(Relaxed));
        entries.filter(|&entry| entry != 0).map(|entry| {
            let bytes = (entry & !LOG_PRESENT) >> LOG_BYTES_SHIFT;
            (entry as u32, Counter { packets: 1, bytes })
        })
    }

    /// Returns a count that includes every match before the call, and none twice.
    fn read(&self, slot: u32) -> Counter {
        let flushes = self.state[FLUSHES].load(Acquire);
        if flushes.is_multiple_of(2) {
            let logged = self.log().filter(|&(logged, _)| logged == slot);
            let count = logged.map(|(_, count)| count).sum::<Counter>() + self.counted(slot);
            fence(Acquire);
            if flushes == self.state[FLUSHES].load(Relaxed) {
                return count;
            }
        }
        // In a flood every retry could meet a flush. Once this flush ends, the counter has it all.
        while self.state[FLUSHES].load(Acquire) <= flushes | 1 {
            std::thread::yield_now();
        }
        self.counted(slot)
    }
}

/// Reads the [`RawCounter`] that lies `offset` bytes into `words`.
fn counter_at(words: &[AtomicU64], offset: usize) -> Counter {
    Counter {
        packets: words[(offset + offset_of!(RawCounter, packets)) / 8].load(Relaxed),
        bytes: words[(offset + offset_of!(RawCounter, bytes)) / 8].load(Relaxed),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Release;
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn a_count_can_be_read_while_one_flush_follows_another() {
        let state = [const { AtomicU64::new(0) }; STATE_WORDS];
        let counters = [7, 700].map(AtomicU64::new);
        let cpu = CpuCounters {
            counters: &counters,
            state: &state,
        };
        // A match that is in the counter already, and that the flush has yet to clear.
        state[LOG].store(LOG_PRESENT | 100 << LOG_BYTES_SHIFT, Relaxed);
        state[LOGGED].store(1, Relaxed);
        state[FLUSHES].store(1, Relaxed);
        let count = std::thread::scope(|scope| {
            let (reader, start) = (scope.spawn(|| cpu.read(0)), Instant::now());
            while !reader.is_finished() && start.elapsed() < Duration::from_secs(60) {
                state[FLUSHES].fetch_add(2, Release);
                std::thread::yield_now();
            }
            state[FLUSHES].fetch_add(1, Release);
            reader.join().unwrap()
        });
        assert_eq!((count.packets, count.bytes), (7, 700));
    }
}
