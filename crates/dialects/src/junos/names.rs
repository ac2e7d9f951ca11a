//! The names that Junos has for components and their values.

use floodwall_flowspec::{Component, IpVersion};
use floodwall_syntax::parsing::{NameTable, ValueNames};

use crate::common_names;

pub(super) fn conditions(version: IpVersion) -> &'static NameTable<Component> {
    match version {
        IpVersion::V4 => common_names::COMPONENT_NAMES,
        IpVersion::V6 => common_names::JUNOS_IPV6_COMPONENTS,
    }
}

pub(super) fn values(component: Component, version: IpVersion) -> ValueNames {
    match (component, version) {
        (Component::Protocol, _) => PROTOCOLS,
        (Component::Port | Component::DestinationPort | Component::SourcePort, _) => {
            ValueNames(&[PORTS])
        }
        (Component::IcmpType, IpVersion::V4) => ICMP_TYPES,
        (Component::IcmpType, IpVersion::V6) => ValueNames(&[ICMPV6_TYPES]),
        (Component::IcmpCode, IpVersion::V4) => ICMP_CODES,
        (Component::IcmpCode, IpVersion::V6) => ValueNames(&[ICMPV6_CODES]),
        _ => ValueNames(&[]),
    }
}

const PROTOCOLS: ValueNames = ValueNames(&[
    common_names::PROTOCOLS,
    &[
        ("ipip", 4),
        ("ipv6", 41),
        ("esp", 50),
        ("ah", 51),
        ("icmp6", 58),
        ("vrrp", 112),
    ],
]);

const PORTS: &NameTable = &[
    ("afs", 1483),
    ("bgp", 179),
    ("biff", 512),
    ("bootpc", 68),
    ("bootps", 67),
    ("cmd", 514),
    ("cvspserver", 2401),
    ("dhcp", 67),
    ("domain", 53),
    ("eklogin", 2105),
    ("ekshell", 2106),
    ("exec", 512),
    ("finger", 79),
    ("ftp", 21),
    ("ftp-data", 20),
    ("http", 80),
    ("https", 443),
    ("ident", 113),
    ("imap", 143),
    ("kerberos-sec", 88),
    ("klogin", 543),
    ("kpasswd", 761),
    ("krb-prop", 754),
    ("krbupdate", 760),
    ("kshell", 544),
    ("ldap", 389),
    ("ldp", 646),
    ("login", 513),
    ("mobileip-agent", 434),
    ("mobilip-mn", 435),
    ("msdp", 639),
    ("netbios-dgm", 138),
    ("netbios-ns", 137),
    ("netbios-ssn", 139),
    ("nfsd", 2049),
    ("nntp", 119),
    ("ntalk", 518),
    ("ntp", 123),
    ("pop3", 110),
    ("pptp", 1723),
    ("printer", 515),
    ("radacct", 1813),
    ("radius", 1812),
    ("rip", 520),
    ("rkinit", 2108),
    ("smtp", 25),
    ("snmp", 161),
    ("snmptrap", 162),
    ("snpp", 444),
    ("socks", 1080),
    ("ssh", 22),
    ("sunrpc", 111),
    ("syslog", 514),
    ("tacacs", 49),
    ("tacacs-ds", 65),
    ("talk", 517),
    ("telnet", 23),
    ("tftp", 69),
    ("timed", 525),
    ("who", 513),
    ("xdmcp", 177),
    ("zephyr-clt", 2103),
    ("zephyr-hm", 2104),
    ("zephyr-srv", 2102),
];

const ICMP_TYPES: ValueNames = ValueNames(&[common_names::ICMP_TYPES]);

const ICMP_CODES: ValueNames = ValueNames(&[common_names::ICMP_CODES, &[("ip-header-bad", 0)]]);

const ICMPV6_TYPES: &NameTable = &[
    ("destination-unreachable", 1),
    ("echo-reply", 129),
    ("echo-request", 128),
    ("membership-query", 130),
    ("membership-report", 131),
    ("membership-termination", 132),
    ("neighbor-advertisement", 136),
    ("neighbor-solicit", 135),
    ("node-information-reply", 140),
    ("node-information-request", 139),
    ("packet-too-big", 2),
    ("parameter-problem", 4),
    ("redirect", 137),
    ("router-advertisement", 134),
    ("router-renumbering", 138),
    ("router-solicit", 133),
    ("time-exceeded", 3),
];

const ICMPV6_CODES: &NameTable = &[
    ("address-unreachable", 3),
    ("administratively-prohibited", 1),
    ("ip6-header-bad", 0),
    ("no-route-to-destination", 0),
    ("port-unreachable", 4),
    ("ttl-eq-zero-during-reassembly", 1),
    ("ttl-eq-zero-during-transit", 0),
    ("unrecognized-next-header", 1),
    ("unrecognized-option", 2),
];
