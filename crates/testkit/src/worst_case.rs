//! Rule sets that make one packet's lookup slowest. Their packets are for kernel test runs only.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodwall_flowspec::{
    Actions, Component, Flow, IpVersion, Nlri, Packet, Prefix, Term, Transport,
};

use crate::Framing;
use crate::workloads::{dropping, host, udp, udp_rule};

/// The source and the destination of the IPv4 packets.
pub const ADDRESS4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
/// The source and the destination of the IPv6 packets.
pub const ADDRESS6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 3, 5, 7, 11, 13, 17));

const PORT: u16 = 30_000;

/// Rules that one packet must be tested against, none of which ends its walk.
pub struct WorstCase {
    /// What makes this case slow.
    pub name: String,
    /// The rules, in the order in which they are added.
    pub rules: Vec<(Nlri, Actions)>,
    /// The slowest packet.
    pub packet: Packet,
    /// The packet's extra headers.
    pub framing: Framing,
}

/// Makes rule `number` of a series that the classifier's decision tree cannot separate.
pub type RuleMaker = fn(Option<Prefix>, u16) -> (Nlri, Actions);

/// Each series: its name, its maker, and a count of rules that exceeds one destination's limit.
const SERIES: [(&str, RuleMaker, u16); 4] = [
    ("Wide overlapping ranges", wide_ranges, 4200),
    ("TCP flags", flags, 1400),
    ("Long lists", lists, 200),
    (
        "`continue` with limits, marks and samples",
        all_actions,
        600,
    ),
];

/// Returns all the worst cases, built one at a time.
pub fn all() -> impl Iterator<Item = WorstCase> {
    let plain = [extensions, nested4, nested6, offsets]
        .into_iter()
        .map(|make| make());
    let alone = SERIES.into_iter().map(|(name, make, count)| {
        let rules = bucket(make, Some(host(ADDRESS4)), count);
        WorstCase::new(name, ADDRESS4, rules)
    });
    plain
        .chain(alone)
        .chain(SERIES.into_iter().map(at_every_length))
}

impl WorstCase {
    fn new(name: &str, address: IpAddr, rules: impl Iterator<Item = (Nlri, Actions)>) -> Self {
        let packet = Packet {
            protocol: Some(Transport::TCP),
            length: 300,
            transport: Some(Transport::Tcp {
                source_port: PORT,
                destination_port: PORT,
                flags: 0,
            }),
            ..udp(address, 0, address, 0)
        };
        Self {
            name: name.into(),
            rules: rules.collect(),
            packet,
            framing: Framing::default(),
        }
    }

    fn behind_extensions(mut self) -> Self {
        self.framing.extensions = vec![(60, 8); 15];
        self
    }
}

fn extensions() -> WorstCase {
    let rule = wide_ranges(Some(host(ADDRESS6)), 0);
    WorstCase::new("15 extension headers", ADDRESS6, [rule].into_iter()).behind_extensions()
}

/// Returns every prefix of `address`, longest first.
fn prefixes(address: IpAddr) -> impl Iterator<Item = Option<Prefix>> {
    (0..=IpVersion::of(address).width())
        .rev()
        .map(move |length| Prefix::new(address, 0, length).ok())
}

fn nested(name: &str, address: IpAddr, each: u16) -> WorstCase {
    let pairs = prefixes(address).flat_map(|to| prefixes(address).map(move |from| (to, from)));
    let rules = pairs.flat_map(|(to, from)| {
        let rule = move |port| udp_rule(to, from, &[(Component::SourcePort, port, port)]);
        (0..each).map(move |port| (rule(port), dropping()))
    });
    WorstCase::new(name, address, rules)
}

fn nested4() -> WorstCase {
    nested("Nested destinations times sources, IPv4", ADDRESS4, 6)
}

fn nested6() -> WorstCase {
    nested("Nested destinations times sources, IPv6", ADDRESS6, 1)
}

fn offsets() -> WorstCase {
    let shapes = (1..128).flat_map(|offset| (offset + 1..=128).map(move |end| (offset, end)));
    let rules = shapes.map(|(offset, end)| wide_ranges(Prefix::new(ADDRESS6, offset, end).ok(), 0));
    WorstCase::new("Every IPv6 offset and length", ADDRESS6, rules)
}

/// Makes one destination's rules. A large set starts with a `continue`, so it is searched twice.
fn bucket(
    make: RuleMaker,
    destination: Option<Prefix>,
    count: u16,
) -> impl Iterator<Item = (Nlri, Actions)> {
    (0..count).map(move |number| match number {
        0 if count > 100 => all_actions(destination, number),
        _ => make(destination, number),
    })
}

/// Fills the lookup-cost limit at every prefix length of one address.
fn at_every_length((name, make, count): (&str, RuleMaker, u16)) -> WorstCase {
    let rules = prefixes(ADDRESS6).flat_map(|prefix| {
        let is_end = prefix.is_some_and(|prefix| prefix.length() % 128 == 0);
        bucket(make, prefix, if is_end { count } else { 1 + count / 200 })
    });
    WorstCase::new(&format!("{name}, at every length"), ADDRESS6, rules).behind_extensions()
}

/// Makes a UDP rule whose port ranges all contain the middle ports.
pub fn wide_ranges(destination: Option<Prefix>, number: u16) -> (Nlri, Actions) {
    let ranges = [Component::DestinationPort, Component::SourcePort]
        .map(|port| (port, number, 60_000 - number));
    (udp_rule(destination, None, &ranges), dropping())
}

fn rule(
    destination: Option<Prefix>,
    components: impl IntoIterator<Item = (Component, Vec<Term>)>,
) -> Nlri {
    let version = destination.map_or(IpVersion::V6, |prefix| prefix.version());
    let flow = Flow {
        destination,
        components: components.into_iter().collect(),
        ..Flow::new(version)
    };
    flow.encode().expect("the terms fit in a rule")
}

/// Makes a rule that matches any of several TCP flags, which the classifier stores as a set.
fn flags(destination: Option<Prefix>, number: u16) -> (Nlri, Actions) {
    let terms = vec![Term::or(0, u64::from(number) << 1 | 1)];
    let nlri = rule(destination, [(Component::TcpFlags, terms)]);
    (nlri, dropping())
}

/// Makes a rule whose port lists contain the packet's ports, but whose length list just misses.
fn lists(destination: Option<Prefix>, number: u16) -> (Nlri, Actions) {
    let equal = |value: u16| Term::or(Term::EQUAL, value.into());
    let values = (0..300).map(|at| at * 200);
    let ports = Vec::from_iter(values.clone().chain([61_000 + number]).map(equal));
    let lengths = values.map(|value| equal(value + 1)).collect();
    let components = [
        (Component::DestinationPort, ports.clone()),
        (Component::SourcePort, ports),
        (Component::Length, lengths),
    ];
    (rule(destination, components), dropping())
}

/// Makes a rule that matches every packet here, limits, marks and samples it, and continues.
pub fn all_actions(destination: Option<Prefix>, number: u16) -> (Nlri, Actions) {
    let terms = vec![Term::or(Term::LESS, 1000 + u64::from(number))];
    let actions = Actions {
        packet_rate: Some(1e9 + 1e3 * f32::from(number)),
        byte_rate: Some(1e12),
        mark: Some(number as u8 % 64),
        sample: true,
        continues: true,
        ..Actions::default()
    };
    (rule(destination, [(Component::Length, terms)]), actions)
}
