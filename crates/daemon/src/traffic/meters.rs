//! The rate of each rule that has ever matched a packet. The others take no memory.

use std::ops::Range;
use std::time::Duration;

use floodwall_dataplane::Counter;
use floodwall_flowspec::Nlri;

use super::{RECENT, Rate, gain};

/// How many places are read together, and share the time of that.
const BANK: usize = 1024;
/// The seconds in which a packet's weight in a rule's load falls to 1/e.
const FADING: f32 = 60.0;

/// How a rule stood when its counter was last read.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub nlri: &'a Nlri,
    pub rate: Rate,
    /// Its packets, each weighed by how recent it is.
    pub load: f32,
    /// Whether it was idle until this reading.
    pub has_woken: bool,
}

struct Meter {
    /// Its place within the bank.
    place: u16,
    nlri: Nlri,
    counter: Counter,
    /// The last reading at which the counter had moved.
    moved: Option<Movement>,
}

#[derive(Clone, Copy)]
struct Movement {
    second: u32,
    rate: Rate,
    load: f32,
    has_woken: bool,
}

#[derive(Default)]
struct Bank {
    /// In order of place.
    meters: Box<[Meter]>,
    read: Duration,
    /// The latest of its meters' movements.
    moved: u32,
}

#[derive(Default)]
pub struct Meters {
    banks: Vec<Bank>,
    /// When the round of readings that is under way began.
    round: Duration,
}

impl Meters {
    /// Begins a round of readings of this many places, and gives the numbers of their banks.
    pub fn begin_round(&mut self, at: Duration, places: usize) -> Range<usize> {
        // A rule in a new bank has come since the round before began.
        let read = std::mem::replace(&mut self.round, at);
        let empty = || Bank {
            read,
            ..Bank::default()
        };
        self.banks.resize_with(places.div_ceil(BANK), empty);
        0..self.banks.len()
    }

    pub fn places_of(bank: usize) -> Range<usize> {
        bank * BANK..(bank + 1) * BANK
    }

    /// Takes the place of a round in which no counter can have moved.
    pub fn rest(&mut self, at: Duration) {
        self.round = at;
        self.banks.iter_mut().for_each(|bank| bank.read = at);
    }

    /// Takes in a bank's counters, a second or more after its last. With `may_be_inherited`, what
    /// a rule has counted when it is first seen may be of any age, and so gives no rate.
    pub fn read(
        &mut self,
        bank: usize,
        at: Duration,
        counts: Vec<(usize, Nlri, Counter)>,
        may_be_inherited: bool,
    ) {
        let (bank, second) = (&mut self.banks[bank], at.as_secs() as u32);
        let span = at.saturating_sub(std::mem::replace(&mut bank.read, at));
        let mut earlier = std::mem::take(&mut bank.meters).into_iter().peekable();
        let meters = counts.into_iter().map(|(place, nlri, counter)| {
            let place = (place % BANK) as u16;
            while earlier.next_if(|meter| meter.place < place).is_some() {}
            // A place may have gone to another rule.
            let (gained, mut moved) =
                match earlier.next_if(|meter| meter.place == place && meter.nlri == nlri) {
                    Some(meter) => (gain(meter.counter, counter), meter.moved),
                    None if may_be_inherited => (Counter::default(), None),
                    None => (counter, None),
                };
            if gained.packets > 0 {
                bank.moved = second;
                moved = Some(Movement {
                    second,
                    rate: Rate::of(gained, span),
                    load: gained.packets as f32 + moved.map_or(0.0, |last| last.load_at(second)),
                    has_woken: moved.is_none_or(|last| !is_recent(last.second, second)),
                });
            }
            Meter {
                place,
                nlri,
                counter,
                moved,
            }
        });
        bank.meters = meters.collect();
    }

    /// The rules that have matched recently, in no order.
    pub fn busy(&self) -> impl Iterator<Item = Reading<'_>> {
        let second = self.round.as_secs() as u32;
        let banks = (self.banks.iter()).filter(move |bank| is_recent(bank.moved, second));
        banks.flat_map(move |bank| {
            bank.meters.iter().filter_map(move |meter| {
                let moved = (meter.moved).filter(|moved| is_recent(moved.second, second))?;
                let is_current = u64::from(moved.second) == bank.read.as_secs();
                Some(Reading {
                    nlri: &meter.nlri,
                    rate: if is_current {
                        moved.rate
                    } else {
                        Rate::default()
                    },
                    load: moved.load_at(second),
                    has_woken: is_current && moved.has_woken,
                })
            })
        })
    }
}

impl Movement {
    fn load_at(self, second: u32) -> f32 {
        self.load * ((i64::from(self.second) - i64::from(second)) as f32 / FADING).exp()
    }
}

fn is_recent(then: u32, now: u32) -> bool {
    u64::from(now.saturating_sub(then)) < RECENT.as_secs()
}

/// The highest of the readings that it is offered, in memory for twice as many.
pub struct Leaders<'a> {
    readings: Vec<Reading<'a>>,
    count: usize,
    height: Height,
    /// What is no higher than this is out.
    floor: Option<[f32; 2]>,
}

/// What readings are ranked by.
pub type Height = fn(&Reading) -> [f32; 2];
pub const BY_RATE: Height = |reading| [reading.rate.packets, reading.load];
pub const BY_LOAD: Height = |reading| [reading.load, reading.rate.packets];

impl<'a> Leaders<'a> {
    pub fn new(count: usize, height: Height) -> Self {
        Self {
            readings: Vec::new(),
            count,
            height,
            floor: None,
        }
    }

    pub fn offer(&mut self, reading: Reading<'a>) {
        if Some((self.height)(&reading)) > self.floor {
            self.readings.push(reading);
            if self.readings.len() > 2 * self.count {
                self.trim();
            }
        }
    }

    /// Highest first. Equals stay in the order in which they came.
    pub fn finish(mut self) -> Vec<Reading<'a>> {
        self.trim();
        self.readings
    }

    fn trim(&mut self) {
        // The bits of a number that is not negative sort as it does.
        let height = self.height;
        (self.readings).sort_by_key(|reading| std::cmp::Reverse(height(reading).map(f32::to_bits)));
        self.readings.truncate(self.count);
        self.floor = self.readings.last().map(height);
    }
}
