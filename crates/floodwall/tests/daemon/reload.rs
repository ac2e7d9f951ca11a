//! Tests `reload` and SIGHUP.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use floodwall_testkit::e2e::{
    ASN, Daemon, Neighbor, eventually, floodwall, free_address, output_of, passive_neighbor,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{DRAFTS, expect_failure, expect_lines, expect_warning};

const RULE: &str = "dst 192.0.2.1 then drop";

fn internal(host: u8) -> String {
    passive_neighbor(host, ASN)
}

#[test]
fn a_changed_policy_is_applied_to_held_rules_with_no_reset() {
    let tables = |term| format!("{}import = 'in'\n[[policy.in]]\n{term}", internal(2));
    let daemon = Daemon::start(&tables("then = 'accept'"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce(RULE);
    let listing = daemon.expect_rules(&[&format!("active 127.0.0.2 {RULE}")]);
    let show = format!("rule show {}", listing[0]["id"].as_str().unwrap());

    daemon.rewrite(&tables(
        "set-actions = 'mark 8'\nlocal-pref = 7\nthen = 'accept'",
    ));
    let id = listing[0]["id"].as_str().unwrap();
    expect_lines(
        &daemon.text("reload"),
        &[
            &format!("{id} 127.0.0.2 active active {RULE} # it becomes dst 192.0.2.1 then mark 8"),
            "Reloaded: no neighbour was added, removed or reset; other actions for 1 active rule.",
        ],
    );
    let received = format!("Received as {RULE} # local pref 100");
    expect_lines(
        &daemon.text(&show),
        &["Rule dst 192.0.2.1 then mark 8", &received, "Local pref 7"],
    );

    daemon.rewrite(&tables("then = 'reject'"));
    daemon.signal(Signal::HUP);
    daemon.expect_rules(&[&format!("refused 127.0.0.2 {RULE}")]);
    daemon.expect(
        "neighbor show 127.0.0.2",
        json!({"state": "established", "times_up": 1}),
    );
}

#[test]
fn only_the_neighbours_that_changed_are_disturbed() {
    const DECONFIGURED: (u8, u8) = (6, 3);
    const CONFIGURATION_CHANGE: (u8, u8) = (6, 6);
    let daemon = Daemon::start(&[2, 3, 4].map(internal).concat());
    let mut neighbors = [2, 3, 4].map(|host| Neighbor::dial(daemon.address, host, ASN));
    neighbors.iter_mut().for_each(|each| each.announce(RULE));
    daemon.expect("status", json!({"rules": {"active": 1, "backup": 2}}));

    daemon.rewrite(
        &[
            internal(5),
            internal(4),
            internal(3),
            "hold-time = 30".into(),
        ]
        .concat(),
    );
    let printed = daemon.text("reload");
    let summary = "Reloaded: added 127.0.0.5; removed 127.0.0.2; reset 127.0.0.3; 1 rule from active to \
        withdrawn; 1 rule from backup to withdrawn; 1 rule from backup to active.";
    expect_lines(&printed, &[summary]);
    assert_eq!(neighbors[0].notification(), DECONFIGURED);
    assert_eq!(neighbors[1].notification(), CONFIGURATION_CHANGE);
    daemon.expect_rules(&[&format!("active 127.0.0.4 {RULE}")]);

    let mut new_neighbors = [5, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    new_neighbors
        .iter_mut()
        .for_each(|each| each.announce(RULE));
    let rows = [5, 4, 3].map(|host| json!({"address": format!("127.0.0.{host}"), "rules": 1}));
    daemon.expect("neighbor list", json!(rows));
    daemon.expect("neighbor show 127.0.0.4", json!({"times_up": 1}));
}

#[test]
fn a_reload_that_fails_changes_nothing() {
    let daemon = Daemon::start(&(internal(2) + DRAFTS));
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    daemon.text("rule add dst 192.0.2.1 dns-flags 1 then drop");
    daemon.text("rule add dst 192.0.2.2 then redirect-ip 192.0.2.9 as 1");
    let rules = daemon.json("rule list");
    let taken = TcpListener::bind(free_address()).unwrap();
    let [ours, theirs] = [daemon.address, taken.local_addr().unwrap()].map(|each| each.to_string());
    let cases = [
        ("passive", "pasive", 2, "did you mean `passive`?"),
        (&ours, &theirs, 1, "it is in use"),
        ("type = 200", "type = 201", 1, "needs component type 200"),
        ("payload+2", "payload+4", 1, "needs component type 200"),
        (
            "redirect-attribute = 255",
            "",
            1,
            "needs `redirect-attribute`",
        ),
    ];
    for (old, new, status, cause) in cases {
        daemon.rewrite(&(internal(3) + DRAFTS));
        daemon.edit_config(old, new);
        expect_failure(daemon.command("reload"), status, cause);
        daemon.expect_log(cause);
    }
    fs::remove_file(daemon.config_file()).unwrap();
    expect_failure(daemon.command("reload"), 2, "nothing was reloaded");
    nix::unistd::mkfifo(&daemon.config_file(), nix::sys::stat::Mode::S_IRWXU).unwrap();
    daemon.signal(Signal::HUP);
    daemon.expect_log("is not a regular file");

    daemon.expect(
        "neighbor list",
        json!([{"address": "127.0.0.2", "state": "established"}]),
    );
    let texts = [0, 1].map(|row| json!({"rule": rules[row]["rule"], "state": "active"}));
    daemon.expect("rule list", json!(texts));
}

#[test]
fn a_secret_in_a_pipe_does_not_hang_a_reload() {
    let daemon = Daemon::start("");
    nix::unistd::mkfifo(&daemon.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    for tables in [
        "[[neighbor]]\naddress = '127.0.0.2'\nasn = 1\npassword-file = 'pipe'",
        "[api]\nlisten = '127.0.0.1:8179'\ntls-cert = 'pipe'\ntls-key = 'pipe'",
    ] {
        daemon.rewrite(tables);
        expect_failure(daemon.command("reload"), 2, "is not a regular file");
    }
}

#[test]
fn a_component_can_be_renamed_and_taken_away_once_no_rule_needs_it() {
    let daemon = Daemon::start(DRAFTS);
    daemon.text("rule add dst 192.0.2.1 dns-flags 1 then drop");
    daemon.edit_config("dns-flags", "opcode");
    daemon.text("reload");
    daemon.text("rule del dst 192.0.2.1 opcode 1");
    daemon.expect_log("deleted: dst 192.0.2.1 opcode 1");
    daemon.rewrite("");
    daemon.text("reload");
    expect_failure(
        daemon.command("rule add dst 192.0.2.1 opcode 1 then drop"),
        2,
        "`opcode`",
    );
}

#[test]
fn keys_that_need_a_restart_are_named_each_time_and_the_rest_applied() {
    let daemon = Daemon::start("");
    let tables = "[[interface]]\nname = 'absent0'\n[filter]\nopaque = 'pass'\n";
    daemon.rewrite(&(tables.to_owned() + &internal(2)));
    let moved = free_address();
    daemon.edit_config("run/socket", "run/other");
    daemon.edit_config("/state", "/elsewhere");
    daemon.edit_config(&daemon.address.to_string(), &moved.to_string());
    assert_eq!(
        daemon.json("reload"),
        json!({
            "added": ["127.0.0.2"], "removed": [], "reset": [],
            "needs_restart": ["socket", "state-dir", "[[interface]]", "[filter]"],
            "dry_run": false, "rule_changes": [], "blackhole_changes": [], "group_changes": [],
            "member_changes": {"added": [], "removed": [], "changed": []},
            "sent_changes": [], "warnings": [],
            "flow_changes": {
                "added_listeners": [], "removed_listeners": [],
                "added_exporters": [], "removed_exporters": [], "changed_exporters": [],
            },
        })
    );
    expect_warning(daemon.command("reload"), "[[interface]] needs a restart");
    assert!(TcpStream::connect(daemon.address).is_err());
    let _neighbor = Neighbor::dial(moved, 2, ASN);
    daemon.expect(
        "status",
        json!({"interfaces": [], "neighbors": {"established": 1}}),
    );
}

#[test]
fn a_relative_link_is_followed_anew_and_the_socket_flag_still_overrides() {
    let folder = tempfile::TempDir::new().unwrap();
    let [socket, link] = ["socket", "current"].map(|name| folder.path().join(name));
    let deploy = |asn: u32| {
        let file = folder.path().join(asn.to_string());
        let text = format!(
            "asn = {asn}\nrouter-id = '192.0.2.1'\nlisten = []\nsocket = 'other{asn}'\nstate-dir = 'state'"
        );
        fs::write(&file, text).unwrap();
        let _ = fs::remove_file(&link);
        std::os::unix::fs::symlink(file, &link).unwrap();
    };
    let ask = |word| output_of(floodwall(&socket).args([word, "--json"])).stdout;
    deploy(1);
    let mut daemon = (floodwall(&socket).args(["run", "-c", "current"]))
        .current_dir(&folder)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually(|| ask("status").pop().ok_or("it does not answer".into()));
    deploy(2);
    let answers = ["reload", "status"].map(ask);
    daemon.kill().and_then(|()| daemon.wait()).unwrap();
    let [reloaded, status] = answers.map(|json| serde_json::from_slice::<Value>(&json).unwrap());
    assert_eq!(
        (&reloaded["needs_restart"], &status["asn"]),
        (&json!([]), &json!(2))
    );
}

#[test]
fn another_as_resets_every_session_and_keeps_the_local_rules() {
    let daemon = Daemon::start(&internal(2));
    daemon.text(&format!("rule add {RULE}"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    let received = neighbor.read_rules(1);
    daemon.edit_config("asn = 65000\nrouter-id", "asn = 65001\nrouter-id");
    assert_eq!(daemon.json("reload")["reset"], json!(["127.0.0.2"]));
    assert_eq!(
        Neighbor::dial(daemon.address, 2, ASN).read_rules(1),
        received
    );
    assert_eq!(daemon.json("status")["asn"], 65001);
}

#[test]
fn only_one_of_concurrent_reloads_makes_the_change() {
    let daemon = Daemon::start("");
    daemon.rewrite(&internal(2));
    let additions: usize = std::thread::scope(|scope| {
        let reloads = [(); 6].map(|()| scope.spawn(|| daemon.json("reload")));
        let answers = reloads.map(|reload| reload.join().unwrap());
        (answers
            .iter()
            .map(|answer| answer["added"].as_array().unwrap().len()))
        .sum()
    });
    assert_eq!(additions, 1);
}
