//! A scripted BGP neighbour that exchanges unicast routes.

use std::net::SocketAddr;

use floodwall_flowspec::IpVersion;
use floodwall_syntax::parse_prefix;

use super::bgp::{ROUTE_REFRESH, UPDATE};
use super::neighbor::{Neighbor, attribute};
use crate::routes::RouteTable;

/// The neighbour's key for the families that a [`RouteNeighbor`] offers.
pub const UNICAST_FAMILIES: &str = "families = ['ipv4', 'ipv6', 'flow4']\n";

/// An established external session with the IPv4 and IPv6 unicast families.
pub struct RouteNeighbor {
    /// The session, for rules.
    pub session: Neighbor,
    /// The routes that have been read so far.
    pub table: RouteTable,
    asn: u32,
}

impl RouteNeighbor {
    /// Dials the daemon from `127.0.0.HOST`.
    pub fn dial(daemon: SocketAddr, host: u8, asn: u32) -> Self {
        let families = [1, 4, 0, 1, 0, 1, 1, 4, 0, 2, 0, 1];
        Self {
            session: Neighbor::dial_offering(daemon, host, asn, &families),
            table: RouteTable::default(),
            asn,
        }
    }

    /// Announces a prefix with these communities, in hex.
    pub fn announce(&mut self, prefix: &str, communities: &str) {
        let (family, next_hop, route) = encode(prefix);
        let attributes = [
            attribute(0x80, 14, &format!("{family}{next_hop}00{route}")),
            attribute(0x40, 1, "00"),
            attribute(0x40, 2, &format!("0201{:08x}", self.asn)),
            attribute(0xc0, 8, communities),
        ];
        (self.session).update(&hex::decode(attributes.concat()).unwrap());
    }

    /// Withdraws a prefix.
    pub fn withdraw(&mut self, prefix: &str) {
        let (family, _, route) = encode(prefix);
        let unreach = attribute(0x80, 15, &format!("{family}{route}"));
        self.session.update(&hex::decode(unreach).unwrap());
    }

    /// Sends End-of-RIB for IPv4.
    pub fn end_of_rib(&mut self) {
        self.session.update(&[]);
    }

    /// Sends a ROUTE-REFRESH for IPv4.
    pub fn refresh(&mut self) {
        self.session.send(ROUTE_REFRESH, &[0, 1, 0, 1]);
    }

    /// Reads UPDATEs until the table is as wanted.
    pub fn read_until(&mut self, is_wanted: impl Fn(&RouteTable) -> bool) {
        while !is_wanted(&self.table) {
            println!("waiting, with these routes: {:?}", self.table.lines());
            self.table.apply(&self.session.receive(UPDATE));
        }
    }

    /// Reads UPDATEs until there are routes to exactly these prefixes.
    pub fn expect(&mut self, prefixes: &[&str]) {
        self.read_until(|table| table.routes.keys().eq(prefixes));
    }
}

/// Returns in hex a prefix's family, a next hop with its length, and the prefix.
fn encode(prefix: &str) -> (&'static str, &'static str, String) {
    let prefix = parse_prefix(prefix).unwrap();
    let octets = &prefix.bits().to_be_bytes()[..prefix.length().div_ceil(8).into()];
    let route = format!("{:02x}{}", prefix.length(), hex::encode(octets));
    match prefix.version() {
        IpVersion::V4 => ("000101", "04c0000202", route),
        IpVersion::V6 => ("000201", "1020010db8ffff00000000000000000002", route),
    }
}
