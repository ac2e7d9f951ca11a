//! Reading samples from the ring buffer. sample.h has their layout.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::time::{Duration, SystemTime};

use floodwall_flowspec::{Actions, Nlri, Redirect};
use rustix::time::{ClockId, clock_gettime};

use crate::error::{Context, Error};
use crate::sys::RingBuffer;

/// How many samples are kept for a caller that does not take them.
const MAX_WAITING: usize = 16_384;

/// The start of a packet that a sampling rule matched, as it arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    /// The rule.
    pub nlri: Nlri,
    /// When.
    pub time: SystemTime,
    /// The index of the interface.
    pub interface: u32,
    /// The whole packet's length, by its IP header.
    pub length: u32,
    /// Up to 128 octets, from the IP header on.
    pub octets: Vec<u8>,
    /// What all the rules together did with it, or would have.
    pub fate: Fate,
    /// Whether the rule or the interface only observes, so that `fate` is what would have been.
    pub observed: bool,
}

/// What became of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It went on its way, perhaps marked or mirrored.
    Passed,
    /// A rule dropped it.
    Dropped,
    /// It was over a limit, and dropped.
    Limited,
    /// It was sent another way, unless it was for this host.
    Redirected,
}

/// What an observed rule would do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Intent {
    /// Of a packet that is within its limits.
    fate: Fate,
    continues: bool,
    limits: bool,
}

impl Intent {
    pub fn of(actions: &Actions) -> Self {
        let fate = match &actions.redirect {
            _ if actions.drop => Fate::Dropped,
            Some(Redirect::Ip(targets)) if targets.iter().all(|one| one.mirror) => Fate::Passed,
            Some(_) => Fate::Redirected,
            None => Fate::Passed,
        };
        Self {
            fate,
            continues: actions.continues && !actions.drop,
            limits: actions.byte_rate.or(actions.packet_rate).is_some() && !actions.drop,
        }
    }

    /// What it would have made of a packet whose sample tells this fate. That is what the enforced
    /// rules did; but for a rule with a limit, the kernel has worked out all except its redirect.
    fn over(self, told: Fate) -> Fate {
        let is_stopped = matches!(told, Fate::Dropped | Fate::Limited);
        match (self.continues || self.limits) && (is_stopped || self.fate == Fate::Passed) {
            true => told,
            false => self.fate,
        }
    }
}

type Samplers = HashMap<u32, (Nlri, Option<Intent>)>;

pub struct Sampler {
    ring: RingBuffer,
    /// The rules that sample or have done, by their own counters.
    rules: Samplers,
    waiting: Vec<Sample>,
}

impl Sampler {
    pub fn new(ring: OwnedFd) -> Result<Self, Error> {
        Ok(Self {
            ring: RingBuffer::new(ring).context("read samples")?,
            rules: HashMap::new(),
            waiting: Vec::new(),
        })
    }

    /// An observed rule has an `intent`.
    pub fn expect(&mut self, counter: u32, nlri: &Nlri, intent: Option<Intent>) {
        // What it has sampled so far, it sampled as it was.
        if self
            .rules
            .get(&counter)
            .is_some_and(|(_, old)| *old != intent)
        {
            self.drain();
        }
        self.rules.insert(counter, (nlri.clone(), intent));
    }

    /// For counters that are about to pass to other rules, whose samples must not be mixed up with these.
    pub fn forget(&mut self, counters: &[u32]) {
        if !self.rules.is_empty() {
            self.drain();
            counters
                .iter()
                .for_each(|counter| drop(self.rules.remove(counter)));
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.rules.is_empty() || !self.waiting.is_empty()
    }

    pub fn take(&mut self) -> Vec<Sample> {
        self.drain();
        std::mem::take(&mut self.waiting)
    }

    fn drain(&mut self) {
        let records = self.ring.consume().unwrap_or_else(|error| {
            tracing::warn!("cannot read samples: {error}");
            Vec::new()
        });
        let since_boot = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let boot = SystemTime::now() - since_boot;
        self.waiting.extend(
            records
                .iter()
                .filter_map(|record| read(record, boot, &self.rules)),
        );
        self.waiting.truncate(MAX_WAITING);
    }
}

fn read(record: &[u8], boot: SystemTime, rules: &Samplers) -> Option<Sample> {
    let (nanoseconds, rest) = record.split_first_chunk()?;
    let (head, octets) = rest.split_first_chunk::<16>()?;
    let [counter, interface, length, last] =
        std::array::from_fn(|word| u32::from_ne_bytes(head.as_chunks().0[word]));
    let (nlri, intent) = rules.get(&counter)?;
    let [.., fate, observing] = last.to_le_bytes();
    let fate =
        *[Fate::Passed, Fate::Dropped, Fate::Limited, Fate::Redirected].get(usize::from(fate))?;
    Some(Sample {
        nlri: nlri.clone(),
        time: boot + Duration::from_nanos(u64::from_ne_bytes(*nanoseconds)),
        interface,
        length,
        octets: octets.get(..last as usize & 0xffff)?.to_vec(),
        fate: intent.map_or(fate, |intent| intent.over(fate)),
        observed: intent.is_some() || observing != 0,
    })
}
