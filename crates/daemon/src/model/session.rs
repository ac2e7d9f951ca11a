//! The settings of one BGP session, shared by the configuration and the speaker.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use floodwall_bgp::NeighborConfig;

/// The port that BGP listens on and dials by default.
pub const BGP_PORT: u16 = 179;

/// A neighbour's address and session settings. Any change of these resets its session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionSettings {
    /// The neighbour's address, and the port to connect to.
    pub address: SocketAddr,
    /// The source address of outgoing connections.
    pub local_address: Option<IpAddr>,
    /// The key that signs every segment (RFC 2385).
    pub password: Option<Password>,
    /// How many hops away the neighbour may be: 1 if it is on our link (RFC 5082).
    pub ttl_security: Option<u8>,
    /// The settings of the BGP state machine.
    pub session: NeighborConfig,
}

impl SessionSettings {
    /// Returns the neighbour's address in the canonical form that identifies it.
    pub fn host(&self) -> IpAddr {
        self.address.ip().to_canonical()
    }

    /// Returns the lowest TTL that the neighbour's packets may arrive with.
    pub fn least_ttl(&self) -> u8 {
        (self.ttl_security).map_or(0, |hops| u8::MAX - hops.saturating_sub(1))
    }

    /// Says why the neighbour may seem silent: the kernel drops a packet with a wrong signature or
    /// TTL, and reports nothing.
    pub fn causes_of_silence(&self) -> Option<String> {
        let password = "has another password or none";
        let ttl = |hops| {
            format!("does not send with a TTL of 255, or is further than ttl-security = {hops}")
        };
        Some(match (&self.password, self.ttl_security) {
            (None, None) => return None,
            (Some(_), None) => password.into(),
            (None, Some(hops)) => ttl(hops),
            (Some(_), Some(hops)) => format!("{password}, {}", ttl(hops)),
        })
    }
}

/// A TCP MD5 key, which is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(String);

impl Password {
    /// The longest key that Linux takes.
    const MAX_OCTETS: usize = 80;

    /// Checks the length. The error does not quote `text`.
    pub fn new(text: String) -> anyhow::Result<Self> {
        let (length, most) = (text.len(), Self::MAX_OCTETS);
        ensure!(
            (1..=most).contains(&length),
            "a password has 1 to {most} octets, and this has {length}"
        );
        Ok(Self(text))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
