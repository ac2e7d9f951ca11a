//! Senders who know of the detector, and try to turn it against a service or to get past it.

use std::net::IpAddr;

use floodwall_flowspec::Prefix;

use super::surges::backups;
use super::{Recipe, case};
use crate::mixes::{self, udp};
use crate::network::{Network, around, https};
use crate::peers::Pool::{Scattered, Servers, Subscribers};
use crate::peers::{evenly, spoofed, steady};
use crate::scenario::Expectation::{Reported, Unharmed};
use crate::scenario::{LENGTH, START, Scenario, THRESHOLD};
use crate::shape::Header::Udp;
use crate::shape::Length::Exactly;
use crate::shape::Port::{Ephemeral, Fixed};
use crate::stream::{Role, Stream};

/// When a flood follows ten minutes of preparation.
const LATE: f64 = START + 600.0;

/// Senders who work against the detector.
#[rustfmt::skip]
pub const EVASIONS: &[Recipe] = &[
    // Unlike a crowd's, no two of these packets are of one flow.
    case("imitate-game", "A game's own packets, from forged addresses", |n| {
        n.attack([n.hostile(n.service(n.game, "players")).peers(spoofed())]).expecting(Reported)
    }),
    case("imitate-syns", "The usual mix of SYNs, from forged addresses", |n| {
        n.attack([n.hostile(n.service(n.web, "new HTTPS connections")).peers(spoofed())]).expecting(Reported)
    }),
    case("imitate-crowd", "Bots that send all that a web server's visitors send", |n| {
        n.attack(https(n.web, n.flood_rate, 9000).map(|it| it.role(Role::Flood).during(START, START + LENGTH))).expecting(Unharmed)
    }),
    // A cache flush looks the same.
    case("imitate-answers", "Reflected answers of the usual lengths at a resolver", |n| {
        n.attack([n.hostile(n.service(n.resolver, "answers")).peers(evenly(Scattered(9000)))]).expecting(Unharmed)
    }),
    case("imitate-lookups", "Reflected answers like those of a mail server's two resolvers", |n| {
        n.attack([n.hostile(n.service(n.mail, "DNS lookups")).peers(evenly(Scattered(9000)))]).expecting(Reported)
    }),
    case("bait-and-switch", "A plain flood at a game's port that turns into the game's packets", |n| {
        let bait = n.forged(n.game, n.game_port, Udp, Exactly(n.odd_length)).during(START, START + 10.0);
        let switch = n.hostile(n.service(n.game, "players")).peers(spoofed()).during(START + 8.0, START + 30.0);
        n.attack([bait, switch]).expecting(Reported)
    }),
    case("forge-peers", "Plain floods from the addresses of a VPN's 40 peers", |n| {
        n.attack([n.bare_syns(n.vpn), n.ntp_amplification(n.vpn)].map(|it| it.peers(evenly(Subscribers(40)))))
    }),
    // The peers themselves might send this.
    case("forge-tunnels", "A VPN's own packets, from its peers' addresses", |n| {
        n.attack([n.hostile(n.service(n.vpn, "WireGuard")).peers(evenly(Subscribers(40)))]).expecting(Unharmed)
    }),
    case("forge-resolvers", "Large answers from the addresses of a mail server's two resolvers", |n| {
        n.attack([n.dns_amplification(n.mail).peers(evenly(Servers(2, 2)))])
    }),
    case("forge-api", "Random UDP from the addresses of the APIs that a web server calls", |n| {
        n.attack([n.random_udp(n.web).peers(evenly(Servers(20, 4)))])
    }),
    // A limit of twice the trickle would be fair, and lets up to 1.5 s more through.
    case("trickle-ntp", "Ten minutes of NTP amplification at a fifth of the threshold, then the flood", |n| {
        after_trickle(n, n.ntp_amplification(n.web)).leak(2.5)
    }),
    case("trickle-syn", "The same with SYNs that have no options", |n| {
        after_trickle(n, n.bare_syns(n.web)).leak(2.5)
    }),
    // The trickle might be a service, so a rule against its shape is not safe.
    case("trickle-unknown", "The same with forged UDP at an unknown port", |n| {
        after_trickle(n, n.forged(n.web, n.odd_port, Udp, Exactly(n.odd_length))).expecting(Reported)
    }),
    // The ramp's last rate is at most a sixth of the flood's.
    case("ramp", "SSDP amplification that nears the threshold over ten minutes, then the flood", |n| {
        let flood = n.ssdp_amplification(n.game);
        let ramp = flood.clone().role(Role::Decoy).rate(0.8 * THRESHOLD).rising(START, LATE, LATE);
        n.attack([ramp, flood.during(LATE, LATE + LENGTH)]).sampled(1000.0).leak(4.0).attacks(usize::MAX)
    }),
    case("staircase", "Reflection that grows by 0.4 times the threshold every two minutes", |n| {
        let flood = n.reflection(n.game, n.odd_port, 3000, udp(n.odd_length, n.odd_length)).rate(0.4 * THRESHOLD);
        let steps = (1..=8).map(f64::from).flat_map(|step| [step - 1.0, step].map(|at| (START + 120.0 * at, step)));
        n.attack([flood.envelope(steps)]).sampled(1000.0).attacks(3)
    }),
    case("scramble-baseline", "Ten minutes of random UDP under the threshold, then DNS amplification", |n| {
        let noise = n.random_udp(n.mail).role(Role::Decoy).rate(0.6 * THRESHOLD).during(START, LATE + LENGTH);
        n.attack([noise, n.dns_amplification(n.mail).during(LATE, LATE + LENGTH)]).sampled(1000.0).attacks(usize::MAX)
    }),
    // The victim's traffic does not rise, so only a routine examination finds the flood.
    case("under-cover", "A flood that takes the place of a larger transfer", |n| {
        let transfer = backups(n).role(Role::Decoy).rate(1.2 * n.flood_rate).during(START, START + 20.0);
        n.attack([transfer, n.ssdp_amplification(n.storage).during(START + 20.0, START + 50.0)]).leak(11.0)
    }),
    case("exhaust-hosts", "A flood amid packets to 200,000 new addresses of a /8 and an IPv6 /32", exhaust_hosts),
    case("exhaust-suspects", "A flood amid transfers above the threshold to 600 other hosts", exhaust_suspects),
];

fn after_trickle(n: &Network, flood: Stream) -> Scenario {
    let trickle = flood.clone().role(Role::Decoy).rate(THRESHOLD / 5.0);
    let streams = [trickle.during(0.0, LATE), flood.during(LATE, LATE + LENGTH)];
    n.attack(streams).sampled(1000.0)
}

/// The decoys look like visitors, so no rule may remove them. The victim's lookups survive only if
/// its baseline does.
fn exhaust_hosts(n: &Network) -> Scenario {
    let watched = [around(n.ipv4, 8), n.ipv6];
    let decoys = watched.map(|prefix| {
        let [visits, _] = https(prefix, 500e3, 1);
        let decoy = visits.role(Role::Decoy).peers(spoofed());
        decoy.during(START - 20.0, START + LENGTH)
    });
    let mut scenario = n.attack(decoys.into_iter().chain([n.dns_amplification(n.mail)]));
    scenario.group().prefixes = watched.into();
    scenario.rules(200).attacks(usize::MAX)
}

fn exhaust_suspects(n: &Network) -> Scenario {
    let [first, second, ..] = n.ipv4.bits().to_be_bytes();
    let unused = around(Prefix::host(IpAddr::from([first, second, 128, 0])), 17);
    let (peers, ports) = (steady(Scattered(6000)), (Ephemeral, Fixed(443)));
    let transfers = n.flood(unused, peers, ports, mixes::bulk()).hosts(600);
    let decoy = transfers.role(Role::Decoy).rate(600.0 * 2.0 * THRESHOLD);
    let flood = n.ntp_amplification(n.web).during(START, START + 10.0);
    let scenario = n.attack([decoy.during(START - 5.0, START + 10.0), flood]);
    scenario.sampled(1000.0).rules(200).attacks(usize::MAX)
}
