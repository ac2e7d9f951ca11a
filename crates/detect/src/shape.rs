//! A match that the detector can write, and its Flowspec rule.

use floodwall_flowspec::{
    Component, ComponentSet, ExtendedCommunity, Flow, FlowCommunity, Fragment, Nlri, Prefix,
    Ranges, Rule, RuleAttributes, Term, Transport,
};

use crate::kind::{Kind, Segment};
use crate::sample::{DESTINATION, Record, SOURCE};

/// The most ranges in a rule's list of ports or lengths.
pub const MAX_RANGES: usize = 16;
pub const SOURCE_PREFIX_TYPE: u8 = 2;

/// A set of packets of one kind.
#[derive(Clone, Debug, PartialEq)]
pub struct Shape {
    pub destination: Prefix,
    /// At most 64 bits long.
    pub source: Option<Prefix>,
    pub kind: Kind,
    pub ports: [Ranges; 2],
    pub lengths: Ranges,
}

/// Returns every port or length.
pub fn everything() -> Ranges {
    Ranges::between(0, u16::MAX.into())
}

pub fn only(value: u16) -> Ranges {
    Ranges::between(value.into(), value.into())
}

impl Shape {
    pub fn matches(&self, record: &Record) -> bool {
        let is_from =
            |prefix: &Prefix| u128::from(record.source) << 64 & prefix.mask() == prefix.bits();
        self.kind.covers(record.kind)
            && self.source.as_ref().is_none_or(is_from)
            && self.ports[SOURCE].contains(record.ports[SOURCE].into())
            && self.ports[DESTINATION].contains(record.ports[DESTINATION].into())
            && self.lengths.contains(record.length.into())
            && record.is_within(&self.destination)
    }

    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty() || self.ports.iter().any(Ranges::is_empty)
    }

    /// Returns one shape that covers both, if they differ only in ports and lengths.
    pub fn merged(&self, other: &Self) -> Option<Self> {
        let both = |one: &Ranges, other: &Ranges| {
            let all = Ranges::from_ranges(one.as_slice().iter().chain(other.as_slice()).copied());
            (all.as_slice().len() <= MAX_RANGES).then_some(all)
        };
        let key = |it: &Self| (it.destination, it.source, it.kind);
        (key(self) == key(other)).then_some(())?;
        Some(Self {
            ports: [
                both(&self.ports[SOURCE], &other.ports[SOURCE])?,
                both(&self.ports[DESTINATION], &other.ports[DESTINATION])?,
            ],
            lengths: both(&self.lengths, &other.lengths)?,
            ..*self
        })
    }

    /// Returns the shape without its tests of types outside `components`, if there is one.
    pub fn confined_to(&self, components: ComponentSet) -> Option<Self> {
        let lacks = |component: Component| !components.contains(component.code());
        let mut wider = self.clone();
        if lacks(Component::Length) && self.kind != Kind::Truncated {
            wider.lengths = everything();
        }
        for (ports, component) in wider.ports.iter_mut().zip(self.port_components()) {
            if component.is_some_and(|it| it != Component::Protocol && lacks(it)) {
                *ports = everything();
            }
        }
        wider.kind = match self.kind {
            Kind::Tcp(_) if lacks(Component::TcpFlags) => Kind::Tcp(Segment::Any),
            Kind::UdpFirst if lacks(Component::Fragment) => Kind::Udp,
            same => same,
        };
        wider.has_only(components).then_some(wider)
    }

    /// Returns whether the rule has no component type outside `components`.
    pub fn has_only(&self, components: ComponentSet) -> bool {
        (self.source.is_none() || components.contains(SOURCE_PREFIX_TYPE))
            && (self.flow().components.keys()).all(|it| components.contains(it.code()))
    }

    fn port_components(&self) -> [Option<Component>; 2] {
        match self.kind {
            Kind::Tcp(_) | Kind::Udp | Kind::UdpFirst => {
                [Component::SourcePort, Component::DestinationPort].map(Some)
            }
            Kind::Icmp => [Component::IcmpType, Component::IcmpCode].map(Some),
            Kind::Portless | Kind::LaterFragment | Kind::Truncated => {
                [Some(Component::Protocol), None]
            }
        }
    }

    pub fn flow(&self) -> Flow {
        let version = self.destination.version();
        let mut flow = Flow::new(version);
        (flow.destination, flow.source) = (Some(self.destination), self.source);
        let protocol = match self.kind {
            Kind::Tcp(_) => only(Transport::TCP.into()),
            Kind::Udp | Kind::UdpFirst => only(Transport::UDP.into()),
            Kind::Icmp => only(Transport::icmp_protocol(version).into()),
            _ => everything(),
        };
        let [first, second] = self.port_components();
        let numbers = [
            (Some(Component::Protocol), &protocol),
            (first, &self.ports[SOURCE]),
            (second, &self.ports[DESTINATION]),
            (Some(Component::Length), &self.lengths),
        ];
        for (component, values) in numbers {
            let Some(component) = component else { continue };
            let highest = component.max_value(version).min(u16::MAX.into());
            let values = values.intersection(&Ranges::between(0, highest));
            if values.count() <= highest.into() {
                flow.components.insert(component, terms(&values));
            }
        }
        let fragment = |bit: u8| (Component::Fragment, vec![Term::or(0, bit.into())]);
        flow.components.extend(match self.kind {
            Kind::Tcp(Segment::Any) => None,
            Kind::Tcp(segment) => Some((Component::TcpFlags, segment.terms())),
            Kind::UdpFirst => Some(fragment(Fragment::FIRST_BIT)),
            Kind::LaterFragment => Some(fragment(Fragment::LATER_BIT)),
            _ => None,
        });
        flow
    }

    /// Returns the match, or `None` if the shape has no packets.
    pub fn nlri(&self) -> Option<Nlri> {
        self.flow().encode().ok()
    }

    /// Returns the rule that drops these packets, or limits them to some packets a second.
    pub fn rule(&self, limit: Option<f32>) -> Option<Rule> {
        let actions = match limit {
            None => vec![FlowCommunity::ByteRate(0.0)],
            // With `continue`, a packet within the limit still meets later rules.
            Some(rate) => vec![
                FlowCommunity::PacketRate(rate),
                FlowCommunity::Traffic {
                    sample: false,
                    continues: true,
                },
            ],
        };
        Some(Rule {
            nlri: self.nlri()?,
            attributes: RuleAttributes {
                extended_communities: actions.into_iter().map(ExtendedCommunity::from).collect(),
                ..RuleAttributes::default()
            },
        })
    }
}

fn terms(values: &Ranges) -> Vec<Term> {
    let each = values.as_slice().iter().flat_map(|&(low, high)| {
        let (low, high) = (u64::from(low), u64::from(high));
        match low == high {
            true => vec![Term::or(Term::EQUAL, low)],
            false => vec![
                Term::or(Term::AT_LEAST, low),
                Term::and(Term::AT_MOST, high),
            ],
        }
    });
    each.collect()
}
