//! Tests that protected traffic passes ahead of every rule, and that similar traffic does not.

use std::net::{SocketAddr, TcpListener, TcpStream};

use floodwall_flowspec::IpVersion::{self, V6};
use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, TIMEOUT, eventually};
use serde_json::json;

use crate::addresses::{VERSIONS, address, both, expand};
use crate::network::{Router, ip_both, on_both_hooks};
use crate::rules::DualStackRules;

const EVERYTHING: [&str; 2] = ["dst 0.0.0.0/0 then drop", "dst ::/0 then drop"];
const PORT: u16 = 1179;

/// Starts a daemon whose neighbour, with these `keys`, is the sender across the filtered link.
fn start(router: &Router, version: IpVersion, keys: &str) -> Daemon {
    // The probe's marker packets are ICMP to the hosts at the exits.
    let protected = [
        "@victim.1 proto tcp dport 22",
        "@normal.2",
        "@scrubber.2",
        "@spare.2",
    ];
    let protected = protected
        .map(|words| both(&format!("dst {words}")))
        .concat();
    let neighbor = expand(
        version,
        &format!("[[neighbor]]\naddress = '@sender.2'\nasn = {ASN}\n{keys}\n"),
    );
    let guard = format!("[guard]\nallow-broad = true\nprotect = {protected:?}");
    let here = SocketAddr::new(address(version, "@sender.1"), PORT);
    Daemon::start_as(1, here, &(neighbor + &router.filtering("sender") + &guard))
}

fn dial(router: &Router, daemon: &Daemon) -> Neighbor {
    let stream = router.at("sender", || {
        TcpStream::connect_timeout(&daemon.address, TIMEOUT)
    });
    Neighbor::open(stream.unwrap(), 2, ASN)
}

fn forget_neighbours(router: &Router) {
    ip_both("neighbour flush dev sender");
    router.at("sender", || ip_both("neighbour flush dev eth0"));
}

#[test]
fn the_withdrawal_of_a_rule_that_drops_everything_arrives() {
    on_both_hooks(|router| {
        for version in VERSIONS {
            let (daemon, mut probe) = (start(router, version, "passive = true"), router.probe());
            let mut neighbor = dial(router, &daemon);
            EVERYTHING.iter().for_each(|rule| neighbor.announce(rule));
            daemon.expect("status", json!({"rules": {"active": 2}}));
            probe.expect("@victim.1", &[]);
            forget_neighbours(router);
            EVERYTHING.iter().for_each(|rule| neighbor.withdraw(rule));
            daemon.expect_rules(&[]);
            probe.expect("@victim.1", &["normal"]);
            daemon.text("stop");
        }
    });
}

#[test]
fn a_session_comes_up_in_either_direction_through_a_rule_that_drops_everything() {
    on_both_hooks(|router| {
        for version in VERSIONS {
            let daemon = start(router, version, "port = 2179");
            for rule in EVERYTHING {
                daemon.text(&format!("rule add {rule}"));
            }
            forget_neighbours(router);
            let mut dialling = dial(router, &daemon);
            assert_eq!(dialling.read_rules(2).len(), 2);
            drop(dialling);

            let there = (address(version, "@sender.2"), 2179);
            let listener = router.at("sender", || TcpListener::bind(there).unwrap());
            listener.set_nonblocking(true).unwrap();
            let (stream, _) = eventually(|| listener.accept().map_err(|_| daemon.log()));
            assert_eq!(Neighbor::open(stream, 2, ASN).read_rules(2).len(), 2);
            daemon.text("stop");
        }
    });
}

#[test]
fn traffic_that_only_resembles_protected_traffic_is_dropped() {
    const TO_US: &str = "dst @sender.1 then drop";
    on_both_hooks(|router| {
        for version in VERSIONS {
            let (daemon, mut probe) = (start(router, version, "passive = true"), router.probe());
            daemon.add(TO_US);
            daemon.add("dst @victim.0/24 then drop");
            probe.expect("@victim.1 dport=22 tcp=S", &["normal"]);
            for words in [
                "@victim.2 dport=22 tcp=S",
                "@victim.1 dport=22",
                // The port prefilter looks only at the low octet, which 278 shares with 22.
                "@victim.1 dport=278 tcp=S",
                "@victim.1 sport=22 tcp=S",
                // BGP between the neighbour and another host.
                "@victim.1 dport=1179 tcp=S",
                "@victim.1 sport=179 tcp=A",
            ] {
                probe.expect(words, &[]);
            }
            // Neighbour discovery is never forwarded.
            for kind in 133..=137 {
                probe.expect_in(V6, &format!("@victim.1 icmp={kind}"), &[]);
                probe.expect_in(V6, &format!("@victim.1 icmp={kind} ttl=255"), &[]);
            }

            // Packets to the router itself are never forwarded, so only the counter shows a drop.
            let dropped = || {
                daemon.row(&expand(version, TO_US))["packets"]
                    .as_u64()
                    .unwrap()
            };
            for (words, drops) in [
                ("dport=1179 tcp=A", 0),
                ("src=@stranger.1 dport=1179 tcp=S", 1),
                ("dport=80 tcp=S", 1),
                ("dport=1179", 1),
                ("sport=179 dport=22 tcp=S", 1),
                ("sport=1179 dport=22 tcp=S", 1),
            ] {
                let before = dropped();
                probe.expect_in(version, &format!("@sender.1 {words}"), &[]);
                assert_eq!(dropped() - before, drops, "{version:?} {words}");
            }
            daemon.text("stop");
        }
    });
}
