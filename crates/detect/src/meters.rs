//! Notices when a block's traffic rises by about its threshold, in a table of fixed size.
//!
//! Traffic is measured in thresholds: a rate of 1 is the threshold, and an amount of 1 is what that
//! rate brings in a second. Each meter is a cumulative sum (CUSUM) of what exceeds the rate at which
//! the block was last examined. That rate never rises by itself, so however slowly a flood grows,
//! it is examined.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::watched::Block;

const SETS: usize = 1 << 15;
/// A rise of less than this is not summed.
const SLACK: f32 = 0.75;
/// A busy block is examined after this many seconds even with no rise, since a flood may have taken
/// the place of other traffic.
const ROUTINE: f32 = 10.0;
/// The seconds over which a block's rate is averaged.
const AVERAGING: f32 = 10.0;

#[derive(Clone, Copy, Default)]
struct Meter {
    last_sample: f64,
    tag: u32,
    /// The sum of the excess.
    excess: f32,
    /// The seconds since that sum was last zero.
    rising_for: f32,
    /// The rate at the last examination, or the lowest average since.
    examined: f32,
    /// The seconds since that examination.
    unexamined_for: f32,
    average: f32,
}

impl Meter {
    fn average_at(&self, now: f64) -> f32 {
        self.average / (1.0 + (now - self.last_sample) as f32 / AVERAGING)
    }
}

/// Meters that share a hash, on two cache lines.
#[derive(Clone, Copy, Default)]
#[repr(align(128))]
struct Set([Meter; 4]);

#[derive(Clone, Copy)]
pub struct Rise {
    pub since: f64,
    /// The rate before it.
    pub from: f64,
}

pub struct Meters {
    sets: Vec<Set>,
    hasher: FixedState,
}

impl Meters {
    pub fn new(seed: u64) -> Self {
        Self {
            sets: vec![Set::default(); SETS],
            hasher: FixedState::with_seed(seed),
        }
    }

    pub fn clear(&mut self) {
        self.sets.fill(Set::default());
    }

    /// Returns a block's meter. A new one takes the place of the least busy in its set.
    fn meter(&mut self, block: Block, now: f64) -> &mut Meter {
        let hash = self.hasher.hash_one(block);
        let (set, tag) = (&mut self.sets[hash as usize % SETS].0, (hash >> 32) as u32);
        if let Some(at) = set.iter().position(|meter| meter.tag == tag) {
            return &mut set[at];
        }
        let averages = set.each_ref().map(|meter| meter.average_at(now));
        let least = (1..set.len()).fold(0, |least, at| match averages[at] < averages[least] {
            true => at,
            false => least,
        });
        set[least] = Meter {
            last_sample: now,
            tag,
            ..Meter::default()
        };
        &mut set[least]
    }

    /// Counts a sample, and returns a rise if the block should be examined.
    pub fn count(&mut self, block: Block, amount: f32, now: f64) -> Option<Rise> {
        let meter = self.meter(block, now);
        let elapsed = (now - meter.last_sample) as f32;
        meter.average = meter.average_at(now) + amount / AVERAGING;
        meter.examined = meter.examined.min(meter.average);
        meter.last_sample = now;
        let left = meter.excess - (meter.examined + SLACK) * elapsed;
        meter.rising_for = if left > 0.0 {
            meter.rising_for + elapsed
        } else {
            0.0
        };
        meter.excess = left.max(0.0) + amount;
        // The sampling of a busy block is noisier, so more is needed to tell a rise from chance.
        let noise = (8.0 * meter.examined * amount).min(2.0);
        let has_risen = meter.excess >= noise.max(6.0 * amount).max(0.05);
        meter.unexamined_for += elapsed;
        let is_due = meter.unexamined_for >= ROUTINE && meter.average >= SLACK;
        (has_risen || is_due).then(|| {
            (meter.excess, meter.unexamined_for) = (0.0, 0.0);
            let seconds = if has_risen {
                meter.rising_for
            } else {
                ROUTINE / 4.0
            };
            Rise {
                since: now - f64::from(seconds),
                from: meter.examined.into(),
            }
        })
    }

    /// Records the rate at which a block was examined. With less than full `confidence`, the
    /// meter's own average counts too.
    pub fn set_examined(&mut self, block: Block, rate: f32, confidence: f32, now: f64) {
        let meter = self.meter(block, now);
        let rate = rate * confidence + meter.average_at(now) * (1.0 - confidence);
        (meter.examined, meter.average, meter.last_sample) = (rate, rate, now);
        meter.unexamined_for = 0.0;
    }
}
