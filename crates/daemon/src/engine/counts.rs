//! Reading counters in pieces so small that no change of a rule notices.

use std::ops::Range;
use std::time::{Duration, Instant};

use floodwall_dataplane::{Counter, Totals};
use floodwall_flowspec::Nlri;

use super::EngineHandle;

/// How long the engine reads before its other work has a turn. A counter's cost grows with the CPUs.
const TURN: Duration = Duration::from_micros(150);

/// What tells whether any counter can have changed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Pulse {
    /// What the filter has seen.
    pub totals: Totals,
    /// How many rules and routes are held.
    pub size: usize,
    /// One past the last place that can have a rule.
    pub places: usize,
    /// Whether the filter counts for inherited rules, which may yet come to have places.
    pub has_inherited: bool,
}

/// The rules in some places that have ever matched a packet.
#[derive(Default)]
pub struct Counts {
    /// Each with its place, in the order of those.
    pub rules: Vec<(usize, Nlri, Counter)>,
    /// How much of the engine's time they took.
    pub cost: Duration,
}

impl EngineHandle {
    /// The filter's pulse, if there is a filter.
    pub async fn pulse(&self) -> Option<Pulse> {
        let pulse = self.ask(|engine| {
            engine.enforcer.as_ref().map(|enforcer| Pulse {
                totals: enforcer.filter().totals(),
                size: engine.rib.size(),
                places: engine.rib.index_bound(),
                has_inherited: enforcer.inherited().is_some(),
            })
        });
        pulse.await?
    }

    /// The counters of the rules in these places, if there is a filter.
    pub async fn counts(&self, mut places: Range<usize>) -> Option<Counts> {
        let mut counts = Counts::default();
        while !places.is_empty() {
            let turn = self.ask(move |engine| {
                let (filter, start) = (engine.enforcer.as_ref()?.filter(), Instant::now());
                places.end = places.end.min(engine.rib.index_bound());
                for place in places.by_ref() {
                    let Some(rule) = engine.rib.rule_refs(place..place + 1).next() else {
                        continue;
                    };
                    let counter = filter.counter(rule.nlri);
                    if counter.packets > 0 {
                        counts.rules.push((place, rule.nlri.clone(), counter));
                    }
                    if start.elapsed() > TURN {
                        break;
                    }
                }
                counts.cost += start.elapsed();
                Some((places, counts))
            });
            (places, counts) = turn.await??;
        }
        Some(counts)
    }
}
