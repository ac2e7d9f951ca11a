//! The component types of a rule, and the terms in their lists.

use std::fmt;

use crate::{DeclaredComponent, IpVersion};

/// A component type other than the two prefixes. Each is a list of terms. Sorts by type number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Component {
    /// Type 3: the IP protocol, after any IPv6 extension headers.
    Protocol,
    /// Type 4: the source or the destination port.
    Port,
    /// Type 5: the TCP or UDP destination port.
    DestinationPort,
    /// Type 6: the TCP or UDP source port.
    SourcePort,
    /// Type 7: the ICMP or ICMPv6 type.
    IcmpType,
    /// Type 8: the ICMP or ICMPv6 code.
    IcmpCode,
    /// Type 9: a bitmask.
    TcpFlags,
    /// Type 10: the whole IP packet's length.
    Length,
    /// Type 11: the six DSCP bits.
    Dscp,
    /// Type 12: a bitmask.
    Fragment,
    /// Type 13: IPv6 only.
    FlowLabel,
    /// A numeric [`DeclaredComponent`](crate::DeclaredComponent), with its type number.
    Declared(u8),
}

impl Component {
    /// Every type that the RFCs define, in order.
    pub const ALL: [Self; 11] = [
        Self::Protocol,
        Self::Port,
        Self::DestinationPort,
        Self::SourcePort,
        Self::IcmpType,
        Self::IcmpCode,
        Self::TcpFlags,
        Self::Length,
        Self::Dscp,
        Self::Fragment,
        Self::FlowLabel,
    ];

    /// Returns the type number on the wire.
    pub fn code(self) -> u8 {
        match self {
            Self::Protocol => 3,
            Self::Port => 4,
            Self::DestinationPort => 5,
            Self::SourcePort => 6,
            Self::IcmpType => 7,
            Self::IcmpCode => 8,
            Self::TcpFlags => 9,
            Self::Length => 10,
            Self::Dscp => 11,
            Self::Fragment => 12,
            Self::FlowLabel => 13,
            Self::Declared(code) => code,
        }
    }

    /// Returns the component that the RFCs assign to `code` for this IP version.
    pub fn from_code(code: u8, version: IpVersion) -> Option<Self> {
        let component = *Self::ALL.get(usize::from(code.checked_sub(3)?))?;
        (component != Self::FlowLabel || version == IpVersion::V6).then_some(component)
    }

    /// Returns the keyword in rule text. `Display` appends `-TYPE` for a declared component.
    pub fn name(self) -> &'static str {
        match self {
            Self::Protocol => "proto",
            Self::Port => "port",
            Self::DestinationPort => "dport",
            Self::SourcePort => "sport",
            Self::IcmpType => "icmp-type",
            Self::IcmpCode => "icmp-code",
            Self::TcpFlags => "tcp-flags",
            Self::Length => "length",
            Self::Dscp => "dscp",
            Self::Fragment => "fragment",
            Self::FlowLabel => "flow-label",
            Self::Declared(_) => "component",
        }
    }

    /// Returns whether the terms test bits rather than compare numbers.
    pub fn is_bitmask(self) -> bool {
        matches!(self, Self::TcpFlags | Self::Fragment)
    }

    /// Returns the largest value that a packet can have. A declared field is taken to be 4 octets.
    pub fn max_value(self, version: IpVersion) -> u32 {
        match self {
            Self::Protocol | Self::IcmpType | Self::IcmpCode => 0xff,
            Self::Length if version == IpVersion::V6 => 0xffff + 40,
            Self::Port | Self::DestinationPort | Self::SourcePort | Self::Length => 0xffff,
            Self::TcpFlags => 0xfff,
            Self::Dscp => 0x3f,
            Self::Fragment => 0xf,
            Self::FlowLabel => 0xf_ffff,
            Self::Declared(_) => u32::MAX,
        }
    }

    /// Returns the most octets that a value MUST or SHOULD have according to the RFCs.
    pub(crate) fn widest_value(self) -> usize {
        match self {
            Self::Protocol | Self::IcmpType | Self::IcmpCode | Self::Dscp | Self::Fragment => 1,
            Self::Port
            | Self::DestinationPort
            | Self::SourcePort
            | Self::TcpFlags
            | Self::Length => 2,
            Self::FlowLabel => 4,
            Self::Declared(_) => 8,
        }
    }

    /// Returns the significant bits of a term's value. The decoder clears the others.
    ///
    /// For TCP flags only the data offset is cleared (RFC 8955 4.2.2.9). Bits above the two octets
    /// are kept although no packet has them, because clearing them could make the rule match more.
    pub fn value_mask(self, version: IpVersion) -> u64 {
        match self {
            Self::Dscp => 0x3f,
            Self::Fragment if version == IpVersion::V6 => 0x0e,
            Self::Fragment => 0x0f,
            Self::TcpFlags => !0xf000,
            _ => u64::MAX,
        }
    }

    /// Returns which of an operator's low four bits are significant.
    pub(crate) fn operator_mask(self) -> u8 {
        if self.is_bitmask() {
            Term::NOT | Term::ALL
        } else {
            Term::ALWAYS
        }
    }
}

impl fmt::Display for Component {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Declared(code) => f.pad(&format!("{}-{code}", self.name())),
            _ => f.pad(self.name()),
        }
    }
}

/// Returns the keyword of a component type, if the RFCs define it or it is among `declared`.
pub fn component_name(code: u8, declared: &[DeclaredComponent]) -> Option<&str> {
    match code {
        1 => Some("dst"),
        2 => Some("src"),
        _ => (Component::from_code(code, IpVersion::V6).map(Component::name))
            .or_else(|| Some(&declared.iter().find(|it| it.code == code)?.name)),
    }
}

/// Names a component type for a message. It gives the number only of a type that has no name.
pub fn describe_component(code: u8, declared: &[DeclaredComponent]) -> String {
    match component_name(code, declared) {
        Some(name) => format!("component `{name}`"),
        None => format!("component type {code}"),
    }
}

/// One operator and value of a component. AND binds tighter than OR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Term {
    /// Whether AND rather than OR joins this term to the previous one. Never set on the first.
    pub and: bool,
    /// [`LESS`](Self::LESS), [`GREATER`](Self::GREATER) and [`EQUAL`](Self::EQUAL) for a number;
    /// [`NOT`](Self::NOT) and [`ALL`](Self::ALL) for a bitmask.
    pub operator: u8,
    /// The number or the mask.
    pub value: u64,
}

impl Term {
    /// Matches a number equal to the value.
    pub const EQUAL: u8 = 1;
    /// Matches a number above the value.
    pub const GREATER: u8 = 2;
    /// Matches a number below the value.
    pub const LESS: u8 = 4;
    /// Matches the value and above.
    pub const AT_LEAST: u8 = Self::GREATER | Self::EQUAL;
    /// Matches the value and below.
    pub const AT_MOST: u8 = Self::LESS | Self::EQUAL;
    /// Matches any number but the value.
    pub const NOT_EQUAL: u8 = Self::LESS | Self::GREATER;
    /// Matches every number.
    pub const ALWAYS: u8 = Self::NOT_EQUAL | Self::EQUAL;
    /// Requires all bits of the mask rather than any (the RFC's "match" bit).
    pub const ALL: u8 = 1;
    /// Negates a test of bits.
    pub const NOT: u8 = 2;

    pub(crate) const END_BIT: u8 = 0x80;
    pub(crate) const AND_BIT: u8 = 0x40;

    /// Returns a term that is joined by AND if `and` is true, and otherwise by OR.
    pub fn new(and: bool, operator: u8, value: u64) -> Self {
        Self {
            and,
            operator,
            value,
        }
    }

    /// Returns a term that is first in its list, or is joined by OR.
    pub fn or(operator: u8, value: u64) -> Self {
        Self::new(false, operator, value)
    }

    /// Returns a term that is joined by AND.
    pub fn and(operator: u8, value: u64) -> Self {
        Self::new(true, operator, value)
    }
}
