//! Tests `log --address` and `log --event`.

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use serde_json::{Value, json};

use crate::expect_failure;

/// Returns each entry that passes `flags`, as its event and then its rule or detail.
fn found(daemon: &Daemon, flags: &str) -> Vec<String> {
    let brief = |entry: &Value| {
        let what = entry["rule"].as_str().or(entry["detail"].as_str()).unwrap();
        format!("{} {what}", entry["event"].as_str().unwrap())
    };
    let entries = daemon.json(&format!("log {flags}"));
    entries.as_array().unwrap().iter().map(brief).collect()
}

#[test]
fn entries_are_found_by_destination_source_blackhole_neighbour_and_event() {
    let tables = "families = ['flow4']\n[blackhole]\nprefixes = ['198.18.0.0/15']";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + tables));
    let rules = [
        "dst 198.18.0.0/16 then drop",
        "dst 192.0.2.1 src 198.18.1.7 then drop",
        "dst 198.19.0.1 then redirect-ip 198.18.1.7",
        "proto udp sport 123 then drop",
        "dst 2001:db8::/32 then drop",
        "dst 2001:db9::1 src ::7/64-128 then drop",
    ];
    rules
        .iter()
        .for_each(|rule| drop(daemon.text(&format!("rule add {rule} --comment 198.18.1.7"))));
    daemon.text("blackhole add 198.18.1.7");
    daemon.text("rule del dst 198.18.0.0/16");
    // A port in four octets has no words, so the log has this rule in hex.
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce_drop(Family::Flow4, "0c0120c612010805a100000035");
    daemon.expect("neighbor list", json!([{"rules": 1}]));
    daemon.text("neighbor disable 127.0.0.2");

    let added = |index: usize| format!("added {}", rules[index]);
    let (blackhole, deleted) = (
        "added blackhole 198.18.1.7/32".to_owned(),
        format!("deleted {}", rules[0]),
    );
    assert_eq!(
        found(&daemon, "--address 198.18.1.7"),
        [added(0), added(1), blackhole, deleted.clone()]
    );
    assert_eq!(
        found(&daemon, "--address 198.18.1.7 --event deleted"),
        [deleted]
    );
    assert_eq!(
        found(&daemon, "--address 198.18.0.0/15 --event added -n 3")[0],
        added(2)
    );
    assert_eq!(
        found(&daemon, "--address 2001:db8:1::7"),
        [added(4), added(5)]
    );
    assert_eq!(found(&daemon, "--address 2001:db8:1::8"), [added(4)]);
    assert_eq!(found(&daemon, "--address 203.0.113.0/24"), [""; 0]);
    assert_eq!(
        found(&daemon, "--address 198.18.1.8 --event withdrawn").len(),
        1
    );
    let events = |flags| {
        let mut all = Vec::from_iter(
            found(&daemon, flags)
                .iter()
                .map(|it| it.split(' ').next().unwrap().to_owned()),
        );
        all.sort();
        all.join(" ")
    };
    assert_eq!(
        events("--address 127.0.0.2"),
        "added neighbor-disabled session-down session-up withdrawn"
    );
    assert_eq!(
        events("--event session-up,started --event deleted"),
        "deleted session-up started"
    );

    expect_failure(daemon.command("log --event sesion-up"), 2, "`session-up`");
    expect_failure(daemon.command("log --address 198.18.1"), 2, "address: ");
}
