//! Measures the rate of each rule that has ever matched a packet. Other rules take no memory.

use std::ops::Range;
use std::time::Duration;

use floodwall_dataplane::Counter;
use floodwall_flowspec::Nlri;

use super::{RECENT, Rate, increase};
use crate::engine::RuleCounter;

/// The number of RIB slots whose counters are read together, and share one timestamp.
const BATCH_SLOTS: usize = 1024;
/// The seconds in which a packet's weight in a rule's load falls to 1/e.
const LOAD_DECAY: f32 = 60.0;

/// A rule's traffic when its counter was last read.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub nlri: &'a Nlri,
    /// Whether the rule was then a customer's.
    pub is_customers: bool,
    pub rate: Rate,
    /// The rule's packet count, with exponentially less weight for older packets.
    pub load: f32,
    /// Whether the rule was idle until this reading.
    pub was_idle: bool,
}

struct Meter {
    /// The rule's slot within its batch.
    slot: u16,
    is_customers: bool,
    nlri: Nlri,
    counter: Counter,
    /// The last reading at which the counter had risen.
    active: Option<Activity>,
}

#[derive(Clone, Copy)]
struct Activity {
    second: u32,
    rate: Rate,
    load: f32,
    was_idle: bool,
}

#[derive(Default)]
struct Batch {
    /// Sorted by slot.
    meters: Box<[Meter]>,
    read: Duration,
    /// The last second at which any of these counters had risen.
    active: u32,
}

/// The meters of all rules. A round reads every batch once, and may take several steps.
#[derive(Default)]
pub struct Meters {
    batches: Vec<Batch>,
    /// When the current round began.
    round: Duration,
}

impl Meters {
    /// Begins a round over this many RIB slots, and returns the numbers of their batches.
    pub fn begin_round(&mut self, at: Duration, slots: usize) -> Range<usize> {
        // A rule in a new batch was added after the previous round began.
        let read = std::mem::replace(&mut self.round, at);
        let empty = || Batch {
            read,
            ..Batch::default()
        };
        self.batches.resize_with(slots.div_ceil(BATCH_SLOTS), empty);
        0..self.batches.len()
    }

    pub fn slots_of(batch: usize) -> Range<usize> {
        batch * BATCH_SLOTS..(batch + 1) * BATCH_SLOTS
    }

    /// Records a round without reading, when no counter can have changed.
    pub fn skip_round(&mut self, at: Duration) {
        self.round = at;
        self.batches.iter_mut().for_each(|batch| batch.read = at);
    }

    /// Records a batch's counters, at least a second after its last reading. With
    /// `may_be_inherited`, a rule's first count may be from an earlier run, and gives no rate.
    pub fn read(
        &mut self,
        batch: usize,
        at: Duration,
        counts: Vec<RuleCounter>,
        may_be_inherited: bool,
    ) {
        let (batch, second) = (&mut self.batches[batch], at.as_secs() as u32);
        let span = at.saturating_sub(std::mem::replace(&mut batch.read, at));
        let mut earlier = std::mem::take(&mut batch.meters).into_iter().peekable();
        let meters = counts.into_iter().map(
            |RuleCounter {
                 index,
                 nlri,
                 is_customers,
                 counter,
             }| {
                let slot = (index % BATCH_SLOTS) as u16;
                while earlier.next_if(|meter| meter.slot < slot).is_some() {}
                // The slot may now hold another rule.
                let (gained, mut active) =
                    match earlier.next_if(|meter| meter.slot == slot && meter.nlri == nlri) {
                        Some(meter) => (increase(meter.counter, counter), meter.active),
                        None if may_be_inherited => (Counter::default(), None),
                        None => (counter, None),
                    };
                if gained.packets > 0 {
                    batch.active = second;
                    active = Some(Activity {
                        second,
                        rate: Rate::of(gained, span),
                        load: gained.packets as f32
                            + active.map_or(0.0, |last| last.load_at(second)),
                        was_idle: active.is_none_or(|last| !is_recent(last.second, second)),
                    });
                }
                Meter {
                    slot,
                    is_customers,
                    nlri,
                    counter,
                    active,
                }
            },
        );
        batch.meters = meters.collect();
    }

    /// Returns the rules that have matched recently, in no particular order.
    pub fn busy(&self) -> impl Iterator<Item = Reading<'_>> {
        let second = self.round.as_secs() as u32;
        let batches = (self.batches.iter()).filter(move |batch| is_recent(batch.active, second));
        batches.flat_map(move |batch| {
            batch.meters.iter().filter_map(move |meter| {
                let active = (meter.active).filter(|active| is_recent(active.second, second))?;
                let is_current = u64::from(active.second) == batch.read.as_secs();
                Some(Reading {
                    nlri: &meter.nlri,
                    is_customers: meter.is_customers,
                    rate: if is_current {
                        active.rate
                    } else {
                        Rate::default()
                    },
                    load: active.load_at(second),
                    was_idle: is_current && active.was_idle,
                })
            })
        })
    }
}

impl Activity {
    fn load_at(self, second: u32) -> f32 {
        self.load * ((i64::from(self.second) - i64::from(second)) as f32 / LOAD_DECAY).exp()
    }
}

fn is_recent(then: u32, now: u32) -> bool {
    u64::from(now.saturating_sub(then)) < RECENT.as_secs()
}

/// Keeps the `count` highest readings that it is offered, in memory for twice as many.
pub struct TopReadings<'a> {
    readings: Vec<Reading<'a>>,
    count: usize,
    sort_key: SortKey,
    /// A reading whose key is no higher than this cannot be among the highest.
    floor: Option<[f32; 2]>,
}

/// Returns the sort key of a reading.
pub type SortKey = fn(&Reading) -> [f32; 2];
pub const BY_RATE: SortKey = |reading| [reading.rate.packets, reading.load];
pub const BY_LOAD: SortKey = |reading| [reading.load, reading.rate.packets];

impl<'a> TopReadings<'a> {
    pub fn new(count: usize, sort_key: SortKey) -> Self {
        Self {
            readings: Vec::new(),
            count,
            sort_key,
            floor: None,
        }
    }

    pub fn offer(&mut self, reading: Reading<'a>) {
        if Some((self.sort_key)(&reading)) > self.floor {
            self.readings.push(reading);
            if self.readings.len() > 2 * self.count {
                self.trim();
            }
        }
    }

    /// Returns the readings, highest first. Equal readings stay in the order that they came in.
    pub fn finish(mut self) -> Vec<Reading<'a>> {
        self.trim();
        self.readings
    }

    fn trim(&mut self) {
        // Non-negative floats sort in the same order as their bits.
        let sort_key = self.sort_key;
        (self.readings)
            .sort_by_key(|reading| std::cmp::Reverse(sort_key(reading).map(f32::to_bits)));
        self.readings.truncate(self.count);
        self.floor = self.readings.last().map(sort_key);
    }
}
