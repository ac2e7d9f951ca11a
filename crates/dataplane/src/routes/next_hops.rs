//! Converts a route's next hops to and from netlink.

use std::net::IpAddr;

use floodwall_flowspec::IpVersion;
use netlink_packet_core::{DefaultNla, NLA_F_NESTED};
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHop, RouteNextHopFlags,
};

use crate::netlink::{address, attribute, number};

/// The length of a route message's fixed part.
pub const HEADER: usize = 12;
const HOP_HEADER: usize = 8;
const RTAX_MTU: u16 = 2;
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;

/// A lightweight tunnel, with its settings as the kernel encodes them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Encapsulation {
    pub kind: u16,
    settings: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NextHop {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    pub encapsulation: Option<Encapsulation>,
    /// The weight minus one, as netlink encodes it.
    pub extra_weight: u8,
}

/// A route's next hops and MTU, normalised so that routes that forward alike compare equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NextHops {
    pub hops: Vec<NextHop>,
    pub mtu: Option<u32>,
}

impl Encapsulation {
    /// Parses the attributes with these two type numbers.
    pub fn parse(attributes: &[u8], kind: u16, settings: u16) -> Option<Self> {
        Some(Self {
            kind: u16::from_ne_bytes(*attribute(attributes, kind)?.first_chunk()?),
            settings: attribute(attributes, settings).unwrap_or_default().to_vec(),
        })
    }
}

impl NextHop {
    fn parse(interface: u32, extra_weight: u8, attributes: &[u8]) -> Self {
        let via = || attribute(attributes, RTA_VIA)?.get(2..);
        let gateway = attribute(attributes, libc::RTA_GATEWAY).or_else(via);
        Self {
            interface,
            gateway: gateway.and_then(address),
            encapsulation: Encapsulation::parse(attributes, RTA_ENCAP_TYPE, RTA_ENCAP),
            extra_weight,
        }
    }

    fn attributes(&self, version: IpVersion) -> Vec<RouteAttribute> {
        let via = |gateway: IpAddr| match IpVersion::of(gateway) == version {
            true => RouteAttribute::Gateway(gateway.into()),
            false => RouteAttribute::Via(gateway.into()),
        };
        let mut attributes = Vec::from_iter(self.gateway.map(via));
        if let Some(Encapsulation { kind, settings }) = &self.encapsulation {
            let settings = DefaultNla::new(RTA_ENCAP | NLA_F_NESTED, settings.clone());
            attributes.push(RouteAttribute::EncapType((*kind).into()));
            attributes.push(RouteAttribute::Other(settings));
        }
        attributes
    }
}

impl NextHops {
    pub fn new(mut hops: Vec<NextHop>, mtu: Option<u32>) -> Self {
        hops.sort();
        // IPv6 refuses a route that names a gateway twice.
        hops.dedup_by(|later, kept| {
            let is_same = (later.interface, later.gateway, &later.encapsulation)
                == (kept.interface, kept.gateway, &kept.encapsulation);
            if is_same {
                kept.extra_weight =
                    (kept.extra_weight.saturating_add(later.extra_weight)).saturating_add(1);
            }
            is_same
        });
        if let [only] = &mut hops[..] {
            only.extra_weight = 0;
        }
        Self { hops, mtu }
    }

    /// Parses a route's attributes, and leaves out dead next hops.
    pub fn parse(attributes: &[u8]) -> Self {
        let mut hops = Vec::new();
        let mut rest = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
        while let Some(&[low, high, flags, extra_weight, ref interface @ ..]) =
            rest.first_chunk::<HOP_HEADER>()
        {
            let length = usize::from(u16::from_ne_bytes([low, high]));
            let Some(own) = rest.get(HOP_HEADER..length) else {
                break;
            };
            if flags & RouteNextHopFlags::Dead.bits() == 0 {
                let interface = u32::from_ne_bytes(*interface);
                hops.push(NextHop::parse(interface, extra_weight, own));
            }
            rest = &rest[length..];
        }
        let interface = attribute(attributes, libc::RTA_OIF).and_then(number);
        hops.extend(interface.map(|interface| NextHop::parse(interface, 0, attributes)));
        let metrics = attribute(attributes, libc::RTA_METRICS).unwrap_or_default();
        Self::new(hops, attribute(metrics, RTAX_MTU).and_then(number))
    }

    /// Adds the next hops to `route`. With `on_link`, the kernel assumes each gateway is on-link.
    pub fn write(&self, route: &mut RouteMessage, version: IpVersion, on_link: bool) {
        let metrics = |mtu| RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)]);
        route.attributes.extend(self.mtu.map(metrics));
        let is_on_link = |hop: &NextHop| on_link && hop.gateway.is_some();
        if let [hop] = &self.hops[..] {
            route.header.flags.set(RouteFlags::Onlink, is_on_link(hop));
            route.attributes.push(RouteAttribute::Oif(hop.interface));
            route.attributes.extend(hop.attributes(version));
            return;
        }
        let hops = self.hops.iter().map(|hop| {
            let mut next = RouteNextHop::default();
            next.flags.set(RouteNextHopFlags::Onlink, is_on_link(hop));
            next.hops = hop.extra_weight;
            next.interface_index = hop.interface;
            next.attributes = hop.attributes(version);
            next
        });
        let multipath = RouteAttribute::MultiPath(hops.collect());
        route.attributes.push(multipath);
    }
}
