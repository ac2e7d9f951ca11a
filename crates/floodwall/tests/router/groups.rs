//! Tests rules that an interface set limits to the interfaces of some groups.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor};
use rustix::process::Signal;
use serde_json::json;

use crate::addresses::both;
use crate::network::{Router, on_both_hooks};
use crate::probe::Probe;
use crate::rules::DualStackRules;

const DROPPED: &[&str] = &[];
const PASSED: &[&str] = &["normal"];

/// Returns the keys that follow the sender's interface, for it and for the side's.
fn tables(router: &Router, sender: &str, side: &str) -> String {
    format!("{sender}\n{}{side}\n", router.filtering("side"))
}

fn probes(router: &Router) -> [Probe; 2] {
    ["sender", "side"].map(|host| router.probe_from(host))
}

/// Checks where a packet from the sender leaves, and one from the side.
#[track_caller]
fn expect(probes: &mut [Probe; 2], packet: &str, exits: [&[&str]; 2]) {
    for (probe, exits) in probes.iter_mut().zip(exits) {
        probe.expect(packet, exits);
    }
}

/// Adds a rule that stays unenforced, and checks the reason.
#[track_caller]
fn add_unenforced(daemon: &Daemon, rule: &str, reason: &str) {
    for rule in both(rule) {
        daemon.text(&format!("rule add {rule}"));
    }
    for found in daemon.expect_state(rule, "unenforced") {
        assert!(found.as_str().unwrap().contains(reason), "{found}");
    }
}

#[test]
fn a_rule_applies_on_just_the_interfaces_of_its_inbound_groups() {
    on_both_hooks(|router| {
        let guard = "groups = [2, 3]\n[guard]\nprotect = ['dport 7', 'ipv6 dport 7']";
        let daemon = router.start(&tables(router, "groups = [1, 3]", guard));
        let probes = &mut probes(router);
        let groups = json!({"interfaces": [{"groups": [1, 3]}, {"groups": [2, 3]}]});
        daemon.expect("status", groups);
        for (sets, exits) in [
            ("65000:1", [DROPPED, PASSED]),
            ("non-transitive:input-output:65000:2", [PASSED, DROPPED]),
            ("65000:3", [DROPPED, DROPPED]),
            ("65000:1,output:65000:2,65001:2", [DROPPED, PASSED]),
            ("65000:1,65000:2", [DROPPED, DROPPED]),
        ] {
            daemon.add(&format!("dst @victim.1 then drop interface-set {sets}"));
            expect(probes, "@victim.1", exits);
        }
        daemon.expect_count("dst @victim.1", 7);
        expect(probes, "@victim.1 dport=7", [PASSED, PASSED]);
        for (set, reason) in [
            ("65000:4", "none here is in one"),
            ("65001:1", "in another AS"),
            ("output:65000:1", "not for the packets that arrive"),
        ] {
            let rule = format!("dst @victim.1 then drop interface-set {set}");
            add_unenforced(&daemon, &rule, reason);
            expect(probes, "@victim.1", [PASSED, PASSED]);
        }

        // On other interfaces a rule is absent, so later rules apply.
        daemon.add("dst @victim.0/24 then drop");
        daemon.add("dst @victim.1 then accept interface-set 65000:1");
        expect(probes, "@victim.1", [PASSED, DROPPED]);
        daemon.add("dst @victim.1 then mark 8 interface-set 65000:2");
        expect(probes, "@victim.1", [DROPPED, &["normal dscp=8"]]);
        daemon.add("dst @victim.1 then redirect-ip @far.1 interface-set 65000:1");
        expect(probes, "@victim.1", [&["scrubber"], DROPPED]);

        let observed = "dst @victim.2 then accept interface-set 65000:2";
        for rule in both(observed) {
            daemon.text(&format!("rule add --observe {rule}"));
        }
        expect(probes, "@victim.2", [DROPPED, DROPPED]);
        daemon.expect_count(observed, 1);
    });
}

#[test]
fn a_reload_moves_the_rules_with_the_groups() {
    on_both_hooks(|router| {
        let mut now = ("# sender", "# side");
        let daemon = router.start(&tables(router, now.0, now.1));
        let (probes, rule) = (
            &mut probes(router),
            "dst @victim.1 then drop interface-set 65000:1",
        );
        add_unenforced(&daemon, rule, "none here is in one");
        for (keys, state, exits) in [
            (("groups = [1]", ""), "active", [DROPPED, PASSED]),
            (("", "groups = [1]"), "active", [PASSED, DROPPED]),
            (
                ("groups = 1", "groups = [1, 2]"),
                "active",
                [DROPPED, DROPPED],
            ),
            (
                ("groups = [2]", "groups = [2]"),
                "unenforced",
                [PASSED, PASSED],
            ),
        ] {
            daemon.edit_config(
                &tables(router, now.0, now.1),
                &tables(router, keys.0, keys.1),
            );
            now = keys;
            assert_eq!(daemon.json("reload")["needs_restart"], json!([]));
            daemon.expect_state(rule, state);
            expect(probes, "@victim.1", exits);
        }
    });
}

#[test]
fn a_rule_needs_an_interface_that_is_in_both_its_group_and_its_vrf() {
    on_both_hooks(|router| {
        let side = "groups = [2, 3]\nvrf = 'blue'\n\
                    [[vrf]]\nname = 'blue'\nrd = '1:1'\nimport = '1:1'";
        let daemon = router.start(&tables(router, "groups = [1, 3]", side));
        let probes = &mut probes(router);
        let vpn = |rule| format!("rd 1:1 {rule} route-target 1:1");
        daemon.add("dst @victim.1 then drop interface-set 65000:3");
        expect(probes, "@victim.1", [DROPPED, PASSED]);
        daemon.add(&vpn("dst @victim.2 then drop interface-set 65000:3"));
        expect(probes, "@victim.2", [PASSED, DROPPED]);
        let global = "dst @victim.3 then drop interface-set 65000:2";
        add_unenforced(&daemon, global, "no interface outside a VRF");
        let rule = vpn("dst @victim.3 then drop interface-set 65000:1");
        add_unenforced(&daemon, &rule, "no interface in a VRF that imports it");
        expect(probes, "@victim.3", [PASSED, PASSED]);
    });
}

#[test]
fn an_inherited_rule_keeps_to_its_groups() {
    on_both_hooks(|router| {
        let mut daemon = router.start(&tables(router, "groups = [1]", "groups = [2]"));
        let (probes, mut neighbor) = (&mut probes(router), Neighbor::dial(daemon.address, 2, ASN));
        for (victim, group) in [(1, 1), (2, 2)] {
            let rule = format!("dst @victim.{victim} then drop interface-set 65000:{group}");
            both(&rule).iter().for_each(|rule| neighbor.announce(rule));
            daemon.expect_state(&rule, "active");
        }
        daemon.end_with(Signal::KILL);
        expect(probes, "@victim.1", [DROPPED, PASSED]);
        expect(probes, "@victim.2", [PASSED, DROPPED]);

        // The next daemon has group 1 on the other interface, and no group 2.
        daemon.edit_config("groups = [1]", "");
        daemon.edit_config("groups = [2]", "groups = [1]");
        daemon.restart();
        daemon.expect("status", json!({"inherited": {"rules": 4}}));
        expect(probes, "@victim.1", [PASSED, DROPPED]);
        expect(probes, "@victim.2", [PASSED, PASSED]);
    });
}
