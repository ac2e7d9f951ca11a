//! A rule's components, other than its prefixes, in the form that a walk tests.

use floodwall_flowspec::{FlagSet, Fragment, MatchSpace, Ranges};
use smallvec::SmallVec;

use crate::actions::{ActionSlotUpdate, Placement};
use crate::layout::*;
use crate::memory::Memory;
use crate::sets::{self, BlockPool, ValueSets};
use crate::steps;

/// A test of every field at once, which becomes one [`RuleRecord`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MatchPattern {
    /// Each lane's lowest value.
    low: u64,
    /// Each lane's highest value.
    high: u64,
    forbidden: u32,
    pub sets: Link,
}

/// A rule as the index holds it. It has no pattern if it can match nothing, and two if it has the
/// `port` component, which matches either port.
#[derive(Clone, Debug)]
pub struct CompiledRule {
    pub patterns: SmallVec<[MatchPattern; 1]>,
    pub result: MatchResult,
    pub action_record: Link,
}

impl CompiledRule {
    /// Compiles a rule. `declared` lists the types that packets are tested on, and has the rule's.
    pub fn new(
        space: &MatchSpace,
        declared: &[u8],
        placement: &Placement,
        result: MatchResult,
        action_record: Vec<u32>,
        memory: &mut Memory,
        pool: &mut BlockPool,
    ) -> Self {
        let mut patterns = SmallVec::new();
        let mut add = |source: Option<&Ranges>, destination: Option<&Ranges>| {
            let ports = [source, destination];
            let pattern = MatchPattern::new(space, declared, placement, ports, memory, pool);
            patterns.extend(pattern);
        };
        let source = space.source_port.as_ref().or(space.icmp_type.as_ref());
        let destination = space.destination_port.as_ref().or(space.icmp_code.as_ref());
        if let Some(port) = &space.port {
            let any = Ranges::between(0, u16::MAX.into());
            let (sources, destinations) = (source.unwrap_or(&any), destination.unwrap_or(&any));
            add(Some(&sources.intersection(port)), destination);
            // A walk goes on after a rule that continues, and must not meet it a second time.
            let other_sources = result.continues().then(|| sources.without(port));
            let to_port = destinations.intersection(port);
            add(other_sources.as_ref().or(source), Some(&to_port));
        } else {
            add(source, destination);
        }
        Self {
            patterns,
            result,
            action_record: pool.acquire(memory, action_record),
        }
    }

    /// Returns the most steps that the rule adds to a walk.
    pub fn cost(&self, memory: &Memory) -> u32 {
        let patterns = self.patterns.iter();
        (patterns.map(|pattern| pattern.cost(self.result, memory))).sum()
    }

    /// Returns whether the rule is compiled for just these interfaces, or with `None`, for all.
    pub fn has_members(&self, memory: &Memory, members: Option<&Ranges>) -> bool {
        (self.patterns.first()).is_none_or(|first| sets::has_members(memory, first.sets, members))
    }

    /// Returns whether the rule is compiled as `is_detectors` says, or can match nothing anyway.
    pub fn has_author(&self, memory: &Memory, is_detectors: bool) -> bool {
        (self.patterns.iter()).all(|each| sets::is_detectors(memory, each.sets) == is_detectors)
    }

    pub fn release(&self, memory: &mut Memory, pool: &mut BlockPool) {
        for pattern in &self.patterns {
            pool.release(memory, pattern.sets);
        }
        pool.release(memory, self.action_record);
    }

    /// Returns the update for the action slot of `counter`, if the rule has an action record.
    pub fn slot_update(&self, counter: u32, resets_policers: bool) -> Option<ActionSlotUpdate> {
        (self.action_record != Link::END).then(|| ActionSlotUpdate {
            counter,
            rule_counter: self.result.counter(),
            resets_policers,
            continues: self.result.continues(),
            action_record: self.action_record.0,
        })
    }
}

impl MatchPattern {
    /// Returns `None` if some field can have no value.
    fn new(
        space: &MatchSpace,
        declared: &[u8],
        placement: &Placement,
        [source, destination]: [Option<&Ranges>; 2],
        memory: &mut Memory,
        pool: &mut BlockPool,
    ) -> Option<Self> {
        let mut sets = ValueSets::default();
        if let Some(members) = &placement.members {
            sets.push_members(members);
        }
        let (mut low, mut high) = (0, 0);
        let lanes = [
            source,
            destination,
            space.length.as_ref(),
            space.protocol.as_ref(),
        ];
        for ((field, shift, width), ranges) in LANES.into_iter().zip(lanes) {
            let (lowest, highest) = ranges.map_or(Some((0, (1 << width) - 1)), Ranges::bounds)?;
            low |= u64::from(lowest) << shift;
            high |= u64::from(highest) << shift;
            if let Some(ranges) = ranges.filter(|ranges| ranges.as_slice().len() > 1) {
                sets.push_ranges(field, ranges);
            }
        }
        for (field, ranges) in [
            (KeyField::Dscp, &space.dscp),
            (KeyField::FlowLabel, &space.flow_label),
        ] {
            if let Some(ranges) = ranges {
                ranges.bounds()?;
                sets.push_ranges(field, ranges);
            }
        }
        for (code, ranges) in &space.declared {
            ranges.bounds()?;
            sets.push_declared(declared.iter().position(|known| known == code)?, ranges);
        }
        let mut forbidden = forbidden_headers(space);
        if let Some(flags) = &space.tcp_flags {
            // An empty set has every bit both ways, which forbids every packet.
            let (always, never) = flags.fixed_bits();
            let (always, never) = (always as u8, never as u8);
            forbidden |= tcp_flags(never, always);
            if flags.count() != 1 << (FlagSet::BITS - (always | never).count_ones()) {
                sets.push_flags(flags);
            }
        }
        Some(Self {
            low,
            high,
            forbidden,
            sets: pool.acquire(memory, sets.into_words(placement.is_detectors)),
        })
    }

    /// Returns the steps to test the pattern, and to apply its rule if the walk then goes on.
    pub fn cost(&self, result: MatchResult, memory: &Memory) -> u32 {
        steps::TEST
            + sets::cost(memory, self.sets)
            + steps::CONTINUE * u32::from(result.continues())
    }

    /// Returns the range of a lane, unless it covers every value.
    pub fn lane(&self, field: KeyField) -> Option<ValueRange> {
        let &(_, shift, width) = LANES.get(field as usize)?;
        let max = (1 << width) - 1;
        let [low, high] = [self.low, self.high].map(|lanes| (lanes >> shift) as u32 & max);
        ([low, high] != [0, max]).then_some(ValueRange { low, high })
    }

    /// Returns the transport flags that a matching packet may have.
    pub fn transports(&self) -> u8 {
        (!self.forbidden & (FLAG_NO_TRANSPORT | FLAG_TCP | FLAG_UDP | FLAG_ICMP)) as u8
    }

    /// Returns the words of the pattern's [`RuleRecord`].
    pub fn record(&self, result: MatchResult, rank: u32) -> [u32; UNIT as usize] {
        bytemuck::cast(RuleRecord {
            lower_bounds: CARRY_BITS - self.low,
            upper_bounds: CARRY_BITS + self.high,
            forbidden: self.forbidden,
            sets_link: self.sets.0,
            result: result.0,
            rank,
        })
    }
}

/// Returns the packet flags of the transport headers and fragment states that `space` rules out.
fn forbidden_headers(space: &MatchSpace) -> u32 {
    let allowed = space.transports();
    let transports = [
        (allowed.none, FLAG_NO_TRANSPORT),
        (allowed.tcp, FLAG_TCP),
        (allowed.udp, FLAG_UDP),
        (allowed.icmp, FLAG_ICMP),
    ];
    let mut forbidden = 0;
    for (allowed, flag) in transports {
        forbidden |= flag * u32::from(!allowed);
    }
    for fragment in Fragment::ALL {
        for dont in [false, true] {
            let allowed = space.allows_fragment(fragment, dont);
            forbidden |= fragment_flag(fragment, dont) * u32::from(!allowed);
        }
    }
    forbidden
}
