//! A notation that stands for an IPv4 or an IPv6 address.
//!
//! `@victim.1` is host 1 of the network `victim`, and `@victim.0/24` is all of that network. On a
//! link, the router is host 1 and its neighbour is host 2.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodwall_flowspec::IpVersion;

pub const VERSIONS: [IpVersion; 2] = [IpVersion::V4, IpVersion::V6];

/// Every network lies in a range that is reserved for benchmarks.
const NETWORKS: [&str; 9] = [
    "sender", "side", "normal", "scrubber", "spare", "tunnel", "far", "victim", "stranger",
];

/// Returns the address that a name such as `@victim.1` stands for.
pub fn address(version: IpVersion, name: &str) -> IpAddr {
    let (network, host) = name[1..].split_once('.').unwrap();
    let network = NETWORKS.iter().position(|known| *known == network).unwrap() as u8;
    let host: u8 = host.parse().unwrap();
    match version {
        IpVersion::V4 => Ipv4Addr::new(198, 18, network, host).into(),
        IpVersion::V6 => Ipv6Addr::new(0x2001, 2, 0, network.into(), 0, 0, 0, host.into()).into(),
    }
}

/// Replaces each name in `text` with its address. An IPv6 prefix keeps as many host bits.
pub fn expand(version: IpVersion, text: &str) -> String {
    let mut pieces = text.split('@');
    let mut expanded = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let (name, rest) = piece.split_at(piece.find([' ', '\'']).unwrap_or(piece.len()));
        let (name, length) = name.split_once('/').unwrap_or((name, ""));
        expanded += &address(version, &format!("@{name}")).to_string();
        if let Ok(length) = length.parse::<u8>() {
            expanded += &format!(
                "/{}",
                length + if version == IpVersion::V6 { 96 } else { 0 }
            );
        }
        expanded += rest;
    }
    expanded
}

/// Returns `text` expanded for IPv4, and for IPv6.
pub fn both(text: &str) -> [String; 2] {
    VERSIONS.map(|version| expand(version, text))
}
