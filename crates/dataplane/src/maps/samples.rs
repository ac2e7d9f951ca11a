//! Reads packet samples from the ring buffer.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::time::{Duration, SystemTime};

use floodwall_flowspec::{Actions, Nlri, Redirect};
pub use floodwall_layout::maps::FilterVerdict;
use floodwall_layout::maps::{SampleRecord, VERDICT_OBSERVED};
use rustix::time::{ClockId, clock_gettime};

use crate::error::{Context, Error};
use crate::sys::RingBuffer;

/// How many samples are kept for a caller that does not take them.
const MAX_WAITING: usize = 16_384;

/// The start of a packet that a sampling rule matched, as it arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    /// The rule that took the sample.
    pub nlri: Nlri,
    /// When the packet arrived.
    pub time: SystemTime,
    /// The index of the interface.
    pub interface: u32,
    /// The whole packet's length, by its IP header.
    pub length: u32,
    /// Up to 128 octets, from the IP header on.
    pub octets: Vec<u8>,
    /// What all the rules together did with the packet, or would have done.
    pub verdict: FilterVerdict,
    /// Whether the rule or the interface only observes, so that `verdict` was not carried out.
    pub observed: bool,
}

/// What an observed rule would do if it were enforced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ObservedActions {
    /// The verdict on a packet that is within the rule's limits.
    verdict: FilterVerdict,
    continues: bool,
    limits: bool,
}

impl ObservedActions {
    pub fn of(actions: &Actions) -> Self {
        let verdict = match &actions.redirect {
            _ if actions.drop => FilterVerdict::Dropped,
            Some(Redirect::Ip(targets)) if targets.iter().all(|target| target.mirror) => {
                FilterVerdict::Passed
            }
            Some(_) => FilterVerdict::Redirected,
            None => FilterVerdict::Passed,
        };
        Self {
            verdict,
            continues: actions.continues && !actions.drop,
            limits: actions.byte_rate.or(actions.packet_rate).is_some() && !actions.drop,
        }
    }

    /// Returns the verdict as if this rule were enforced. `reported` is that of the enforced rules;
    /// but for a rule with a limit, the kernel has already allowed for all except its redirect.
    fn verdict_if_enforced(self, reported: FilterVerdict) -> FilterVerdict {
        let is_stopped = matches!(reported, FilterVerdict::Dropped | FilterVerdict::Limited);
        match (self.continues || self.limits)
            && (is_stopped || self.verdict == FilterVerdict::Passed)
        {
            true => reported,
            false => self.verdict,
        }
    }
}

type SamplingRules = HashMap<u32, (Nlri, Option<ObservedActions>)>;

pub struct SampleReader {
    ring: RingBuffer,
    /// The rules that sample or have sampled, by their own counters.
    rules: SamplingRules,
    waiting: Vec<Sample>,
}

impl SampleReader {
    pub fn new(ring: OwnedFd) -> Result<Self, Error> {
        Ok(Self {
            ring: RingBuffer::new(ring).context("read samples")?,
            rules: HashMap::new(),
            waiting: Vec::new(),
        })
    }

    /// Registers a rule that samples. `observed` is given if the rule only observes.
    pub fn register(&mut self, counter: u32, nlri: &Nlri, observed: Option<ObservedActions>) {
        // Earlier samples must be read with the rule's earlier actions.
        if (self.rules.get(&counter)).is_some_and(|(_, old)| *old != observed) {
            self.drain();
        }
        self.rules.insert(counter, (nlri.clone(), observed));
    }

    /// Unregisters counters before other rules reuse them, so that no sample is misattributed.
    pub fn unregister(&mut self, counters: &[u32]) {
        if !self.rules.is_empty() {
            self.drain();
            for counter in counters {
                self.rules.remove(counter);
            }
        }
    }

    pub fn is_active(&self) -> bool {
        !self.rules.is_empty() || !self.waiting.is_empty()
    }

    pub fn take(&mut self) -> Vec<Sample> {
        self.drain();
        std::mem::take(&mut self.waiting)
    }

    fn drain(&mut self) {
        let since_boot = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let boot = SystemTime::now() - since_boot;
        let keep = |record: &[u8]| self.waiting.extend(parse_sample(record, boot, &self.rules));
        if let Err(error) = self.ring.consume(MAX_WAITING, keep) {
            tracing::warn!("cannot read samples: {error}");
        }
        self.waiting.truncate(MAX_WAITING);
    }
}

fn parse_sample(record: &[u8], boot: SystemTime, rules: &SamplingRules) -> Option<Sample> {
    let record: SampleRecord = bytemuck::try_pod_read_unaligned(record).ok()?;
    let (nlri, observed) = rules.get(&record.counter)?;
    let verdict = *FilterVerdict::ALL.get(usize::from(record.verdict & !VERDICT_OBSERVED))?;
    Some(Sample {
        nlri: nlri.clone(),
        time: boot + Duration::from_nanos(record.monotonic_ns),
        interface: record.interface,
        length: record.length,
        octets: record.octets.get(..record.captured.into())?.to_vec(),
        verdict: observed.map_or(verdict, |actions| actions.verdict_if_enforced(verdict)),
        observed: observed.is_some() || record.verdict & VERDICT_OBSERVED != 0,
    })
}
