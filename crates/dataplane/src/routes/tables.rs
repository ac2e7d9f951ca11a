//! Reads routing tables, and writes our own: a default route, with a blackhole behind it.

use std::io;

use floodwall_flowspec::{IpVersion, Prefix};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteScope, RouteType};

use super::next_hops::{HEADER, NextHops};
use super::{PROTOCOL, family};
use crate::error::tolerate;
use crate::netlink::{Netlink, Reply, address, attribute, number};

pub const MAIN: u32 = 254;
pub const LOCAL: u32 = 255;
const RTA_NH_ID: u16 = 30;
const ROUTE_METRIC: u32 = 1024;
const BLACKHOLE_METRIC: u32 = 2048;

pub struct Route {
    pub table: u32,
    pub kind: RouteType,
    pub next_hops: NextHops,
    /// The id of the route's nexthop object.
    pub nexthop: Option<u32>,
    pub is_ours: bool,
    destination: Prefix,
    metric: u32,
}

/// One table, for one version of IP.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fib {
    pub version: IpVersion,
    pub table: u32,
}

/// Returns whether the number is unspecified (0), or one that the kernel reserves (252 to 255).
pub fn is_reserved(table: u32) -> bool {
    matches!(table, 0 | 252..=LOCAL)
}

impl Route {
    pub fn parse(reply: &Reply, version: IpVersion) -> Option<Self> {
        let (header, attributes) = reply.payload().split_first_chunk::<HEADER>()?;
        let &[of_family, length, _, _, _, protocol, _, kind, ..] = header;
        let word = |kind| attribute(attributes, kind).and_then(number);
        let destination = attribute(attributes, libc::RTA_DST).and_then(address);
        let bits = destination.map_or(0, Prefix::bits_of);
        (family(version) == of_family.into()).then_some(Self {
            table: word(libc::RTA_TABLE)?,
            kind: kind.into(),
            next_hops: NextHops::parse(attributes),
            nexthop: word(RTA_NH_ID),
            is_ours: protocol == PROTOCOL,
            destination: Prefix::from_bits(version, bits, 0, length).ok()?,
            metric: word(libc::RTA_PRIORITY).unwrap_or(0),
        })
    }
}

impl Fib {
    pub fn routes(self, netlink: &mut Netlink) -> io::Result<Vec<Route>> {
        self.dump(netlink, self.request())
    }

    /// Returns the destinations that the table delivers to this host. The kernel filters the dump.
    pub fn own_networks(self, netlink: &mut Netlink) -> io::Result<Vec<Prefix>> {
        let shared = match self.version {
            IpVersion::V4 => RouteType::Broadcast,
            IpVersion::V6 => RouteType::Anycast,
        };
        let mut networks = Vec::new();
        for kind in [RouteType::Local, shared] {
            let mut request = self.request();
            request.header.kind = kind;
            let routes = self.dump(netlink, request)?;
            networks.extend(routes.iter().map(|route| route.destination));
        }
        Ok(networks)
    }

    /// Atomically points the table's default route at `next_hops`. `routes` is its current content.
    pub fn set_default_route(
        self,
        netlink: &mut Netlink,
        routes: &[Route],
        next_hops: &NextHops,
    ) -> io::Result<()> {
        let at = |metric| routes.iter().find(|route| route.metric == metric);
        let mut put = |route| netlink.change(NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE);
        if at(BLACKHOLE_METRIC).is_none() {
            put(self.default_route(RouteType::BlackHole, BLACKHOLE_METRIC))?;
        }
        if at(ROUTE_METRIC).is_some_and(|route| route.next_hops == *next_hops) {
            return Ok(());
        }
        let route = |on_link| {
            let mut route = self.default_route(RouteType::Unicast, ROUTE_METRIC);
            next_hops.write(&mut route, self.version, on_link);
            route
        };
        // Try `onlink` first, as the gateway's connected route may be in a table that the kernel
        // does not check. IPv6 rejects that if the main table has the gateway on another interface.
        put(route(true)).or_else(|_| put(route(false)))
    }

    /// Removes the routes that have our tag, and returns how many.
    pub fn clear(self, netlink: &mut Netlink) -> io::Result<usize> {
        let mut request = self.request();
        request.header.protocol = PROTOCOL.into();
        let routes = self.dump(netlink, request)?;
        for route in &routes {
            let mut request = self.default_route(route.kind, route.metric);
            request.header.scope = RouteScope::NoWhere;
            tolerate(libc::ESRCH, netlink.change(DelRoute(request), 0))?;
        }
        Ok(routes.len())
    }

    fn request(self) -> RouteMessage {
        let mut request = RouteMessage::default();
        request.header.address_family = family(self.version);
        request.attributes.push(RouteAttribute::Table(self.table));
        request
    }

    /// Builds a default route with our tag.
    fn default_route(self, kind: RouteType, metric: u32) -> RouteMessage {
        let mut route = self.request();
        route.header.protocol = PROTOCOL.into();
        route.header.kind = kind;
        route.attributes.push(RouteAttribute::Priority(metric));
        route
    }

    fn dump(self, netlink: &mut Netlink, request: RouteMessage) -> io::Result<Vec<Route>> {
        let replies = match netlink.dump(GetRoute(request)) {
            // A table does not exist until it has a route.
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Vec::new(),
            replies => replies?,
        };
        let parse = |reply| Route::parse(reply, self.version);
        Ok(replies.iter().filter_map(parse).collect())
    }
}
