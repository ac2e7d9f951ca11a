//! Tests the audit log and `floodwall log`.

use std::fs;

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, eventually, passive_neighbor};
use serde_json::{Value, json};

use crate::expect_failure;
use crate::storage::kill_and_restart;

fn entries(daemon: &Daemon, words: &str) -> Vec<Value> {
    serde_json::from_value(daemon.json(words)).unwrap()
}

#[test]
fn the_log_records_who_did_what_and_can_be_searched() {
    let mut daemon = Daemon::start(&(passive_neighbor(2, ASN) + "max-rules = 1"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    for actions in ["drop", "drop", "mark 8"] {
        neighbor.announce(&format!("dst 192.0.2.1 then {actions}"));
    }
    neighbor.announce("dst 192.0.2.2 then drop");
    neighbor.withdraw("dst 192.0.2.1 then drop");
    daemon.expect(
        "log --actor 127.0.0.2",
        json!([
            {"event": "session-up"},
            {"event": "added", "rule": "dst 192.0.2.1 then drop"},
            {"event": "replaced", "rule": "dst 192.0.2.1 then mark 8"},
            {"event": "refused", "detail": "its neighbour is at its max-rules of 1"},
            {"event": "withdrawn", "rule": "dst 192.0.2.1 then mark 8"},
            {"event": "accepted", "rule": "dst 192.0.2.2 then drop"},
        ]),
    );
    let id = daemon.json("rule add dst 192.0.2.1 then accept")["id"].clone();
    daemon.command("rule add proto udp then drop");
    daemon.text("rule del dst 192.0.2.1");
    daemon.text("reload");
    daemon.rewrite(&(passive_neighbor(2, ASN) + "password = hunter2"));
    daemon.command("reload");
    kill_and_restart(&mut daemon, "");

    let events = ["added", "refused", "deleted", "reloaded", "refused"];
    let log = daemon.expect(
        "log --actor socket",
        events.map(|event| json!({"event": event})).into(),
    );
    assert!(log[0]["rule_id"] == id && !log.to_string().contains("hunter2"));
    assert_eq!(
        entries(&daemon, &format!("log --rule {}", id.as_str().unwrap())).len(),
        5
    );
    assert!(entries(&daemon, "log --actor 127.0.0").is_empty());
    assert!(entries(&daemon, "log --since 2999-01-01").is_empty());
    assert_eq!(entries(&daemon, "log --since 1h").len(), 13);
    let since = format!(
        "log --actor socket --since {}",
        log[2]["time"].as_str().unwrap()
    );
    assert_eq!(entries(&daemon, &since).len(), 3);
    expect_failure(daemon.command("log --since 1-2"), 2, "not a time in UTC");
}

#[test]
fn a_flood_of_bgp_entries_is_summarised_and_evicts_no_local_entry() {
    const RULES: usize = 5000;
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "[limits]\nlog-entries = 2000"));
    daemon.text("rule add dst 192.0.2.1 then drop");
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce_hosts(0..RULES as u32, "");
    let listed = eventually(|| {
        let log = entries(&daemon, "log --actor 127.0.0.2 -n 9999");
        let count = |entry: &Value| match entry["detail"].as_str() {
            Some(sum) => sum.split(' ').nth_back(1).unwrap().parse().unwrap(),
            None => 1,
        };
        match log
            .iter()
            .filter(|entry| entry["event"] != "session-up")
            .map(count)
            .sum()
        {
            RULES => Ok(log.len()),
            total => Err(format!("{total} are accounted for")),
        }
    });
    assert!((1000..2000).contains(&listed), "{listed}");

    daemon.rewrite(&(passive_neighbor(2, ASN) + "[limits]\nlog-entries = 5"));
    daemon.text("reload");
    drop(neighbor);
    eventually(|| match entries(&daemon, "log --actor 127.0.0.2").len() {
        5 => Ok(()),
        count => Err(format!("{count} are kept")),
    });
    daemon.expect(
        "log --actor socket",
        json!([{"event": "added"}, {"event": "reloaded"}]),
    );
}

#[test]
fn links_lead_through_every_entry_once_in_either_direction() {
    let daemon = Daemon::start("");
    let lines = (0..1200).map(|n| format!("dst 192.0.2.1 dport {n} then drop\n"));
    fs::write(daemon.path("rules"), String::from_iter(lines)).unwrap();
    let applied = daemon.text(&format!("rule apply {}", daemon.path("rules").display()));
    assert!(applied.contains("\nand 1100 more\n"));
    assert!(
        daemon
            .text("log -n 1")
            .contains("1200 added, 0 replaced, 0 deleted; only the first 1000")
    );
    let follow = |query: &str| {
        let (mut ids, mut next) = (
            Vec::new(),
            Some(format!("/api/v1/log?actor=socket&limit=400{query}")),
        );
        while let Some(route) = next {
            let response = daemon.socket_client().get(&route);
            next = response.next_page();
            let page: Vec<Value> = serde_json::from_value(response.json()).unwrap();
            ids.extend(page.iter().map(|entry| entry["id"].as_u64().unwrap()));
        }
        ids
    };
    assert_eq!(follow("&after=0"), Vec::from_iter(2..=1002));
    assert_eq!(follow("&since=1h"), Vec::from_iter((2..=1002).rev()));
}
