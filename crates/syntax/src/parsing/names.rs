//! Names for protocols, ports and other numbers, from the IANA registries.

use floodwall_flowspec::{Component, Fragment, IpVersion, Term};

use super::error::{Diagnose, Parsed};

/// Names and their values. If a value has two names, the first is printed.
pub type NameTable<T = u32> = [(&'static str, T)];

/// Returns the value named `word`, ignoring letter case.
pub fn find_name<T: Copy>(names: &NameTable<T>, word: &str) -> Option<T> {
    names
        .iter()
        .find_map(|&(name, value)| name.eq_ignore_ascii_case(word).then_some(value))
}

/// Returns the value named `word`, or an error that `word` is not `wanted`.
pub fn look_up<'a, T: Copy>(word: &'a str, wanted: &str, names: &NameTable<T>) -> Parsed<'a, T> {
    find_name(names, word).ok_or_else(|| word.unknown(wanted, names.iter().map(|&(name, _)| name)))
}

/// The names of a field's values, in several tables so that dialects can share some of them.
#[derive(Clone, Copy)]
pub struct ValueNames(pub &'static [&'static NameTable]);

impl ValueNames {
    /// The well-known communities.
    pub const COMMUNITIES: Self = Self(&[COMMUNITIES]);

    /// Returns rule text's names for a component's values or bits.
    pub fn of(component: Component, version: IpVersion) -> Self {
        use Component::*;
        use IpVersion::{V4, V6};
        Self(match (component, version) {
            (Protocol, V4) => &[PROTOCOLS, &[("icmp", 1), ("igmp", 2)]],
            (Protocol, V6) => &[
                PROTOCOLS,
                &[("icmpv6", 58), ("ipv6-icmp", 58), ("icmp6", 58)],
            ],
            (Port | DestinationPort | SourcePort, _) => &[PORTS],
            (IcmpType, V4) => &[ICMP_TYPES],
            (IcmpType, V6) => &[ICMPV6_TYPES],
            (TcpFlags, _) => &[TCP_FLAGS],
            (Dscp, _) => &[DSCPS],
            (Fragment, V4) => &[DONT_FRAGMENT, FRAGMENTS],
            (Fragment, V6) => &[FRAGMENTS],
            (IcmpCode | Length | FlowLabel | Declared(_), _) => &[],
        })
    }

    fn entries(self) -> impl Iterator<Item = (&'static str, u32)> {
        self.0.iter().copied().flatten().copied()
    }

    /// Iterates over the names.
    pub fn all(self) -> impl Iterator<Item = &'static str> {
        self.entries().map(|(name, _)| name)
    }

    /// Returns the number named `word`, ignoring letter case.
    pub fn number(self, word: &str) -> Option<u32> {
        self.0.iter().find_map(|names| find_name(names, word))
    }

    /// Returns the number named `word`, or an error that `word` is not `wanted`.
    pub fn look_up<'a>(self, word: &'a str, wanted: &str) -> Parsed<'a, u32> {
        self.number(word)
            .ok_or_else(|| word.unknown(wanted, self.all()))
    }

    /// Returns the first name of `number`.
    pub fn name(self, number: u64) -> Option<&'static str> {
        self.entries()
            .find_map(|(name, named)| (u64::from(named) == number).then_some(name))
    }
}

/// The numeric operators. Longer signs come before their prefixes, so the first match is right.
pub const COMPARISONS: &NameTable<u8> = &[
    (">=", Term::AT_LEAST),
    ("<=", Term::AT_MOST),
    ("!=", Term::NOT_EQUAL),
    (">", Term::GREATER),
    ("<", Term::LESS),
    ("!", Term::NOT_EQUAL),
    ("==", Term::EQUAL),
    ("=", Term::EQUAL),
];

/// A mask that every fragment matches: it is either the first or a later one.
pub(crate) const ANY_FRAGMENT: u32 = (Fragment::FIRST_BIT | Fragment::LATER_BIT) as u32;

const DONT_FRAGMENT: &NameTable = &[("dont", Fragment::DONT_BIT as u32)];

const FRAGMENTS: &NameTable = &[
    ("later", Fragment::LATER_BIT as u32),
    ("first", Fragment::FIRST_BIT as u32),
    ("last", Fragment::LAST_BIT as u32),
    ("any", ANY_FRAGMENT),
];

const TCP_FLAGS: &NameTable = &[
    ("fin", 0x01),
    ("syn", 0x02),
    ("rst", 0x04),
    ("psh", 0x08),
    ("ack", 0x10),
    ("urg", 0x20),
    ("ece", 0x40),
    ("cwr", 0x80),
    ("ns", 0x100),
    ("push", 0x08),
    ("urgent", 0x20),
];

const PROTOCOLS: &NameTable = &[
    ("tcp", 6),
    ("udp", 17),
    ("ipip", 4),
    ("dccp", 33),
    ("rsvp", 46),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("ospf", 89),
    ("pim", 103),
    ("vrrp", 112),
    ("l2tp", 115),
    ("sctp", 132),
    ("udplite", 136),
];

const PORTS: &NameTable = &[
    ("echo", 7),
    ("qotd", 17),
    ("chargen", 19),
    ("ftp-data", 20),
    ("ftp", 21),
    ("ssh", 22),
    ("telnet", 23),
    ("smtp", 25),
    ("dns", 53),
    ("domain", 53),
    ("bootps", 67),
    ("bootpc", 68),
    ("tftp", 69),
    ("http", 80),
    ("pop3", 110),
    ("sunrpc", 111),
    ("ntp", 123),
    ("netbios-ns", 137),
    ("imap", 143),
    ("snmp", 161),
    ("bgp", 179),
    ("ldap", 389),
    ("https", 443),
    ("microsoft-ds", 445),
    ("isakmp", 500),
    ("syslog", 514),
    ("rip", 520),
    ("submission", 587),
    ("imaps", 993),
    ("pop3s", 995),
    ("openvpn", 1194),
    ("ssdp", 1900),
    ("nfs", 2049),
    ("mysql", 3306),
    ("rdp", 3389),
    ("ws-discovery", 3702),
    ("sip", 5060),
    ("mdns", 5353),
    ("coap", 5683),
    ("memcached", 11211),
];

const ICMP_TYPES: &NameTable = &[
    ("echo-reply", 0),
    ("destination-unreachable", 3),
    ("source-quench", 4),
    ("redirect", 5),
    ("echo-request", 8),
    ("router-advertisement", 9),
    ("router-solicitation", 10),
    ("time-exceeded", 11),
    ("parameter-problem", 12),
    ("timestamp-request", 13),
    ("timestamp-reply", 14),
];

const ICMPV6_TYPES: &NameTable = &[
    ("destination-unreachable", 1),
    ("packet-too-big", 2),
    ("time-exceeded", 3),
    ("parameter-problem", 4),
    ("echo-request", 128),
    ("echo-reply", 129),
    ("mld-query", 130),
    ("mld-report", 131),
    ("mld-done", 132),
    ("router-solicitation", 133),
    ("router-advertisement", 134),
    ("neighbor-solicitation", 135),
    ("neighbor-advertisement", 136),
    ("redirect", 137),
];

const DSCPS: &NameTable = &[
    ("cs0", 0),
    ("cs1", 8),
    ("cs2", 16),
    ("cs3", 24),
    ("cs4", 32),
    ("cs5", 40),
    ("cs6", 48),
    ("cs7", 56),
    ("af11", 10),
    ("af12", 12),
    ("af13", 14),
    ("af21", 18),
    ("af22", 20),
    ("af23", 22),
    ("af31", 26),
    ("af32", 28),
    ("af33", 30),
    ("af41", 34),
    ("af42", 36),
    ("af43", 38),
    ("le", 1),
    ("ef", 46),
];

const COMMUNITIES: &NameTable = &[
    ("graceful-shutdown", 0xffff_0000),
    ("blackhole", 0xffff_029a),
    ("no-export", 0xffff_ff01),
    ("no-advertise", 0xffff_ff02),
    ("no-export-subconfed", 0xffff_ff03),
    ("no-peer", 0xffff_ff04),
];
