//! A small provider's network and its usual inbound traffic, about 150,000 packets a second.

use std::net::IpAddr;

use fastrand::Rng;
use floodwall_flowspec::Prefix;

use crate::mixes::{self, only, udp};
use crate::peers::Pool::{Scattered, Servers, Subscribers};
use crate::peers::{Peers, connections, evenly, one_shot, participants, steady, visitors};
use crate::random::address_in;
use crate::shape::Header::{EchoReply, EchoRequest, PortUnreachable, Protocol, Tcp, Udp};
use crate::shape::Length::{Exactly, PerFlow, Within};
use crate::shape::Port::{Between, Ephemeral, Fixed, OneOf};
use crate::shape::{ACK, ESP, HIGH, Mix, RST, SYN};
use crate::stream::{Role, Stream};

/// The addresses, ports and sizes that a seed gives.
#[derive(Clone, Debug)]
pub struct Network {
    pub(crate) seed: u64,
    /// The watched IPv4 /16, most of which is unused.
    pub ipv4: Prefix,
    /// The watched IPv6 /32.
    pub ipv6: Prefix,
    /// A web server with no HTTP/3. Its /24 also has `mail`, `dns`, `game` and `small_sites`.
    pub web: Prefix,
    pub(crate) mail: Prefix,
    pub(crate) dns: Prefix,
    pub(crate) game: Prefix,
    pub(crate) small_sites: Prefix,
    /// A resolver. Its /24 also has `ntp`, `monitor` and `storage`.
    pub(crate) resolver: Prefix,
    pub(crate) ntp: Prefix,
    pub(crate) monitor: Prefix,
    pub(crate) storage: Prefix,
    /// A web server with HTTP/3. Its /24 also has `turn`, `vpn` and `idle`.
    pub(crate) edge: Prefix,
    pub(crate) turn: Prefix,
    pub(crate) vpn: Prefix,
    /// A host that gets nothing but noise.
    pub(crate) idle: Prefix,
    /// The public address of a carrier NAT.
    pub(crate) nat: Prefix,
    pub(crate) web6: Prefix,
    pub(crate) game_port: u16,
    pub(crate) game_length: u32,
    pub(crate) vpn_port: u16,
    /// A port that no service here uses, and no well-known reflector.
    pub(crate) odd_port: u16,
    pub(crate) odd_length: u32,
    /// The packets a second of a flood, unless its scenario says otherwise.
    pub(crate) flood_rate: f64,
}

/// Returns the prefix of `length` bits around `inner`.
pub fn around(inner: Prefix, length: u8) -> Prefix {
    Prefix::new(inner.address(), 0, length).expect("the length suits the address")
}

/// A TCP service with `rate` packets a second. New connections count as a service of their own,
/// because they are few packets, but losing them is an outage.
pub fn tcp_service(
    names: [&'static str; 2],
    (host, port): (Prefix, u16),
    rate: f64,
    peers: Peers,
    mix: Mix,
) -> [Stream; 2] {
    let (ports, arrivals) = ((Ephemeral, Fixed(port)), one_shot(peers.pool));
    [
        Stream::new(names[0], host, rate * 0.96, peers, ports, mix),
        Stream::new(names[1], host, rate * 0.04, arrivals, ports, mixes::syns()),
    ]
}

/// A web server's traffic over TCP, with `flows` connections at a time.
pub fn https(host: Prefix, rate: f64, flows: u32) -> [Stream; 2] {
    let (names, peers) = (["HTTPS", "new HTTPS connections"], visitors(flows, 8.0));
    tcp_service(names, (host, 443), rate, peers, mixes::tls_requests())
}

/// A web server's traffic over QUIC.
pub fn http3(host: Prefix, rate: f64, flows: u32) -> Stream {
    let (peers, ports) = (visitors(flows, 12.0), (Ephemeral, Fixed(443)));
    Stream::new("HTTP/3", host, rate, peers, ports, mixes::quic_requests())
}

impl Network {
    /// Lays out the network for `seed`.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (second, block) = (rng.u8(..), rng.u8(..16) * 8);
        let mut lasts = Vec::from_iter(1..127);
        rng.shuffle(&mut lasts);
        let at = |third: u8, last| Prefix::host(IpAddr::from([10, second, block + third, last]));
        let mut host = |third| at(third, lasts.pop().expect("there are few hosts"));
        let ipv6 = IpAddr::from([0x3fff, rng.u16(..0x1000), 0, 0, 0, 0, 0, 0]);
        let ipv6 = around(Prefix::host(ipv6), 32);
        Self {
            seed,
            ipv4: around(at(0, 0), 16),
            ipv6,
            web: host(1),
            mail: host(1),
            dns: host(1),
            game: host(1),
            small_sites: around(at(1, 128), 25),
            resolver: host(2),
            ntp: host(2),
            monitor: host(2),
            storage: host(2),
            edge: host(4),
            turn: host(4),
            vpn: host(4),
            idle: host(4),
            nat: host(7),
            web6: Prefix::host(address_in(ipv6, &mut rng)),
            game_port: [7777, 9987, 19132, 28015, 30120][rng.usize(..5)] + rng.u16(..4),
            game_length: rng.u32(60..120),
            vpn_port: rng.u16(51820..51900),
            odd_port: rng.u16(20000..27000),
            odd_length: rng.u32(450..880),
            flood_rate: f64::from(rng.u32(120..300)) * 1000.0,
        }
    }

    /// Returns the usual stream with this name at `host`.
    pub(crate) fn service(&self, host: Prefix, name: &str) -> Stream {
        let is_it = |stream: &Stream| stream.destination == host && stream.name == name;
        self.usual().into_iter().find(is_it).expect(name)
    }

    /// Returns all the usual traffic.
    pub(crate) fn usual(&self) -> Vec<Stream> {
        let parts = [self.tcp_servers(), self.udp_servers(), self.clients()];
        parts.into_iter().flatten().chain(self.noise()).collect()
    }

    #[rustfmt::skip]
    fn tcp_servers(&self) -> Vec<Stream> {
        let mailers = connections(Scattered(4000), 60, 3.0);
        let services = [
            https(self.web, 25e3, 4000),
            https(self.edge, 8e3, 1500),
            https(self.web6, 8e3, 1200),
            https(self.small_sites, 5e3, 900).map(|stream| stream.hosts(40)),
            tcp_service(["HTTP", "new HTTP connections"], (self.web, 80), 700.0, visitors(200, 1.0), mixes::tls_requests()),
            tcp_service(["SMTP", "new SMTP connections"], (self.mail, 25), 1600.0, mailers, mixes::tls_responses()),
            tcp_service(["IMAP", "new IMAP connections"], (self.mail, 993), 900.0, visitors(500, 200.0), mixes::tls_requests()),
            tcp_service(["DNS over TCP", "new DNS connections"], (self.dns, 53), 150.0, one_shot(Scattered(5000)), mixes::interactive()),
        ];
        let to = |port| (Ephemeral, Fixed(port));
        services.into_iter().flatten().chain([
            Stream::new("SSH", self.web, 40.0, steady(Subscribers(3)), to(22), mixes::interactive()),
            Stream::new("uploads", self.storage, 1500.0, connections(Servers(12, 3), 3, 40.0), to(22), mixes::bulk()),
        ]).collect()
    }

    #[rustfmt::skip]
    fn udp_servers(&self) -> Vec<Stream> {
        let to = |port| (Ephemeral, Fixed(port));
        let both = |port| (Fixed(port), Fixed(port));
        vec![
            http3(self.edge, 12e3, 2000),
            http3(self.web6, 6e3, 900),
            Stream::new("queries", self.dns, 8e3, one_shot(Scattered(5000)), (HIGH, Fixed(53)), mixes::dns_queries()),
            Stream::new("SNTP clients", self.ntp, 3e3, evenly(Subscribers(900_000)), to(123), udp(76, 76)),
            Stream::new("ntpd clients", self.ntp, 1e3, evenly(Scattered(60_000)), both(123), udp(76, 76)),
            Stream::new("players", self.game, 12e3, participants(200), to(self.game_port), mixes::game_inputs(self.game_length)),
            Stream::new("server browsers", self.game, 150.0, evenly(Subscribers(30_000)), to(27015), udp(53, 57)),
            Stream::new("calls", self.turn, 9e3, participants(70), (Ephemeral, Between(49152, 65535)), mixes::calls()),
            Stream::new("TURN", self.turn, 2e3, participants(20), to(3478), mixes::calls()),
            Stream::new("SIP", self.turn, 100.0, steady(Subscribers(800)), both(5060), udp(380, 1150)),
            Stream::new("WireGuard", self.vpn, 6e3, steady(Subscribers(40)), to(self.vpn_port), mixes::tunnelled(Udp, 1480)),
            Stream::new("IPsec", self.vpn, 5e3, steady(Scattered(6)), both(0), mixes::tunnelled(Protocol(ESP), 1496)),
            Stream::new("IPsec behind NAT", self.vpn, 2e3, steady(Subscribers(25)), to(4500), mixes::tunnelled(Udp, 1472)),
            Stream::new("IKE", self.vpn, 5.0, steady(Scattered(6)), both(500), udp(108, 620)),
            Stream::new("syslog", self.monitor, 500.0, steady(Servers(90, 6)), to(514), udp(110, 480)),
        ]
    }

    /// Returns the answers to what the network's own hosts ask.
    #[rustfmt::skip]
    fn clients(&self) -> Vec<Stream> {
        let from = |port| (Fixed(port), Between(32768, 60999));
        let through_nat = |port| (Fixed(port), HIGH);
        let (resolvers, cdns, devices) = (evenly(Servers(2, 2)), Servers(3000, 60), Servers(400, 12));
        vec![
            Stream::new("API calls", self.web, 800.0, connections(Servers(20, 4), 40, 5.0), from(443), mixes::tls_responses()),
            Stream::new("new API connections", self.web, 40.0, one_shot(Servers(20, 4)), from(443), only(Tcp(SYN | ACK), Exactly(60))),
            Stream::new("DNS lookups", self.web, 120.0, resolvers, from(53), udp(80, 260)),
            Stream::new("time", self.web, 0.1, evenly(Scattered(4)), from(123), udp(76, 76)),
            Stream::new("pings", self.web, 8.0, evenly(Scattered(30)), from(0), only(EchoRequest, Exactly(84))),
            Stream::new("outgoing mail", self.mail, 500.0, connections(Scattered(900), 30, 2.0), from(25), mixes::interactive()),
            Stream::new("DNS lookups", self.mail, 300.0, resolvers, from(53), udp(80, 520)),
            Stream::new("answers", self.resolver, 7e3, one_shot(Scattered(20_000)), (Fixed(53), HIGH), mixes::dns_answers()),
            Stream::new("ICMP errors", self.resolver, 40.0, evenly(Scattered(700)), from(0), only(PortUnreachable, Within(94, 140))),
            Stream::new("ping replies", self.monitor, 1500.0, evenly(devices), from(0), only(EchoReply, Exactly(84))),
            Stream::new("SNMP polls", self.monitor, 900.0, evenly(devices), from(161), udp(75, 640)),
            Stream::new("downloads", self.nat, 14e3, connections(cdns, 1500, 15.0), through_nat(443), mixes::tls_responses()),
            Stream::new("new connections", self.nat, 400.0, one_shot(cdns), through_nat(443), mixes::syn_acks()),
            Stream::new("QUIC downloads", self.nat, 9e3, connections(Servers(600, 15), 500, 30.0), through_nat(443), mixes::quic_responses()),
            Stream::new("DNS lookups", self.nat, 300.0, one_shot(Servers(8, 4)), through_nat(53), udp(80, 420)),
            Stream::new("time", self.nat, 30.0, one_shot(Scattered(300)), through_nat(123), udp(76, 76)),
            Stream::new("games and file sharing", self.nat, 2e3, connections(Scattered(50_000), 150, 60.0), (HIGH, HIGH), udp(60, 1400)),
        ]
    }

    /// Returns what every address gets, whether it is used or not.
    #[rustfmt::skip]
    fn noise(&self) -> [Stream; 5] {
        let scanners = one_shot(Scattered(30_000));
        let scanned = OneOf(&[22, 23, 23, 80, 443, 445, 1433, 3389, 5555, 8080]);
        let probed = OneOf(&[53, 123, 161, 389, 1900, 5060, 11211]);
        let bare_syns = only(Tcp(SYN), PerFlow(&[40, 40, 44, 60]));
        let backscatter = vec![(2, Tcp(SYN | ACK), Exactly(44)), (1, Tcp(RST | ACK), Exactly(40))];
        [
            Stream::new("scans", self.ipv4, 3e3, scanners, (HIGH, scanned), bare_syns.clone()),
            Stream::new("scans", around(self.web6, 48), 50.0, scanners, (HIGH, scanned), bare_syns),
            Stream::new("probes", self.ipv4, 400.0, scanners, (HIGH, probed), udp(36, 440)),
            Stream::new("ping sweeps", self.ipv4, 200.0, scanners, (HIGH, HIGH), only(EchoRequest, PerFlow(&[28, 40, 84]))),
            Stream::new("backscatter", self.ipv4, 300.0, one_shot(Scattered(50)), (OneOf(&[80, 443]), HIGH), backscatter),
        ]
        .map(|stream| stream.role(Role::Noise))
    }
}
