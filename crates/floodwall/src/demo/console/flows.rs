//! The console demo's flows: who sends to whom, and at what rate.
//!
//! All the addresses are in 198.18.0.0/15, the range for benchmarks (RFC 2544).

use std::net::{Ipv4Addr, SocketAddrV4};

use crate::demo::endpoints::Sender;
use Pattern::{Steady, Waves};

/// The address of the web server, which is also the daemon's.
pub const WEB: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const DNS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 53);
const GAME: (Ipv4Addr, u16) = (Ipv4Addr::new(198, 18, 7, 20), 27015);
/// The detector mitigates a long attack on the voice server, and a short one on the lobby.
const VOICE: (Ipv4Addr, u16) = (Ipv4Addr::new(198, 18, 7, 40), 9987);
const LOBBY: (Ipv4Addr, u16) = (Ipv4Addr::new(198, 18, 7, 41), 27036);
const SHOP: (Ipv4Addr, u16) = (Ipv4Addr::new(198, 18, 8, 10), 443);
/// The host that is blackholed.
pub const MAIL: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 25);
/// How long a wave takes to rise, and to fall.
const RAMP_SECONDS: f64 = 3.0;

/// The floods' periods share few factors, so that the chart does not repeat itself.
/// The columns are source, destination, packet length, peak rate and pattern.
pub const FLOWS: [Flow; 14] = [
    flow(user(7, 50000), (WEB, 443), 1200, 600, Steady),
    flow(user(8, 50001), (DNS, 53), 80, 200, Steady),
    flow(user(9, 50002), GAME, 160, 300, Steady),
    flow(user(10, 50003), VOICE, 200, 30, Steady),
    flow(reflector(66, 11211), (WEB, 443), 1400, 1800, Waves(130, 75)),
    flow(reflector(23, 123), GAME, 468, 800, Waves(190, 140)),
    flow(reflector(53, 53), (DNS, 33000), 1300, 900, Waves(83, 40)),
    flow(reflector(90, 1900), GAME, 330, 300, Waves(230, 200)),
    flow(reflector(19, 19), (WEB, 443), 1000, 150, Waves(59, 30)),
    flow(reflector(89, 389), (WEB, 443), 1450, 1200, Steady).spread(),
    flow(reflector(24, 123), VOICE, 468, 1100, Waves(601, 540)).spread(),
    flow(reflector(91, 1900), LOBBY, 330, 1400, Waves(307, 7)).spread(),
    flow(reflector(67, 11211), SHOP, 1400, 150, Steady),
    flow(reflector(68, 11211), (MAIL, 25), 1400, 200, Steady),
];

/// The flows at the sites of the fleet's two live members.
pub const SITE_FLOWS: [[Flow; 3]; 2] = [site_flows(101), site_flows(102)];

/// Each site has senders of its own, or the detector would count their flows only once.
const fn site_flows(host: u8) -> [Flow; 3] {
    [
        flow(user(host, 50000), (WEB, 443), 1200, 60, Steady),
        flow(reflector(host, 11211), (WEB, 443), 1400, 150, Steady),
        flow(reflector(host + 10, 123), VOICE, 468, 40, Waves(601, 540)),
    ]
}

/// UDP packets from one or more sockets to another.
pub struct Flow {
    from: Sender,
    /// How many senders share the flow.
    sender_count: u8,
    pub to: SocketAddrV4,
    /// The highest rate, in packets a second.
    peak_rate: u32,
    pattern: Pattern,
}

/// When a flow sends.
enum Pattern {
    Steady,
    /// A period, and how long the flow sends at the start of each period, both in seconds.
    Waves(u32, u32),
}

impl Flow {
    /// Shares the flow among many senders, since the detector takes a few flows for a transfer.
    const fn spread(mut self) -> Self {
        self.sender_count = 40;
        self
    }

    /// Whether this is good traffic, and not a flood.
    pub fn is_users(&self) -> bool {
        self.from.address.ip().octets()[..3] == user(0, 0).ip().octets()[..3]
    }

    /// Describes a packet of the first sender, as `explain` takes it.
    pub fn packet_text(&self) -> String {
        let (from, to, length) = (self.from.address, self.to, self.from.packet_length);
        let (source, sport, destination, dport) = (from.ip(), from.port(), to.ip(), to.port());
        format!(
            "src {source} dst {destination} proto udp sport {sport} dport {dport} length {length}"
        )
    }

    /// Returns the senders, whose addresses differ in the third octet.
    pub fn senders(&self) -> impl Iterator<Item = Sender> {
        let ([a, b, c, d], port) = (self.from.address.ip().octets(), self.from.address.port());
        (0..self.sender_count).map(move |step| Sender {
            address: SocketAddrV4::new(Ipv4Addr::new(a, b, c + step, d), port),
            ..self.from
        })
    }

    /// Returns the rate in packets a second, `seconds` after the start of the demo.
    pub fn rate(&self, seconds: f64) -> f64 {
        let strength = match self.pattern {
            Steady => 1.0,
            Waves(period, duration) => {
                let age = seconds % f64::from(period);
                (age.min(f64::from(duration) - age) / RAMP_SECONDS).clamp(0.0, 1.0)
            }
        };
        let phase = f64::from(self.from.address.port());
        let ripple =
            0.9 + 0.06 * (seconds / 7.0 + phase).sin() + 0.04 * (seconds / 1.9 + phase).sin();
        f64::from(self.peak_rate) * strength * ripple
    }
}

const fn user(host: u8, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(198, 18, 1, host), port)
}

const fn reflector(host: u8, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(198, 19, 0, host), port)
}

const fn flow(
    address: SocketAddrV4,
    to: (Ipv4Addr, u16),
    packet_length: u16,
    peak_rate: u32,
    pattern: Pattern,
) -> Flow {
    Flow {
        from: Sender {
            address,
            packet_length,
        },
        sender_count: 1,
        to: SocketAddrV4::new(to.0, to.1),
        peak_rate,
        pattern,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floods_come_and_go_within_the_documented_rate() {
        let hour = || (0..3600).map(f64::from);
        let flows = || FLOWS.iter().chain(SITE_FLOWS.as_flattened());
        for second in hour() {
            assert!(flows().map(|flow| flow.rate(second)).sum::<f64>() < 10_000.0);
        }
        for flow in flows() {
            let pauses = hour().skip(1).any(|second| flow.rate(second) == 0.0);
            assert_eq!(pauses, matches!(flow.pattern, Waves(..)));
            assert!(flow.rate(RAMP_SECONDS) >= f64::from(flow.peak_rate) * 0.8);
        }
    }
}
