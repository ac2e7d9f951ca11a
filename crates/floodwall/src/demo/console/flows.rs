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
/// How long a wave takes to rise, and to fall.
const RAMP_SECONDS: f64 = 6.0;

/// The floods' periods share few factors, so that the chart does not repeat itself.
/// The columns are source, destination, packet length, peak rate and pattern.
pub const FLOWS: [Flow; 9] = [
    flow(user(7, 50000), (WEB, 443), 1200, 700, Steady),
    flow(user(8, 50001), (DNS, 53), 80, 200, Steady),
    flow(user(9, 50002), GAME, 160, 300, Steady),
    flow(reflector(66, 11211), (WEB, 443), 1400, 3000, Waves(130, 75)),
    flow(reflector(23, 123), GAME, 468, 1400, Waves(190, 140)),
    flow(reflector(53, 53), (DNS, 33000), 1300, 1500, Waves(83, 40)),
    flow(reflector(90, 1900), GAME, 330, 400, Waves(230, 200)),
    flow(reflector(19, 19), (WEB, 443), 1000, 250, Waves(59, 30)),
    flow(reflector(89, 389), (WEB, 443), 1450, 1200, Steady),
];

/// UDP packets from one socket to another.
pub struct Flow {
    pub from: Sender,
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
        for second in hour() {
            assert!(FLOWS.iter().map(|flow| flow.rate(second)).sum::<f64>() < 10_000.0);
        }
        for flow in &FLOWS {
            let pauses = hour().skip(1).any(|second| flow.rate(second) == 0.0);
            assert_eq!(pauses, matches!(flow.pattern, Waves(..)));
            assert!(flow.rate(RAMP_SECONDS) >= f64::from(flow.peak_rate) * 0.8);
        }
    }
}
