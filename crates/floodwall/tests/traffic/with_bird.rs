//! Tests rules that BIRD announces, by sending packets through the filter on a veth.

use std::net::{IpAddr, SocketAddr};

use floodwall_testkit::e2e::{
    ASN, Daemon, LENGTH, VETH_FILTER, Veth, ensure, eventually, passive_neighbor,
};
use floodwall_testkit::host::ip;
use rustix::process::Signal;

use crate::bird::{self, Bird, Peering, route};

const DROP: u64 = 0x8006_0000_0000_0000;
const CONTINUE: u64 = 0x8007_0000_0000_0001;
const LIMIT_TO_1_MBIT: u64 = 0x8006_0000_47f4_2400;

/// Returns each listed rule's packet and byte counts.
fn counters(daemon: &Daemon) -> Vec<[u64; 2]> {
    let listing = daemon.json("rule list");
    let rows = listing.as_array().unwrap().iter();
    rows.map(|row| ["packets", "bytes"].map(|key| row[key].as_u64().unwrap()))
        .collect()
}

/// Starts a BIRD at `127.0.0.HOST` that connects to the daemon.
fn dialling_bird(daemon: &Daemon, host: u8, preference: u32, routes: &[String]) -> Bird {
    let peering = Peering {
        address: [127, 0, 0, host].into(),
        daemon: daemon.address,
        passive: false,
        preference,
    };
    Bird::start(peering, routes)
}

fn daemon_and_bird(routes: &[String]) -> (Daemon, Bird) {
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + VETH_FILTER));
    let bird = dialling_bird(&daemon, 2, 100, routes);
    (daemon, bird)
}

/// Restarts the daemon, listening at `address` alone.
fn move_listener(daemon: &mut Daemon, address: SocketAddr) {
    daemon.edit_config(&daemon.address.to_string(), &address.to_string());
    daemon.stop();
    daemon.restart();
}

/// Announces and withdraws rules of both families over one session between these addresses.
fn announce_count_and_withdraw(addresses: [&str; 2], bird_dials: bool) {
    const FLOOD: [&str; 5] = [
        "198.18.0.1 dport=53",
        "198.18.0.1 dport=53 length=1500",
        "198.18.0.1 dport=53 length=28",
        "2001:db8:1::9 dport=443 tcp=S",
        "2001:db8:1::9 dport=443 tcp=S options length=1280",
    ];
    const OTHER: [&str; 5] = [
        "198.18.0.1 dport=54",
        "198.18.0.1 dport=53 tcp=S",
        "198.18.0.2 dport=53",
        "2001:db8:1::9 dport=443",
        "2001:db8:2::9 dport=443 tcp=S",
    ];
    let Some(veth) = Veth::isolated() else { return };
    let [ours, theirs]: [IpAddr; 2] = addresses.map(|address| address.parse().unwrap());
    for address in [ours, theirs] {
        let flags = if address.is_ipv6() { "nodad" } else { "" };
        ip(&format!("address add {address} dev lo {flags}"));
    }
    let listen = SocketAddr::new(ours, 1179);
    let peering = Peering {
        address: theirs,
        daemon: listen,
        passive: !bird_dials,
        preference: 100,
    };
    let bird = Bird::start(peering, &[]);
    let mut daemon = Daemon::start(&format!(
        "{VETH_FILTER}[[neighbor]]\naddress = '{theirs}'\nasn = {ASN}\npassive = {bird_dials}\n\
         local-address = '{ours}'\nport = {}",
        bird::PORT
    ));
    if bird_dials {
        move_listener(&mut daemon, listen);
    }
    veth.expect(&[], &[FLOOD, OTHER].concat());

    let routes = [
        route("flow4", "dst 198.18.0.1/32; proto 17; dport 53", &[DROP]),
        route(
            "flow6",
            "dst 2001:db8:1::/48; next header 6; dport 443",
            &[DROP],
        ),
    ];
    let rows = [
        &format!("active {theirs} dst 198.18.0.1 proto udp dport 53 then drop")[..],
        &format!("active {theirs} dst 2001:db8:1::/48 proto tcp dport 443 then drop"),
    ];
    bird.announce(&routes);
    daemon.expect_rules(&rows);
    veth.expect(&FLOOD, &OTHER);
    assert_eq!(
        counters(&daemon),
        [[3, LENGTH + 1500 + 28], [2, LENGTH + 1280]]
    );

    bird.announce(&routes[1..]);
    daemon.expect_rules(&rows[1..]);
    veth.expect(&FLOOD[3..], &FLOOD[..3]);
    assert_eq!(counters(&daemon), [[4, 2 * (LENGTH + 1280)]]);

    bird.announce(&[]);
    daemon.expect_rules(&[]);
    veth.expect(&[], &[FLOOD, OTHER].concat());
    assert_eq!(daemon.json("neighbor list")[0]["state"], "established");
}

const IPV4: [&str; 2] = ["203.0.113.1", "203.0.113.2"];
const IPV6: [&str; 2] = ["2001:db8:ffff::1", "2001:db8:ffff::2"];

#[test]
fn bird_dials_over_ipv4() {
    announce_count_and_withdraw(IPV4, true);
}

#[test]
fn bird_dials_over_ipv6() {
    announce_count_and_withdraw(IPV6, true);
}

#[test]
fn the_daemon_dials_over_ipv4() {
    announce_count_and_withdraw(IPV4, false);
}

#[test]
fn the_daemon_dials_over_ipv6() {
    announce_count_and_withdraw(IPV6, false);
}

#[test]
fn the_first_rule_decides_unless_it_says_continue() {
    let Some(veth) = Veth::isolated() else { return };
    let (daemon, _bird) = daemon_and_bird(&[
        route("flow4", "dst 198.18.0.0/16", &[DROP]),
        route("flow4", "dst 198.18.0.0/24; proto 6", &[]),
        route("flow4", "dst 198.18.0.1/32", &[CONTINUE]),
        route("flow4", "dst 198.18.0.2/32", &[DROP, CONTINUE]),
        route("flow4", "dst 198.18.0.1/32; dport 53", &[]),
    ]);
    daemon.expect_rules(&[
        "active 127.0.0.2 dst 198.18.0.1 dport 53 then accept",
        "active 127.0.0.2 dst 198.18.0.1 then continue",
        "active 127.0.0.2 dst 198.18.0.2 then drop continue",
        "active 127.0.0.2 dst 198.18.0.0/24 proto tcp then accept",
        "active 127.0.0.2 dst 198.18.0.0/16 then drop",
    ]);
    veth.expect(
        &["198.18.0.1", "198.18.0.2 tcp=S", "198.18.1.1 tcp=S"],
        &[
            "198.18.0.1 dport=53",
            "198.18.0.1 tcp=S",
            "198.18.0.3 tcp=S",
        ],
    );
    let packets: Vec<_> = counters(&daemon)
        .iter()
        .map(|[packets, _]| *packets)
        .collect();
    // A drop ends the lookup even with `continue`, so no later rule counts that packet.
    assert_eq!(packets, [1, 2, 1, 2, 2]);
}

#[test]
fn the_best_path_is_enforced_and_the_other_takes_over() {
    const BOTH: [&str; 2] = [
        "backup 127.0.0.2 dst 198.18.0.1 then drop",
        "active 127.0.0.3 dst 198.18.0.1 then accept",
    ];
    const SECOND_ALONE: [&str; 1] = ["active 127.0.0.2 dst 198.18.0.1 then drop"];
    let Some(veth) = Veth::isolated() else { return };
    let daemon =
        Daemon::start(&(passive_neighbor(2, ASN) + &passive_neighbor(3, ASN) + VETH_FILTER));
    let rule = |actions| [route("flow4", "dst 198.18.0.1/32", actions)];
    let _second = dialling_bird(&daemon, 2, 100, &rule(&[DROP]));
    let best = dialling_bird(&daemon, 3, 200, &rule(&[]));
    daemon.expect_rules(&BOTH);
    veth.expect(&[], &["198.18.0.1"]);

    best.announce(&[]);
    daemon.expect_rules(&SECOND_ALONE);
    veth.expect(&["198.18.0.1"], &[]);

    best.announce(&rule(&[]));
    daemon.expect_rules(&BOTH);
    veth.expect(&[], &["198.18.0.1"]);

    drop(best);
    daemon.expect_rules(&SECOND_ALONE);
    veth.expect(&["198.18.0.1"], &[]);
}

#[test]
fn jumbo_frames_are_filtered_in_native_xdp() {
    let Some(veth) = Veth::isolated() else { return };
    let (daemon, _bird) = daemon_and_bird(&[
        route("flow4", "dst 198.18.0.1/32; length >= 8999", &[DROP]),
        route("flow6", "dst 2001:db8::1/128; dport 53", &[DROP]),
    ]);
    daemon.expect_rules(&[
        "active 127.0.0.2 dst 198.18.0.1 length >=8999 then drop",
        "active 127.0.0.2 dst 2001:db8::1 dport 53 then drop",
    ]);
    assert_eq!(daemon.json("status")["interfaces"][0]["hook"], "xdp");
    assert!(ip("link show in0").contains("mtu 9000 xdp "));
    veth.expect(
        &["198.18.0.1 length=9000", "2001:db8::1 dport=53 length=9000"],
        &[
            "198.18.0.1 length=8998",
            "198.18.0.2 length=9000",
            "2001:db8::1 length=9000",
        ],
    );
    assert_eq!(counters(&daemon), [[1, 9000], [1, 9000]]);
}

#[test]
fn a_limit_is_active_and_a_broad_rule_refused_and_neither_drops_all() {
    let Some(veth) = Veth::isolated() else { return };
    let (daemon, _bird) = daemon_and_bird(&[
        route("flow4", "dst 198.18.0.1/32", &[LIMIT_TO_1_MBIT]),
        route("flow4", "dst 198.0.0.0/7", &[DROP]),
        route("flow6", "dst 2000::/15", &[DROP]),
    ]);
    let listing = daemon.expect_rules(&[
        "active 127.0.0.2 dst 198.18.0.1 then limit 1Mbit/s",
        "refused 127.0.0.2 dst 198.0.0.0/7 then drop",
        "refused 127.0.0.2 dst 2000::/15 then drop",
    ]);
    for row in [1, 2] {
        let reason = listing[row]["reason"].as_str().unwrap();
        assert!(reason.contains("broad"), "{reason}");
        assert!(daemon.log().contains(reason), "{}", daemon.log());
    }
    veth.expect(&[], &["198.18.0.1", "198.18.0.2", "2001:db8::1"]);
}

#[test]
fn with_no_linger_the_filter_is_removed_however_the_daemon_ends() {
    let Some(veth) = Veth::isolated() else { return };
    for signal in [
        None,
        Some(Signal::INT),
        Some(Signal::TERM),
        Some(Signal::KILL),
    ] {
        let mut daemon =
            Daemon::start(&(passive_neighbor(2, ASN) + VETH_FILTER + "[filter]\nlinger = '0s'"));
        let _bird = dialling_bird(
            &daemon,
            2,
            100,
            &[route("flow4", "dst 198.18.0.1/32", &[DROP])],
        );
        daemon.expect_rules(&["active 127.0.0.2 dst 198.18.0.1 then drop"]);
        veth.expect(&["198.18.0.1"], &[]);
        match signal {
            Some(signal) => {
                daemon.signal(signal);
                assert_eq!(daemon.exit_status().success(), signal != Signal::KILL);
            }
            None => drop(daemon.text("stop")),
        }
        let is_removed = || !ip("link show in0").contains("xdp");
        // The privileged helper holds the hook, and ends just after a daemon that was killed.
        assert!(is_removed() || signal == Some(Signal::KILL), "{signal:?}");
        eventually(|| ensure(is_removed(), "the filter stays"));
        veth.expect(&[], &["198.18.0.1"]);
    }
}
