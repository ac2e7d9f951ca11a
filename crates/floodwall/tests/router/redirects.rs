//! Tests packets that are redirected or mirrored.

use std::io::Read;
use std::net::UdpSocket;

use floodwall_flowspec::IpVersion::{V4, V6};
use floodwall_testkit::e2e::{ETHERNET, TIMEOUT, on_one_cpu, packet_socket, uninterrupted};
use floodwall_testkit::host::ip;

use crate::addresses::{VERSIONS, address, both};
use crate::network::{HOST_MAC, ROUTER_MAC, SCRUB_VRF, ip_both, join, on_both_hooks, on_hooks};
use crate::rules::DualStackRules;

#[test]
fn a_mirror_sends_one_copy_and_counts_once_on_every_hook() {
    on_hooks(&["xdp", "xdp-generic", "tc"], |router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        let cases: [(_, _, &[_]); 4] = [
            (1, "mirror-ip @far.1", &["normal", "scrubber"]),
            (
                2,
                "mark 8 mirror-ip @far.1",
                &["normal dscp=8", "scrubber dscp=8"],
            ),
            (
                3,
                "mirror-ip @far.1 redirect-ip @far.2",
                &["scrubber", "spare"],
            ),
            // This limit lets one packet pass, and the copy must not count against it.
            (4, "limit 0.1B/s mirror-ip @far.1", &["normal", "scrubber"]),
        ];
        for (host, actions, exits) in cases {
            let rule = format!("dst @victim.{host} then {actions}");
            daemon.add(&rule);
            probe.expect(&format!("@victim.{host}"), exits);
            daemon.expect_count(&rule, 1);
        }
        probe.expect("@victim.4", &[]);
    });
}

#[test]
fn a_redirect_follows_the_route_to_its_target() {
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        ip_both("route add @far.128/25 via @scrubber.2");
        daemon.add("dst @victim.1 then redirect-ip @far.200");
        daemon.add("dst @victim.2 then mirror-ip @far.200");
        probe.expect("@victim.1", &["scrubber"]);
        for (change, exit) in [
            ("replace @far.128/25 via @spare.2", "spare"),
            ("add @far.200 via @scrubber.2", "scrubber"),
            ("del @far.200", "spare"),
        ] {
            ip_both(&format!("route {change}"));
            probe.expect_soon("@victim.1", &[exit]);
            probe.expect("@victim.2", &["normal", exit]);
        }
    });
}

#[test]
fn a_redirect_goes_through_a_tunnel() {
    on_both_hooks(|router| {
        let tunnel = |local, remote, mac, host| {
            let ends = &both(&format!("local {local} remote {remote}"))[0];
            ip(&format!(
                "link add tunnel address {mac} type vxlan id 7 dstport 4789 {ends}"
            ));
            join("tunnel", "tunnel", host);
        };
        tunnel("@spare.1", "@far.2", ROUTER_MAC, 1);
        let tap = router.at("spare", || {
            ip_both("address add @far.2 dev eth0");
            tunnel("@far.2", "@spare.1", HOST_MAC, 2);
            packet_socket("tunnel")
        });
        ip_both("route add @far.3 via @tunnel.2");
        ip_both("route replace default via @tunnel.2 table 666");
        let (daemon, mut probe) = (router.start(SCRUB_VRF), router.probe());
        probe.ignore("spare");
        probe.watch("tunnel", tap);

        // The outer packets keep the inner packet's firewall mark, and must not be routed by it.
        daemon.add("dst @victim.1 then redirect-ip @far.3");
        daemon.add("dst @victim.2 then mirror-ip @tunnel.2");
        daemon.add("dst @victim.3 then redirect-vrf 65000:666");
        probe.expect("@victim.1", &["tunnel"]);
        probe.expect("@victim.2", &["normal", "tunnel"]);
        probe.expect("@victim.3", &["tunnel"]);
    });
}

#[test]
fn nothing_leaks_while_the_next_hop_is_unresolved_or_its_link_is_dead() {
    const VICTIMS: [&str; 2] = ["@victim.1", "@victim.2"];
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(SCRUB_VRF), router.probe());
        daemon.add("dst @victim.1 then redirect-ip @far.1");
        daemon.add("dst @victim.2 then redirect-vrf 65000:666");
        probe.ignore("scrubber");
        let mut expect_no_leak = || {
            for victim in VICTIMS.repeat(20) {
                probe.expect(victim, &[]);
            }
        };
        router.at("scrubber", || {
            ip_both("address del @scrubber.2/24 dev eth0")
        });
        ip_both("neighbour flush dev scrubber");
        expect_no_leak();
        router.at("scrubber", || ip("link set eth0 down"));
        expect_no_leak();

        router.at("scrubber", || join("eth0", "scrubber", 2));
        // A neighbour resolution that is about to time out would drop the next packets.
        ip_both("neighbour flush dev scrubber");
        let mut probe = router.probe();
        VICTIMS
            .iter()
            .for_each(|victim| probe.expect_soon(victim, &["scrubber"]));

        // The link's routes go down with it. Traffic for a VRF with no route must not leak out of
        // it.
        probe.ignore("scrubber");
        ip("link set scrubber down");
        probe.expect("@victim.2", &[]);
        daemon.expect_state("dst @victim.1", "unenforced");
        probe.expect("@victim.2", &[]);
    });
}

#[test]
fn a_rule_does_all_of_its_actions_or_none_and_takes_effect_when_it_can() {
    const RULE: &str = "dst @victim.1 then mark 46 redirect-ip @far.9";
    const NO_VRF: &str = "dst @victim.2 then mark 46 redirect-vrf 65000:666";
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.0/24 then mark 8");
        for (rule, causes) in [(RULE, both("@far.9")), (NO_VRF, both("65000:666"))] {
            for rule in both(rule) {
                daemon.text(&format!("rule add {rule}"));
            }
            for (reason, cause) in daemon.expect_state(rule, "unenforced").iter().zip(causes) {
                assert!(reason.as_str().unwrap().contains(&cause), "{reason}");
            }
        }
        probe.expect("@victim.2", &["normal dscp=8"]);
        for _ in 0..2 {
            probe.expect("@victim.1", &["normal dscp=8"]);
            ip_both("route add @far.9 via @spare.2");
            daemon.expect_state(RULE, "active");
            probe.expect("@victim.1", &["spare dscp=46"]);
            ip_both("route del @far.9");
            daemon.expect_state(RULE, "unenforced");
        }
    });
}

#[test]
fn a_packet_for_the_router_itself_is_delivered_once() {
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(SCRUB_VRF), router.probe());
        let actions = [
            "redirect-ip @far.1",
            "mirror-ip @far.1",
            "redirect-vrf 65000:666",
        ];
        for (port, action) in (1..).zip(actions) {
            daemon.add(&format!("dst @side.1 dport {port} then {action}"));
            for version in VERSIONS {
                let [here, there] = ["@side.1", "@sender.2"].map(|name| address(version, name));
                let [ruled, free] = [port, 9].map(|port| UdpSocket::bind((here, port)).unwrap());
                let client = router.at("sender", || UdpSocket::bind((there, 0)).unwrap());
                on_one_cpu(None, || {
                    for (message, server) in [(1, &ruled), (2, &free), (3, &ruled)] {
                        client
                            .send_to(&[message], server.local_addr().unwrap())
                            .unwrap();
                        let mut received = [0];
                        server.set_read_timeout(Some(TIMEOUT)).unwrap();
                        let (_, from) = uninterrupted(|| server.recv_from(&mut received)).unwrap();
                        assert_eq!((received, from.ip()), ([message], there), "{action}");
                    }
                });
            }
            probe.expect(&format!("@side.1 dport={port}"), &[]);
        }
    });
}

#[test]
fn an_expired_or_oversized_packet_gets_the_usual_icmp() {
    on_both_hooks(|router| {
        ip("link set scrubber mtu 1300");
        let (daemon, mut probe) = (router.start(SCRUB_VRF), router.probe());
        daemon.add("dst @victim.1 then redirect-ip @far.1");
        daemon.add("dst @victim.2 then redirect-vrf 65000:666");
        let tap = router.at("sender", || packet_socket("eth0"));
        let expired = |kind| [kind, 0, 0, 0];
        let too_big = |kind, code| {
            [
                kind,
                code,
                1300_u16.to_be_bytes()[0],
                1300_u16.to_be_bytes()[1],
            ]
        };
        for victim in ["@victim.1", "@victim.2"] {
            for (version, shape, error) in [
                (V4, "ttl=1", expired(11)),
                (V6, "ttl=1", expired(3)),
                (V4, "length=1301 dont", too_big(3, 4)),
                (V6, "length=1301", too_big(2, 0)),
            ] {
                probe.expect_in(version, &format!("{victim} {shape}"), &[]);
                let (protocol_at, protocol, size) = if version == V4 {
                    (9, 1, 20)
                } else {
                    (6, 58, 40)
                };
                let mut frame = [0; 2048];
                let received = loop {
                    uninterrupted(|| (&tap).read(&mut frame)).expect("an ICMP error comes");
                    let (header, icmp) = frame[ETHERNET..].split_at(size);
                    // Skips the probe's echo replies and neighbour discovery.
                    let is_error = header[protocol_at] == protocol && (1..128).contains(&icmp[0]);
                    if is_error && header[0] >> 4 == if version == V4 { 4 } else { 6 } {
                        break [icmp[0], icmp[1], icmp[6], icmp[7]];
                    }
                };
                assert_eq!(received, error, "{victim} {shape}");
            }
            probe.expect(&format!("{victim} length=1300 dont"), &["scrubber"]);
            probe.expect(&format!("{victim} ttl=2"), &["scrubber ttl=1"]);
        }
    });
}

#[test]
fn a_packet_to_a_vrrp_mac_address_is_redirected_too() {
    on_both_hooks(|router| {
        // As with VRRP, hosts send to a MAC address other than the filtered link's.
        ip("link set sender address 02:00:00:00:00:03");
        ip(&format!(
            "link add virtual link sender address {ROUTER_MAC} up type macvlan"
        ));
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.1 then redirect-ip @far.1");
        probe.expect("@victim.1", &["scrubber"]);
        probe.expect("@victim.2", &["normal"]);
    });
}
