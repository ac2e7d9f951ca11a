//! Tests the unicast tables through their public interface.

mod best_route;
mod churn;
mod clauses;
mod listing;
mod model;
mod sessions;
mod watches;

use std::net::Ipv4Addr;
use std::sync::Arc;

use floodwall_bgp::{
    AsPath, AsPathSegment, Destination, PathAttributes, SegmentKind, UnicastUpdate,
};
use floodwall_flowspec::{Prefix, RouteDistinguisher};
use floodwall_rib::{FailedClause, NeighborInfo, RuleOrigin, UnicastRib};

const OUR_AS: u32 = 65000;
const OUR_ID: Ipv4Addr = host(1);
/// Two links to one customer, another customer, and two routers of our own.
const A: NeighborInfo = neighbor(2, 65001);
const A2: NeighborInfo = neighbor(3, 65001);
const B: NeighborInfo = neighbor(4, 65002);
const INSIDE: NeighborInfo = neighbor(5, OUR_AS);
const INSIDE2: NeighborInfo = neighbor(6, OUR_AS);

const fn host(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, number)
}

/// Returns a neighbour whose address and router ID end in `number`.
const fn neighbor(number: u8, asn: u32) -> NeighborInfo {
    NeighborInfo {
        address: std::net::IpAddr::V4(host(number)),
        asn,
        router_id: host(number),
        internal: asn == OUR_AS,
    }
}

/// Parses `PREFIX`, or `NUMBER PREFIX` in the VPN whose distinguisher is `65000:NUMBER`.
fn to(text: &str) -> Destination {
    let (vpn, prefix) = text.split_once(' ').unwrap_or(("", text));
    let (address, length) = prefix.split_once('/').unwrap();
    let distinguisher = |number| RouteDistinguisher([0, 0, 0xfd, 0xe8, 0, 0, 0, number]);
    Destination {
        route_distinguisher: vpn.parse().ok().map(distinguisher),
        prefix: Prefix::new(address.parse().unwrap(), 0, length.parse().unwrap()).unwrap(),
    }
}

fn path(asns: &[u32]) -> PathAttributes {
    PathAttributes {
        as_path: AsPath::sequence(asns.iter().copied()),
        ..PathAttributes::default()
    }
}

fn ending_in_set(mut attributes: PathAttributes) -> PathAttributes {
    attributes.as_path.segments.push(AsPathSegment {
        kind: SegmentKind::Set,
        asns: vec![64510, 64511],
    });
    attributes
}

fn rule_origin(from: &NeighborInfo, asns: &[u32]) -> RuleOrigin {
    RuleOrigin::of(from, &path(asns))
}

/// Returns tables with all five neighbours up.
fn tables() -> UnicastRib {
    let mut unicast = UnicastRib::new(OUR_AS, OUR_ID);
    for neighbor in [A, A2, B, INSIDE, INSIDE2] {
        unicast.set_neighbor(&neighbor, true, None);
    }
    unicast
}

/// Shorthands to update and query the tables.
trait Shorthand {
    fn announce(&mut self, from: &NeighborInfo, destination: &str, attributes: PathAttributes);
    fn withdraw(&mut self, from: &NeighborInfo, destination: &str);
    /// Validates a rule that originated in the AS of an external neighbour.
    fn check(&self, from: &NeighborInfo, destination: &str) -> Result<(), FailedClause>;
}

impl Shorthand for UnicastRib {
    fn announce(&mut self, from: &NeighborInfo, destination: &str, attributes: PathAttributes) {
        let routes = UnicastUpdate {
            withdrawn: Vec::new(),
            announced: vec![to(destination)],
            attributes: Some(Arc::new(attributes)),
        };
        self.update(from.address, &routes);
    }

    fn withdraw(&mut self, from: &NeighborInfo, destination: &str) {
        let routes = UnicastUpdate {
            withdrawn: vec![to(destination)],
            announced: Vec::new(),
            attributes: None,
        };
        self.update(from.address, &routes);
    }

    fn check(&self, from: &NeighborInfo, destination: &str) -> Result<(), FailedClause> {
        self.validate(to(destination), rule_origin(from, &[from.asn]))
    }
}
