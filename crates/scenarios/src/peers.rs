//! The senders of a stream: their addresses, and how their packets form flows.

use std::net::IpAddr;

use fastrand::Rng;
use floodwall_flowspec::IpVersion;

use crate::random::{derive, keyed, skewed};

/// The number of access networks, in which clients and bots live side by side.
const ACCESS_NETWORKS: u32 = 600;

/// A set of source addresses. Equal pools have the same addresses in every stream.
#[derive(Clone, Copy, Debug)]
pub enum Pool {
    /// So many subscribers of the access networks.
    Subscribers(u32),
    /// So many servers, in so many /24s or /48s.
    Servers(u32, u32),
    /// So many hosts anywhere.
    Scattered(u32),
    /// Any unicast address.
    Spoofed,
}

/// How a stream's packets form flows, each of which keeps its addresses and ports.
#[derive(Clone, Copy, Debug)]
pub enum Flows {
    /// Each packet is a flow of its own.
    Single,
    /// So many flows that never end.
    Lasting(u32),
    /// So many flows at a time, each replaced after about so many seconds.
    Churning(u32, f64),
}

/// The senders of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Peers {
    pub pool: Pool,
    pub flows: Flows,
    /// How unevenly the packets are spread over flows and senders, as [`skewed`] takes it.
    pub skew: i32,
}

impl Peers {
    /// Picks the flow of one packet. Returns its source, and a generator that yields the same
    /// values for every packet of the flow.
    pub fn flow(
        &self,
        version: IpVersion,
        (network_key, stream_key): (u64, u64),
        time: f64,
        rng: &mut Rng,
    ) -> (IpAddr, Rng) {
        let size = self.pool.size();
        let (mut flow, sender) = match self.flows {
            Flows::Single => (rng.fork(), None),
            Flows::Lasting(count) => {
                let slot = skewed(rng, count, self.skew);
                (keyed(stream_key, slot), Some(slot % u64::from(size)))
            }
            Flows::Churning(count, seconds) => {
                let mut slot = keyed(stream_key, skewed(rng, count, self.skew));
                // Most flows are short, and a few last many times as long.
                let lifetime = seconds * 0.5 / (slot.f64() + 0.01).powf(0.7);
                let generation = (time / lifetime + slot.f64()) as u64;
                (keyed(slot.u64(..), generation), None)
            }
        };
        let sender = sender.unwrap_or_else(|| skewed(&mut flow, size, self.skew));
        (self.pool.address(version, network_key, sender), flow)
    }
}

impl Pool {
    fn size(self) -> u32 {
        match self {
            Self::Subscribers(size) | Self::Servers(size, _) | Self::Scattered(size) => size,
            Self::Spoofed => u32::MAX,
        }
    }

    fn address(self, version: IpVersion, network_key: u64, sender: u64) -> IpAddr {
        let pool_key = derive(network_key, self.size().into());
        let mut host = keyed(pool_key, sender);
        // The network's generator gives the leading bits: so many in IPv4, and so many in IPv6.
        let (mut network, shared) = match self {
            Self::Subscribers(_) => {
                let number = skewed(&mut host, ACCESS_NETWORKS, 3);
                (keyed(!network_key, number), (16, 32))
            }
            Self::Servers(_, networks) => {
                (keyed(!pool_key, sender % u64::from(networks)), (24, 48))
            }
            Self::Scattered(_) | Self::Spoofed => (host.fork(), (8, 12)),
        };
        match version {
            IpVersion::V4 => {
                // The simulated network is in 10.0.0.0/8, so no source is.
                let first = Some(network.u32(11..223)).filter(|&octet| octet != 127);
                let leading = first.unwrap_or(223) << 24 | network.u32(..1 << 24);
                let rest = u32::MAX >> shared.0;
                IpAddr::from((leading & !rest | host.u32(..) & rest).to_be_bytes())
            }
            IpVersion::V6 => {
                let registry = [0x240, 0x260, 0x280, 0x2a0][network.usize(..4)];
                let leading = registry << 116 | network.u128(..1 << 116);
                let rest = u128::MAX >> shared.1;
                IpAddr::from((leading & !rest | host.u128(..) & rest).to_be_bytes())
            }
        }
    }
}

/// Many subscribers, with `flows` connections at a time, of which a few carry much of the traffic.
pub fn visitors(flows: u32, seconds: f64) -> Peers {
    Peers {
        pool: Pool::Subscribers(flows * 20),
        flows: Flows::Churning(flows, seconds),
        skew: 3,
    }
}

/// Subscribers with one long flow each, all at about the same rate, as in games and calls.
pub fn participants(flows: u32) -> Peers {
    Peers {
        pool: Pool::Subscribers(flows * 50),
        flows: Flows::Churning(flows, 600.0),
        skew: 1,
    }
}

/// Connections to or from `pool`, `flows` at a time.
pub fn connections(pool: Pool, flows: u32, seconds: f64) -> Peers {
    Peers {
        pool,
        flows: Flows::Churning(flows, seconds),
        skew: 2,
    }
}

/// One flow for each member of `pool`, all at the same rate.
pub fn steady(pool: Pool) -> Peers {
    Peers {
        pool,
        flows: Flows::Lasting(pool.size()),
        skew: 1,
    }
}

/// A new flow for each packet, with a few members of `pool` sending much of the traffic.
pub fn one_shot(pool: Pool) -> Peers {
    Peers {
        pool,
        flows: Flows::Single,
        skew: 3,
    }
}

/// A new flow for each packet, with all members of `pool` sending at the same rate.
pub fn evenly(pool: Pool) -> Peers {
    Peers {
        skew: 1,
        ..one_shot(pool)
    }
}

/// A new forged address for each packet.
pub fn spoofed() -> Peers {
    evenly(Pool::Spoofed)
}
