//! Delivers sampled packets to the log and to API subscribers.

use std::time::Instant;

use floodwall_dataplane::Sample;
use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use foldhash::HashSet;
use tokio::sync::mpsc;
use tracing::info;

use super::sample_record::sample_record;
use crate::model::{Actor, LogLimit};

/// How many samples may wait for one subscriber. Any more are counted as missed.
const QUEUE_LENGTH: usize = 2048;

/// An item in a subscriber's stream.
pub enum SampleEvent {
    /// A sample, and the name of its interface.
    Sample(Sample, String),
    /// The number of samples that were dropped because the subscriber was too slow.
    Missed(u64),
}

/// The subscribers, and the rules whose samples go to those who named no rule.
#[derive(Default)]
pub struct SampleSubscribers {
    /// The rules that have the sample bit, or are observed (only counted and sampled).
    sampling: HashSet<Nlri>,
    list: Vec<Subscriber>,
    log: LogLimit,
}

struct Subscriber {
    /// The rule that is watched; `None` for every rule that has the sample bit.
    rule: Option<Nlri>,
    actor: Actor,
    queue: mpsc::Sender<SampleEvent>,
    missed: u64,
}

impl SampleSubscribers {
    /// Records whether a rule has the sample bit.
    pub fn set_sample_bit(&mut self, nlri: &Nlri, has_bit: bool) {
        if has_bit {
            self.sampling.insert(nlri.clone());
        } else if !self.sampling.is_empty() {
            self.sampling.remove(nlri);
        }
    }

    /// Whether a subscriber watches this rule, which must then sample even without the sample bit.
    pub fn is_watched(&self, nlri: &Nlri) -> bool {
        (self.list.iter()).any(|subscriber| subscriber.rule.as_ref() == Some(nlri))
    }

    pub fn has_subscribers(&self) -> bool {
        !self.list.is_empty()
    }

    /// Adds a subscriber, which lasts until the receiver is dropped.
    pub fn subscribe(&mut self, actor: Actor, rule: Option<Nlri>) -> mpsc::Receiver<SampleEvent> {
        if let Some(nlri) = rule.as_ref().filter(|nlri| !self.is_watched(nlri)) {
            info!("rule {} is watched", RuleId::of(nlri));
        }
        let (queue, events) = mpsc::channel(QUEUE_LENGTH);
        self.list.push(Subscriber {
            rule,
            actor,
            queue,
            missed: 0,
        });
        events
    }

    /// Removes the closed subscribers, and returns the rules that are no longer watched.
    pub fn remove_closed(&mut self) -> HashSet<Nlri> {
        let gone = (self.list).extract_if(.., |subscriber| subscriber.queue.is_closed());
        let mut rules: HashSet<_> = gone.filter_map(|subscriber| subscriber.rule).collect();
        rules.retain(|nlri| !self.is_watched(nlri));
        for nlri in &rules {
            info!("rule {} is no longer watched", RuleId::of(nlri));
        }
        rules
    }

    /// Delivers `samples`. Call it even with none, so that missed samples are reported.
    pub fn deliver(
        &mut self,
        samples: &[Sample],
        is_customers: impl Fn(&Nlri) -> bool,
        interface_name: impl Fn(u32) -> String,
    ) {
        self.list.iter_mut().for_each(Subscriber::report_missed);
        let now = Instant::now();
        for sample in samples {
            let has_bit = self.sampling.contains(&sample.nlri);
            let interface = interface_name(sample.interface);
            for subscriber in &mut self.list {
                if (subscriber.rule.as_ref()).map_or(has_bit, |rule| *rule == sample.nlri)
                    && subscriber
                        .actor
                        .may_see_traffic(&sample.nlri, is_customers(&sample.nlri))
                {
                    subscriber.send(SampleEvent::Sample(sample.clone(), interface.clone()));
                }
            }
            // Observed rules all sample, so logging their samples would fill the log.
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

impl Subscriber {
    fn report_missed(&mut self) {
        let gap = SampleEvent::Missed(self.missed);
        if self.missed > 0 && self.queue.try_send(gap).is_ok() {
            self.missed = 0;
        }
    }

    fn send(&mut self, event: SampleEvent) {
        // The `Missed` event must be sent before any sample that follows the gap.
        if self.missed > 0 || self.queue.try_send(event).is_err() {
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
    fn a_subscriber_with_prefixes_neither_gets_nor_misses_the_samples_of_other_rules() {
        let (own, other) = (sample_of("dst 192.0.2.1"), sample_of("dst 192.0.0.0/16"));
        let mut subscribers = SampleSubscribers::default();
        subscribers.set_sample_bit(&own.nlri, true);
        subscribers.set_sample_bit(&other.nlri, true);
        let prefix = floodwall_syntax::parse_prefix("192.0.2.0/24").unwrap();
        let customer = Actor {
            prefixes: Some([prefix].into_iter().collect()),
            ..Actor::operator("a")
        };
        let mut events = subscribers.subscribe(customer, None);
        subscribers.deliver(&vec![other; 2 * QUEUE_LENGTH], |_| false, |_| "eth0".into());
        subscribers.deliver(std::slice::from_ref(&own), |_| false, |_| "eth0".into());
        assert!(
            matches!(events.try_recv(), Ok(SampleEvent::Sample(one, _)) if one.nlri == own.nlri)
        );
        assert!(events.try_recv().is_err());
    }

    #[test]
    fn a_slow_subscriber_learns_how_many_it_missed_and_delays_nobody() {
        let sample = sample_of("dst 192.0.2.1");
        let nlri = sample.nlri.clone();
        let mut subscribers = SampleSubscribers::default();
        let [mut slow, mut quick] =
            [(); 2].map(|()| subscribers.subscribe(Actor::operator("a"), Some(nlri.clone())));
        let mut unfiltered = subscribers.subscribe(Actor::operator("b"), None);
        let read =
            |from: &mut mpsc::Receiver<_>| std::iter::from_fn(|| from.try_recv().ok()).count();
        for _ in 0..3 {
            subscribers.deliver(
                &vec![sample.clone(); QUEUE_LENGTH],
                |_| false,
                |_| "eth0".into(),
            );
            assert_eq!(read(&mut quick), QUEUE_LENGTH);
        }
        assert_eq!((read(&mut slow), read(&mut unfiltered)), (QUEUE_LENGTH, 0));
        subscribers.deliver(&[], |_| false, |_| "eth0".into());
        let missed = 2 * QUEUE_LENGTH as u64;
        assert!(matches!(slow.try_recv(), Ok(SampleEvent::Missed(count)) if count == missed));

        drop(slow);
        assert!(subscribers.remove_closed().is_empty() && subscribers.is_watched(&nlri));
        drop(quick);
        assert!(subscribers.remove_closed().len() == 1 && !subscribers.is_watched(&nlri));
    }
}
