//! The rules of a check in order of precedence, with their boxes and where each applies.

use std::ops::Range;

use floodwall_flowspec::{
    Actions, Anchor, ComponentSet, DeclaredComponent, FlowCommunity, IpVersion, MatchSpace, Nlri,
    RouteDistinguisher, RouteTarget, Rule,
};
use smallvec::{SmallVec, smallvec};

use super::example::ExamplePacket;
use super::groups::{InterfaceKind, InterfaceKinds};
use super::region::{Region, RuleBox};
use super::tree::BoxTree;
use super::universe::universe;
use super::{Checker, InputRule};

/// Where a rule applies. Two rules can affect each other only if they share a scope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RuleScope {
    /// Outside every VRF.
    Global,
    /// In the known VRF with this index.
    Vrf(usize),
    /// In an unknown VRF that imports this route target, which no known VRF does.
    Target(RouteTarget),
    /// A VPN rule with no route target, which is grouped by its route distinguisher.
    NoTarget(RouteDistinguisher),
}

pub struct RankedRule {
    pub position: usize,
    /// The order in the file: the line, and then the position, as rules can share a line.
    pub file_order: Option<(usize, usize)>,
    pub version: IpVersion,
    pub actions: Actions,
    pub scopes: SmallVec<[RuleScope; 1]>,
    /// The interfaces that the rule is limited to, if it has an interface set.
    interfaces: Option<Box<[InterfaceKind]>>,
    boxes: Range<usize>,
}

impl RankedRule {
    /// Returns whether the rule applies on this kind of interface.
    pub fn applies_on(&self, kind: InterfaceKind) -> bool {
        match &self.interfaces {
            Some(kinds) => kinds.binary_search(&kind).is_ok(),
            None => !matches!(kind, InterfaceKind::Outbound(_)),
        }
    }

    /// Returns whether packets that match this rule skip all later rules.
    pub fn ends_walk(&self) -> bool {
        self.actions.drop || !self.actions.continues
    }
}

/// The rules of a check, indexed by rank.
pub struct RankedRules {
    pub rules: Vec<RankedRule>,
    /// The boxes of all rules, sorted by rank.
    pub boxes: Vec<RuleBox>,
    /// Pairs of positions: a rule, and the later rule with the same match that replaces it.
    pub replaced: Vec<(usize, usize)>,
    /// Each position's rank.
    ranks: Vec<Option<usize>>,
    declared: Vec<DeclaredComponent>,
    interface_kinds: InterfaceKinds,
    universes: [Vec<Region>; 2],
    /// Indexed by IP version, and then by whether the rules drop.
    trees: [[BoxTree; 2]; 2],
}

impl RankedRules {
    /// Orders the rules at `positions`. A rule whose actions are invalid is left out.
    pub fn new(
        checker: &Checker,
        input: &[InputRule],
        positions: impl Iterator<Item = usize>,
    ) -> Self {
        let mut order = Vec::from_iter(positions.filter_map(|at| Some((at, input[at].actions()?))));
        let nlri = |position: usize| &input[position].rule.nlri;
        order.sort_by_cached_key(|&(position, _)| {
            let (key, destination) = (nlri(position), nlri(position).destination());
            let start = (key.family(), destination.is_none(), destination);
            let source = key.source();
            (
                start,
                source.is_none(),
                source,
                key,
                std::cmp::Reverse(position),
            )
        });
        let mut replaced = Vec::new();
        order.dedup_by(|(old, _), (new, _)| {
            let is_same = nlri(*old) == nlri(*new);
            replaced.extend(is_same.then_some((*old, *new)));
            is_same
        });
        let declared = declared_in(order.iter().map(|(at, _)| nlri(*at)), &checker.declared);
        let codes = Vec::from_iter(declared.iter().map(|field| field.code));
        let attributes = order.iter().map(|(at, _)| &input[*at].rule.attributes);
        let interface_kinds = InterfaceKinds::new(attributes, &checker.interfaces);
        let (mut rules, mut boxes) = (Vec::new(), Vec::new());
        let mut ranks = vec![None; input.len()];
        for (rank, (position, actions)) in order.into_iter().enumerate() {
            ranks[position] = Some(rank);
            let (space, first) = (MatchSpace::of(nlri(position)), boxes.len());
            if !space.opaque {
                boxes.extend(RuleBox::from_space(&space, rank, &codes));
            }
            rules.push(RankedRule {
                position,
                file_order: input[position].location.map(|at| (at.line, position)),
                version: space.version,
                actions,
                scopes: scopes(&input[position].rule, &checker.vrfs),
                interfaces: interface_kinds.of(&input[position].rule.attributes, rank),
                boxes: first..boxes.len(),
            });
        }
        let versions = [IpVersion::V4, IpVersion::V6];
        let tree = |version, drop| {
            BoxTree::new(boxes.iter().enumerate().filter(|(_, rule_box)| {
                let rule = &rules[rule_box.rank];
                rule.version == version && rule.actions.drop == drop
            }))
        };
        Self {
            trees: versions.map(|version| [false, true].map(|drop| tree(version, drop))),
            universes: versions.map(|version| universe(version, &declared)),
            rules,
            boxes,
            replaced,
            ranks,
            declared,
            interface_kinds,
        }
    }

    pub fn rank_of(&self, position: usize) -> Option<usize> {
        self.ranks[position]
    }

    /// Returns the kinds of interface that a rule applies on.
    pub fn interfaces(&self, rank: usize) -> &[InterfaceKind] {
        (self.rules[rank].interfaces.as_deref()).unwrap_or(&self.interface_kinds.inbound)
    }

    /// Returns the packets that a rule matches.
    pub fn regions(&self, rank: usize) -> impl Iterator<Item = Region> {
        let boxes = &self.boxes[self.rules[rank].boxes.clone()];
        (self.universes[self.version_index(rank)].iter())
            .flat_map(move |all| boxes.iter().filter_map(|rule_box| all.and(rule_box)))
    }

    /// Returns the trees for a rule's IP version: of rules that do not drop, and of rules that do.
    pub fn trees(&self, rank: usize) -> &[BoxTree; 2] {
        &self.trees[self.version_index(rank)]
    }

    pub fn example(&self, rank: usize, region: &Region) -> ExamplePacket {
        ExamplePacket::from_region(region, self.rules[rank].version, &self.declared)
    }

    fn version_index(&self, rank: usize) -> usize {
        usize::from(self.rules[rank].version == IpVersion::V6)
    }
}

/// Returns the declared components that the rules test, by type code. One that is not `known` is
/// assumed to be possible in any packet.
fn declared_in<'a>(
    nlris: impl Iterator<Item = &'a Nlri>,
    known: &[DeclaredComponent],
) -> Vec<DeclaredComponent> {
    let readable = nlris.filter(|nlri| nlri.unknown_type().is_none());
    let used = readable.fold(ComponentSet::BASE, |all, nlri| all.union(nlri.components()));
    let describe = |code| {
        let found = known.iter().find(|field| field.code == code);
        found.cloned().unwrap_or_else(|| DeclaredComponent {
            code,
            name: format!("component-{code}"),
            anchor: Anchor::Ip,
            offset: 0,
            size: 4,
        })
    };
    (used.difference(ComponentSet::BASE).iter().map(describe)).collect()
}

fn scopes(rule: &Rule, vrfs: &[Vec<RouteTarget>]) -> SmallVec<[RuleScope; 1]> {
    let Some(distinguisher) = rule.nlri.route_distinguisher() else {
        return smallvec![RuleScope::Global];
    };
    let mut scopes = SmallVec::new();
    for meaning in rule.attributes.flow_communities() {
        if let FlowCommunity::RouteTarget(target) = meaning {
            let before = scopes.len();
            let importing = (0..vrfs.len()).filter(|&vrf| vrfs[vrf].contains(&target));
            scopes.extend(importing.map(RuleScope::Vrf));
            if scopes.len() == before {
                scopes.push(RuleScope::Target(target));
            }
        }
    }
    if scopes.is_empty() {
        scopes.push(RuleScope::NoTarget(distinguisher));
    }
    scopes
}
