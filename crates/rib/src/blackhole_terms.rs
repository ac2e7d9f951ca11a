//! How a neighbour wants its blackhole routes.

use std::net::{Ipv4Addr, Ipv6Addr};

use floodwall_bgp::BLACKHOLE;

/// The communities and next hops of the blackhole routes that one neighbour is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlackholeTerms {
    /// The standard communities.
    pub communities: Vec<u32>,
    /// The large communities.
    pub large_communities: Vec<[u32; 3]>,
    /// The next hop of IPv4 routes. `None` is the blackhole's own, or else our address.
    pub next_hop: Option<Ipv4Addr>,
    /// The same for IPv6 routes.
    pub next_hop6: Option<Ipv6Addr>,
}

impl BlackholeTerms {
    /// The most communities of both kinds together, so that a route always fits in a message.
    pub const MAX_COMMUNITIES: usize = 64;
}

/// The terms of RFC 7999.
impl Default for BlackholeTerms {
    fn default() -> Self {
        Self {
            communities: vec![BLACKHOLE],
            large_communities: Vec::new(),
            next_hop: None,
            next_hop6: None,
        }
    }
}
