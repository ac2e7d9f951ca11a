//! Generates rules whose packets have only test addresses, and so are safe to transmit.

use std::net::Ipv4Addr;

use floodwall_flowspec::{Component, Nlri};
use floodwall_testkit::workloads::{host, udp, udp_rule};
use floodwall_testkit::{Framing, Rng, frame};

/// 198.18.0.0/15, which is set aside for benchmarks (RFC 2544).
const FIRST_HOST: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();
const HOSTS: u32 = 1 << 17;
const SERVICES: [u16; 12] = [17, 19, 53, 111, 123, 137, 161, 389, 1900, 3702, 5353, 11211];
/// The range of IP lengths that every rule matches.
pub const LENGTHS: (u16, u16) = (90, 1500);

/// A flood to one host from the port of one UDP service. Each flood has one rule.
#[derive(Clone, Copy)]
pub struct Flood {
    pub victim: Ipv4Addr,
    pub service: u16,
}

impl Flood {
    /// Traffic that no rule matches.
    pub const HARMLESS: Self = Self {
        victim: Ipv4Addr::new(198, 51, 100, 1),
        service: 4000,
    };

    /// Returns `count` distinct floods, shuffled.
    pub fn many(count: usize) -> Vec<Self> {
        let of_host = |number| {
            let victim = Ipv4Addr::from_bits(FIRST_HOST + number);
            SERVICES.map(|service| Self { victim, service })
        };
        let mut floods: Vec<_> = (0..HOSTS).flat_map(of_host).collect();
        Rng::with_seed(1).shuffle(&mut floods);
        floods[..count].to_vec()
    }

    pub fn rule(&self) -> Nlri {
        let ranges = [
            (Component::SourcePort, self.service, self.service),
            (Component::Length, LENGTHS.0, LENGTHS.1),
        ];
        udp_rule(Some(host(self.victim.into())), None, &ranges)
    }

    pub fn frame(&self) -> Vec<u8> {
        let source = Ipv4Addr::new(203, 0, 113, 1);
        let packet = udp(source.into(), self.service, self.victim.into(), 4000);
        frame(&packet, &Framing::default())
    }
}

pub fn rules_for(floods: &[Flood]) -> Vec<Nlri> {
    floods.iter().map(Flood::rule).collect()
}
