//! The set of packets that a rule matches, as a set of values for each header field.

use crate::raw::RawComponent;
use crate::{Component, FlagSet, Fragment, IpVersion, Nlri, Prefix, Ranges, Transport};

/// The values that a rule matches in each field. `None` means that the field is not tested.
///
/// Code that cannot test [`declared`](Self::declared) or [`opaque`](Self::opaque) must not apply a
/// rule that has either, because the other fields alone match more packets than the rule does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MatchSpace {
    /// IPv4 or IPv6.
    pub version: IpVersion,
    /// Type 1: the destination prefix.
    pub destination: Option<Prefix>,
    /// Type 2: the source prefix.
    pub source: Option<Prefix>,
    /// Type 3: the IP protocols.
    pub protocol: Option<Ranges>,
    /// Type 4: the source or the destination port.
    pub port: Option<Ranges>,
    /// Type 5: the destination ports.
    pub destination_port: Option<Ranges>,
    /// Type 6: the source ports.
    pub source_port: Option<Ranges>,
    /// Type 7: the ICMP types.
    pub icmp_type: Option<Ranges>,
    /// Type 8: the ICMP codes.
    pub icmp_code: Option<Ranges>,
    /// Type 9: the combinations of TCP flags.
    pub tcp_flags: Option<FlagSet>,
    /// Type 10: the packet lengths.
    pub length: Option<Ranges>,
    /// Type 11: the DSCPs.
    pub dscp: Option<Ranges>,
    /// Type 12, as values of [`Fragment::bits`].
    pub fragment: Option<FlagSet>,
    /// Type 13: the IPv6 flow labels.
    pub flow_label: Option<Ranges>,
    /// The declared components, each with its type, in order.
    pub declared: Vec<(u8, Ranges)>,
    /// Whether the rule also has a component of an unknown type.
    pub opaque: bool,
}

/// The transport headers that a matching packet may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllowedTransports {
    /// A packet with no readable transport header.
    pub none: bool,
    /// TCP.
    pub tcp: bool,
    /// UDP.
    pub udp: bool,
    /// ICMP, or ICMPv6 in IPv6.
    pub icmp: bool,
}

impl MatchSpace {
    /// Computes the packets that `nlri` matches.
    pub fn of(nlri: &Nlri) -> Self {
        let version = nlri.family().version();
        let mut space = Self {
            version,
            destination: None,
            source: None,
            protocol: None,
            port: None,
            destination_port: None,
            source_port: None,
            icmp_type: None,
            icmp_code: None,
            tcp_flags: None,
            length: None,
            dscp: None,
            fragment: None,
            flow_label: None,
            declared: Vec::new(),
            opaque: false,
        };
        for raw in nlri.raw_components() {
            match raw {
                RawComponent::Destination(prefix) => space.destination = Some(prefix.to_prefix()),
                RawComponent::Source(prefix) => space.source = Some(prefix.to_prefix()),
                RawComponent::Opaque(_) => space.opaque = true,
                RawComponent::List(list) => {
                    let max = list.component.max_value(version);
                    let numbers = || Some(Ranges::from_terms(list.terms(), max));
                    let flags = || Some(FlagSet::from_terms(list.terms()));
                    match list.component {
                        Component::Protocol => space.protocol = numbers(),
                        Component::Port => space.port = numbers(),
                        Component::DestinationPort => space.destination_port = numbers(),
                        Component::SourcePort => space.source_port = numbers(),
                        Component::IcmpType => space.icmp_type = numbers(),
                        Component::IcmpCode => space.icmp_code = numbers(),
                        Component::TcpFlags => space.tcp_flags = flags(),
                        Component::Length => space.length = numbers(),
                        Component::Dscp => space.dscp = numbers(),
                        Component::Fragment => space.fragment = flags(),
                        Component::FlowLabel => space.flow_label = numbers(),
                        Component::Declared(code) => space
                            .declared
                            .extend(numbers().map(|values| (code, values))),
                    }
                }
            }
        }
        space
    }

    /// Returns the values that a numeric component matches, or `None` if the rule lacks it.
    pub fn numbers(&self, component: Component) -> Option<&Ranges> {
        match component {
            Component::Protocol => self.protocol.as_ref(),
            Component::Port => self.port.as_ref(),
            Component::DestinationPort => self.destination_port.as_ref(),
            Component::SourcePort => self.source_port.as_ref(),
            Component::IcmpType => self.icmp_type.as_ref(),
            Component::IcmpCode => self.icmp_code.as_ref(),
            Component::Length => self.length.as_ref(),
            Component::Dscp => self.dscp.as_ref(),
            Component::FlowLabel => self.flow_label.as_ref(),
            Component::TcpFlags | Component::Fragment => None,
            Component::Declared(code) => {
                (self.declared.iter()).find_map(|(of, values)| (*of == code).then_some(values))
            }
        }
    }

    /// Returns the transport headers that a matching packet may have.
    pub fn transports(&self) -> AllowedTransports {
        let allows = |protocol: u8| {
            self.protocol
                .as_ref()
                .is_none_or(|allowed| allowed.contains(protocol.into()))
        };
        let ports =
            self.port.is_some() || self.destination_port.is_some() || self.source_port.is_some();
        let icmp = self.icmp_type.is_some() || self.icmp_code.is_some();
        let flags = self.tcp_flags.is_some();
        AllowedTransports {
            none: !ports && !icmp && !flags,
            tcp: !icmp && allows(Transport::TCP),
            udp: !icmp && !flags && allows(Transport::UDP),
            icmp: !ports && !flags && allows(Transport::icmp_protocol(self.version)),
        }
    }

    /// Returns whether the fragment component matches a packet with this position and DF flag.
    pub fn allows_fragment(&self, fragment: Fragment, dont_fragment: bool) -> bool {
        self.fragment
            .as_ref()
            .is_none_or(|allowed| allowed.contains(fragment.bits(dont_fragment).into()))
    }

    /// Returns why no packet can match, if the components contradict each other.
    pub fn why_empty(&self) -> Option<String> {
        let possible = |fragment| {
            self.allows_fragment(fragment, false)
                || self.version == IpVersion::V4 && self.allows_fragment(fragment, true)
        };
        let never_holds = |component: &Component| match component {
            Component::TcpFlags => self.tcp_flags.as_ref().is_some_and(|set| set.count() == 0),
            Component::Fragment => !Fragment::ALL.into_iter().any(possible),
            _ => self.numbers(*component).is_some_and(Ranges::is_empty),
        };
        let declared = self
            .declared
            .iter()
            .map(|&(code, _)| Component::Declared(code));
        if let Some(component) = Component::ALL.into_iter().chain(declared).find(never_holds) {
            return Some(format!("its {component} holds for no packet"));
        }
        match self.transports() {
            AllowedTransports { none: true, .. } => None,
            AllowedTransports {
                tcp: false,
                udp: false,
                icmp: false,
                ..
            } => Some("no protocol that it allows has all the header fields that it tests".into()),
            _ if !possible(Fragment::Whole) && !possible(Fragment::First) => {
                Some("it tests the transport header of later fragments, which have none".into())
            }
            _ => None,
        }
    }
}
