//! Tests rules, neighbours and interfaces that are only observed.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use rustix::process::Signal;
use serde_json::json;

use crate::addresses::both;
use crate::network::on_both_hooks;
use crate::rules::DualStackRules;
use crate::samples::watch;

const RULE: &str = "dst @victim.1 then drop";

fn observe(daemon: &Daemon, rule: &str) {
    for rule in both(rule) {
        daemon.text(&format!("rule add {rule} --observe --for 1h"));
    }
}

#[test]
fn an_observed_rule_changes_nothing_until_it_is_enforced() {
    on_both_hooks(|router| {
        let (mut daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.0/24 dport 7 then drop");
        observe(&daemon, RULE);
        observe(&daemon, "dst @victim.2 then redirect-ip @far.1");
        probe.expect("@victim.1", &["normal"]);
        probe.expect("@victim.1 dport=7", &[]);
        probe.expect("@victim.2", &["normal"]);
        daemon.expect_count(RULE, 2);
        let sample = &watch(&daemon, "--count 1", || {
            probe.expect("@victim.1", &["normal"])
        })[0];
        assert!(sample["fate"] == "dropped" && sample["observed"] == true);
        assert!(!daemon.log().contains("sample of rule"));

        daemon.end_with(Signal::KILL);
        daemon.restart();
        daemon.expect_state(RULE, "observed");
        probe.expect("@victim.1", &["normal"]);

        for rule in both(RULE) {
            let before = daemon.row(&rule);
            let enforce = format!("rule enforce {}", before["id"].as_str().unwrap());
            let after = daemon.json(&enforce);
            assert!(after["state"] == "active" && after["expires"] == before["expires"]);
            for words in [enforce, format!("rule add {rule} --observe")] {
                assert_eq!(daemon.command(&words).status.code(), Some(1), "{words}");
            }
        }
        probe.expect("@victim.1", &[]);
        let log = daemon.text("log");
        assert!(
            log.contains(" enforced ") && log.contains("observed, until"),
            "{log}"
        );
    });
}

#[test]
fn a_reload_changes_the_mode_of_an_interface_or_a_neighbour() {
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
        both(RULE).iter().for_each(|rule| neighbor.announce(rule));
        daemon.add("dst @victim.2 then mark 8 redirect-ip @far.1");
        let (dropped, normal): (&[_], &[_]) = (&[], &["normal"]);
        let redirected: &[_] = &["scrubber dscp=8"];
        for (of_neighbor, of_interface, observed, exits) in [
            ("enforce", "observe", 4, [normal, normal]),
            ("observe", "enforce", 2, [normal, redirected]),
            ("enforce", "enforce", 0, [dropped, redirected]),
        ] {
            daemon.rewrite(&format!(
                "{}families = ['flow4', 'flow6']\nmode = '{of_neighbor}'\n{}mode = '{of_interface}'\n",
                passive_neighbor(2, ASN),
                router.filtering("sender"),
            ));
            daemon.text("reload");
            daemon.expect(
                "status",
                json!({"rules": {"observed": observed, "active": 4 - observed}}),
            );
            daemon.expect_state(RULE, if observed > 0 { "observed" } else { "active" });
            for packet in both("src @victim.9 dst @victim.2 proto 47") {
                let (found, is_observed) =
                    (daemon.json(&format!("explain {packet}")), observed == 4);
                let state = if is_observed { "observed" } else { "active" };
                assert!(
                    found["observed"] == is_observed && found["rules"][0]["state"] == state,
                    "{found}"
                );
            }
            probe.expect_all(&[("@victim.1", exits[0]), ("@victim.2", exits[1])]);
        }
        daemon.expect_count(RULE, 3);
    });
}

#[test]
fn a_successor_inherits_no_observed_rule_and_lets_none_displace_an_inherited_one() {
    on_both_hooks(|router| {
        let watched = passive_neighbor(3, ASN) + "mode = 'observe'\n";
        let (mut daemon, mut probe) = (router.start(&watched), router.probe());
        let mut neighbors = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
        for (neighbor, rule) in neighbors.iter_mut().zip([RULE, "dst @victim.2 then drop"]) {
            both(rule).iter().for_each(|rule| neighbor.announce(rule));
        }
        observe(&daemon, RULE);
        daemon.expect(
            "status",
            json!({"rules": {"active": 2, "backup": 2, "observed": 2}}),
        );
        daemon.end_with(Signal::KILL);
        daemon.restart();
        daemon.expect(
            "status",
            json!({"inherited": {"rules": 2}, "rules": {"unenforced": 2}}),
        );
        probe.expect_all(&[("@victim.1", &[]), ("@victim.2", &["normal"])]);

        // With no neighbour left to wait for, the takeover is complete.
        daemon.rewrite(&router.filtering("sender"));
        daemon.text("reload");
        daemon.expect_state(RULE, "observed");
        probe.expect("@victim.1", &["normal"]);
    });
}
