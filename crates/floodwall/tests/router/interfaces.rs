//! Tests which rules apply on which interfaces, and unusual interfaces.

use std::os::fd::{AsRawFd, OwnedFd};

use floodwall_testkit::e2e::ETHERNET;
use floodwall_testkit::host::ip;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};
use serde_json::json;
use tun_tap::{Iface, Mode};

use crate::addresses::VERSIONS;
use crate::network::{join, on_both_hooks, on_hooks};
use crate::rules::DualStackRules;

/// Returns the configuration of a VRF that imports `65000:N`.
fn vrf(name: &str, number: u8) -> String {
    format!(
        "[[vrf]]\nname = '{name}'\nrd = '65000:{number}'\nimport = ['65000:{number}']\ntable = {number}\n"
    )
}

#[test]
fn a_vpn_rule_applies_on_just_the_interfaces_of_the_vrfs_that_import_it() {
    on_both_hooks(|router| {
        let in_vrf = |link, name| format!("{}vrf = '{name}'\n", router.filtering(link));
        let tables = [
            in_vrf("side", "blue"),
            in_vrf("spare", "red"),
            vrf("blue", 1),
            vrf("red", 2),
        ];
        let daemon = router.start(&tables.concat());
        let mut probes = ["sender", "side", "spare"].map(|host| router.probe_from(host));
        probes[2].ignore("spare");
        let mut expect = |victim, [global, blue, red]: [&[&str]; 3]| {
            for (probe, exits) in probes.iter_mut().zip([global, blue, red]) {
                probe.expect(victim, exits);
            }
        };
        let (normal, marked): (&[_], &[_]) = (&["normal"], &["normal dscp=8"]);
        daemon.add("dst @victim.1 then drop");
        expect("@victim.1", [&[], normal, normal]);
        daemon.add("rd 65000:9 dst @victim.2 then drop route-target 65000:1");
        expect("@victim.2", [normal, &[], normal]);
        daemon.add("rd 65000:9 dst @victim.3 then drop route-target 65000:1 route-target 65000:2");
        expect("@victim.3", [normal, &[], &[]]);
        daemon.expect_count("rd 65000:9 dst @victim.3", 2);

        daemon.add("rd 65000:9 dst @victim.4 then mark 8 route-target 65000:1");
        expect("@victim.4", [normal, marked, normal]);
        daemon.add("rd 65000:9 dst @victim.4 then mark 8 route-target 65000:2");
        expect("@victim.4", [normal, normal, marked]);
    });
}

#[test]
fn a_declared_component_is_matched_in_the_kernel() {
    // A probe's packet ends with eight octets that begin with 0xf10d.
    const DECLARED: &str = "[experimental]\ncapability-bits = 239\n\
        [[experimental.component]]\ntype = 200\nname = 'magic'\nat = 'payload+2'\nsize = 2\n\
        [[experimental.component]]\ntype = 201\nname = 'udp-length'\nat = 'l4+4'\nsize = 2";
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(DECLARED), router.probe());
        daemon.add("dst @victim.1 magic 61709 then drop");
        daemon.add("dst @victim.2 udp-length 18 then redirect-ip @far.1");
        for (version, header) in VERSIONS.into_iter().zip([20, 40]) {
            let mut expect = |victim, payload: usize, exits| {
                probe.expect_in(
                    version,
                    &format!("{victim} length={}", header + 8 + payload),
                    exits,
                );
            };
            expect("@victim.1", 10, &[]);
            expect("@victim.1", 11, &["normal"]);
            expect("@victim.2", 10, &["scrubber"]);
            expect("@victim.2", 11, &["normal"]);
        }
    });
}

/// Creates a tun interface, and returns the descriptor that its packets are written to.
fn tun(name: &str) -> OwnedFd {
    let tun = Iface::without_packet_info(name, Mode::Tun).unwrap();
    // The crate gives only a raw descriptor. `pidfd_getfd` duplicates it without `unsafe`.
    let this_process = pidfd_open(getpid(), PidfdFlags::empty()).unwrap();
    pidfd_getfd(this_process, tun.as_raw_fd(), PidfdGetfdFlags::empty()).unwrap()
}

#[test]
fn every_action_works_on_a_link_with_no_ethernet_header() {
    on_both_hooks(|router| {
        let link = tun("tunnel");
        join("tunnel", "tunnel", 1);
        let daemon = router.start("[[interface]]\nname = 'tunnel'");
        let mut probe = router.probe_through("tunnel", link, ETHERNET);
        let cases: [(_, &[_]); 5] = [
            ("drop", &[]),
            ("mark 46", &["normal dscp=46"]),
            ("redirect-ip @far.1", &["scrubber"]),
            ("mirror-ip @far.1", &["normal", "scrubber"]),
            ("limit 0.1B/s", &["normal"]),
        ];
        for (port, (action, exits)) in (1..).zip(cases) {
            let rule = format!("dst @victim.1 dport {port} then {action}");
            daemon.add(&rule);
            probe.expect(&format!("@victim.1 dport={port}"), exits);
            daemon.expect_count(&rule, 1);
        }
        probe.expect("@victim.1 dport=5", &[]);
        probe.expect("@victim.1 dport=6", &["normal"]);
    });
}

#[test]
fn an_interface_that_comes_back_is_filtered_again() {
    on_hooks(&["xdp", "xdp-generic", "tc"], |router| {
        let daemon = router.start("");
        daemon.add("dst @victim.1 then drop");
        daemon.add("dst @victim.2 then mark 8 redirect-ip @far.1");
        ip("link del sender");
        daemon.expect("status", json!({"interfaces": [{"hook": null}]}));
        router.connect_host("sender");
        daemon.expect("status", json!({"interfaces": [{"hook": router.hook}]}));
        let mut probe = router.probe();
        probe.expect("@victim.1", &[]);
        probe.expect("@victim.2", &["scrubber dscp=8"]);
    });
}
