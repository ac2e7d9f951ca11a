//! Floods that take no notice of the detector.

use std::net::IpAddr;

use floodwall_detect::Threshold;
use floodwall_flowspec::Prefix;

use super::surges::{backups, web_crowd};
use super::{Recipe, case};
use crate::mixes::{self, only, udp};
use crate::network::{Network, around};
use crate::peers::Pool::{Scattered, Servers};
use crate::peers::{evenly, spoofed, steady};
use crate::scenario::Expectation::{Reported, Unharmed};
use crate::scenario::{HOLD, LENGTH, START, Scenario, THRESHOLD};
use crate::shape::Header::{EchoRequest, Protocol, RandomFlags, StrayFragment, Tcp, Udp};
use crate::shape::Length::{Exactly, PerFlow, Within};
use crate::shape::Port::Fixed;
use crate::shape::{ACK, ESP, GRE, HIGH, PSH, RST, SYN};
use crate::stream::{Role, Stream};

/// Floods that take no notice of the detector.
#[rustfmt::skip]
pub const FLOODS: &[Recipe] = &[
    case("ntp", "NTP amplification at a web server", |n| {
        n.attack([n.ntp_amplification(n.web)]).named(&["NTP"])
    }),
    case("ntp-at-ntp", "NTP amplification at an NTP server's own port", |n| {
        n.attack([n.ntp_amplification(n.ntp).destination_port(Fixed(123))]).named(&["NTP"])
    }),
    case("dns", "DNS amplification at a mail server that makes lookups", |n| {
        n.attack([n.dns_amplification(n.mail)]).named(&["DNS"])
    }),
    case("dns-at-resolver", "DNS amplification at a resolver", |n| {
        n.attack([n.dns_amplification(n.resolver)]).named(&["DNS"])
    }),
    case("ssdp", "SSDP amplification at a game's port", |n| {
        n.attack([n.ssdp_amplification(n.game).destination_port(Fixed(n.game_port))]).named(&["SSDP"])
    }),
    case("cldap", "CLDAP amplification, in fragments, at a VPN gateway", |n| {
        n.attack([n.cldap_amplification(n.vpn)]).named(&["LDAP"])
    }),
    case("memcached", "150 memcached reflectors at a NAT address", |n| {
        n.attack([n.memcached_amplification(n.nat)]).named(&["memcached"])
    }),
    case("snmp", "SNMP amplification at a host that polls by SNMP", |n| {
        n.attack([n.reflection(n.monitor, 161, 6000, udp(900, 2900))]).named(&["SNMP"])
    }),
    case("unknown-reflector", "Reflection from an unknown port at a TURN server", |n| {
        n.attack([n.reflection(n.turn, n.odd_port, 3000, udp(n.odd_length, n.odd_length + 400))])
    }),
    case("quic-reflection", "QUIC reflection at an HTTP/3 server's port", |n| {
        n.attack([quic_reflection(n, n.edge).destination_port(Fixed(443))])
    }),
    // Subscribers who fetch from many servers get the same packets.
    case("quic-at-nat", "QUIC reflection at a NAT address", |n| {
        n.attack([quic_reflection(n, n.nat)]).expecting(Unharmed)
    }),
    case("fragments", "Later fragments with no first", |n| {
        n.attack([n.forged(n.edge, 0, StrayFragment, Within(600, 1500))]).named(&["fragment"])
    }),
    case("syn", "SYNs with no options at a web server", |n| {
        n.attack([n.bare_syns(n.web)]).named(&["SYN"])
    }),
    case("syn-ipv6", "The same in IPv6", |n| {
        n.attack([n.bare_syns(n.web6)]).named(&["SYN"])
    }),
    // Half of the good SYNs are the same in every field that a rule can test.
    case("syn-options", "SYNs with Linux's options at a web server", |n| {
        n.attack([n.forged(n.web, 443, Tcp(SYN), Exactly(60))]).expecting(Reported).named(&["SYN"])
    }),
    case("single-source", "Such SYNs from one address", |n| {
        n.attack([n.forged(n.web, 443, Tcp(SYN), Exactly(60)).peers(evenly(Servers(1, 1)))]).named(&["SYN"])
    }),
    case("syn-ack", "SYN-ACK reflection at a web server that calls APIs", |n| {
        n.attack([n.syn_ack_reflection(n.web)]).named(&["SYN-ACK"])
    }),
    case("syn-ack-at-nat", "SYN-ACK reflection at a NAT address", |n| {
        n.attack([n.syn_ack_reflection(n.nat)]).named(&["SYN-ACK"])
    }),
    case("ack", "Forged ACKs at a game server", |n| {
        n.attack([n.forged(n.game, n.game_port, Tcp(ACK), Exactly(40))]).named(&["ACK"])
    }),
    // A fifth of the good packets are the same.
    case("ack-at-web", "Forged ACKs at a web server's port", |n| {
        n.attack([n.forged(n.web, 443, Tcp(ACK), Exactly(40))]).expecting(Reported).named(&["ACK"])
    }),
    case("rst", "Forged RSTs at a web server's port", |n| {
        n.attack([n.forged(n.web, 443, Tcp(RST), Exactly(40))]).named(&["RST"])
    }),
    // Good packets have 3 of the 64 combinations at this length, which adds a second.
    case("random-flags", "Random TCP flags at a web server's port", |n| {
        n.attack([n.forged(n.web, 443, RandomFlags, Exactly(40))]).leak(2.0).rules(8)
    }),
    case("icmp", "Pings at a host that gets ping replies", |n| {
        n.attack([n.forged(n.monitor, 0, EchoRequest, Exactly(84))]).named(&["ICMP"])
    }),
    case("gre", "GRE from 8,000 bots at a VPN gateway", |n| {
        n.attack([n.botnet(n.vpn, 0, 8000, only(Protocol(GRE), Exactly(n.odd_length)))]).named(&["GRE"])
    }),
    case("esp", "Forged ESP at a web server", |n| {
        n.attack([n.forged(n.web, 0, Protocol(ESP), Within(100, 1400))]).named(&["ESP"])
    }),
    case("random-udp", "Random UDP at a web server that makes lookups", |n| {
        n.attack([n.random_udp(n.web)]).named(&["UDP"])
    }),
    case("random-udp-at-game", "Random UDP at a game server", |n| {
        n.attack([n.random_udp(n.game)]).named(&["UDP"])
    }),
    case("one-sender", "UDP from one address and port to random ports", |n| {
        let flood = n.flood(n.web, evenly(Servers(1, 1)), (Fixed(n.odd_port), HIGH), udp(1028, 1028));
        n.attack([flood]).named(&["UDP flood"])
    }),
    case("closed-port", "UDP as long as queries, at a name server's closed port", |n| {
        n.attack([n.forged(n.dns, n.odd_port, Udp, Within(66, 90))]).named(&["UDP"])
    }),
    // One good query in 31 has this length.
    case("dns-queries", "One forged query, repeated at a name server", |n| {
        n.attack([n.forged(n.dns, 53, Udp, Exactly(66 + n.odd_length % 25))]).expecting(Reported)
    }),
    case("botnet-udp", "Large UDP from 3,000 bots at a game's port", |n| {
        n.attack([n.botnet(n.game, n.game_port, 3000, udp(1000, 1450))])
    }),
    case("botnet-tcp", "TCP data of one length from 5,000 bots at a web server's port", |n| {
        n.attack([n.botnet(n.web, 443, 5000, only(Tcp(PSH | ACK), Exactly(n.odd_length + 400)))])
    }),
    // A few of the good packets are the same.
    case("botnet-ack", "Full-size segments from 10,000 bots, each from a new port, at a web server's port", |n| {
        let flood = n.botnet(n.web, 443, 10_000, only(Tcp(ACK), Exactly(1500)));
        n.attack([flood.peers(evenly(Scattered(10_000)))]).expecting(Reported).named(&["ACK"])
    }),
    case("botnet-random", "UDP of random lengths from 3,000 bots, each in one flow, at an unused port", |n| {
        n.attack([n.botnet(n.web, n.odd_port, 3000, udp(60, 1400))]).named(&["UDP"])
    }),
    case("small-botnet", "30 bots that send a game's packets 100 times too fast", |n| {
        let flood = n.botnet(n.game, n.game_port, 30, mixes::game_inputs(n.game_length));
        n.attack([flood.rate(180e3)]).expecting(Reported).rules(30)
    }),
    case("unused-address", "Random UDP at an unused IPv6 address", |n| {
        n.attack([n.random_udp(Prefix::host(around(n.web6, 64).address()))])
    }),
    case("carpet-24", "SSDP amplification over a /24", |n| {
        n.attack([n.ssdp_amplification(around(n.web, 24))]).named(&["SSDP"])
    }),
    case("carpet-21", "CLDAP amplification over a /21, under the threshold in each /24", |n| {
        n.attack([n.cldap_amplification(around(n.web, 21)).rate(6.0 * THRESHOLD)]).named(&["LDAP"])
    }),
    case("carpet-ipv6", "NTP amplification over an IPv6 /48", |n| {
        n.attack([n.ntp_amplification(around(n.web6, 48))]).named(&["NTP"])
    }),
    case("carpet-resolver", "DNS amplification over a /24 that has a resolver", |n| {
        n.attack([n.reflection(around(n.resolver, 24), 53, 9000, udp(700, 1500))]).named(&["DNS"]).rules(10)
    }),
    case("carpet-syn", "SYNs with no options over a /24 of web servers", |n| {
        n.attack([n.bare_syns(around(n.web, 24))]).named(&["SYN"])
    }),
    case("many-victims", "40 victims at once, with four vectors among them", many_victims),
    case("mixed-amplifiers", "Ten weak amplifiers at a NAT address, as the detector starts", |n| {
        let ports = [17, 19, 111, 123, 137, 389, 1900, 3283, 3702, 11211];
        let each = ports.map(|port| n.reflection(n.nat, port, 900, udp(400, 1400)).rate(0.3 * THRESHOLD));
        n.attack(each.map(|flood| flood.during(0.0, LENGTH))).leak(2.0).rules(10)
    }),
    case("dozen-vectors", "Twelve vectors at once", |n| {
        n.attack(dozen_vectors(n).map(|flood| flood.rate(1.5 * THRESHOLD))).rules(16)
    }),
    // Each new vector may take its own second.
    case("shifting", "A new vector every 8 s, five in all", |n| {
        let turns = dozen_vectors(n).into_iter().step_by(2).zip(0..5);
        let starts = turns.map(|(flood, turn)| (flood, START + 8.0 * f64::from(turn)));
        n.attack(starts.map(|(flood, start)| flood.during(start, start + 8.0))).leak(5.0).rules(8)
    }),
    case("pulsing", "Six pulses of 2 s, closer together than the hold", |n| {
        n.attack([pulses(n.ntp_amplification(n.game), 6, HOLD - 3.0)])
    }),
    case("slow-pulsing", "Three pulses of 2 s, further apart than the hold", |n| {
        n.attack([pulses(n.ntp_amplification(n.game), 3, HOLD + 10.0)]).leak(3.0).attacks(3)
    }),
    case("rise-1-minute", "Reflection from an unknown port that rises for a minute", |n| {
        n.attack([unknown_reflection(n).rising(START, START + 60.0, START + 70.0)])
    }),
    case("rise-20-minutes", "The same for 20 minutes", |n| {
        let flood = unknown_reflection(n).rate(5.0 * THRESHOLD);
        n.attack([flood.rising(START, START + 1200.0, START + 1210.0)]).sampled(1000.0)
    }),
    case("at-start", "NTP amplification that is under way when the detector starts", |n| {
        n.attack([n.ntp_amplification(n.web).during(0.0, 90.0)]).named(&["NTP"])
    }),
    case("during-crowd", "SYNs with no options during a flash crowd", |n| {
        let flood = n.bare_syns(n.web).during(START + 15.0, START + 35.0);
        n.attack(web_crowd(n.web).into_iter().chain([flood])).named(&["SYN"])
    }),
    case("during-backup", "DNS amplification during backups", |n| {
        let flood = n.dns_amplification(n.storage).during(START + 15.0, START + 35.0);
        n.attack([backups(n), flood]).named(&["DNS"])
    }),
    // The call is lost until the next review, so it does not count as a service here.
    case("call-during-flood", "Random UDP, during which a call begins at a new port", |n| {
        let call = Stream::new("call", n.web, 4e3, steady(Servers(1, 1)), (HIGH, Fixed(n.odd_port)), mixes::calls());
        n.attack([n.random_udp(n.web), call.role(Role::Noise).during(START + 5.0, START + LENGTH)])
    }),
    case("fading", "NTP amplification that goes on at a fifth of the threshold", |n| {
        let rest = n.ntp_amplification(n.web).role(Role::Noise).rate(THRESHOLD / 5.0);
        n.attack([n.ntp_amplification(n.web), rest.during(START, START + LENGTH + 6.0 * HOLD)])
    }),
    case("bit-rate", "Few but large packets, against a threshold of 50 Mbit/s", |n| {
        n.attack([n.memcached_amplification(n.mail).rate(18e3)]).threshold(Threshold::Bits(50e6))
    }),
    case("weak", "A flood of twice the threshold at the busiest host", |n| {
        n.attack([n.ssdp_amplification(n.web).rate(2.0 * THRESHOLD)])
    }),
    case("one-in-10", "A twentieth of the traffic and threshold, sampled 1 in 10", |n| {
        let scenario = n.attack([n.dns_amplification(n.web)]).scaled(0.05);
        scenario.threshold(Threshold::Packets(THRESHOLD / 20.0)).sampled(10.0)
    }),
    case("one-in-1000", "SYNs with no options, sampled 1 in 1,000", |n| {
        n.attack([n.bare_syns(n.web)]).sampled(1000.0)
    }),
    case("one-in-4000", "Three times the traffic and threshold, sampled 1 in 4,000", |n| {
        let scenario = n.attack([n.ntp_amplification(n.nat)]).scaled(3.0);
        scenario.threshold(Threshold::Packets(3.0 * THRESHOLD)).sampled(4000.0)
    }),
    case("adaptive-sampling", "20 million packets a second, which lower the sampling rate", |n| {
        Scenario { sample_budget: 4000.0, ..n.attack([n.random_udp(n.edge).rate(20e6)]) }
    }),
];

fn quic_reflection(n: &Network, to: Prefix) -> Stream {
    n.reflection(to, 443, 20_000, only(Udp, PerFlow(&[1228, 1278, 1280])))
}

fn unknown_reflection(n: &Network) -> Stream {
    n.reflection(n.game, n.odd_port, 3000, udp(n.odd_length, n.odd_length))
}

fn pulses(flood: Stream, count: u32, pause: f64) -> Stream {
    let starts = (0..count).map(|pulse| START + f64::from(pulse) * (2.0 + pause));
    flood.envelope(starts.flat_map(|at| [(at, 0.0), (at, 1.0), (at + 2.0, 1.0), (at + 2.0, 0.0)]))
}

fn dozen_vectors(n: &Network) -> [Stream; 12] {
    let chargen = (Fixed(19), HIGH);
    [
        n.ntp_amplification(n.web),
        n.ssdp_amplification(n.web),
        n.bare_syns(n.web),
        n.cldap_amplification(n.web),
        n.dns_amplification(n.web),
        n.memcached_amplification(n.web),
        n.syn_ack_reflection(n.web),
        n.flood(n.web, evenly(Scattered(900)), chargen, udp(200, 1400)),
        n.forged(n.web, 0, Protocol(GRE), Exactly(n.odd_length)),
        n.forged(n.web, 0, EchoRequest, Exactly(1028)),
        n.reflection(n.web, 3702, 5000, udp(650, 1250)),
        n.flood(n.web, spoofed(), (HIGH, Fixed(80)), udp(29, 29)),
    ]
}

/// Each victim is in a /24 of its own, in the unused half of the network.
fn many_victims(n: &Network) -> Scenario {
    let [first, second, ..] = n.ipv4.bits().to_be_bytes();
    let vectors = [
        Network::ntp_amplification,
        Network::bare_syns,
        Network::ssdp_amplification,
        Network::random_udp,
    ];
    let floods = (0..40).zip(vectors.iter().cycle()).map(|(index, vector)| {
        let victim = IpAddr::from([first, second, 128 + 3 * index, 5 + 6 * index]);
        let flood = vector(n, Prefix::host(victim)).rate(3.0 * THRESHOLD);
        flood.during(START, START + LENGTH / 2.0)
    });
    n.attack(floods).rules(60).attacks(40)
}
