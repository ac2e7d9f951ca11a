//! Reads the rules' counters in jobs so short that they delay no rule change noticeably.

use std::ops::Range;
use std::time::{Duration, Instant};

use floodwall_dataplane::{Counter, Totals};
use floodwall_flowspec::Nlri;

use super::EngineHandle;

/// How long one job reads. The limit is a time, because a counter costs more with more CPUs.
const MAX_JOB_TIME: Duration = Duration::from_micros(150);

/// While this value stays the same, no rule's counter has changed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct CounterVersion {
    pub totals: Totals,
    /// The number of rules and routes in the RIB.
    pub rib_size: usize,
    /// One past the highest RIB index that can hold a rule.
    pub index_bound: usize,
    /// Whether the filter counts for inherited rules, which may yet get an index in the RIB.
    pub has_inherited: bool,
}

/// The counters of the rules in a range of RIB indexes that have ever matched a packet.
#[derive(Default)]
pub struct CounterBatch {
    /// In ascending order of index.
    pub rules: Vec<RuleCounter>,
    /// How much of the engine's time the reading took.
    pub cost: Duration,
}

/// What the rule at one RIB index has matched.
pub struct RuleCounter {
    pub index: usize,
    pub nlri: Nlri,
    /// Whether the rule in the filter is a customer's.
    pub is_customers: bool,
    pub counter: Counter,
}

impl EngineHandle {
    /// Returns `None` if there is no filter.
    pub async fn counter_version(&self) -> Option<CounterVersion> {
        let version = self.call(|engine| {
            engine.enforcer.as_ref().map(|enforcer| CounterVersion {
                totals: enforcer.filter().totals(),
                rib_size: engine.rib.size(),
                index_bound: engine.rib.index_bound(),
                has_inherited: enforcer.inherited().is_some(),
            })
        });
        version.await?
    }

    /// Reads the counters of the rules at these RIB indexes, if there is a filter.
    pub async fn counters(&self, mut indexes: Range<usize>) -> Option<CounterBatch> {
        let mut batch = CounterBatch::default();
        while !indexes.is_empty() {
            let job = self.call(move |engine| {
                let (filter, start) = (engine.enforcer.as_ref()?.filter(), Instant::now());
                indexes.end = indexes.end.min(engine.rib.index_bound());
                for index in indexes.by_ref() {
                    let Some(rule) = engine.rib.rule_refs(index..index + 1).next() else {
                        continue;
                    };
                    let counter = filter.counter(rule.nlri);
                    if counter.packets > 0 {
                        batch.rules.push(RuleCounter {
                            index,
                            nlri: rule.nlri.clone(),
                            is_customers: rule.is_customers(),
                            counter,
                        });
                    }
                    if start.elapsed() > MAX_JOB_TIME {
                        break;
                    }
                }
                batch.cost += start.elapsed();
                Some((indexes, batch))
            });
            (indexes, batch) = job.await??;
        }
        Some(batch)
    }
}
