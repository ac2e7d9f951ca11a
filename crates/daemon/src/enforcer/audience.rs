//! Who gets samples: the log, and those who watch.

use std::time::Instant;

use floodwall_dataplane::Sample;
use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use foldhash::HashSet;
use tokio::sync::mpsc;
use tracing::info;

use super::sample_record;
use crate::model::{Actor, LogLimit};

/// How many samples wait for one watcher. Any more are missed.
const BACKLOG: usize = 2048;

/// What a watcher is told.
pub enum SampleEvent {
    /// A sample, and the name of its interface.
    Sample(Sample, String),
    /// This many came while it was not reading.
    Missed(u64),
}

/// All who get samples.
#[derive(Default)]
pub struct Audience {
    /// The rules that have the sample bit, or are observed.
    sampling: HashSet<Nlri>,
    watchers: Vec<Watcher>,
    log: LogLimit,
}

struct Watcher {
    /// `None` for all that have the sample bit.
    rule: Option<Nlri>,
    actor: Actor,
    queue: mpsc::Sender<SampleEvent>,
    missed: u64,
}

impl Audience {
    /// Notes whether a rule has the sample bit.
    pub fn set_bit(&mut self, nlri: &Nlri, has_bit: bool) {
        if has_bit {
            self.sampling.insert(nlri.clone());
        } else if !self.sampling.is_empty() {
            self.sampling.remove(nlri);
        }
    }

    /// Whether a rule has to sample for somebody who asked for it.
    pub fn is_watched(&self, nlri: &Nlri) -> bool {
        (self.watchers.iter()).any(|watcher| watcher.rule.as_ref() == Some(nlri))
    }

    pub fn has_watchers(&self) -> bool {
        !self.watchers.is_empty()
    }

    /// Adds a watcher, who stays until the receiver is dropped.
    pub fn admit(&mut self, actor: Actor, rule: Option<Nlri>) -> mpsc::Receiver<SampleEvent> {
        if let Some(nlri) = rule.as_ref().filter(|nlri| !self.is_watched(nlri)) {
            info!("rule {} is watched", RuleId::of(nlri));
        }
        let (queue, sightings) = mpsc::channel(BACKLOG);
        self.watchers.push(Watcher {
            rule,
            actor,
            queue,
            missed: 0,
        });
        sightings
    }

    /// Forgets the watchers that have gone, and gives the rules that nobody watches any more.
    pub fn dismiss(&mut self) -> HashSet<Nlri> {
        let gone = (self.watchers).extract_if(.., |watcher| watcher.queue.is_closed());
        let mut rules: HashSet<_> = gone.filter_map(|watcher| watcher.rule).collect();
        rules.retain(|nlri| !self.is_watched(nlri));
        for nlri in &rules {
            info!("rule {} is no longer watched", RuleId::of(nlri));
        }
        rules
    }

    /// Hands out the samples since the last call, even if there are none.
    pub fn show(&mut self, samples: &[Sample], interface_name: impl Fn(u32) -> String) {
        self.watchers.iter_mut().for_each(Watcher::catch_up);
        let now = Instant::now();
        for sample in samples {
            let has_bit = self.sampling.contains(&sample.nlri);
            let interface = interface_name(sample.interface);
            for watcher in &mut self.watchers {
                if (watcher.rule.as_ref()).map_or(has_bit, |rule| *rule == sample.nlri)
                    && watcher.actor.may_see(&sample.nlri)
                {
                    watcher.tell(SampleEvent::Sample(sample.clone(), interface.clone()));
                }
            }
            // Every observed rule samples, and would soon be all that the log held.
            if has_bit
                && !sample.observed
                && let Some(omissions) = self.log.admit(now)
            {
                let record = sample_record(sample, interface);
                info!(
                    "sample of rule {} on {}, {}: {}{omissions}",
                    record.rule, record.interface, record.fate, record.header
                );
            }
        }
    }
}

impl Watcher {
    fn catch_up(&mut self) {
        if self.missed > 0
            && self
                .queue
                .try_send(SampleEvent::Missed(self.missed))
                .is_ok()
        {
            self.missed = 0;
        }
    }

    fn tell(&mut self, sighting: SampleEvent) {
        // Word of a gap goes ahead of whatever follows the gap.
        if self.missed > 0 || self.queue.try_send(sighting).is_err() {
            self.missed += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use floodwall_dataplane::FilterVerdict;

    use super::*;

    fn sample_of(text: &str) -> Sample {
        Sample {
            nlri: floodwall_syntax::parse_match(text).unwrap(),
            time: SystemTime::now(),
            interface: 1,
            length: 20,
            octets: Vec::new(),
            verdict: FilterVerdict::Dropped,
            observed: false,
        }
    }

    #[test]
    fn a_watcher_with_prefixes_neither_gets_nor_misses_the_samples_of_other_rules() {
        let (own, other) = (sample_of("dst 192.0.2.1"), sample_of("dst 192.0.0.0/16"));
        let mut audience = Audience::default();
        audience.set_bit(&own.nlri, true);
        audience.set_bit(&other.nlri, true);
        let customer = Actor {
            prefixes: Some(vec![
                floodwall_syntax::parse_prefix("192.0.2.0/24").unwrap(),
            ]),
            ..Actor::operator("a")
        };
        let mut sightings = audience.admit(customer, None);
        audience.show(&vec![other; 2 * BACKLOG], |_| "eth0".into());
        audience.show(std::slice::from_ref(&own), |_| "eth0".into());
        assert!(
            matches!(sightings.try_recv(), Ok(SampleEvent::Sample(one, _)) if one.nlri == own.nlri)
        );
        assert!(sightings.try_recv().is_err());
    }

    #[test]
    fn a_slow_watcher_is_told_how_many_it_missed_and_delays_nobody() {
        let sample = sample_of("dst 192.0.2.1");
        let nlri = sample.nlri.clone();
        let mut audience = Audience::default();
        let [mut slow, mut quick] =
            [(); 2].map(|()| audience.admit(Actor::operator("a"), Some(nlri.clone())));
        let mut of_bits = audience.admit(Actor::operator("b"), None);
        let read =
            |from: &mut mpsc::Receiver<_>| std::iter::from_fn(|| from.try_recv().ok()).count();
        for _ in 0..3 {
            audience.show(&vec![sample.clone(); BACKLOG], |_| "eth0".into());
            assert_eq!(read(&mut quick), BACKLOG);
        }
        assert_eq!((read(&mut slow), read(&mut of_bits)), (BACKLOG, 0));
        audience.show(&[], |_| "eth0".into());
        let missed = 2 * BACKLOG as u64;
        assert!(matches!(slow.try_recv(), Ok(SampleEvent::Missed(count)) if count == missed));

        drop(slow);
        assert!(audience.dismiss().is_empty() && audience.is_watched(&nlri));
        drop(quick);
        assert!(audience.dismiss().len() == 1 && !audience.is_watched(&nlri));
    }
}
