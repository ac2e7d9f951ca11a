//! The addresses of the demo's traffic, from 198.18.0.0/15, the range for benchmarks (RFC 2544).

use std::net::{Ipv4Addr, SocketAddrV4};

/// The destination of all the traffic.
pub const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(198, 18, 0, 1), 4433);
/// The flood imitates a reflection attack by this many memcached servers.
pub const REFLECTORS: u8 = 100;
pub const FLOOD_PACKET_LENGTH: u16 = 1400;
/// The source of the good traffic, which must all arrive.
pub const CUSTOMER: Sender = Sender {
    address: SocketAddrV4::new(Ipv4Addr::new(198, 18, 1, 7), 50000),
    packet_length: 200,
};

/// Returns the sources of the flood.
pub fn reflectors() -> impl Iterator<Item = Sender> + Clone {
    (1..=REFLECTORS).map(|host| Sender {
        address: SocketAddrV4::new(Ipv4Addr::new(198, 19, 0, host), 11211),
        packet_length: FLOOD_PACKET_LENGTH,
    })
}

/// A source of UDP packets.
pub struct Sender {
    pub address: SocketAddrV4,
    /// The length of each IP packet, with its headers.
    pub packet_length: u16,
}
