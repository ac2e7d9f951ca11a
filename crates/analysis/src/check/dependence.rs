//! Finds the fields that a packet's description leaves out, and on which its actions depend.
//!
//! The packets that fit the description are split into regions whose packets all match the same
//! rules. A field matters if two packets that differ only in that field get different actions.

use std::collections::BTreeSet;

use floodwall_flowspec::{
    Actions, Component, DeclaredComponent, MatchSpace, Nlri, Packet, Prefix, Transport,
};
use floodwall_syntax::DescribedPacket;

use super::region::*;
use super::universe::universe;
use super::values::ValueSet;

/// Regions are compared in pairs, so there cannot be many.
const MAX_REGIONS: usize = 2048;
/// The most comparisons of a region with a rule.
const MAX_STEPS: usize = 2_000_000;
/// The least length that is tried for a packet, which is that of an IPv4 header.
const MIN_LENGTH: u64 = 20;
/// The source address has this number among a region's fields.
const SOURCE: usize = usize::MAX;
/// Each field of a region before [`DECLARED`], in the order in which a packet prints.
const FIELDS: [(usize, Component); DECLARED] = [
    (PROTOCOL, Component::Protocol),
    (SOURCE_PORT, Component::SourcePort),
    (DESTINATION_PORT, Component::DestinationPort),
    (ICMP_TYPE, Component::IcmpType),
    (ICMP_CODE, Component::IcmpCode),
    (TCP_FLAGS, Component::TcpFlags),
    (LENGTH, Component::Length),
    (DSCP, Component::Dscp),
    (FRAGMENT, Component::Fragment),
    (FLOW_LABEL, Component::FlowLabel),
];

/// How the actions for a packet depend on the fields that its description leaves out.
pub struct Dependence {
    /// The names of the fields that matter.
    pub fields: Vec<String>,
    /// The actions that the packet can get. `None` if there are too many rules to tell, and
    /// `fields` then has every field that the rules test.
    pub outcomes: Option<Vec<Actions>>,
}

/// Works out what `packet`'s actions depend on. `rules` are in the order in which they are tried,
/// and one without a match applies to every packet.
pub fn dependence(
    packet: &DescribedPacket,
    rules: &[(Option<&Nlri>, Actions)],
    declared: &[DeclaredComponent],
) -> Dependence {
    let mut declared = declared.to_vec();
    declared.sort_by_key(|field| field.code);
    let codes = Vec::from_iter(declared.iter().map(|field| field.code));
    let regions = regions_of(packet, &declared);
    let boxes_of =
        |(rank, (nlri, _)): (usize, &(Option<&Nlri>, Actions))| match nlri.map(MatchSpace::of) {
            Some(space) if space.opaque || space.version != packet.packet.version() => Vec::new(),
            Some(space) => RuleBox::from_space(&space, rank, &codes),
            None => vec![RuleBox {
                rank,
                addresses: Default::default(),
                tests: Vec::new(),
            }],
        };
    let boxes = Vec::from_iter(
        (rules.iter().enumerate().flat_map(boxes_of))
            .filter(|rule_box| regions.iter().any(|region| region.overlaps(rule_box))),
    );
    let tested = tested_fields(&regions, &boxes);
    let parts = partition(regions, &boxes, rules);
    let is_complete = parts.is_some();
    let mut outcomes = Vec::new();
    let parts = Vec::from_iter(parts.into_iter().flatten().map(|(region, actions)| {
        let known = outcomes.iter().position(|it| *it == actions);
        let outcome = known.unwrap_or(outcomes.len());
        outcomes.extend(known.is_none().then_some(actions));
        (region, outcome)
    }));
    let mut fields = BTreeSet::new();
    for (at, (one, outcome)) in parts.iter().enumerate() {
        let others = parts[..at].iter().filter(|other| other.1 != *outcome);
        fields.extend(others.filter_map(|(other, _)| only_difference(one, other)));
    }
    // A transport header that is cut short lacks all of its fields at once.
    if !is_complete || fields.is_empty() && outcomes.len() > 1 {
        fields = tested;
    }
    // A field of the transport header cannot be given without the protocol.
    let in_header = |field: &usize| (SOURCE_PORT..=TCP_FLAGS).contains(field);
    if packet.packet.protocol.is_none() && fields.iter().any(in_header) {
        fields.insert(PROTOCOL);
    }
    let standard = FIELDS.map(|(field, component)| (field, component.name()));
    let names = ([(SOURCE, "src")].into_iter().chain(standard))
        .chain((DECLARED..).zip(declared.iter().map(|field| field.name.as_str())))
        .filter(|(field, _)| fields.contains(field));
    Dependence {
        fields: names.map(|(_, name)| name.into()).collect(),
        outcomes: is_complete.then_some(outcomes),
    }
}

/// Returns the packets that can exist and have the fields that were given.
fn regions_of(described: &DescribedPacket, declared: &[DeclaredComponent]) -> Vec<Region> {
    let packet = &described.packet;
    let source = described.has_source.then(|| Prefix::host(packet.source));
    let given = (FIELDS.into_iter())
        .filter(|(_, component)| described.given.contains(component))
        .filter_map(|(field, _)| Some((field, ValueSet::one(value_of(packet, field)?))));
    let lengths = ValueSet::between(MIN_LENGTH, u32::MAX.into());
    let wanted = RuleBox {
        rank: 0,
        addresses: [Some(Prefix::host(packet.destination)), source].map(AddressPattern::of),
        tests: given.chain([(LENGTH, lengths)]).collect(),
    };
    let all = universe(packet.version(), declared).into_iter();
    let mut regions = Vec::from_iter(all.filter_map(|region| region.and(&wanted)));
    for (field, DeclaredComponent { code, .. }) in (DECLARED..).zip(declared) {
        if let Some(&(_, value)) = described.declared.iter().find(|it| it.0 == *code) {
            (regions.iter_mut()).for_each(|it| it.fields[field] = ValueSet::one(value.into()));
        }
    }
    regions
}

fn value_of(packet: &Packet, field: usize) -> Option<u64> {
    let ports = packet.transport.and_then(Transport::ports);
    Some(match (field, packet.transport) {
        (PROTOCOL, _) => packet.protocol?.into(),
        (SOURCE_PORT, _) => ports?.0.into(),
        (DESTINATION_PORT, _) => ports?.1.into(),
        (ICMP_TYPE, Some(Transport::Icmp { kind, .. })) => kind.into(),
        (ICMP_CODE, Some(Transport::Icmp { code, .. })) => code.into(),
        (TCP_FLAGS, Some(Transport::Tcp { flags, .. })) => reverse_flags(flags.into()),
        (LENGTH, _) => packet.length.into(),
        (DSCP, _) => packet.dscp.into(),
        (FRAGMENT, _) => packet.fragment.bits(packet.dont_fragment).into(),
        (FLOW_LABEL, _) => packet.flow_label.into(),
        _ => return None,
    })
}

/// Returns the fields in which some rule matches only some of the packets.
fn tested_fields(regions: &[Region], boxes: &[RuleBox]) -> BTreeSet<usize> {
    let mut fields = BTreeSet::new();
    for rule_box in boxes {
        for region in regions {
            let has_source_bits = rule_box.addresses[1].mask & !region.addresses[1].mask != 0;
            fields.extend(has_source_bits.then_some(SOURCE));
            let tests = rule_box.tests.iter();
            let narrower = tests.filter(|(field, values)| !region.fields[*field].is_within(values));
            fields.extend(narrower.map(|(field, _)| field));
        }
    }
    fields
}

/// Splits the regions until all packets of each get the same actions. Returns `None` if that
/// is over a limit.
fn partition(
    regions: Vec<Region>,
    boxes: &[RuleBox],
    rules: &[(Option<&Nlri>, Actions)],
) -> Option<Vec<(Region, Actions)>> {
    let mut pending = Vec::from_iter(regions.into_iter().map(|it| (it, 0, Actions::default())));
    let (mut parts, mut steps) = (Vec::new(), 0);
    while let Some((mut region, first, mut actions)) = pending.pop() {
        for (at, rule_box) in boxes.iter().enumerate().skip(first) {
            steps += 1;
            if steps > MAX_STEPS || parts.len() + pending.len() > MAX_REGIONS {
                return None;
            }
            if !region.overlaps(rule_box) {
                continue;
            }
            while let Some(outside) = region.split(rule_box) {
                pending.push((outside, at + 1, actions.clone()));
            }
            let next = &rules[rule_box.rank].1;
            actions = followed_by(actions, next);
            if next.drop || !next.continues {
                break;
            }
        }
        parts.push((region, actions));
    }
    Some(parts)
}

/// Adds a later rule's actions. A drop leaves only the sampling, and otherwise the first of each
/// kind wins.
fn followed_by(earlier: Actions, next: &Actions) -> Actions {
    let sample = earlier.sample || next.sample;
    match next.drop {
        true => Actions {
            drop: true,
            sample,
            ..Actions::default()
        },
        false => Actions {
            byte_rate: earlier.byte_rate.or(next.byte_rate),
            packet_rate: earlier.packet_rate.or(next.packet_rate),
            mark: earlier.mark.or(next.mark),
            redirect: earlier.redirect.or_else(|| next.redirect.clone()),
            sample,
            ..Actions::default()
        },
    }
}

/// Returns the field in which two regions have no value in common, if there is exactly one.
fn only_difference(one: &Region, other: &Region) -> Option<usize> {
    let source = (!one.addresses[1].overlaps(other.addresses[1])).then_some(SOURCE);
    let fields = (0..one.fields.len()).filter(|&at| !one.fields[at].overlaps(&other.fields[at]));
    let mut differences = source.into_iter().chain(fields);
    differences.next().filter(|_| differences.next().is_none())
}
