//! The identity of a neighbour, which the decision process and validation compare.

use std::net::{IpAddr, Ipv4Addr};

/// The identity of a neighbour, as learned from its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborInfo {
    /// The neighbour's address, which identifies it.
    pub address: IpAddr,
    /// The neighbour's AS.
    pub asn: u32,
    /// The neighbour's BGP identifier.
    pub router_id: Ipv4Addr,
    /// Whether the neighbour is in our own AS (iBGP).
    pub internal: bool,
}
