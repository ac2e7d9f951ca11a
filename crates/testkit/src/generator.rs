//! Generates random rules that overlap, and packets near their edges.

use std::net::IpAddr;

use fastrand::Rng;
use floodwall_flowspec::{
    Actions, Component, Flow, Fragment, IpVersion, Nlri, Packet, Prefix, Term, Transport,
};

use crate::Framing;

/// The kind of rules that a [`RuleGenerator`] makes. Each stresses another part of the index.
#[derive(Clone, Copy, Debug)]
pub enum RuleShape {
    /// Every component and operator, under nested prefixes.
    Everything,
    /// Prefixes of every length and offset, and little else.
    Prefixes,
    /// A few templates over many adjacent hosts, and some other rules around them.
    Templates,
    /// One destination, and rules that differ in overlapping ranges.
    OneBucket,
    /// Like `OneBucket`, with lists of up to hundreds of terms.
    LongLists,
}

/// A seeded source of rules and packets.
pub struct RuleGenerator {
    /// The random number generator, which a test may also use for its own choices.
    pub rng: Rng,
    version: IpVersion,
    shape: RuleShape,
    centers: Vec<u128>,
}

impl RuleGenerator {
    /// Returns a generator for each shape and IP version, seeded from [`seed`](crate::seed).
    pub fn all() -> impl Iterator<Item = Self> {
        let mut seeds = Rng::with_seed(crate::seed());
        use RuleShape::{Everything, LongLists, OneBucket, Prefixes, Templates};
        [Everything, Prefixes, Templates, OneBucket, LongLists]
            .into_iter()
            .flat_map(|shape| [(shape, IpVersion::V4), (shape, IpVersion::V6)])
            .map(move |(shape, version)| {
                let mut rng = seeds.fork();
                let centers = (0..5).map(|_| rng.u128(..)).collect();
                Self {
                    rng,
                    version,
                    shape,
                    centers,
                }
            })
    }

    /// Returns a random match.
    pub fn nlri(&mut self) -> Nlri {
        loop {
            let mut flow = Flow::new(self.version);
            match self.shape {
                RuleShape::Everything => self.add_components(&mut flow, [0.9, 0.5, 0.2]),
                RuleShape::Prefixes => self.add_components(&mut flow, [0.97, 0.7, 0.05]),
                RuleShape::Templates if self.rng.u8(..30) == 0 => {
                    self.add_components(&mut flow, [0.97, 0.3, 0.2])
                }
                RuleShape::Templates => self.add_template(&mut flow),
                RuleShape::OneBucket | RuleShape::LongLists => self.add_ranges(&mut flow),
            }
            if let Ok(nlri) = flow.encode() {
                return nlri;
            }
        }
    }

    /// Returns accept, drop or continue; mostly continue, so that a walk meets many rules.
    pub fn actions(&mut self) -> Actions {
        let common = matches!(self.shape, RuleShape::Templates) && self.rng.u8(..8) != 0;
        let pick = if common { 0 } else { self.rng.u8(..10) };
        Actions {
            drop: pick < 2,
            continues: pick == 1 || pick > 3,
            ..Actions::default()
        }
    }

    /// Returns a packet that some rules match and others just miss.
    pub fn packet(&mut self) -> Packet {
        let icmp = Transport::icmp_protocol(self.version);
        let protocol = self.pick(&[6, 6, 17, 17, icmp, 47, 255]);
        let fragment = if self.rng.u8(..4) == 0 {
            self.pick(&Fragment::ALL)
        } else {
            Fragment::Whole
        };
        let source_port = self.edge_value(Component::Port) as u16;
        let destination_port = self.edge_value(Component::Port) as u16;
        let transport = match protocol {
            _ if fragment.is_later() => None,
            6 => Some(Transport::Tcp {
                source_port,
                destination_port,
                flags: self.edge_value(Component::TcpFlags) as u16,
            }),
            17 => Some(Transport::Udp {
                source_port,
                destination_port,
            }),
            _ if protocol == icmp => Some(Transport::Icmp {
                kind: self.edge_value(Component::IcmpType) as u8,
                code: self.edge_value(Component::IcmpCode) as u8,
            }),
            _ => None,
        };
        let ipv4 = self.version == IpVersion::V4;
        Packet {
            source: self.address(),
            destination: self.address(),
            protocol: Some(protocol),
            length: self
                .edge_value(Component::Length)
                .max(if ipv4 { 20 } else { 40 }),
            dscp: self.edge_value(Component::Dscp) as u8,
            fragment,
            dont_fragment: ipv4 && self.rng.bool(),
            flow_label: if ipv4 {
                0
            } else {
                self.edge_value(Component::FlowLabel)
            },
            transport,
        }
    }

    /// Returns no extra headers, or tags, options, or extension headers up to and past the limit.
    pub fn framing(&mut self) -> Framing {
        let count = self.pick(&[0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 14, 15, 16]);
        Framing {
            vlan_tags: self.pick(&[0, 0, 0, 0, 0, 0, 1, 1, 2, 2, 3]),
            option_words: self.pick(&[0, 0, 0, 0, 1, 10]),
            extensions: (0..count)
                .map(|_| self.pick(&[(0, 8), (60, 8), (60, 8), (43, 24), (51, 12), (44, 8)]))
                .collect(),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn add_components(&mut self, flow: &mut Flow, [destination, source, each_other]: [f32; 3]) {
        flow.destination = (self.rng.f32() < destination).then(|| self.prefix());
        flow.source = (self.rng.f32() < source).then(|| self.prefix());
        for component in Component::ALL {
            if self.rng.f32() < each_other
                && Component::from_code(component.code(), self.version).is_some()
            {
                let count = self.pick(&[1, 1, 1, 2, 2, 3, 7]);
                let terms = (0..count).map(|_| self.term(component)).collect();
                flow.components.insert(component, terms);
            }
        }
    }

    fn term(&mut self, component: Component) -> Term {
        let value = if self.rng.u8(..40) == 0 {
            self.rng.u64(..) >> self.rng.u8(..64)
        } else {
            self.edge_value(component).into()
        };
        let operator = self.rng.u8(..if component.is_bitmask() { 4 } else { 8 });
        Term {
            and: self.rng.f32() < 0.4,
            operator,
            value: value & component.value_mask(self.version),
        }
    }

    fn add_template(&mut self, flow: &mut Flow) {
        let width = self.version.width();
        let host = Prefix::new(self.address(), 0, width - self.pick(&[0, 0, 0, 0, 0, 1])).ok();
        flow.destination = host;
        if self.rng.u8(..5) == 0 {
            flow.destination = Prefix::from_bits(self.version, self.centers[0], 0, 1).ok();
            flow.source = host;
        }
        let (port, length) = ((Component::Port, 300), (Component::Length, 600));
        let (component, value) = self.pick(&[port, port, port, length]);
        let terms = vec![Term::or(Term::LESS, value)];
        flow.components.insert(component, terms);
    }

    fn add_ranges(&mut self, flow: &mut Flow) {
        use Component::{DestinationPort, Dscp, FlowLabel, Length, Port, Protocol, SourcePort};
        flow.destination = Prefix::from_bits(self.version, 0, 0, 0).ok();
        for _ in 0..self.rng.u8(2..5) {
            let component = self.pick(&[
                Protocol,
                Port,
                DestinationPort,
                DestinationPort,
                SourcePort,
                SourcePort,
                Length,
                Length,
                Dscp,
                FlowLabel,
            ]);
            let count = if matches!(self.shape, RuleShape::LongLists) {
                self.pick(&[1, 2, 3, 5, 17, 300])
            } else {
                1
            };
            let mut terms = Vec::new();
            for _ in 0..count {
                let low = u64::from(self.edge_value(component));
                let high = (low + self.pick(&[0, 0, 1, 3, 9, 40, 400]) / count)
                    & component.value_mask(self.version);
                terms.extend([
                    Term::or(Term::GREATER | Term::EQUAL, low),
                    Term::and(Term::LESS | Term::EQUAL, high),
                ]);
            }
            flow.components.insert(component, terms);
        }
    }

    fn edge_value(&mut self, component: Component) -> u32 {
        let max = component.max_value(self.version);
        let spread = matches!(self.shape, RuleShape::OneBucket | RuleShape::LongLists)
            && self.rng.u8(..20) != 0;
        let center = match component {
            Component::Protocol => self.pick(&[0, 1, 6, 6, 17, 17, 58, max]),
            Component::TcpFlags | Component::Fragment => {
                return self.rng.u32(..=max) & self.rng.u32(..) & self.pick(&[0x13, 0xff, max]);
            }
            Component::Dscp | Component::IcmpType | Component::IcmpCode => {
                self.pick(&[0, 3, 8, 46, max])
            }
            _ if spread => self.rng.u32(100..400),
            Component::Length => self.pick(&[44, 64, 100, 255, 256, 576, 1400, max]),
            _ => self.pick(&[0, 53, 255, 256, 443, max]),
        };
        center
            .saturating_add_signed(self.pick(&[-1, 0, 0, 0, 1]))
            .min(max)
    }

    /// Returns a centre address with a run of bits scrambled, so addresses diverge at every depth.
    fn address(&mut self) -> IpAddr {
        let width = self.version.width();
        let (end, run) = match self.shape {
            RuleShape::Templates => (width, self.pick(&[5, 6, 6, 12])),
            _ if self.rng.bool() => (width, self.pick(&[0, 0, 1, 2, 4, 9])),
            _ => (self.rng.u8(..=width), self.pick(&[0, 0, 1, 2, 4, 9])),
        };
        let center = self.centers[self.rng.usize(..self.centers.len())];
        let bits = center ^ self.rng.u128(..) & Prefix::mask_of(end.saturating_sub(run), end);
        Prefix::from_bits(self.version, bits, 0, width)
            .expect("a whole address is a prefix")
            .address()
    }

    fn prefix(&mut self) -> Prefix {
        let width = self.version.width();
        let length = if self.rng.bool() {
            width - self.pick(&[0, 0, 0, 1, 3, 8])
        } else {
            self.rng.u8(..=width)
        };
        let shifted = self.version == IpVersion::V6 && length > 0 && self.rng.u8(..6) == 0;
        let offset = if shifted {
            self.pick(&[1, 63, 64, 65, 96, 127]).min(length - 1)
        } else {
            0
        };
        Prefix::new(self.address(), offset, length).expect("the offset is below the length")
    }
}

impl std::fmt::Display for RuleGenerator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} in {}", self.shape, self.version)
    }
}
