//! Where a neighbour is, and what guards its connections.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use floodwall_bgp::NeighborConfig;

/// The port that BGP listens on and dials by default.
pub const BGP_PORT: u16 = 179;

/// Where a neighbour is, and how to speak to it. Any change of these resets its session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionSettings {
    /// Its address, and the port to dial.
    pub address: SocketAddr,
    /// The address to dial from.
    pub local_address: Option<IpAddr>,
    /// The key that signs every segment (RFC 2385).
    pub password: Option<Password>,
    /// How many hops away it may be: 1 if it is on our link (RFC 5082).
    pub ttl_security: Option<u8>,
    /// The session's own settings.
    pub session: NeighborConfig,
}

impl SessionSettings {
    /// The address that it is known by.
    pub fn host(&self) -> IpAddr {
        self.address.ip().to_canonical()
    }

    /// The lowest TTL that its packets may arrive with.
    pub fn least_ttl(&self) -> u8 {
        (self.ttl_security).map_or(0, |hops| u8::MAX - hops.saturating_sub(1))
    }

    /// Why we might hear nothing from it: the kernel drops what fails either guard in silence.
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
    /// The most that Linux takes.
    const MAX_OCTETS: usize = 80;

    /// The error does not repeat `text`.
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
