//! Sorts interfaces into the kinds that the rules' interface sets tell apart.

use std::collections::{BTreeMap, BTreeSet};

use floodwall_flowspec::{InterfaceGroups, RuleAttributes};

/// Interfaces on which the same rules apply.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum InterfaceKind {
    /// The interfaces that no interface set selects.
    Ungrouped,
    /// The interfaces that are in the combination of groups with this number.
    Grouped(usize),
    /// The packets that leave by some interfaces. The rule of this rank stands alone there.
    Outbound(usize),
}

/// A group's AS and number.
type Group = (u32, u16);

pub struct InterfaceKinds {
    /// The kinds on which a rule without an interface set applies.
    pub inbound: Vec<InterfaceKind>,
    /// The kinds that are in each group that some rule names.
    by_group: BTreeMap<Group, Vec<InterfaceKind>>,
}

impl InterfaceKinds {
    /// Finds the kinds. A group that no `known` interface is in has interfaces of its own.
    pub fn new<'a>(
        rules: impl Iterator<Item = &'a RuleAttributes>,
        known: &[InterfaceGroups],
    ) -> Self {
        let named = BTreeSet::from_iter(rules.flat_map(inbound_groups));
        let named_of = |interface: &InterfaceGroups| {
            let groups = interface.groups.iter().map(|&group| (interface.asn, group));
            Vec::from_iter(groups.filter(|group| named.contains(group)))
        };
        let mut combinations = BTreeSet::from_iter(known.iter().map(named_of));
        combinations.remove(&Vec::new());
        let in_known = BTreeSet::from_iter(combinations.iter().flatten().copied());
        combinations.extend(named.difference(&in_known).map(|&group| vec![group]));
        let mut kinds = Self {
            inbound: vec![InterfaceKind::Ungrouped],
            by_group: BTreeMap::new(),
        };
        for (number, groups) in combinations.into_iter().enumerate() {
            let kind = InterfaceKind::Grouped(number);
            kinds.inbound.push(kind);
            for group in groups {
                kinds.by_group.entry(group).or_default().push(kind);
            }
        }
        kinds
    }

    /// Returns the kinds that a rule applies on, sorted, or `None` if it has no interface set.
    pub fn of(&self, rule: &RuleAttributes, rank: usize) -> Option<Box<[InterfaceKind]>> {
        rule.has_interface_set().then(|| {
            let inbound = inbound_groups(rule).flat_map(|group| &self.by_group[&group]);
            let mut kinds = BTreeSet::from_iter(inbound.copied());
            if kinds.is_empty() || rule.interface_sets().any(|set| set.outbound) {
                kinds.insert(InterfaceKind::Outbound(rank));
            }
            kinds.into_iter().collect()
        })
    }
}

fn inbound_groups(rule: &RuleAttributes) -> impl Iterator<Item = Group> {
    (rule.interface_sets().filter(|set| set.inbound)).map(|set| (set.asn, set.group))
}
