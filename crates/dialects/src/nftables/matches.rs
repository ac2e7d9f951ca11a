//! Converts a rule's match to nftables expressions. These have no "or", so may need several lines.

use floodwall_flowspec::{FlagSet, Fragment, IpVersion, MatchSpace, Prefix, Ranges, Transport};

/// The AH protocol. Linux stops looking for an IPv6 packet's protocol there, though more follows.
const AUTHENTICATION: u32 = 51;

/// Lines of which one must match. Each starts with a space, or is empty and always matches.
pub(super) struct MatchLines(pub Vec<String>);

impl MatchLines {
    fn always() -> Self {
        Self(vec![String::new()])
    }

    fn and_one_of(self, choices: &[String]) -> Self {
        let each = |line| choices.iter().map(move |choice| format!("{line}{choice}"));
        Self(self.0.iter().flat_map(each).collect())
    }

    fn and(mut self, test: &str) -> Self {
        self.0.iter_mut().for_each(|line| *line += test);
        self
    }

    /// Requires `field` to be one of `values`, if the rule tests that field.
    fn and_within(self, field: &str, values: Option<&Ranges>) -> Self {
        match values.map(Ranges::as_slice) {
            None => self,
            Some([]) => Self(Vec::new()),
            Some(values) => self.and(&within(field, values)),
        }
    }
}

/// Returns the lines that match the packets of `space`.
pub(super) fn matching(space: &MatchSpace) -> MatchLines {
    match_network(space).and_one_of(&match_transport(space).0)
}

/// Returns the lines for packets that may or may not match, as an IPv6 AH hides what follows it.
pub(super) fn undecided(space: &MatchSpace) -> MatchLines {
    let looks_behind = space.protocol.is_some() || !space.transports().none;
    if space.version == IpVersion::V6 && looks_behind {
        match_network(space).and(&format!(" meta l4proto {AUTHENTICATION}"))
    } else {
        MatchLines(Vec::new())
    }
}

fn match_network(space: &MatchSpace) -> MatchLines {
    let mut lines = MatchLines::always();
    for (field, prefix) in [("daddr", space.destination), ("saddr", space.source)] {
        if let Some(prefix) = prefix.filter(|prefix| prefix.length() > 0) {
            lines = lines.and(&match_address(field, prefix));
        }
    }
    if space.version == IpVersion::V4 {
        return (lines.and_within("ip length", space.length.as_ref()))
            .and_within("ip dscp", space.dscp.as_ref())
            .and_one_of(&ipv4_fragments(space));
    }
    if let Some(lengths) = &space.length {
        // The IPv6 payload length does not count the 40-octet header.
        let whole = lengths.without(&Ranges::between(0, 39));
        let less_header = |&(low, high)| (low - 40, high - 40);
        let payloads: Vec<_> = whole.as_slice().iter().map(less_header).collect();
        lines = lines.and_one_of(&any_within("ip6 length", &payloads));
    }
    (lines.and_within("ip6 dscp", space.dscp.as_ref()))
        .and_within("ip6 flowlabel", space.flow_label.as_ref())
        .and_one_of(&ipv6_fragments(space))
}

fn match_address(field: &str, prefix: Prefix) -> String {
    match (prefix.version(), prefix.offset()) {
        (IpVersion::V4, _) => format!(" ip {field} {prefix}"),
        (IpVersion::V6, 0) => format!(" ip6 {field} {prefix}"),
        (IpVersion::V6, _) => {
            let mask = std::net::Ipv6Addr::from_bits(prefix.mask());
            format!(" ip6 {field} & {mask} == {}", prefix.address())
        }
    }
}

fn ipv4_fragments(space: &MatchSpace) -> Vec<String> {
    const DONT: u32 = 0x4000;
    const MORE: u32 = 0x2000;
    if space.fragment.is_none() {
        return MatchLines::always().0;
    }
    let parts = [
        (Fragment::Whole, 0, 0),
        (Fragment::Last, 1, MORE - 1),
        (Fragment::First, MORE, MORE),
        (Fragment::Middle, MORE + 1, DONT - 1),
    ];
    let fields = [0, DONT].into_iter().flat_map(|dont| {
        (parts.into_iter())
            .filter(move |&(part, ..)| space.allows_fragment(part, dont != 0))
            .map(move |(_, low, high)| (dont | low, dont | high))
    });
    any_within("ip frag-off & 0x7fff", &merge_adjacent(fields))
}

fn ipv6_fragments(space: &MatchSpace) -> Vec<String> {
    let [whole, first, middle, last] = Fragment::ALL.map(|part| space.allows_fragment(part, false));
    if whole && first && middle && last {
        return MatchLines::always().0;
    }
    let mut choices = Vec::from_iter(whole.then(|| " exthdr frag missing".to_owned()));
    for (offset, without_more, with_more) in [("0", whole, first), ("!= 0", last, middle)] {
        let more = match (without_more, with_more) {
            (false, false) => continue,
            (true, true) => "",
            (true, false) => " frag more-fragments 0",
            (false, true) => " frag more-fragments 1",
        };
        choices.push(format!(" frag frag-off {offset}{more}"));
    }
    choices
}

fn match_transport(space: &MatchSpace) -> MatchLines {
    let (transports, ipv6) = (space.transports(), space.version == IpVersion::V6);
    if transports.none {
        let hidden = Ranges::between(AUTHENTICATION, AUTHENTICATION);
        let protocols = match &space.protocol {
            Some(protocols) if ipv6 => Some(protocols.without(&hidden)),
            protocols => protocols.clone(),
        };
        return MatchLines::always().and_within("meta l4proto", protocols.as_ref());
    }
    // Each test reads the end of its header, so fails if that is truncated or in another fragment.
    // The kernel reads 1, 2 or 4 aligned octets by a shortcut that lets later fragments through.
    let (icmp, icmp_end) = if ipv6 {
        ("icmpv6", "8,24")
    } else {
        ("icmp", "0,64")
    };
    let headers = [
        (transports.tcp, Transport::TCP, "96,64"),
        (transports.udp, Transport::UDP, "0,64"),
        (
            transports.icmp,
            Transport::icmp_protocol(space.version),
            icmp_end,
        ),
    ];
    let headers = (headers.into_iter().filter(|&(allowed, ..)| allowed))
        .map(|(_, protocol, end)| format!(" meta l4proto {protocol} @th,{end} >= 0"));
    let mut lines = MatchLines(headers.collect())
        .and_within("th dport", space.destination_port.as_ref())
        .and_within("th sport", space.source_port.as_ref())
        .and_within(&format!("{icmp} type"), space.icmp_type.as_ref())
        .and_within(&format!("{icmp} code"), space.icmp_code.as_ref());
    if let Some(ports) = &space.port {
        let either = ["th sport", "th dport"].map(|field| any_within(field, ports.as_slice()));
        lines = lines.and_one_of(&either.concat());
    }
    match &space.tcp_flags {
        Some(flags) => lines.and_one_of(&tcp_flags(flags)),
        None => lines,
    }
}

/// Matches TCP flags by their offset in the header, since `tcp flags` has only eight of the twelve.
fn tcp_flags(flags: &FlagSet) -> Vec<String> {
    let tested = (0..FlagSet::BITS).filter(|&bit| depends_on(flags, bit));
    let mask: u16 = tested.map(|bit| 1 << bit).sum();
    if mask == 0 && flags.contains(0) {
        return MatchLines::always().0;
    }
    let values = (0..=mask).filter(|value| value & !mask == 0 && flags.contains(*value));
    let values = merge_adjacent(values.map(|value| (value.into(), value.into())));
    any_within(&format!("@th,96,16 & {mask:#x}"), &values)
}

/// Returns whether flipping `bit` moves any value into or out of `flags`. Tests 64 values at once.
fn depends_on(flags: &FlagSet, bit: u32) -> bool {
    let words = flags.words();
    if let Some(bit) = bit.checked_sub(6) {
        return (0..words.len()).any(|index| words[index] != words[index ^ 1 << bit]);
    }
    let step = 1 << bit;
    let without_bit = u64::MAX / ((1 << step) + 1);
    (words.iter()).any(|word| (word ^ word >> step) & without_bit != 0)
}

/// Merges adjacent ranges in a sorted sequence.
fn merge_adjacent(ranges: impl Iterator<Item = (u32, u32)>) -> Vec<(u32, u32)> {
    let mut merge_adjacent = Vec::<(u32, u32)>::new();
    for (low, high) in ranges {
        match merge_adjacent.last_mut() {
            Some((_, end)) if *end + 1 == low => *end = high,
            _ => merge_adjacent.push((low, high)),
        }
    }
    merge_adjacent
}

/// Returns one match for `values`, or none if there are no values.
fn any_within(field: &str, values: &[(u32, u32)]) -> Vec<String> {
    Vec::from_iter((!values.is_empty()).then(|| within(field, values)))
}

fn within(field: &str, values: &[(u32, u32)]) -> String {
    let range = |&(low, high): &(u32, u32)| match low == high {
        true => low.to_string(),
        false => format!("{low}-{high}"),
    };
    let equals = if field.contains('&') { " ==" } else { "" };
    match values {
        [one] => format!(" {field}{equals} {}", range(one)),
        _ => {
            let ranges: Vec<_> = values.iter().map(range).collect();
            format!(" {field}{equals} {{ {} }}", ranges.join(", "))
        }
    }
}
