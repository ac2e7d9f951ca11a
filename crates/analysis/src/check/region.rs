//! Regions and boxes are sets of packets: a bit pattern per address, a value set per other field.

use floodwall_flowspec::{FlagSet, MatchSpace, Prefix};

use super::values::ValueSet;

pub const PROTOCOL: usize = 0;
pub const SOURCE_PORT: usize = 1;
pub const DESTINATION_PORT: usize = 2;
pub const ICMP_TYPE: usize = 3;
pub const ICMP_CODE: usize = 4;
/// Stored with the bits reversed: see [`reverse_flags`].
pub const TCP_FLAGS: usize = 5;
pub const LENGTH: usize = 6;
pub const DSCP: usize = 7;
/// Stored as the bits that the fragment component tests.
pub const FRAGMENT: usize = 8;
pub const FLOW_LABEL: usize = 9;
/// The field number of the first component that the configuration declares.
pub const DECLARED: usize = 10;

/// Reverses the TCP flag bits. Rules test the low bits, and as high bits these make few ranges.
pub fn reverse_flags(flags: u64) -> u64 {
    flags.reverse_bits() >> (64 - FlagSet::BITS)
}

/// The addresses that equal `bits` wherever `mask` has ones.
#[derive(Clone, Copy, Debug, Default)]
pub struct AddressPattern {
    pub bits: u128,
    pub mask: u128,
}

impl AddressPattern {
    pub fn of(prefix: Option<Prefix>) -> Self {
        prefix.map_or_else(Self::default, |prefix| Self {
            bits: prefix.bits(),
            mask: prefix.mask(),
        })
    }

    pub fn overlaps(self, other: Self) -> bool {
        (self.bits ^ other.bits) & self.mask & other.mask == 0
    }

    /// Returns the narrowest pattern that contains both.
    pub fn hull(self, other: Self) -> Self {
        let mask = self.mask & other.mask & !(self.bits ^ other.bits);
        let bits = self.bits & mask;
        Self { bits, mask }
    }
}

/// One box of a rule's match. It lists only the fields that the rule tests.
#[derive(Clone, Debug)]
pub struct RuleBox {
    pub rank: usize,
    /// The destination and the source.
    pub addresses: [AddressPattern; 2],
    pub tests: Vec<(usize, ValueSet)>,
}

impl RuleBox {
    /// Returns a rule's disjoint boxes: two with `port`, which matches either port, and otherwise
    /// one. `codes` are the sorted type codes of the declared components.
    pub fn from_space(space: &MatchSpace, rank: usize, codes: &[u8]) -> Vec<Self> {
        let numbers = [
            (PROTOCOL, &space.protocol),
            (SOURCE_PORT, &space.source_port),
            (DESTINATION_PORT, &space.destination_port),
            (ICMP_TYPE, &space.icmp_type),
            (ICMP_CODE, &space.icmp_code),
            (LENGTH, &space.length),
            (DSCP, &space.dscp),
            (FLOW_LABEL, &space.flow_label),
        ];
        let numbers = (numbers.into_iter())
            .filter_map(|(field, ranges)| Some((field, ranges.as_ref()?.into())));
        let flags = space.tcp_flags.iter().map(|set| {
            let holds = |flags| set.contains(reverse_flags(flags) as u16);
            (TCP_FLAGS, ValueSet::matching(0xfff, holds))
        });
        let fragment = space.fragment.iter().map(|set| {
            let holds = |bits| set.contains(bits as u16);
            (FRAGMENT, ValueSet::matching(0xf, holds))
        });
        let declared = space.declared.iter().map(|(code, ranges)| {
            let at = codes.partition_point(|other| other < code);
            (DECLARED + at, ranges.into())
        });
        let whole = Self {
            rank,
            addresses: [space.destination, space.source].map(AddressPattern::of),
            tests: (numbers.chain(flags).chain(fragment).chain(declared)).collect(),
        };
        let mut boxes = match space.port.as_ref().map(ValueSet::from) {
            None => vec![whole],
            Some(ports) => {
                let others = ValueSet::between(0, 0xffff).without(&ports);
                let by_source = whole.clone().with(SOURCE_PORT, ports.clone());
                let by_destination = whole.with(SOURCE_PORT, others);
                vec![by_destination.with(DESTINATION_PORT, ports), by_source]
            }
        };
        boxes.retain(|rule_box| rule_box.tests.iter().all(|(_, values)| !values.is_empty()));
        boxes
    }

    fn with(mut self, field: usize, values: ValueSet) -> Self {
        match self.tests.iter_mut().find(|(tested, _)| *tested == field) {
            Some((_, old)) => *old = old.and(&values),
            None => self.tests.push((field, values)),
        }
        self
    }
}

/// A box of packets that can exist, with a set for every field. It is never empty.
#[derive(Clone, Debug)]
pub struct Region {
    /// The destination and the source.
    pub addresses: [AddressPattern; 2],
    pub fields: Vec<ValueSet>,
}

impl Region {
    pub fn overlaps(&self, rule_box: &RuleBox) -> bool {
        (0..2).all(|side| self.addresses[side].overlaps(rule_box.addresses[side]))
            && (rule_box.tests.iter()).all(|(field, values)| self.fields[*field].overlaps(values))
    }

    /// Returns whether the region lies wholly inside `rule_box`, which must overlap it.
    pub fn is_within(&self, rule_box: &RuleBox) -> bool {
        (0..2).all(|side| rule_box.addresses[side].mask & !self.addresses[side].mask == 0)
            && (rule_box.tests.iter()).all(|(field, values)| self.fields[*field].is_within(values))
    }

    pub fn and(&self, rule_box: &RuleBox) -> Option<Self> {
        self.overlaps(rule_box).then(|| {
            let mut both = self.clone();
            for (ours, theirs) in both.addresses.iter_mut().zip(rule_box.addresses) {
                ours.bits |= theirs.bits;
                ours.mask |= theirs.mask;
            }
            for (field, values) in &rule_box.tests {
                both.fields[*field] = both.fields[*field].and(values);
            }
            both
        })
    }

    /// Splits the region along one edge of `rule_box`, which must overlap it. Keeps the overlapping
    /// part and returns the other, or returns `None` if the region is wholly inside the box.
    pub fn split(&mut self, rule_box: &RuleBox) -> Option<Self> {
        for (side, theirs) in rule_box.addresses.into_iter().enumerate() {
            if let Some(at) = (theirs.mask & !self.addresses[side].mask).checked_ilog2() {
                let bit = 1 << at;
                self.addresses[side].mask |= bit;
                let mut outside = self.clone();
                self.addresses[side].bits |= theirs.bits & bit;
                outside.addresses[side].bits |= !theirs.bits & bit;
                return Some(outside);
            }
        }
        let (field, values) = (rule_box.tests.iter())
            .find(|(field, values)| !self.fields[*field].is_within(values))?;
        let mut outside = self.clone();
        outside.fields[*field] = self.fields[*field].without(values);
        self.fields[*field] = self.fields[*field].and(values);
        Some(outside)
    }
}
