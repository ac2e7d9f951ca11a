//! It shares no logic with [`MatchSpace`](crate::MatchSpace) or the classifier, so can test them.

use std::collections::BTreeMap;

use crate::{Actions, Component, Flow, Nlri, Packet, Term, Transport};

/// Rules in their order of precedence, tried one by one. Route distinguishers are ignored.
#[derive(Clone, Debug, Default)]
pub struct ReferenceMatcher {
    rules: BTreeMap<Nlri, (Flow, Actions)>,
}

/// The result of matching one packet against a [`ReferenceMatcher`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MatchResult {
    /// The rules that apply, in order, up to the first that drops or does not continue.
    pub rules: Vec<Nlri>,
    /// Whether the last of those rules drops the packet.
    pub dropped: bool,
}

impl ReferenceMatcher {
    /// Adds a rule, or replaces its actions.
    pub fn insert(&mut self, nlri: Nlri, actions: Actions) {
        let flow = nlri.to_flow();
        self.rules.insert(nlri, (flow, actions));
    }

    /// Removes a rule, if it is there.
    pub fn remove(&mut self, nlri: &Nlri) {
        self.rules.remove(nlri);
    }

    /// Tries every rule on `packet`, in order.
    pub fn evaluate(&self, packet: &Packet) -> MatchResult {
        self.evaluate_with(packet, &[])
    }

    /// Tries every rule on a packet that also has `declared` fields, each a type and a value.
    pub fn evaluate_with(&self, packet: &Packet, declared: &[(u8, u32)]) -> MatchResult {
        let mut result = MatchResult::default();
        for (nlri, (_, actions)) in self
            .rules
            .iter()
            .filter(|(_, (flow, _))| matches_with(flow, packet, declared))
        {
            result.rules.push(nlri.clone());
            result.dropped = actions.drop;
            if actions.drop || !actions.continues {
                break;
            }
        }
        result
    }

    /// Combines the actions of the matched rules. Of two actions of one type, the first wins.
    pub fn combined_actions(&self, result: &MatchResult) -> Actions {
        let each = result.rules.iter().filter_map(|nlri| self.rules.get(nlri));
        each.fold(Actions::default(), |so_far, (_, next)| Actions {
            drop: next.drop,
            byte_rate: so_far.byte_rate.or(next.byte_rate),
            packet_rate: so_far.packet_rate.or(next.packet_rate),
            mark: so_far.mark.or(next.mark),
            sample: so_far.sample || next.sample,
            continues: false,
            redirect: so_far.redirect.or_else(|| next.redirect.clone()),
        })
    }
}

/// Returns whether every component of `flow` matches `packet`.
///
/// A [`Packet`] has no declared fields, so declared and unknown components never match.
pub fn matches(flow: &Flow, packet: &Packet) -> bool {
    matches_with(flow, packet, &[])
}

/// Like [`matches()`], for a packet that also has `declared` fields, each a type and a value.
pub fn matches_with(flow: &Flow, packet: &Packet, declared: &[(u8, u32)]) -> bool {
    flow.version == packet.version()
        && flow.opaque.is_empty()
        && flow
            .destination
            .is_none_or(|prefix| prefix.contains(packet.destination))
        && flow
            .source
            .is_none_or(|prefix| prefix.contains(packet.source))
        && flow
            .components
            .iter()
            .all(|(&component, terms)| match component {
                Component::Declared(code) => (declared.iter())
                    .any(|&(of, value)| of == code && list_matches(component, terms, value.into())),
                _ => component_matches(component, terms, packet),
            })
}

/// Tests one component. If the packet lacks the field, the test fails whatever the operator.
fn component_matches(component: Component, terms: &[Term], packet: &Packet) -> bool {
    use Transport::{Icmp, Tcp};
    let ports = packet.transport.and_then(Transport::ports);
    let holds = |data: u32| list_matches(component, terms, data.into());
    match (component, packet.transport) {
        (Component::Protocol, _) => packet
            .protocol
            .is_some_and(|protocol| holds(protocol.into())),
        (Component::Port, _) => {
            component_matches(Component::SourcePort, terms, packet)
                || component_matches(Component::DestinationPort, terms, packet)
        }
        (Component::DestinationPort, _) => ports.is_some_and(|(_, port)| holds(port.into())),
        (Component::SourcePort, _) => ports.is_some_and(|(port, _)| holds(port.into())),
        (Component::IcmpType, Some(Icmp { kind, .. })) => holds(kind.into()),
        (Component::IcmpCode, Some(Icmp { code, .. })) => holds(code.into()),
        (Component::TcpFlags, Some(Tcp { flags, .. })) => holds(flags.into()),
        (Component::Length, _) => holds(packet.length),
        (Component::Dscp, _) => holds(packet.dscp.into()),
        (Component::Fragment, _) => holds(packet.fragment.bits(packet.dont_fragment).into()),
        (Component::FlowLabel, _) => holds(packet.flow_label),
        _ => false,
    }
}

fn list_matches(component: Component, terms: &[Term], data: u64) -> bool {
    let term_matches = |term: &Term| {
        let has = |bit: u8| term.operator & bit != 0;
        if component.is_bitmask() {
            let found = if has(Term::ALL) {
                data & term.value == term.value
            } else {
                data & term.value != 0
            };
            found != has(Term::NOT)
        } else {
            has(Term::LESS) && data < term.value
                || has(Term::GREATER) && data > term.value
                || has(Term::EQUAL) && data == term.value
        }
    };
    terms
        .chunk_by(|_, next| next.and)
        .any(|run| run.iter().all(term_matches))
}
