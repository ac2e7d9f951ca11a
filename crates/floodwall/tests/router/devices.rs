//! Tests VRF, bond and VLAN devices. `scripts/test-vm` runs these on a kernel that has them.

use floodwall_testkit::e2e::{Daemon, packet_socket};
use floodwall_testkit::host::{add_device, ip};
use rustix::process::Signal;
use serde_json::json;

use crate::addresses::both;
use crate::network::{ROUTER_MAC, SCRUB_VRF, ip_both, join, on_both_hooks};
use crate::rules::DualStackRules;

const NORMAL: &[&str] = &["normal"];
const BLUE: &str = "[[vrf]]\nname = 'blue'\nrd = '65000:1'\nimport = ['65000:1']\n";

/// Returns `rule` as a VPN rule that [`BLUE`] imports.
fn in_blue(rule: &str) -> String {
    format!("rd 65000:1 {rule} route-target 65000:1")
}

#[test]
fn a_redirect_leads_into_a_vrf_device_while_there_is_one() {
    const RULE: &str = "dst @victim.1 then redirect-vrf 65000:1";
    on_both_hooks(|router| {
        let make_vrf = || {
            ip("link set scrubber master blue");
            ip_both("route replace default via @scrubber.2 vrf blue");
            // The probe's marker packets need a route to the scrubber.
            ip_both("route replace @scrubber.0/24 dev scrubber");
        };
        if !add_device("blue", "vrf table 10") {
            return;
        }
        make_vrf();
        let daemon = router.start(&format!("{BLUE}device = 'blue'"));
        let mut probe = router.probe();
        daemon.add(RULE);
        probe.expect_all(&[("@victim.1", &["scrubber"]), ("@victim.2", NORMAL)]);

        ip("link del blue");
        for reason in daemon.expect_state(RULE, "unenforced") {
            let reason = reason.as_str().unwrap();
            assert!(reason.contains("no VRF device"), "{reason}");
        }
        probe.expect_soon("@victim.1", NORMAL);

        assert!(add_device("blue", "vrf table 11"));
        make_vrf();
        daemon.expect_state(RULE, "active");
        probe.expect_soon("@victim.1", &["scrubber"]);
    });
}

#[test]
fn every_action_works_on_a_link_in_a_vrf_device() {
    on_both_hooks(|router| {
        if !add_device("blue", "vrf table 10") {
            return;
        }
        ip("link set side master blue");
        ip("link set spare master blue");
        for route in [
            "@normal.0/24 dev normal",
            "@scrubber.0/24 dev scrubber",
            "@victim.0/24 via @normal.2 dev normal",
            // The main table routes this address through the scrubber instead.
            "@far.1 via @spare.2",
        ] {
            ip_both(&format!("route add {route} vrf blue"));
        }
        let side = router.filtering("side") + "vrf = 'blue'\n";
        let daemon = router.start(&format!("{side}{SCRUB_VRF}{BLUE}device = 'blue'"));
        let (mut inside, mut outside) = (router.probe_from("side"), router.probe());
        outside.ignore("spare");
        let cases: [(_, &[_]); 5] = [
            ("drop", &[]),
            ("mark 46", &["normal dscp=46"]),
            ("redirect-ip @far.1", &["spare"]),
            ("mirror-ip @far.1", &["normal", "spare"]),
            ("redirect-vrf 65000:666", &["scrubber"]),
        ];
        for (port, (action, exits)) in (1..).zip(cases) {
            let rule = in_blue(&format!("dst @victim.1 dport {port} then {action}"));
            let packet = format!("@victim.1 dport={port}");
            daemon.add(&rule);
            inside.expect(&packet, exits);
            outside.expect(&packet, NORMAL);
            daemon.expect_count(&rule, 1);
        }
    });
}

#[test]
fn a_bond_observes_enforces_and_joins_a_vrf() {
    const RULE: &str = "dst @victim.1 then drop";
    on_both_hooks(|router| {
        let name = format!("bond address {ROUTER_MAC}");
        if !add_device(&name, "bond mode active-backup") {
            return;
        }
        ip("address flush side");
        ip("link set side down");
        ip("link set side master bond");
        join("bond", "side", 1);
        let with = |keys| format!("{}{keys}\n{BLUE}", router.filtering("bond"));
        let hooked = |hook: &str| json!({"interfaces": [{"hook": hook}]});
        let above_members = "tc";
        let mut daemon = Daemon::start(&with("mode = 'observe'"));
        let mut probe = router.probe_from("side");
        daemon.expect("status", hooked(above_members));
        for rule in both(RULE) {
            daemon.text(&format!("rule add {rule}"));
        }
        probe.expect("@victim.1", NORMAL);
        daemon.expect_count(RULE, 1);

        daemon.rewrite(&with(""));
        daemon.text("reload");
        daemon.expect("status", hooked(router.hook));
        daemon.add("dst @victim.3 then redirect-ip @far.1");
        probe.expect_all(&[("@victim.1", &[]), ("@victim.3", &["scrubber"])]);

        daemon.rewrite(&with("mode = 'observe'"));
        daemon.text("reload");
        daemon.expect("status", hooked(above_members));
        probe.expect_all(&[("@victim.1", NORMAL), ("@victim.3", NORMAL)]);
        daemon.expect_count(RULE, 3);

        daemon.rewrite(&with("groups = [1]"));
        daemon.text("reload");
        daemon.expect("status", hooked(above_members));
        daemon.add("dst @victim.4 then drop interface-set 65000:1");
        probe.expect("@victim.4", &[]);

        // The next daemon finds native XDP lingering, and must not keep it.
        daemon.rewrite(&with(""));
        daemon.text("reload");
        daemon.expect("status", hooked(router.hook));
        daemon.end_with(Signal::KILL);
        daemon.rewrite(&with("vrf = 'blue'"));
        daemon.restart();
        daemon.expect("status", hooked(above_members));
        daemon.add(&in_blue("dst @victim.2 then drop"));
        probe.expect_all(&[("@victim.1", NORMAL), ("@victim.2", &[])]);
    });
}

#[test]
fn every_action_works_on_a_vlan_device() {
    on_both_hooks(|router| {
        if !add_device("tagged link side", "vlan id 7") {
            return;
        }
        join("tagged", "tunnel", 1);
        let link = router.at("side", || {
            assert!(add_device("tagged link eth0", "vlan id 7"));
            packet_socket("tagged")
        });
        let hook = router.hook.replace("xdp", "auto");
        let daemon = router.start(&format!("[[interface]]\nname = 'tagged'\nhook = '{hook}'"));
        let mut tagged = router.probe_through("tunnel", link.into(), 0);
        let mut untagged = router.probe_from("side");
        let cases: [(_, &[_]); 4] = [
            ("drop", &[]),
            ("mark 46", &["normal dscp=46"]),
            ("redirect-ip @far.1", &["scrubber"]),
            ("mirror-ip @far.1", &["normal", "scrubber"]),
        ];
        for (port, (action, exits)) in (1..).zip(cases) {
            let rule = format!("dst @victim.1 dport {port} then {action}");
            let packet = format!("@victim.1 dport={port}");
            daemon.add(&rule);
            tagged.expect(&packet, exits);
            untagged.expect(&packet, NORMAL);
            daemon.expect_count(&rule, 1);
        }
    });
}
