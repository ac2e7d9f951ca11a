//! Tests blackhole routes with real peers: as upstreams, as our own routers and as customers.

use std::net::SocketAddr;

use floodwall_testkit::e2e::{ASN, Daemon, ServerProcess, ensure, eventually};
use floodwall_testkit::host::{ip, isolate};
use rustix::process::Signal;
use serde_json::json;

use crate::peering::{self, OTHER_ASN, expect_text};
use crate::{bird, frr, gobgp};

const BOUNDS: &str = "[blackhole]\nprefixes = ['198.18.0.0/15', '2001:db8:1::/48']\n\
    [[customer]]\nname = 'acme'\nprefixes = ['198.18.1.0/24', '2001:db8:1:1::/64']\n";
const TERMS: &str = "blackhole = { communities = ['65001:666', '65001:0:666'], \
    next-hop = '192.0.2.66', next-hop6 = '100::1' }\n";
const PREFIXES: [&str; 2] = ["198.18.0.1/32", "2001:db8:1::1/128"];

/// floodwall's address and its peer's.
type Ends = [&'static str; 2];
const OVER_IPV4: Ends = ["192.0.2.1", "192.0.2.2"];
const OVER_IPV6: Ends = ["2001:db8::1", "2001:db8::2"];

#[derive(Clone, Copy, PartialEq)]
enum Program {
    Bird,
    Frr,
    GoBgp,
}

struct Peer(Program, ServerProcess);

impl Peer {
    /// Starts a peer that takes every unicast route. A BIRD also announces two blackholes, which
    /// only matter if it is a customer.
    fn start(program: Program, asn: u32, [ours, theirs]: Ends) -> Self {
        let (command, config) = match program {
            Program::Bird => (bird::COMMAND.to_owned(), format!(
                "log stderr all; router id 192.0.2.2; protocol device {{}}
                filter tagged {{ if source != RTS_STATIC then reject; bgp_community.add((65535, 666)); accept; }}
                protocol static own4 {{ ipv4; route 198.18.1.7/32 blackhole; }}
                protocol static own6 {{ ipv6; route 2001:db8:1:1::7/128 blackhole; }}
                protocol bgp floodwall {{
                    local {theirs} as {asn}; neighbor {ours} as {ASN}; strict bind; passive; multihop 1;
                    error wait time 0, 0;
                    ipv4 {{ import all; export filter tagged; next hop address 192.0.2.2; }};
                    ipv6 {{ import all; export filter tagged; next hop address 2001:db8::2; }};
                }}"
            )),
            Program::Frr => (frr::COMMAND.replace("127.0.0.2", theirs), format!(
                "router bgp {asn}\n bgp router-id 192.0.2.2\n no bgp ebgp-requires-policy\n\
                 neighbor {ours} remote-as {ASN}\n neighbor {ours} passive\n neighbor {ours} disable-connected-check\n\
                 address-family ipv6 unicast\n neighbor {ours} activate\n exit-address-family\n"
            )),
            Program::GoBgp => (gobgp::COMMAND.to_owned(), format!(
                "[global.config]\nas = {asn}\nrouter-id = '192.0.2.2'\nlocal-address-list = ['{theirs}']\n\
                 [[neighbors]]\nconfig.neighbor-address = '{ours}'\nconfig.peer-as = {ASN}\n\
                 transport.config.passive-mode = true\n\
                 [[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv4-unicast'\n\
                 [[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv6-unicast'\n"
            )),
        };
        let peer = Self(
            program,
            ServerProcess::start(&command, &[("config", &config)]),
        );
        match program {
            Program::Bird => expect_text("Passive", || peer.ask("show protocols floodwall")),
            Program::Frr => expect_text("Active", || peer.ask("show bgp ipv6 unicast summary")),
            Program::GoBgp => expect_text("Active", || peer.ask("neighbor")),
        }
        peer
    }

    fn ask(&self, words: &str) -> String {
        let answer = match self.0 {
            Program::Bird => self.1.run_client(&format!("birdc -s socket {words}")),
            Program::Frr => Ok(frr::ask(&self.1, words)),
            Program::GoBgp => self.1.run_client(&format!("gobgp {words}")),
        };
        answer.unwrap_or_else(|message| message)
    }

    /// Returns what the peer shows of a route, with each community as floodwall writes it.
    fn route(&self, prefix: &str) -> String {
        let family = if prefix.contains(':') { "ipv6" } else { "ipv4" };
        match self.0 {
            Program::Bird => (self.ask(&format!("show route all {prefix}")))
                .replace(", ", ":")
                .replace(',', ":"),
            Program::Frr => self.ask(&format!("show bgp {family} unicast {prefix}")),
            Program::GoBgp => self.ask(&format!("global rib -a {family} {prefix}")),
        }
        .replace("blackhole", "65535:666")
    }

    #[track_caller]
    fn expect_route(&self, prefix: &str, parts: &[&str]) {
        (parts.iter()).for_each(|part| expect_text(part, || self.route(prefix)));
    }

    #[track_caller]
    fn expect_no_route(&self, prefix: &str) {
        eventually(|| ensure(!self.route(prefix).contains(":666"), self.route(prefix)));
    }
}

/// Moves the test to a namespace that has both ends' addresses, since peers refuse a loopback
/// address as a next hop.
fn isolate_with_addresses() -> bool {
    isolate() && {
        for address in OVER_IPV4.into_iter().chain(OVER_IPV6) {
            ip(&format!("address add {address} dev lo"));
        }
        true
    }
}

fn connect(asn: u32, [ours, theirs]: Ends, keys: &str) -> Daemon {
    let neighbor = format!(
        "[[neighbor]]\naddress = '{theirs}'\nasn = {asn}\nlocal-address = '{ours}'\nfamilies = ['ipv4', 'ipv6']\n"
    );
    let daemon = Daemon::start_as(
        1,
        SocketAddr::from(([127, 0, 0, 1], 1179)),
        &(neighbor + keys + BOUNDS),
    );
    peering::expect_established(&daemon);
    daemon
}

/// Announces both families in the peer's terms and then in those of RFC 7999, and withdraws them.
fn takes_blackholes(program: Program, asn: u32, ends: Ends) {
    if !isolate_with_addresses() {
        return;
    }
    let (peer, [four, six]) = (Peer::start(program, asn, ends), PREFIXES);
    let daemon = connect(asn, ends, TERMS);
    for prefix in PREFIXES {
        daemon.text(&format!("blackhole add {prefix}"));
    }
    peer.expect_route(four, &["192.0.2.66", "65001:666", "65001:0:666"]);
    peer.expect_route(six, &["100::1", "65001:666", "65001:0:666"]);
    assert_eq!(
        peer.route(four).contains("65000"),
        asn != ASN,
        "{}",
        peer.route(four)
    );

    daemon.edit_config(TERMS, "blackhole = true\n");
    daemon.text("reload");
    let (own, other) = if ends == OVER_IPV4 {
        (four, six)
    } else {
        (six, four)
    };
    peer.expect_route(own, &["65535:666", ends[0]]);
    if ends == OVER_IPV6 {
        peer.expect_no_route(other);
        assert!(daemon.text("blackhole list").contains("set `next-hop`"));
    } else if program == Program::Bird {
        // BIRD ignores an IPv4-mapped next hop, of which `blackhole add` warns.
        peer.expect_no_route(other);
        let warnings = daemon.json(&format!("blackhole add {other}"))["warnings"].to_string();
        assert!(warnings.contains("`next-hop6`"), "{warnings}");
    } else {
        peer.expect_route(other, &["65535:666"]);
    }
    for prefix in PREFIXES {
        daemon.text(&format!("blackhole del {prefix}"));
        peer.expect_no_route(prefix);
    }
    daemon.expect(
        &format!("neighbor show {}", ends[1]),
        json!({"times_up": 1, "state": "established"}),
    );
}

macro_rules! cases {
    ($($name:ident: $program:ident, $asn:expr, $ends:expr;)*) => {$(
        #[test]
        fn $name() {
            takes_blackholes(Program::$program, $asn, $ends);
        }
    )*};
}

cases! {
    bird_takes_blackholes_by_ebgp_over_ipv4: Bird, OTHER_ASN, OVER_IPV4;
    bird_takes_blackholes_by_ibgp_over_ipv6: Bird, ASN, OVER_IPV6;
    frr_takes_blackholes_by_ebgp_over_ipv6: Frr, OTHER_ASN, OVER_IPV6;
    frr_takes_blackholes_by_ibgp_over_ipv4: Frr, ASN, OVER_IPV4;
    gobgp_takes_blackholes_by_ebgp_over_ipv4: GoBgp, OTHER_ASN, OVER_IPV4;
    gobgp_takes_blackholes_by_ibgp_over_ipv6: GoBgp, ASN, OVER_IPV6;
}

#[test]
fn a_bird_customers_blackholes_reach_a_gobgp_upstream() {
    if !isolate_with_addresses() {
        return;
    }
    let customer = Peer::start(Program::Bird, OTHER_ASN, OVER_IPV4);
    let upstream = Peer::start(Program::GoBgp, 64500, OVER_IPV6);
    let second = "[[neighbor]]\naddress = '192.0.2.2'\nasn = 65001\nlocal-address = '192.0.2.1'\n\
        families = ['ipv4', 'ipv6']\ncustomer = 'acme'\n";
    let _daemon = connect(64500, OVER_IPV6, &format!("{TERMS}{second}"));
    let [four, six] = ["198.18.1.7/32", "2001:db8:1:1::7/128"];
    upstream.expect_route(four, &["192.0.2.66", "65000 65001", "65001:666"]);
    upstream.expect_route(six, &["100::1", "65000 65001", "65001:666"]);
    customer.ask("disable own4");
    upstream.expect_no_route(four);
    upstream.expect_route(six, &["65001:666"]);
}

#[test]
fn bird_keeps_a_thousand_blackholes_through_a_refresh_and_our_restart() {
    if !isolate_with_addresses() {
        return;
    }
    let peer = Peer::start(Program::Bird, OTHER_ASN, OVER_IPV4);
    let mut daemon = connect(
        OTHER_ASN,
        OVER_IPV4,
        &format!("graceful-restart = true\n{TERMS}"),
    );
    let hosts = (0..500).map(|it| {
        format!(
            " 198.19.{}.{}/32 2001:db8:1:2::{it:x}/128",
            it / 256,
            it % 256
        )
    });
    let command = format!(
        "command=announce attributes nlri{}",
        String::from_iter(hosts)
    );
    assert_eq!(
        daemon
            .socket_client()
            .request("POST /exabgp", &command)
            .status,
        200
    );
    let session =
        || Vec::from_iter(peer.ask("show protocols all floodwall").split_whitespace()).join(" ");
    let expect_both =
        |text: &str| eventually(|| ensure(session().matches(text).count() == 2, session()));
    expect_both("Routes: 500 imported");
    assert_eq!(
        daemon.json("blackhole list").as_array().unwrap().len(),
        1000
    );
    peer.ask("reload in floodwall");
    expect_both("Import updates: 1000");
    daemon.end_with(Signal::KILL);
    expect_text("Neighbor graceful restart active", session);
    expect_both("Routes: 500 imported");
    daemon.restart();
    peering::expect_established(&daemon);
    eventually(|| ensure(!session().contains("graceful restart active"), session()));
    expect_both("Routes: 500 imported");
    expect_both("Import withdraws: 0");
}
