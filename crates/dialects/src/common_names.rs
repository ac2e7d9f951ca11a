//! The keywords and value names that several dialects share. A dialect may add its own.

use floodwall_flowspec::Component;
use floodwall_syntax::parsing::NameTable;

/// Junos's component keywords. `split_at` below needs IPv4's 2 first, then 8 shared, then IPv6's 3.
const ALL_JUNOS_NAMES: &NameTable<Component> = &[
    ("icmp-type", Component::IcmpType),
    ("icmp-code", Component::IcmpCode),
    ("protocol", Component::Protocol),
    ("port", Component::Port),
    ("destination-port", Component::DestinationPort),
    ("source-port", Component::SourcePort),
    ("tcp-flags", Component::TcpFlags),
    ("packet-length", Component::Length),
    ("dscp", Component::Dscp),
    ("fragment", Component::Fragment),
    ("icmp6-type", Component::IcmpType),
    ("icmp6-code", Component::IcmpCode),
    ("flow-label", Component::FlowLabel),
];

/// The keywords of IPv4 in Junos, and of both IP versions in GoBGP and ExaBGP.
pub(crate) const COMPONENT_NAMES: &NameTable<Component> = ALL_JUNOS_NAMES.split_at(10).0;
pub(crate) const JUNOS_IPV6_COMPONENTS: &NameTable<Component> = ALL_JUNOS_NAMES.split_at(2).1;

pub(crate) const FRAGMENT_BITS: &NameTable = &[
    ("dont-fragment", 1),
    ("is-fragment", 2),
    ("first-fragment", 4),
    ("last-fragment", 8),
];

pub(crate) const TCP_BITS: &NameTable = &[
    ("fin", 0x01),
    ("syn", 0x02),
    ("rst", 0x04),
    ("push", 0x08),
    ("ack", 0x10),
    ("urgent", 0x20),
];

pub(crate) const PROTOCOLS: &NameTable = &[
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", 6),
    ("egp", 8),
    ("udp", 17),
    ("rsvp", 46),
    ("gre", 47),
    ("ospf", 89),
    ("pim", 103),
    ("sctp", 132),
];

pub(crate) const ICMP_TYPES: &NameTable = &[
    ("echo-reply", 0),
    ("unreachable", 3),
    ("source-quench", 4),
    ("redirect", 5),
    ("echo-request", 8),
    ("router-advertisement", 9),
    ("router-solicit", 10),
    ("time-exceeded", 11),
    ("parameter-problem", 12),
    ("timestamp", 13),
    ("timestamp-reply", 14),
    ("info-request", 15),
    ("info-reply", 16),
    ("mask-request", 17),
    ("mask-reply", 18),
];

pub(crate) const ICMP_CODES: &NameTable = &[
    ("network-unreachable", 0),
    ("host-unreachable", 1),
    ("protocol-unreachable", 2),
    ("port-unreachable", 3),
    ("fragmentation-needed", 4),
    ("source-route-failed", 5),
    ("destination-network-unknown", 6),
    ("destination-host-unknown", 7),
    ("source-host-isolated", 8),
    ("destination-network-prohibited", 9),
    ("destination-host-prohibited", 10),
    ("network-unreachable-for-tos", 11),
    ("host-unreachable-for-tos", 12),
    ("communication-prohibited-by-filtering", 13),
    ("host-precedence-violation", 14),
    ("precedence-cutoff-in-effect", 15),
    ("redirect-for-network", 0),
    ("redirect-for-host", 1),
    ("redirect-for-tos-and-net", 2),
    ("redirect-for-tos-and-host", 3),
    ("ttl-eq-zero-during-transit", 0),
    ("ttl-eq-zero-during-reassembly", 1),
    ("required-option-missing", 1),
];
