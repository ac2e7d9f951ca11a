//! Harmless surges, each of several times the threshold.

use floodwall_flowspec::Prefix;

use super::{Recipe, case};
use crate::mixes::{self, only, udp};
use crate::network::{Network, around, http3, https, tcp_service};
use crate::peers::Pool::{Scattered, Servers, Subscribers};
use crate::peers::{connections, evenly, one_shot, participants, steady, visitors};
use crate::scenario::{START, Scenario, THRESHOLD};
use crate::shape::Header::{Protocol, Tcp, Udp};
use crate::shape::Length::{Exactly, Within};
use crate::shape::Port::{Between, Ephemeral, Fixed, OneOf};
use crate::shape::{ACK, ESP, HIGH};
use crate::stream::{Role, Stream};

const END: f64 = START + 40.0;

/// Harmless surges, which must get no rule and raise no alert.
#[rustfmt::skip]
pub const SURGES: &[Recipe] = &[
    case("usual", "Ten minutes of usual traffic, sampled 1 in 4,000", |n| {
        n.surge([n.service(n.web, "SSH").during(0.0, 600.0)]).sampled(4000.0)
    }),
    case("under-threshold", "NTP amplification of half the threshold", |n| {
        n.surge([n.ntp_amplification(n.web).rate(THRESHOLD / 2.0).role(Role::Noise)])
    }),
    case("web-crowd", "Seven times a web server's visitors, within 3 s", |n| n.surge(web_crowd(n.web))),
    case("idle-crowd", "The same crowd at a host that was idle", |n| n.surge(web_crowd(n.idle))),
    case("ticket-sale", "A crowd that arrives in one second, and so begins with SYNs", |n| {
        let [established, new] = https(n.web, 150e3, 40_000);
        let rush = [(START, 0.0), (START + 0.2, 7.0), (START + 1.0, 7.0), (START + 2.0, 1.0), (END, 1.0)];
        n.surge([established.rising(START + 0.05, START + 1.0, END), new.envelope(rush)])
    }),
    case("prefix-crowd", "A crowd at 40 small sites of one /25", |n| {
        n.surge(web_crowd(n.small_sites).map(|stream| stream.hosts(40)))
    }),
    case("game-crowd", "Eight times a game's players, within 5 s", |n| {
        n.surge([players(n, n.game, n.game_port).rising(START, START + 5.0, END)])
    }),
    case("new-game", "A game server opens on an idle host", |n| {
        n.surge([players(n, n.idle, n.odd_port).rising(START, START + 5.0, END)])
    }),
    case("new-stream", "A web server starts to stream on a new port, and gets little but ACKs", |n| {
        let names = ["stream", "new stream connections"];
        let acks = only(Tcp(ACK), Exactly(52));
        let streams = tcp_service(names, (n.web, n.odd_port), 90e3, visitors(30_000, 60.0), acks);
        n.surge(streams.map(|stream| stream.during(START, END)))
    }),
    case("ping-sweep", "5,000 hosts answer a new monitor's pings within 100 ms, sampled 1 in 20", |n| {
        let replies = n.service(n.monitor, "ping replies").peers(evenly(Scattered(5000))).rate(50e3);
        n.surge([Stream { destination: n.idle, ..replies }.during(START, START + 0.1)]).sampled(20.0)
    }),
    case("http3-on", "A web server switches HTTP/3 on", |n| {
        n.surge([http3(n.web, 70e3, 9000).rising(START, START + 4.0, END)])
    }),
    case("patch-day", "Downloads from CDNs at a NAT address, over TCP and QUIC", |n| {
        let cdns = connections(Servers(250, 8), 900, 40.0);
        let tcp = Stream::new("updates", n.nat, 120e3, cdns, (OneOf(&[80, 443]), HIGH), mixes::bulk());
        let quic = Stream::new("QUIC updates", n.nat, 60e3, cdns, (Fixed(443), HIGH), mixes::quic_responses());
        n.surge([tcp, quic].map(|stream| stream.rising(START, START + 5.0, END)))
    }),
    case("live-stream", "Subscribers all over a /24 tune in to one QUIC stream", |n| {
        let cdn = connections(Servers(60, 3), 400, 300.0);
        let video = Stream::new("video", around(n.nat, 24), 150e3, cdn, (Fixed(443), Ephemeral), mixes::quic_responses());
        n.surge([video.rising(START, START + 5.0, END)])
    }),
    case("backups", "24 servers start their backups at once", |n| n.surge([backups(n)])),
    case("video-ingest", "Six UDP video feeds of one packet length start at an idle host", |n| {
        let feeds = Stream::new("feeds", n.idle, 70e3, steady(Servers(6, 2)), (Ephemeral, Fixed(n.odd_port)), udp(1372, 1372));
        n.surge([feeds.during(START, END)])
    }),
    case("morning-calls", "500 video calls start at a NAT address", |n| {
        let relays = connections(Servers(120, 6), 500, 900.0);
        let calls = Stream::new("calls", n.nat, 90e3, relays, (OneOf(&[3478, 3480, 8801, 19305]), HIGH), mixes::calls());
        n.surge([calls.rising(START, START + 10.0, END)])
    }),
    case("new-phones", "1,200 voice calls start at ten new ports of a game server", |n| {
        let ports = (Ephemeral, Between(n.odd_port, n.odd_port + 9));
        n.surge([Stream::new("voice", n.game, 60e3, participants(1200), ports, udp(200, 200)).during(START, END)])
    }),
    case("conference", "600 more callers at a TURN server", |n| {
        n.surge([n.service(n.turn, "calls").peers(participants(600)).rate(80e3).rising(START, START + 5.0, END)])
    }),
    case("cache-flush", "A resolver's answers rise tenfold at once, and decay", |n| {
        n.surge([n.service(n.resolver, "answers").envelope([(START, 10.0), (START + 10.0, 4.0), (END, 0.0)])])
    }),
    case("dns-failover", "A name server takes over the queries of other sites", |n| {
        n.surge([n.service(n.dns, "queries").peers(one_shot(Scattered(40_000))).rate(70e3).during(START, END)])
    }),
    case("ntp-on-the-hour", "Clients that all ask an NTP server on the hour", |n| {
        let clients = n.service(n.ntp, "SNTP clients").peers(evenly(Subscribers(2_000_000)));
        n.surge([clients.rate(70e3).during(START, START + 5.0)])
    }),
    case("vpn-failover", "400 IPsec spokes move to an idle hub", |n| {
        let (spokes, behind_nat) = (steady(Scattered(300)), steady(Subscribers(100)));
        let ports = (Fixed(500), Fixed(500));
        n.surge([
            Stream::new("IKE", n.idle, 1500.0, spokes, ports, udp(108, 620)).during(START, START + 2.0),
            Stream::new("IPsec", n.idle, 80e3, spokes, ports, mixes::tunnelled(Protocol(ESP), 1496)).rising(START, START + 2.0, END),
            Stream::new("IPsec behind NAT", n.idle, 30e3, behind_nat, (Fixed(4500), Fixed(4500)), mixes::tunnelled(Udp, 1472)).rising(START, START + 2.0, END),
        ])
    }),
    case("fragmented-tunnel", "Three VXLAN peers start to send packets that do not fit the MTU", |n| {
        let peers = connections(Servers(3, 3), 60, 20.0);
        let mix = vec![(8, Udp, Exactly(1550)), (2, Udp, Within(102, 900))];
        n.surge([Stream::new("VXLAN", n.vpn, 90e3, peers, (Between(49152, 65535), Fixed(4789)), mix).during(START, END)])
    }),
    case("standby-router", "Five times the usual traffic arrives at a router that saw only noise", |n| {
        let mut scenario = busy(n);
        for stream in scenario.streams.iter_mut().filter(|stream| stream.role == Role::Service) {
            *stream = stream.clone().during(START, END);
        }
        scenario
    }),
    case("first-start", "The detector starts amid five times the usual traffic", busy),
];

/// Most hosts then get more than the threshold.
fn busy(n: &Network) -> Scenario {
    Scenario::usual(n).scaled(5.0).sampled(500.0)
}

pub fn web_crowd(host: Prefix) -> [Stream; 2] {
    https(host, 150e3, 25_000).map(|stream| stream.rising(START, START + 3.0, END))
}

pub fn backups(n: &Network) -> Stream {
    let (servers, ports) = (steady(Servers(24, 4)), (Ephemeral, Fixed(873)));
    Stream::new("backups", n.storage, 160e3, servers, ports, mixes::bulk()).during(START, END)
}

fn players(n: &Network, host: Prefix, port: u16) -> Stream {
    let (ports, mix) = ((Ephemeral, Fixed(port)), mixes::game_inputs(n.game_length));
    Stream::new("new players", host, 84e3, participants(1400), ports, mix)
}
