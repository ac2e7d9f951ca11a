//! Asks the kernel for the next hops towards a redirect's target address.

use std::io;
use std::net::IpAddr;

use floodwall_flowspec::IpVersion;
use netlink_packet_core::{DefaultNla, Emitable, NetlinkSerializable};
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteLwEnCapType, RouteMessage, RouteType,
};

use super::next_hops::{Encapsulation, NextHop, NextHops};
use super::policy_block::PROBING_USER;
use super::tables::Route;
use super::{Unroutable, family, links};
use crate::netlink::{Netlink, Reply, address, attribute, number};

const RTM_GETNEXTHOP: u16 = 106;
const NEXTHOP_HEADER: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;

/// Rejects addresses that cannot be a target, whatever the routes are.
pub fn validate_target(target: IpAddr) -> Result<(), Unroutable> {
    let what = match target {
        _ if target.is_unspecified() => "the unspecified address",
        _ if target.is_multicast() => "a multicast address",
        _ if target.is_loopback() => "an address of this host",
        IpAddr::V4(target) if target.is_broadcast() => "a broadcast address",
        IpAddr::V6(target) if target.is_unicast_link_local() => {
            "link-local, and names no interface"
        }
        _ => return Ok(()),
    };
    Err(Unroutable::new(format!("{target} is {what}")))
}

/// Returns the next hops for `traffic` to `target`. Probes must be allowed in table `within`.
pub fn resolve(
    netlink: &mut Netlink,
    traffic: IpVersion,
    target: IpAddr,
    within: Option<u32>,
) -> Result<NextHops, Unroutable> {
    let route = look_up(netlink, target, within)?;
    let mut hops = route.next_hops.hops;
    // The kernel lists a nexthop object's hops in the route unless `nexthop_compat_mode` is off.
    if let Some(id) = route.nexthop.filter(|_| hops.is_empty()) {
        hops = object_hops(netlink, id)
            .map_err(|error| Unroutable::refused("describe a nexthop object", netlink, &error))?;
    }
    let mut problem = Unroutable::new(format!("every next hop towards {target} is down"));
    hops.retain_mut(|hop| {
        let adapted = adapt_hop(netlink, hop, traffic, target);
        adapted.map_err(|why| problem = why).is_ok()
    });
    match hops.is_empty() {
        true => Err(problem),
        false => Ok(NextHops::new(hops, route.next_hops.mtu)),
    }
}

fn look_up(
    netlink: &mut Netlink,
    target: IpAddr,
    within: Option<u32>,
) -> Result<Route, Unroutable> {
    let version = IpVersion::of(target);
    let mut request = RouteMessage::default();
    request.header.address_family = family(version);
    request.header.destination_prefix_length = version.width();
    request.header.flags = match version {
        IpVersion::V4 => RouteFlags::FibMatch | RouteFlags::LookupTable,
        IpVersion::V6 => RouteFlags::FibMatch,
    };
    request.attributes = vec![RouteAttribute::Destination(target.into())];
    if let Some(table) = within {
        request.attributes.push(RouteAttribute::Mark(table));
        request.attributes.push(RouteAttribute::Uid(PROBING_USER));
    }
    let in_table = within.map_or_else(String::new, |table| format!(" in table {table}"));
    let the_route = format!("the route to {target}{in_table}");
    let reply = netlink.get(GetRoute(request));
    let reason = match reply.map(|reply| Route::parse(&reply, version)) {
        Ok(Some(route)) => match route.kind {
            RouteType::Unicast if within.is_none_or(|table| table == route.table) => {
                return Ok(route);
            }
            RouteType::Unicast => format!(
                "a policy rule ahead of floodwall's keeps {target} from being looked up{in_table}"
            ),
            RouteType::Local | RouteType::Anycast => format!("{target} is an address of this host"),
            RouteType::Broadcast => format!("{target} is a broadcast address"),
            _ => format!("{the_route} is not a unicast route"),
        },
        Ok(None) => format!("{the_route} cannot be read"),
        Err(error) => match error.raw_os_error() {
            Some(libc::ENETUNREACH) => format!("there is no route to {target}{in_table}"),
            Some(libc::EINVAL) => format!("{the_route} is a blackhole"),
            Some(libc::EHOSTUNREACH) => format!("{the_route} says that it is unreachable"),
            Some(libc::EACCES) => format!("{the_route} says that it is prohibited"),
            _ => {
                let step = format!("look up {target}");
                return Err(Unroutable::refused(&step, netlink, &error));
            }
        },
    };
    Err(Unroutable::new(reason))
}

/// Turns a hop of the route to `target` into one for traffic to any address.
fn adapt_hop(
    netlink: &mut Netlink,
    hop: &mut NextHop,
    traffic: IpVersion,
    target: IpAddr,
) -> Result<(), Unroutable> {
    use RouteLwEnCapType::{Ip, Ip6, Mpls};
    // Other tunnel types cannot be read back whole, or reroute the packet with our mark still set.
    if let Some(kind) =
        (hop.encapsulation.as_ref()).map(|tunnel| RouteLwEnCapType::from(tunnel.kind))
        && !matches!(kind, Ip | Ip6 | Mpls)
    {
        return Err(Unroutable::new(format!(
            "the route to {target} has {kind} encapsulation, which cannot be copied"
        )));
    }
    let gateway = *hop.gateway.get_or_insert(target);
    if traffic == IpVersion::V6 && gateway.is_ipv4() {
        let is_tunnel = links::is_point_to_point(netlink, hop.interface)
            .map_err(|error| Unroutable::refused("describe an interface", netlink, &error))?;
        if !is_tunnel {
            return Err(Unroutable::new(format!(
                "Linux cannot send IPv6 traffic to the IPv4 gateway {gateway}"
            )));
        }
        hop.gateway = None;
    }
    Ok(())
}

/// Returns the hops of a nexthop object or group. Groups do not nest.
fn object_hops(netlink: &mut Netlink, id: u32) -> io::Result<Vec<NextHop>> {
    let object = netlink.get(GetNexthop(DefaultNla::new(NHA_ID, id.to_ne_bytes().into())))?;
    let (hop, members) = parse_object(&object);
    let mut hops = Vec::from_iter(hop);
    for (member, extra_weight) in members {
        let member_hops = object_hops(netlink, member)?;
        hops.extend(member_hops.into_iter().map(|hop| NextHop {
            extra_weight,
            ..hop
        }));
    }
    Ok(hops)
}

/// Returns a nexthop object's own hop, and the id and extra weight of each member if it is a group.
pub(super) fn parse_object(object: &Reply) -> (Option<NextHop>, Vec<(u32, u8)>) {
    let attributes = object.payload().get(NEXTHOP_HEADER..).unwrap_or_default();
    let value = |kind| attribute(attributes, kind);
    let hop = value(NHA_OIF).and_then(number).map(|interface| NextHop {
        interface,
        gateway: value(NHA_GATEWAY).and_then(address),
        encapsulation: Encapsulation::parse(attributes, NHA_ENCAP_TYPE, NHA_ENCAP),
        extra_weight: 0,
    });
    let (members, _) = value(NHA_GROUP).unwrap_or_default().as_chunks::<8>();
    let members = members.iter().map(|&[a, b, c, d, weight, high, ..]| {
        // A route's weights have eight bits, and an object's sixteen.
        let extra_weight = if high == 0 { weight } else { u8::MAX };
        (u32::from_ne_bytes([a, b, c, d]), extra_weight)
    });
    (hop, members.collect())
}

/// A request that `netlink_packet_route` lacks.
struct GetNexthop(DefaultNla);

impl NetlinkSerializable for GetNexthop {
    fn message_type(&self) -> u16 {
        RTM_GETNEXTHOP
    }

    fn buffer_len(&self) -> usize {
        NEXTHOP_HEADER + self.0.buffer_len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        self.0.emit(&mut buffer[NEXTHOP_HEADER..]);
    }
}
