//! Picks an example packet from a region (a set of packets), to show a finding.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodwall_flowspec::{DeclaredComponent, Fragment, IpVersion, Packet, Prefix, Transport};
use floodwall_syntax::print_packet;

use super::region::*;
use super::values::{ABSENT, ValueSet};

/// The value that an example has in each field, if its region allows: UDP, ports 1024, length 100.
const DEFAULTS: [u64; DECLARED] = [17, 1024, 1024, 0, 0, 0, 100, 0, 0, 0];

/// A packet that shows a finding. It displays in the syntax that `explain` reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExamplePacket {
    /// The header fields.
    pub packet: Packet,
    /// The packet's values for the components that the configuration declares.
    pub declared: Vec<(DeclaredComponent, u32)>,
}

impl Region {
    /// Returns a region of just one of these packets, as ordinary as possible.
    pub(super) fn sample(&self, version: IpVersion) -> Self {
        let defaults: [IpAddr; 2] = match version {
            IpVersion::V4 => [[192, 0, 2, 1], [198, 51, 100, 7]].map(IpAddr::from),
            IpVersion::V6 => [1, 7].map(|host| [0x2001, 0xdb8, 0, 0, 0, 0, 0, host].into()),
        };
        let addresses = std::array::from_fn(|side| {
            let AddressPattern { bits, mask } = self.addresses[side];
            let bits = bits | Prefix::bits_of(defaults[side]) & !mask;
            let mask = u128::MAX;
            AddressPattern { bits, mask }
        });
        let defaults = DEFAULTS.into_iter().chain(std::iter::repeat(ABSENT));
        let fields = self.fields.iter().zip(defaults);
        let fields = fields.map(|(values, preferred)| match values.nearest(preferred) {
            ABSENT if preferred != ABSENT => ValueSet::one(values.bounds().0),
            value => ValueSet::one(value),
        });
        let fields = fields.collect();
        Self { addresses, fields }
    }
}

impl ExamplePacket {
    pub(super) fn from_region(
        region: &Region,
        version: IpVersion,
        declared: &[DeclaredComponent],
    ) -> Self {
        let Region { addresses, fields } = region.sample(version);
        let [destination, source] = addresses.map(|AddressPattern { bits, .. }| match version {
            IpVersion::V4 => IpAddr::from(Ipv4Addr::from_bits((bits >> 96) as u32)),
            IpVersion::V6 => Ipv6Addr::from_bits(bits).into(),
        });
        let get = |field: usize| u32::try_from(fields[field].bounds().0).ok();
        let number = |field| get(field).unwrap_or_default();
        let source_port = number(SOURCE_PORT) as u16;
        let destination_port = number(DESTINATION_PORT) as u16;
        let transport = match (get(TCP_FLAGS), get(SOURCE_PORT), get(ICMP_TYPE)) {
            (Some(flags), ..) => Some(Transport::Tcp {
                source_port,
                destination_port,
                flags: reverse_flags(flags.into()) as u16,
            }),
            (_, Some(_), _) => Some(Transport::Udp {
                source_port,
                destination_port,
            }),
            (.., kind) => kind.map(|kind| Transport::Icmp {
                kind: kind as u8,
                code: number(ICMP_CODE) as u8,
            }),
        };
        let bits = number(FRAGMENT) as u8;
        let dont_fragment = bits & Fragment::DONT_BIT != 0;
        let fragment = (Fragment::ALL.into_iter()).find(|part| part.bits(dont_fragment) == bits);
        let packet = Packet {
            source,
            destination,
            protocol: get(PROTOCOL).map(|number| number as u8),
            length: number(LENGTH),
            dscp: number(DSCP) as u8,
            fragment: fragment.unwrap_or(Fragment::Whole),
            dont_fragment,
            flow_label: number(FLOW_LABEL),
            transport,
        };
        let declared = (declared.iter().zip(DECLARED..))
            .filter_map(|(declared, field)| Some((declared.clone(), get(field)?)))
            .collect();
        Self { packet, declared }
    }
}

impl fmt::Display for ExamplePacket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&print_packet(&self.packet))?;
        (self.declared.iter()).try_for_each(|(field, value)| write!(f, " {} {value}", field.name))
    }
}
