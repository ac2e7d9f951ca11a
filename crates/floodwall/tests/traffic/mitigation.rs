//! Tests the detector in the real daemon, with real floods on a veth.

use std::fs;
use std::process::Command;

use floodwall_testkit::e2e::{
    ASN, Daemon, Neighbor, VETH_FILTER, Veth, ensure, eventually, passive_neighbor,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::flood::Flood;

const VICTIM: &str = "198.18.0.1";
const VICTIM6: &str = "2001:2:1::1";

/// Returns the configuration of a group with these further `keys`, on the veth.
fn group(keys: &str) -> String {
    format!(
        "{VETH_FILTER}[[detect]]\nname = 'hosting'\nprefixes = ['198.18.0.0/24', '2001:2:1::/48']\n\
         threshold = '1kpps'\n{keys}\n"
    )
}

fn mitigating(keys: &str) -> String {
    group(&format!("mode = 'mitigate'\nhold = '2s'\n{keys}"))
}

/// Waits until the detector holds one rule, and returns its row.
#[track_caller]
fn the_rule(daemon: &Daemon) -> Value {
    let listing = daemon.expect("rule list --owner detector:hosting", json!([{}]));
    listing[0].clone()
}

fn match_of(row: &Value) -> &str {
    row["rule"].as_str().unwrap().split_once(" then").unwrap().0
}

fn events(daemon: &Daemon) -> Vec<String> {
    let log = daemon.json("log --actor detector:hosting");
    let entries = log.as_array().unwrap().iter();
    Vec::from_iter(entries.map(|entry| entry["event"].as_str().unwrap().to_owned()))
}

#[test]
fn a_flood_is_stopped_announced_renewed_quietly_and_lifted() {
    for victim in [VICTIM, VICTIM6] {
        let Some(_veth) = Veth::isolated() else {
            return;
        };
        let daemon = Daemon::start(&(passive_neighbor(2, ASN) + &mitigating("")));
        let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
        let flood = Flood::start(&[victim]);
        flood.expect_passes(&[false]);
        let rule = the_rule(&daemon);
        assert_eq!(rule["state"], "active");
        assert_eq!(rule["holders"], json!(["detector"]));
        assert!(
            rule["comment"]
                .as_str()
                .unwrap()
                .starts_with("attack 1: NTP"),
            "{rule}"
        );
        assert_eq!(hex::encode(&neighbor.read_rules(1)[0]), rule["nlri"]);
        let recorded = json!([{"id": rule["id"], "state": "enforced"}]);
        daemon.expect(
            "attack list",
            json!([{"victim": victim, "rules": recorded}]),
        );

        // Four renewals take longer than the hold.
        let (leaked, mut expiry) = (flood.counts()[1].passed, rule["expires"].clone());
        let updates = || daemon.json("neighbor show 127.0.0.2")["messages_sent"]["updates"].clone();
        let updates_before = updates();
        for _ in 0..4 {
            expiry = eventually(|| match the_rule(&daemon)["expires"].clone() {
                new if new != expiry => Ok(new),
                old => Err(format!("the expiry stays {old}")),
            });
        }
        assert_eq!(flood.counts()[1].passed, leaked);
        assert!(updates_before.is_u64() && updates() == updates_before);
        assert_eq!(events(&daemon), ["added"]);

        flood.end();
        daemon.expect_rules(&[]);
        daemon.expect("neighbor show 127.0.0.2", json!({"sent": 0}));
        daemon.expect("attack list", json!([{"end_cause": "over"}]));
        assert_eq!(events(&daemon), ["added", "deleted"]);
    }
}

#[test]
fn reloads_during_a_flood_add_a_group_switch_its_mode_and_remove_it() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let daemon = Daemon::start(VETH_FILTER);
    let flood = Flood::start(&[VICTIM]);
    daemon.rewrite(&group(""));
    let said = daemon.text("reload");
    assert!(said.contains("added group hosting in mode alert"), "{said}");
    daemon.expect("attack list", json!([{"rules": [{"state": "suggested"}]}]));
    let learning = json!([{"name": "hosting", "mode": "alert", "learning": true}]);
    daemon.expect(
        "status",
        json!({"detect": learning, "detector_problem": null}),
    );

    daemon.rewrite(&mitigating(""));
    let said = daemon.text("reload --dry-run");
    assert!(
        said.contains("switch group hosting from alert to mitigate"),
        "{said}"
    );
    assert_eq!(flood.passes(), [true]);
    daemon.expect_rules(&[]);
    daemon.text("reload");
    flood.expect_passes(&[false]);

    daemon.rewrite(VETH_FILTER);
    assert!(daemon.text("reload").contains("removed group hosting"));
    flood.expect_passes(&[true]);
    daemon.expect_rules(&[]);
    daemon.expect("attack list", json!([{"end_cause": "unwatched"}]));
    flood.end();
}

#[test]
fn a_group_keeps_to_its_max_rules_and_the_guard_to_what_it_protects() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let daemon = Daemon::start(&mitigating("max-rules = 1"));
    let flood = Flood::start(&[VICTIM, VICTIM6]);
    let attacks = daemon.expect("attack list", json!([{"rules": [{}]}, {"rules": [{}]}]));
    let mut states = [0, 1].map(|at| attacks[at]["rules"][0]["state"].as_str().unwrap());
    states.sort_unstable();
    assert_eq!(states, ["enforced", "over-limit"]);
    let is_ipv6 = the_rule(&daemon)["family"] == "flow6";
    flood.expect_passes(&[is_ipv6, !is_ipv6]);

    daemon.rewrite(&mitigating(
        "[guard]\nprotect = ['dst 198.18.0.1 proto udp']",
    ));
    daemon.text("reload");
    flood.expect_passes(&[true, false]);
    flood.end();
}

#[test]
fn the_operators_hold_wins_and_a_deleted_rule_stays_deleted() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let daemon = Daemon::start(&mitigating(""));
    let flood = Flood::start(&[VICTIM]);
    let rule = the_rule(&daemon);
    let expect_state = |state: Value| daemon.expect("attack list", json!([{"rules": [state]}]));
    daemon.text(&format!("rule add {} then accept", match_of(&rule)));
    assert_eq!(flood.passes(), [true]);
    let reason = "the operator holds the same match, with other actions";
    expect_state(json!({"state": "refused", "reason": reason}));
    daemon.text(&format!("rule del {}", match_of(&rule)));
    flood.expect_passes(&[false]);
    expect_state(json!({"state": "enforced"}));

    // A script that repeats its deletion does not take the detector's hold too.
    let again = daemon.command(&format!("rule del {}", match_of(&rule)));
    let said = String::from_utf8_lossy(&again.stderr);
    assert!(
        said.contains("--all-holders") && said.contains("`attack end`"),
        "{said}"
    );
    assert_eq!(
        (again.status.code(), flood.passes()),
        (Some(1), vec![false])
    );

    // Neither a backup nor a restore is concerned with the detector's rule.
    let backup = daemon.path("backup");
    daemon.text(&format!("backup {}", backup.display()));
    let restored = daemon.json(&format!("restore {} --replace", backup.display()));
    let counts = restored["rules"].as_object().unwrap();
    assert!(counts.values().all(|count| count == 0), "{restored}");

    let deleted = daemon.json(&format!("rule del --all-holders {}", match_of(&rule)));
    assert!(
        deleted["warnings"][0]
            .as_str()
            .unwrap()
            .contains("`attack end`")
    );
    expect_state(json!({"state": "deleted"}));
    // These take longer than two renewals would.
    assert!((0..10).all(|_| flood.passes() == [true]));
    daemon.expect_rules(&[]);

    daemon.edit_config("'mitigate'", "'alert'");
    daemon.text("reload");
    assert!((0..3).all(|_| flood.passes() == [true]));
    daemon.edit_config("'alert'", "'mitigate'");
    daemon.text("reload");
    assert!((0..5).all(|_| flood.passes() == [true]));
    daemon.expect_rules(&[]);
    flood.end();
}

#[test]
fn a_full_table_refuses_the_operators_hold_and_keeps_the_detectors() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let daemon = Daemon::start(&mitigating("[limits]\nrules = 1"));
    daemon.text("rule add dst 198.18.1.1 then drop");
    let flood = Flood::start(&[VICTIM]);
    let text = format!("{} then drop", match_of(&the_rule(&daemon)));
    assert!(!daemon.command(&format!("rule add {text}")).status.success());
    let file = daemon.path("rules");
    fs::write(&file, text).unwrap();
    assert!(
        !daemon
            .command(&format!("rule apply {}", file.display()))
            .status
            .success()
    );
    assert_eq!(the_rule(&daemon)["holders"], json!(["detector"]));
    assert_eq!(flood.passes(), [false]);
    flood.end();
}

#[test]
fn mode_alert_lifts_the_rules_from_before_a_restart() {
    for is_reload in [true, false] {
        let Some(_veth) = Veth::isolated() else {
            return;
        };
        let tables = passive_neighbor(2, ASN) + &group("mode = 'mitigate'\nhold = '1h'");
        let mut daemon = Daemon::start(&tables);
        let flood = Flood::start(&[VICTIM]);
        eventually(|| ensure(events(&daemon) == ["added"], daemon.log()));
        daemon.end_with(Signal::KILL);
        drop(flood);
        if is_reload {
            daemon.restart();
            the_rule(&daemon);
        }
        daemon.edit_config("'mitigate'", "'alert'");
        match is_reload {
            true => drop(daemon.text("reload")),
            false => daemon.restart(),
        }
        daemon.expect_rules(&[]);
        assert_eq!(events(&daemon), ["added", "deleted"]);
        assert_eq!(Flood::start(&[VICTIM]).passes(), [true]);
    }
}

#[test]
fn the_detectors_hold_replaces_an_operators_that_expired_during_a_restart() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    // The neighbour sends no End-of-RIB, so the takeover goes on.
    let tables = passive_neighbor(2, ASN) + &group("mode = 'mitigate'\nhold = '1h'");
    let mut daemon = Daemon::start(&tables);
    let flood = Flood::start(&[VICTIM]);
    let rule = the_rule(&daemon);
    daemon.text(&format!(
        "rule add --for 2s {} then accept",
        match_of(&rule)
    ));
    daemon.end_with(Signal::KILL);
    std::thread::sleep(std::time::Duration::from_secs(2));
    daemon.restart();
    assert_eq!(the_rule(&daemon)["state"], "active");
    flood.expect_passes(&[false]);
    flood.end();
}

#[test]
fn attack_end_lifts_the_rules_while_the_flood_goes_on() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let daemon = Daemon::start(&mitigating(""));
    let flood = Flood::start(&[VICTIM]);
    flood.expect_passes(&[false]);
    eventually(|| {
        ensure(
            daemon.json("attack show 1")["captured"] != 0,
            "no packet is captured",
        )
    });
    daemon.text("attack end 1");
    daemon.expect_rules(&[]);
    assert!((0..5).all(|_| flood.passes() == [true]));
    daemon.expect("attack list", json!([{"end_cause": "manual"}]));
}

#[test]
fn a_restart_after_a_crash_lets_no_flood_through_and_leaves_no_rule_behind() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let mut daemon = Daemon::start(&group("mode = 'mitigate'\nhold = '6s'"));
    let (flood, short_flood) = (Flood::start(&[VICTIM]), Flood::start(&[VICTIM6]));
    flood.expect_passes(&[false]);
    short_flood.expect_passes(&[false]);
    // Reading the log writes what was waiting to be stored.
    eventually(|| ensure(events(&daemon) == ["added", "added"], daemon.log()));
    let leaked = flood.counts()[1].passed;
    daemon.end_with(Signal::KILL);
    drop(short_flood);
    daemon.restart();
    assert!(
        daemon.json("log --event started")[1]["detail"]
            .as_str()
            .unwrap()
            .contains("rules: 2")
    );

    // The new detector holds the rule of the flood that goes on, and the other expires.
    let rule = the_rule(&daemon);
    assert!(
        rule["comment"].as_str().unwrap().starts_with("attack 3"),
        "{rule}"
    );
    assert_eq!(
        (flood.passes(), flood.counts()[1].passed),
        (vec![false], leaked)
    );
    flood.end();
}

#[test]
fn a_full_disk_does_not_keep_a_flood_from_being_stopped() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let mut daemon = Daemon::start(&mitigating(""));
    daemon.stop();
    let (disk, mut mount) = (daemon.path("state"), Command::new("mount"));
    mount.args(["-t", "tmpfs", "-o", "size=1m", "tmpfs"]);
    assert!(mount.arg(&disk).status().unwrap().success());
    fs::write(disk.join("ballast"), vec![0; 2 << 20]).unwrap_err();
    daemon.restart();
    let flood = Flood::start(&[VICTIM]);
    flood.expect_passes(&[false]);
    assert_eq!(the_rule(&daemon)["state"], "active");
    assert!(daemon.json("status")["store_problem"].is_string());

    fs::remove_file(disk.join("ballast")).unwrap();
    daemon.expect("status", json!({"store_problem": null}));
    assert_eq!(events(&daemon), ["added"]);
    flood.end();
}

#[test]
fn baselines_survive_a_restart_and_a_damaged_file_is_set_aside() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let mut daemon = Daemon::start(&group(""));
    let watched = |daemon: &Daemon| daemon.json("status")["detect"][0]["watched"].as_u64();
    let flood = Flood::start(&[VICTIM]);
    eventually(|| {
        ensure(
            watched(&daemon) >= Some(3),
            "the group is not being watched",
        )
    });
    drop(flood);
    assert!(daemon.stop().success());
    daemon.restart();
    let first = eventually(|| {
        watched(&daemon)
            .filter(|&it| it > 0)
            .ok_or("no report".into())
    });
    assert!(first >= 3, "{first}");

    daemon.stop();
    let file = daemon.path("state/floodwall.baselines");
    let mut bytes = fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&file, &bytes).unwrap();
    daemon.restart();
    daemon.expect_log("learns the usual traffic afresh");
    assert_eq!(
        fs::read(file.with_added_extension("unusable")).unwrap(),
        bytes
    );
}

#[test]
fn a_group_with_no_source_of_samples_is_a_problem() {
    let daemon = Daemon::start(&group("").replace(VETH_FILTER, ""));
    daemon.expect_log("no interface is sampled");
    eventually(|| {
        ensure(
            daemon.text("status").contains("sees no traffic"),
            daemon.log(),
        )
    });
}

#[test]
fn an_interface_that_is_missing_or_in_a_vrf_is_no_source_of_samples() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let in_vrf =
        format!("{VETH_FILTER}vrf = 'a'\n[[vrf]]\nname = 'a'\nrd = '1:1'\nimport = '1:1'\n");
    let daemon = Daemon::start(&group("").replace(VETH_FILTER, &in_vrf));
    let problem =
        json!({"detector_problem": "no interface is sampled, so the detector sees no traffic"});
    daemon.expect_log("that is in no VRF");
    daemon.expect("status", problem.clone());
    daemon.rewrite(&group(""));
    daemon.text("reload");
    daemon.expect("status", json!({"detector_problem": null}));
    daemon.edit_config("'in0'", "'absent0'");
    daemon.text("reload");
    daemon.expect("status", problem);
}

#[test]
fn the_detector_knows_which_components_a_neighbours_capability_bits_lack() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let tables = mitigating("[experimental]\ncapability-bits = 239");
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + &tables));
    // Every type from 1 to 13 but 6, the source port.
    let _neighbor = Neighbor::dial_offering(daemon.address, 2, ASN, &[239, 2, 0x7d, 0xfc]);
    daemon.expect("status", json!({"neighbors": {"established": 1}}));
    // The detector reads the sessions once a second, and a reload makes it do so at once.
    daemon.text("reload");
    let flood = Flood::start(&[VICTIM]);
    flood.expect_passes(&[false]);
    // With no baseline yet, a rule without the port could harm good traffic.
    let attacks = daemon.expect("attack list", json!([{"rules": [{}]}]));
    let reason = attacks[0]["rules"][0]["evidence"]["reason"].to_string();
    assert!(reason.contains("Not every neighbour accepts"), "{reason}");
    flood.end();
}
