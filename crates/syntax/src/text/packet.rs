//! Parses and prints one packet, using the keywords of rule text with a single value each.

use std::net::{Ipv4Addr, Ipv6Addr};

use floodwall_flowspec::{Component, Fragment, IpVersion, Packet, Transport};

use super::parse_terms::parse_value;
use super::words::push_word;
use super::{parse_located, words_of};
use crate::parsing::{Diagnose, Parsed, ValueNames, parse_address, trim};
use crate::{Error, Vocabulary};

/// A packet parsed from text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DescribedPacket {
    /// The header fields.
    pub packet: Packet,
    /// The type and value of each operator-declared component that the packet has.
    pub declared: Vec<(u8, u32)>,
    /// The components that the text gives. The other fields of `packet` have assumed values.
    pub given: Vec<Component>,
    /// Whether the text gives the source address.
    pub has_source: bool,
    /// A warning for a source that the text leaves out, and for each port that it leaves out of a
    /// transport header.
    pub assumptions: Vec<String>,
}

/// The port that is taken for one left out: the first that no service has (RFC 6335 6).
const ASSUMED_PORT: u32 = 49152;

/// The fields given in the text: each one's component, keyword and value.
struct PacketFields<'a>(Vec<(Component, &'a str, u32)>);

impl Vocabulary {
    /// Reads a packet such as `src 192.0.2.1 dst 192.0.2.2 proto udp sport 53 dport 9 length 100`.
    ///
    /// Without ports or an ICMP type it has no transport header. Its default length is its headers.
    /// If a part of a TCP or UDP header is given, a missing port is an ephemeral one. A missing
    /// source is the unspecified address.
    pub fn parse_packet(&self, text: &str) -> Result<DescribedPacket, Error> {
        parse_located(text, |text| parse(text, self))
    }
}

fn parse<'a>(text: &'a str, vocabulary: &Vocabulary) -> Parsed<'a, DescribedPacket> {
    let (mut words, mut clauses) = (words_of(text)?, Vec::<(&str, &str)>::new());
    let declared = vocabulary.declared.iter();
    let components = Vec::from_iter(
        (Component::ALL.into_iter())
            .filter(|&component| component != Component::Port)
            .map(|component| (component.name(), component))
            .chain(declared.map(|one| (one.name.as_str(), Component::Declared(one.code)))),
    );
    let known = || {
        ["src", "dst"]
            .into_iter()
            .chain(components.iter().map(|each| each.0))
    };
    while let Some(word) = words.next() {
        if !known().any(|name| name.eq_ignore_ascii_case(word)) {
            return Err(word.unknown("a field of a packet", known()));
        }
        if clauses
            .iter()
            .any(|given| given.0.eq_ignore_ascii_case(word))
        {
            return Err(word.diagnose("is given twice"));
        }
        clauses.push((word, words.value_of(word)?));
    }
    let find = |name: &str| {
        clauses
            .iter()
            .find(|given| given.0.eq_ignore_ascii_case(name))
    };
    let address = |name| find(name).map(|it| parse_address(it.1)).transpose();
    let (given_source, destination) = (address("src")?, address("dst")?);
    let destination =
        destination.ok_or_else(|| text.annotate("the packet needs `dst` and an address"))?;
    let version = IpVersion::of(destination);
    let source = given_source.unwrap_or(match version {
        IpVersion::V4 => Ipv4Addr::UNSPECIFIED.into(),
        IpVersion::V6 => Ipv6Addr::UNSPECIFIED.into(),
    });
    if IpVersion::of(source) != version {
        return Err(text.annotate("one address is IPv4 and the other IPv6"));
    }
    let mut given = PacketFields(Vec::new());
    for &(name, component) in &components {
        let Some(&(word, value)) = find(name) else {
            continue;
        };
        if !component.is_bitmask() && value.contains([',', '&', '<', '>', '=', '!']) {
            return Err(value.diagnose("is a test; a packet has one value"));
        }
        let parts = value.split(|next| next == '+' && component.is_bitmask());
        let mut bits = 0;
        for part in parts {
            bits |= parse_value(trim(part), vocabulary.field(component, version))?;
        }
        given.0.push((component, word, bits));
    }
    let protocol = given.value(Component::Protocol).map(|number| number as u8);
    let (fragment, dont_fragment) = given.fragment(version)?;
    let transport = given.transport(version, protocol, fragment)?;
    if version == IpVersion::V4 {
        given.forbid(&[Component::FlowLabel], "is for IPv6 only")?;
        protocol.ok_or_else(|| text.annotate("the packet needs `proto`"))?;
    }
    let headers = match transport {
        Some(Transport::Tcp { .. }) => 20,
        Some(_) => 8,
        None => 0,
    } + if version == IpVersion::V4 { 20 } else { 40 };
    // The filter accepts an ICMPv6 header of only four octets.
    let spare = match (transport, version) {
        (Some(Transport::Icmp { .. }), IpVersion::V6) => 4,
        _ => 0,
    };
    if (given.value(Component::Length)).is_some_and(|length| length + spare < headers) {
        let complaint =
            format!("counts the IP header too, and this packet's headers take {headers} octets");
        given.forbid(&[Component::Length], &complaint)?;
    }
    let packet = Packet {
        source,
        destination,
        protocol,
        length: given.value(Component::Length).unwrap_or(headers),
        dscp: given.value(Component::Dscp).unwrap_or(0) as u8,
        fragment,
        dont_fragment,
        flow_label: given.value(Component::FlowLabel).unwrap_or(0),
        transport,
    };
    let declared = given
        .0
        .iter()
        .filter_map(|&(component, _, value)| match component {
            Component::Declared(code) => Some((code, value)),
            _ => None,
        });
    let declared = declared.collect();
    let has_ports = transport.and_then(Transport::ports).is_some();
    let assumed_ports = [Component::SourcePort, Component::DestinationPort]
        .into_iter()
        .filter(|&port| has_ports && given.value(port).is_none())
        .map(|port| (port.name(), ASSUMED_PORT.to_string()));
    let assumed_source = (given_source.is_none()).then(|| ("src", source.to_string()));
    let assumptions = (assumed_source.into_iter().chain(assumed_ports))
        .map(|(name, value)| format!("the packet has no `{name}`, so it is taken to be {value}"))
        .collect();
    Ok(DescribedPacket {
        packet,
        declared,
        given: given.0.iter().map(|field| field.0).collect(),
        has_source: given_source.is_some(),
        assumptions,
    })
}

impl<'a> PacketFields<'a> {
    fn value(&self, component: Component) -> Option<u32> {
        (self.0.iter()).find_map(|given| (given.0 == component).then_some(given.2))
    }

    fn forbid(&self, components: &[Component], complaint: &str) -> Parsed<'a, ()> {
        let found = self.0.iter().find(|given| components.contains(&given.0));
        found.map_or(Ok(()), |given| Err(given.1.diagnose(complaint)))
    }

    fn fragment(&self, version: IpVersion) -> Parsed<'a, (Fragment, bool)> {
        let bits = self.value(Component::Fragment).unwrap_or(0) as u8;
        let has = |bit| bits & bit != 0;
        let is_later = has(Fragment::LATER_BIT | Fragment::LAST_BIT);
        if is_later && has(Fragment::FIRST_BIT) {
            let complaint = "is one of `first`, `later` and `last` in a packet";
            self.forbid(&[Component::Fragment], complaint)?;
        }
        let more = has(Fragment::FIRST_BIT | Fragment::LATER_BIT) && !has(Fragment::LAST_BIT);
        let dont = has(Fragment::DONT_BIT) && version == IpVersion::V4;
        Ok((Fragment::new(is_later.into(), more), dont))
    }

    fn transport(
        &self,
        version: IpVersion,
        protocol: Option<u8>,
        fragment: Fragment,
    ) -> Parsed<'a, Option<Transport>> {
        use Component::{DestinationPort, IcmpCode, IcmpType, SourcePort, TcpFlags};
        if fragment.is_later() {
            let all = [SourcePort, DestinationPort, TcpFlags, IcmpType, IcmpCode];
            self.forbid(&all, "is not in a later fragment")?;
        }
        let is_tcp = protocol == Some(Transport::TCP);
        if !is_tcp {
            self.forbid(&[TcpFlags], "needs `proto tcp`")?;
        }
        if !is_tcp && protocol != Some(Transport::UDP) {
            let complaint = "needs `proto tcp` or `proto udp`";
            self.forbid(&[SourcePort, DestinationPort], complaint)?;
        }
        if protocol != Some(Transport::icmp_protocol(version)) {
            let complaint = "needs `proto icmp`, or `proto icmpv6` in IPv6";
            self.forbid(&[IcmpType, IcmpCode], complaint)?;
        }
        if let Some(kind) = self.value(IcmpType) {
            let (kind, code) = (kind as u8, self.value(IcmpCode).unwrap_or(0) as u8);
            return Ok(Some(Transport::Icmp { kind, code }));
        }
        self.forbid(&[IcmpCode], "needs `icmp-type`")?;
        let header = [SourcePort, DestinationPort, TcpFlags];
        if header.iter().all(|&field| self.value(field).is_none()) {
            return Ok(None);
        }
        let port = |component| self.value(component).unwrap_or(ASSUMED_PORT) as u16;
        let (source_port, destination_port) = (port(SourcePort), port(DestinationPort));
        let flags = self.value(TcpFlags).unwrap_or(0) as u16;
        Ok(Some(match is_tcp {
            true => Transport::Tcp {
                source_port,
                destination_port,
                flags,
            },
            false => Transport::Udp {
                source_port,
                destination_port,
            },
        }))
    }
}

/// Prints a packet as text that [`Vocabulary::parse_packet`] reads as the same packet.
pub fn print_packet(packet: &Packet) -> String {
    let mut line = format!("src {} dst {}", packet.source, packet.destination);
    let mut add = |words: String| push_word(&mut line, words);
    let name = |component, value: u16| {
        let name = ValueNames::of(component, packet.version()).name(value.into());
        name.map_or_else(|| value.to_string(), String::from)
    };
    if let Some(protocol) = packet.protocol {
        let protocol = name(Component::Protocol, protocol.into());
        add(format!("proto {protocol}"));
    }
    if let Some((source, destination)) = packet.transport.and_then(Transport::ports) {
        add(format!("sport {source} dport {destination}"));
    } else if let Some(Transport::Icmp { kind, code }) = packet.transport {
        add(format!("icmp-type {kind} icmp-code {code}"));
    }
    if let Some(Transport::Tcp {
        flags: flags @ 1.., ..
    }) = packet.transport
    {
        let set = (0..12).map(|bit| 1 << bit).filter(|bit| flags & bit != 0);
        let names = Vec::from_iter(set.map(|bit| name(Component::TcpFlags, bit)));
        add(format!("tcp-flags {}", names.join("+")));
    }
    add(format!("length {}", packet.length));
    if packet.dscp != 0 {
        add(format!("dscp {}", packet.dscp));
    }
    let part = match packet.fragment {
        Fragment::Whole => None,
        Fragment::First => Some("first"),
        Fragment::Middle => Some("later"),
        Fragment::Last => Some("last"),
    };
    let dont = packet.dont_fragment.then_some("dont");
    let bits = Vec::from_iter(dont.into_iter().chain(part));
    if !bits.is_empty() {
        add(format!("fragment {}", bits.join("+")));
    }
    if packet.flow_label != 0 {
        add(format!("flow-label {}", packet.flow_label));
    }
    line
}
