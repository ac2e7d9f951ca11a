//! Tests the output of commands, and how the API reports errors.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, floodwall, passive_neighbor};
use serde_json::{Value, json};

use crate::{expect_failure, expect_lines};

const RULE: &str = "dst 198.18.0.1 proto udp sport 123 then drop";

/// Starts a daemon with one rule from two neighbours, and a third neighbour that is down.
fn busy_daemon() -> (Daemon, [Neighbor; 2]) {
    let daemon = Daemon::start(&[2, 3, 4].map(|host| passive_neighbor(host, ASN)).concat());
    let mut neighbors = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    neighbors
        .iter_mut()
        .for_each(|neighbor| neighbor.announce(RULE));
    daemon.expect_rules(&[
        &format!("backup 127.0.0.3 {RULE}"),
        &format!("active 127.0.0.2 {RULE}"),
    ]);
    (daemon, neighbors)
}

#[test]
fn listings_show_rules_and_neighbours() {
    let (daemon, _neighbors) = busy_daemon();
    let expected = format!(
        "ID                STATE   FROM       PACKETS  BYTES  RULE\n\
         5y5fqvn77br8dt07  backup  127.0.0.3        0      0  {RULE}  # another path has a lower router ID\n\
         5y5fqvn77br8dt07  active  127.0.0.2        0      0  {RULE}\n"
    );
    assert_eq!(daemon.text("rule list"), expected);

    let status = daemon.text("status");
    assert!(
        status.contains("2 of 3 established") && status.contains("1 active, 1 backup"),
        "{status}"
    );

    let table = daemon.text("neighbor list");
    let rows: Vec<Vec<_>> = table
        .lines()
        .map(|line| line.split_whitespace().collect())
        .collect();
    assert_eq!(rows[1][..3], ["127.0.0.2", "65000", "established"]);
    assert_eq!(rows[1][4..], ["flow4,flow6", "1", "0", "0", "0", "0"]);
    assert_eq!(
        rows[3],
        ["127.0.0.4", "65000", "active", "0", "0", "0", "0", "0"]
    );
}

#[test]
fn a_rule_is_shown_by_the_start_of_its_id() {
    let (daemon, _neighbors) = busy_daemon();
    let shown = daemon.json("rule show 5Y5");
    assert_eq!(
        (&shown["state"], &shown["from"]),
        (&json!("active"), &json!("127.0.0.2"))
    );
    assert_eq!(shown["paths"][0]["state"], "backup");
    assert_eq!(shown["paths"][1]["local_pref"], 100);
    let text = daemon.text("rule show 5y5fqvn77br8dt07");
    assert!(
        text.contains(RULE) && text.contains("another path has a lower router ID"),
        "{text}"
    );
    expect_failure(
        daemon.command("rule show zz"),
        2,
        "no rule has an id that begins with zz",
    );
    expect_failure(daemon.command("rule show ../stop"), 2, "is not a rule id");
}

#[test]
fn an_ambiguous_id_is_an_error() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    // There are more rules than characters that an id can begin with.
    let rules: Vec<_> = (1..=33)
        .map(|host| format!("dst 192.0.2.{host} then drop"))
        .collect();
    rules.iter().for_each(|rule| neighbor.announce(rule));
    let rows: Vec<_> = rules
        .iter()
        .map(|rule| format!("active 127.0.0.2 {rule}"))
        .collect();
    let listing = daemon.expect_rules(&rows.iter().map(String::as_str).collect::<Vec<_>>());
    let mut seen = std::collections::HashSet::new();
    let mut initials = listing
        .as_array()
        .unwrap()
        .iter()
        .map(|row| &row["id"].as_str().unwrap()[..1]);
    let shared = initials.find(|initial| !seen.insert(*initial)).unwrap();
    expect_failure(
        daemon.command(&format!("rule show {shared}")),
        2,
        "give more of it",
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    let daemon = Daemon::start("");
    for words in [&["status"][..], &["rule", "list", "--json"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = floodwall(&daemon.socket());
        let output = command.args(words).stdout(writer).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}

#[test]
fn the_socket_flag_goes_anywhere_and_overrides_the_environment() {
    let daemon = Daemon::start("");
    let (socket, absent) = (daemon.socket(), daemon.socket().with_file_name("absent"));
    let socket = socket.to_str().unwrap();
    for words in [
        ["--socket", socket, "rule", "list"],
        ["rule", "list", "--socket", socket],
    ] {
        assert_eq!(
            floodwall(&absent).args(words).output().unwrap().stdout,
            b"No rules.\n"
        );
    }
    expect_failure(
        floodwall(&absent).arg("stop").output().unwrap(),
        1,
        "no daemon answers at",
    );
}

#[test]
fn a_posted_rule_is_created_and_can_be_deleted_at_its_location() {
    const LOCATION: &str = "/api/v1/rules/5y5fqvn77br8dt07";
    let daemon = Daemon::start("");
    let client = daemon.socket_client();
    let created = client.request("POST /api/v1/rules", &json!({"rule": RULE}).to_string());
    assert_eq!(created.status, 201);
    assert_eq!(created.header("location"), Some(LOCATION));
    let rule = created.json();
    assert_eq!(
        [&rule["rule"], &rule["from"], &rule["state"]],
        [RULE, "local", "active"]
    );
    let deleted = client.request(&format!("DELETE {LOCATION}"), "");
    assert_eq!(deleted.status, 200);
    assert_eq!(deleted.json()["rule"], RULE);
    daemon.expect_rules(&[]);
}

#[test]
fn api_errors_are_problem_json() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let cases = [
        ("GET /nowhere", "", 404),
        ("GET /api/v1/nowhere", "", 404),
        ("GET /api/v1/rules/abc", "", 404),
        ("GET /api/v1/rules/a-b", "", 400),
        ("GET /api/v1/rules/%ff", "", 400),
        ("DELETE /api/v1/rules/abcde", "", 404),
        ("POST /api/v1/rules", "", 400),
        ("POST /api/v1/rules", RULE, 400),
        ("POST /api/v1/rules", r#"{"rule": 1}"#, 400),
        (
            "POST /api/v1/rules",
            r#"{"rule": "dst 192.0.2.1 then drop", "fro": "10m"}"#,
            400,
        ),
        (
            "POST /api/v1/rules",
            r#"{"rule": "dst 192.0.2.1 then drop\ndst 192.0.2.2 then drop"}"#,
            400,
        ),
        (
            "POST /api/v1/rules",
            r#"{"rule": "proto udp then drop"}"#,
            422,
        ),
        (
            "POST /api/v1/rules/delete",
            r#"{"rule": "dst 192.0.2.1", "all": true}"#,
            400,
        ),
        ("GET /api/v1/neighbors/router", "", 400),
        ("GET /api/v1/neighbors/::1", "", 404),
        ("POST /api/v1/neighbors/127.0.0.2/refresh", "", 409),
        ("POST /api/v1/reload", r#"{"check": true}"#, 400),
        ("POST /api/v1/stop", r#"{"mesage": ""}"#, 400),
        ("GET /api/v1/stop", "", 405),
    ];
    for (request, body, status) in cases {
        let response = daemon.socket_client().request(request, body);
        assert_eq!(response.status, status, "{request} {body}");
        let content_type = response.header("content-type");
        assert_eq!(content_type, Some("application/problem+json"));
        let problem: Value = serde_json::from_str(&response.text()).unwrap();
        assert_eq!(problem["status"], status);
    }
    daemon.expect_rules(&[]);
}

#[test]
fn rule_show_lists_its_vrfs_and_neighbours() {
    const VPN_RULE: &str = "rd 65000:1 dst 192.0.2.1 dscp 8 then drop route-target 65000:7";
    let vpn = |host| passive_neighbor(host, ASN) + "families = ['vpnflow4']\n";
    let vrf =
        |name, n| format!("[[vrf]]\nname = '{name}'\nrd = '65000:{n}'\nimport = ['65000:{n}']\n");
    let tables = [
        vpn(2),
        vpn(3),
        "accepts = [1]\n".into(),
        vrf("blue", 7),
        vrf("red", 8),
    ];
    let daemon = Daemon::start(&tables.concat());
    let _neighbors = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    let added = daemon.json(&format!("rule add {VPN_RULE}"));
    let show = format!("rule show {}", added["id"].as_str().unwrap());
    let why = "the neighbour's `accepts` does not name the component `dscp`";
    daemon.expect(
        &show,
        json!({"vrfs": ["blue"], "neighbors": [
        {"address": "127.0.0.2", "state": "sent", "reason": null},
        {"address": "127.0.0.3", "state": "withheld", "reason": why},
    ], "paths": [{"stale": false, "received": null}]}),
    );
    let withheld = format!("Withheld from 127.0.0.3: {why}");
    expect_lines(
        &daemon.text(&show),
        &["VRFs blue", "Sent to 127.0.0.2", &withheld],
    );
}
