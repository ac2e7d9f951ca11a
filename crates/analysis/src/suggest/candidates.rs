//! Groups similar packets, and builds the narrowest match for each group.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use floodwall_flowspec::{Component, ComponentSet, IpVersion, Packet, Prefix, Transport};

/// A test is added to a match if it holds for this share of the group.
const MOST: f64 = 0.98;
const MAX_PORTS: usize = 4;
/// Ports from here up are mostly client ports.
const EPHEMERAL_PORTS: u16 = 32768;
/// Reflection comes from many hosts, whereas a conversation comes from one.
const MIN_REFLECTORS: usize = 10;
/// How many networks, kinds of packet and field values are tried, the most common first.
const MAX_GROUPS: usize = 3;
const FLAGS: [(u16, &str); 4] = [(SYN, "syn"), (ACK, "ack"), (1, "fin"), (RST, "rst")];
const SYN: u16 = 2;
const ACK: u16 = 0x10;
const RST: u16 = 4;
const QUIC_PORT: u16 = 443;

const DESTINATION: u8 = 1;
const SOURCE: u8 = 2;

/// A match in rule text.
#[derive(Clone)]
pub struct Candidate {
    /// Each component's type and text.
    tests: Vec<(u8, String)>,
    /// What distinguishes the matched packets from ordinary traffic, if anything does.
    pub signature: Option<&'static str>,
    /// The components without which the signature does not hold.
    signature_needs: &'static [Component],
    /// Whether the match covers segments of established TCP connections.
    pub is_established: bool,
}

impl Candidate {
    pub fn text(&self) -> String {
        Vec::from_iter(self.tests.iter().map(|(_, text)| text.as_str())).join(" ")
    }

    /// Returns the match with only the `kept` components. It must keep its destination.
    pub fn confined_to(&self, kept: ComponentSet) -> Option<Self> {
        let loses = |component: Component| {
            !kept.contains(component.code()) && self.tests.iter().any(|it| it.0 == component.code())
        };
        let mut wider = self.clone();
        wider.tests.retain(|(code, _)| kept.contains(*code));
        if self.signature_needs.iter().copied().any(loses) {
            wider.signature = None;
        }
        // Only these two keep a match clear of established connections.
        wider.is_established |= loses(Component::TcpFlags) || loses(Component::Protocol);
        kept.contains(DESTINATION).then_some(wider)
    }

    /// Returns the matches that have one component fewer.
    pub fn widenings(&self) -> impl Iterator<Item = Self> {
        (self.tests.iter()).filter_map(|&(code, _)| {
            self.confined_to(ComponentSet::BASE.difference(ComponentSet::from_iter([code])))
        })
    }
}

/// Packets of different kinds never share a suggested rule.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PacketKind {
    LaterFragment,
    Tcp(u16),
    Udp,
    Icmp(u8),
    Other,
}

impl PacketKind {
    fn of(packet: &Packet) -> Self {
        match packet.transport {
            Some(Transport::Tcp { flags, .. }) => {
                Self::Tcp(FLAGS.iter().map(|flag| flags & flag.0).sum())
            }
            Some(Transport::Udp { .. }) => Self::Udp,
            Some(Transport::Icmp { kind, .. }) => Self::Icmp(kind),
            None if packet.fragment.is_later() => Self::LaterFragment,
            None => Self::Other,
        }
    }
}

/// Returns the matches that are worth testing on these packets, and have only `components`.
pub fn candidates(packets: &[&Packet], components: ComponentSet) -> Vec<Candidate> {
    let mut found = Vec::new();
    // Groups by site for a flood spread over many addresses, and by host for a flood at one.
    let sites = largest_groups(packets, |packet| network(packet.destination, 16, 32));
    let hosts = largest_groups(packets, |packet| Some(packet.destination));
    for target in sites.iter().chain(&hosts) {
        let kind = |packet: &Packet| Some((packet.protocol?, PacketKind::of(packet)));
        for group in largest_groups(target, kind) {
            // Amplified answers are far longer than ordinary ones, so length also splits the group.
            let median = sorted_lengths(&group)[group.len() / 2];
            let parts = [
                largest_groups(&group, |packet| ports(packet).map(|ports| ports.0)),
                largest_groups(&group, |packet| ports(packet).map(|ports| ports.1)),
                largest_groups(&group, |packet| Some(packet.length)),
                largest_groups(&group, |packet| Some(2 * packet.length > median)),
                largest_groups(&group, |packet| network(packet.source, 24, 48)),
            ];
            let parts = parts.iter().flatten().chain([&group]);
            found.extend(parts.filter_map(|part| narrowest(part)?.confined_to(components)));
        }
    }
    found.sort_by_cached_key(Candidate::text);
    found.dedup_by(|one, other| one.tests == other.tests);
    found
}

fn groups<'a, K: Ord>(
    packets: &[&'a Packet],
    key: impl Fn(&Packet) -> Option<K>,
) -> Vec<(K, Vec<&'a Packet>)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for &packet in packets {
        if let Some(key) = key(packet) {
            groups.entry(key).or_default().push(packet);
        }
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, group)| Reverse(group.len()));
    groups
}

fn largest_groups<'a, K: Ord>(
    packets: &[&'a Packet],
    key: impl Fn(&Packet) -> Option<K>,
) -> Vec<Vec<&'a Packet>> {
    let largest = groups(packets, key).into_iter().take(MAX_GROUPS);
    largest.map(|(_, group)| group).collect()
}

fn network(address: IpAddr, four: u8, six: u8) -> Option<(bool, u128)> {
    let length = if address.is_ipv4() { four } else { six };
    let bits = Prefix::bits_of(address) & Prefix::mask_of(0, length);
    Some((address.is_ipv4(), bits))
}

fn ports(packet: &Packet) -> Option<(u16, u16)> {
    match packet.transport? {
        Transport::Tcp {
            source_port,
            destination_port,
            ..
        }
        | Transport::Udp {
            source_port,
            destination_port,
        } => Some((source_port, destination_port)),
        Transport::Icmp { .. } => None,
    }
}

fn sorted_lengths(group: &[&Packet]) -> Vec<u32> {
    let mut lengths = Vec::from_iter(group.iter().map(|packet| packet.length));
    lengths.sort_unstable();
    lengths
}

fn most_of(group: &[&Packet]) -> usize {
    (group.len() as f64 * MOST).ceil() as usize
}

/// Returns the longest prefix that contains most of the group's addresses.
fn common_prefix(group: &[&Packet], address: impl Fn(&Packet) -> IpAddr) -> Option<Prefix> {
    let mut addresses = Vec::from_iter(group.iter().map(|packet| address(packet)));
    addresses.sort_unstable();
    let shared = addresses.windows(most_of(group)).map(|run| {
        let differing = Prefix::bits_of(run[0]) ^ Prefix::bits_of(run[run.len() - 1]);
        (differing.leading_zeros() as u8, run[0])
    });
    let (length, address) = shared.max()?;
    Prefix::new(address, 0, length.min(IpVersion::of(address).width())).ok()
}

/// Returns the few ports that cover most of the group, if there are any.
fn common_ports(group: &[&Packet], side: fn((u16, u16)) -> u16) -> Option<Vec<u16>> {
    let (mut chosen, mut covered) = (Vec::new(), 0);
    let by_port = groups(group, |packet| ports(packet).map(side));
    for (port, packets) in by_port.iter().take(MAX_PORTS) {
        // A port with under 5% of the group is unrelated traffic.
        if packets.len() * 20 < group.len() {
            break;
        }
        chosen.push(*port);
        covered += packets.len();
        if covered >= most_of(group) {
            chosen.sort_unstable();
            return Some(chosen);
        }
    }
    None
}

/// Returns a match with every test that holds for most of a group of one [`PacketKind`].
fn narrowest(group: &[&Packet]) -> Option<Candidate> {
    let first = group.first()?;
    let (kind, is_ipv4) = (PacketKind::of(first), first.destination.is_ipv4());
    let destination = common_prefix(group, |packet| packet.destination)?;
    let source = common_prefix(group, |packet| packet.source)
        .filter(|prefix| prefix.length() >= if is_ipv4 { 16 } else { 32 });
    let source_ports = common_ports(group, |ports| ports.0);
    let lengths = sorted_lengths(group);
    let outliers = lengths.len() / 200;
    let (shortest, longest) = (lengths[outliers], lengths[lengths.len() - 1 - outliers]);

    let mut tests = vec![(DESTINATION, format!("dst {destination}"))];
    tests.extend(source.map(|prefix| (SOURCE, format!("src {prefix}"))));
    let mut test = |component: Component, value: String| {
        tests.push((component.code(), format!("{component} {value}")));
    };
    test(Component::Protocol, first.protocol?.to_string());
    let destination_ports = common_ports(group, |ports| ports.1);
    for (component, ports) in [
        (Component::SourcePort, &source_ports),
        (Component::DestinationPort, &destination_ports),
    ] {
        if let Some(ports) = ports {
            test(
                component,
                Vec::from_iter(ports.iter().map(u16::to_string)).join(","),
            );
        }
    }
    match shortest == longest {
        true => test(Component::Length, shortest.to_string()),
        false => test(Component::Length, format!("{shortest}-{longest}")),
    }
    match kind {
        PacketKind::LaterFragment => test(Component::Fragment, "later".into()),
        PacketKind::Tcp(flags) => {
            let bits = FLAGS
                .map(|(bit, name)| format!("{}{name}", if flags & bit == 0 { "!" } else { "" }));
            test(Component::TcpFlags, bits.join("&"));
        }
        PacketKind::Icmp(kind) => test(Component::IcmpType, kind.to_string()),
        PacketKind::Udp | PacketKind::Other => {}
    }

    let is_service = |ports: Vec<u16>| {
        !ports.contains(&QUIC_PORT)
            && (ports.len() == 1 || ports.iter().all(|&port| port < EPHEMERAL_PORTS))
    };
    let is_reflected = source_ports.is_some_and(is_service)
        && groups(group, |packet| Some(packet.source)).len() >= MIN_REFLECTORS;
    let has_no_options = longest <= if is_ipv4 { 40 } else { 60 };
    let (signature, signature_needs): (_, &[_]) = match kind {
        PacketKind::LaterFragment => (
            Some("later fragments, which have no ports"),
            &[Component::Fragment],
        ),
        PacketKind::Udp if is_reflected => (
            Some("UDP from fixed source ports, as in reflection"),
            &[Component::Protocol, Component::SourcePort],
        ),
        PacketKind::Tcp(SYN) if has_no_options => (
            Some("SYNs that lack the TCP options of ordinary clients"),
            &[Component::TcpFlags, Component::Length],
        ),
        PacketKind::Tcp(flags) if flags != SYN && flags & (ACK | RST) == 0 => (
            Some("TCP flags that no connection has"),
            &[Component::TcpFlags],
        ),
        _ => (None, &[]),
    };
    Some(Candidate {
        tests,
        signature,
        signature_needs,
        is_established: matches!(kind, PacketKind::Tcp(flags) if flags & (SYN | ACK) == ACK),
    })
}
