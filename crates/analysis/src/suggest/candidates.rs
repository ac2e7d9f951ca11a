//! Groups similar packets, and builds the narrowest match for each group.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Packet, Prefix, Transport};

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

/// A match in rule text.
pub struct Candidate {
    pub text: String,
    /// What distinguishes the matched packets from ordinary traffic, if anything does.
    pub signature: Option<&'static str>,
    /// Whether the match covers segments of established TCP connections.
    pub is_established: bool,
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

/// Returns the matches that are worth testing on these packets.
pub fn candidates(packets: &[&Packet]) -> Vec<Candidate> {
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
            found.extend(parts.filter_map(|part| narrowest(part)));
        }
    }
    found.sort_by(|one, other| one.text.cmp(&other.text));
    found.dedup_by(|one, other| one.text == other.text);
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

    let mut words = vec![format!("dst {destination} proto {}", first.protocol?)];
    words.extend(source.map(|prefix| format!("src {prefix}")));
    let destination_ports = common_ports(group, |ports| ports.1);
    for (name, ports) in [("sport", &source_ports), ("dport", &destination_ports)] {
        let list = Vec::from_iter(ports.iter().flatten().map(u16::to_string)).join(",");
        words.extend(ports.is_some().then(|| format!("{name} {list}")));
    }
    words.push(match shortest == longest {
        true => format!("length {shortest}"),
        false => format!("length {shortest}-{longest}"),
    });
    words.extend(match kind {
        PacketKind::LaterFragment => Some("fragment later".into()),
        PacketKind::Tcp(flags) => {
            let tests = FLAGS
                .map(|(bit, name)| format!("{}{name}", if flags & bit == 0 { "!" } else { "" }));
            Some(format!("tcp-flags {}", tests.join("&")))
        }
        PacketKind::Icmp(kind) => Some(format!("icmp-type {kind}")),
        PacketKind::Udp | PacketKind::Other => None,
    });

    let is_service = |ports: Vec<u16>| {
        !ports.contains(&QUIC_PORT)
            && (ports.len() == 1 || ports.iter().all(|&port| port < EPHEMERAL_PORTS))
    };
    let is_reflected = source_ports.is_some_and(is_service)
        && groups(group, |packet| Some(packet.source)).len() >= MIN_REFLECTORS;
    let has_no_options = longest <= if is_ipv4 { 40 } else { 60 };
    let signature = match kind {
        PacketKind::LaterFragment => Some("later fragments, which have no ports"),
        PacketKind::Udp if is_reflected => Some("UDP from fixed source ports, as in reflection"),
        PacketKind::Tcp(SYN) if has_no_options => {
            Some("SYNs that lack the TCP options of ordinary clients")
        }
        PacketKind::Tcp(flags) if flags != SYN && flags & (ACK | RST) == 0 => {
            Some("TCP flags that no connection has")
        }
        _ => None,
    };
    Some(Candidate {
        text: words.join(" "),
        signature,
        is_established: matches!(kind, PacketKind::Tcp(flags) if flags & (SYN | ACK) == ACK),
    })
}
