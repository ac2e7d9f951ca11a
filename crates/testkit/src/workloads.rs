//! Large rule sets of the shapes that attacks produce. Their packets are for kernel test runs only.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use floodwall_flowspec::{
    Actions, Component, Flow, Fragment, IpVersion, Nlri, Packet, Prefix, Term, Transport,
};

/// Rules in no particular order, each with a packet that it matches.
pub type Workload = Vec<(Nlri, Packet)>;

/// Returns the actions of a rule that drops.
pub fn dropping() -> Actions {
    Actions {
        drop: true,
        ..Actions::default()
    }
}

/// Returns an unfragmented UDP packet of 100 octets.
pub fn udp(source: IpAddr, source_port: u16, destination: IpAddr, destination_port: u16) -> Packet {
    Packet {
        source,
        destination,
        protocol: Some(Transport::UDP),
        length: 100,
        dscp: 0,
        fragment: Fragment::Whole,
        dont_fragment: false,
        flow_label: 0,
        transport: Some(Transport::Udp {
            source_port,
            destination_port,
        }),
    }
}

/// Models many hosts under amplification floods: a rule for each host and reflected service.
pub fn victims(count: usize, version: IpVersion) -> Workload {
    distinct(count, |rng| {
        let (source, destination) = match version {
            // The address pool grows with `count`, so some hosts have several rules at any size.
            IpVersion::V4 => (
                random_ipv4(rng),
                Ipv4Addr::from_bits(0x0a00_0000 | rng.u32(..(count as u32).max(1 << 17))).into(),
            ),
            IpVersion::V6 => (
                Ipv6Addr::from_bits(rng.u128(..)).into(),
                Ipv6Addr::from_bits(0x2001_0db8 << 96 | rng.u128(..1 << 88)).into(),
            ),
        };
        let service = [17, 53, 111, 123, 389, 1900, 5353, 11211][rng.usize(..8)];
        let ranges = [
            (Component::SourcePort, service, service),
            (Component::Length, 90, 1500),
        ];
        let rule = udp_rule(Some(host(destination)), None, &ranges);
        (rule, udp(source, service, destination, rng.u16(1024..)))
    })
}

/// Models one host under attack from many: a rule for each source.
pub fn botnet(count: usize) -> Workload {
    distinct(count, |rng| {
        let source = random_ipv4(rng);
        let ranges = [(Component::DestinationPort, 443, 443)];
        let rule = udp_rule(Some(host(VICTIM)), Some(host(source)), &ranges);
        (rule, udp(source, rng.u16(1024..), VICTIM, 443))
    })
}

/// Models one host whose rules differ only in ports and lengths, and not in addresses.
pub fn signatures(count: usize) -> Workload {
    distinct(count, |rng| {
        let (source_port, low, length) = (rng.u16(..), rng.u16(..60_000), rng.u16(60..110));
        let high = low + rng.u16(..1000);
        let ranges = [
            (Component::DestinationPort, low, high),
            (Component::SourcePort, source_port, source_port),
            (Component::Length, length - 3, length + 3),
        ];
        let mut packet = udp(random_ipv4(rng), source_port, VICTIM, rng.u16(low..=high));
        packet.length = length.into();
        (udp_rule(Some(host(VICTIM)), None, &ranges), packet)
    })
}

/// Returns a UDP match with one range for each of these components.
pub fn udp_rule(
    destination: Option<Prefix>,
    source: Option<Prefix>,
    ranges: &[(Component, u16, u16)],
) -> Nlri {
    let version = (destination.or(source)).map_or(IpVersion::V4, |prefix| prefix.version());
    let udp = Transport::UDP.into();
    let terms = |low: u16, high: u16| match low == high {
        true => vec![Term::or(Term::EQUAL, low.into())],
        false => vec![
            Term::or(Term::GREATER | Term::EQUAL, low.into()),
            Term::and(Term::LESS | Term::EQUAL, high.into()),
        ],
    };
    let components = (ranges.iter().chain([&(Component::Protocol, udp, udp)]))
        .map(|&(component, low, high)| (component, terms(low, high)))
        .collect();
    Flow {
        destination,
        source,
        components,
        ..Flow::new(version)
    }
    .encode()
    .expect("a few ranges fit in a rule")
}

/// Returns the prefix that contains only this address.
pub fn host(address: IpAddr) -> Prefix {
    Prefix::new(address, 0, IpVersion::of(address).width()).expect("a whole address is a prefix")
}

const VICTIM: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

fn random_ipv4(rng: &mut Rng) -> IpAddr {
    Ipv4Addr::from_bits(rng.u32(..)).into()
}

fn distinct(count: usize, mut make: impl FnMut(&mut Rng) -> (Nlri, Packet)) -> Workload {
    let (mut rng, mut rules) = (Rng::with_seed(1), BTreeMap::new());
    while rules.len() < count {
        let (nlri, packet) = make(&mut rng);
        rules.insert(nlri.as_bytes().to_vec(), (nlri, packet));
    }
    let mut rules: Workload = rules.into_values().collect();
    rng.shuffle(&mut rules);
    rules
}
