//! Tests that a takeover keeps nothing for a stored hold that has expired or is deleted.

use std::time::Duration;

use floodwall_testkit::e2e::{
    ASN, Daemon, HttpClient, LOOPBACK_FILTER, Neighbor, ensure, eventually, free_address,
    passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::json;

use crate::blackholes::BOUNDS;
use crate::lists::applied;
use crate::loopback::{add, arrives};

const LIFETIME: Duration = Duration::from_secs(4);

/// The neighbour sends no End-of-RIB, so a takeover lasts for the whole linger time.
fn start(tables: &str) -> Daemon {
    Daemon::start(&[&passive_neighbor(2, ASN), LOOPBACK_FILTER, BOUNDS, tables].concat())
}

#[test]
fn what_expired_while_no_daemon_ran_leaves_the_filter_at_the_start() {
    if !isolate() {
        return;
    }
    let api = free_address();
    let mut daemon = start(&format!("[api]\nlisten = '{api}'\n"));
    // A customer's hold takes over from the operator's, whose inherited rule must not keep it out.
    let secret = daemon.text("token add portal --customer acme");
    let rule = json!({"rule": "dst 127.8.1.1 then limit 1Mbit/s"}).to_string();
    let added = HttpClient::new(api, Some(secret.trim())).request("POST /api/v1/rules", &rule);
    assert_eq!(added.status, 201);
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce("dst 127.9.0.3 then drop");
    daemon.expect("status", json!({"rules": {"active": 2}}));
    daemon.text("blackhole add 127.9.0.4");
    let lifetime = format!("--for {}s", LIFETIME.as_secs());
    applied(&daemon, "list", "192.0.2.1\n192.0.2.2\n", &lifetime);
    for words in [
        "blackhole add 127.9.0.1",
        "rule add dst 127.9.0.2 then drop",
        "rule add dst 127.8.1.1 then drop",
        "rule add dst 127.9.0.3 then drop --observe",
    ] {
        daemon.text(&format!("{words} {lifetime}"));
    }
    daemon.end_with(Signal::KILL);
    std::thread::sleep(LIFETIME);
    let arrivals = || {
        [
            "127.9.0.1",
            "127.9.0.2",
            "127.9.0.3",
            "127.9.0.4",
            "127.8.1.1",
        ]
        .map(arrives)
    };
    assert_eq!(arrivals(), [false; 5]);

    daemon.restart();
    daemon.expect(
        "status",
        json!({"inherited": {"rules": 1}, "rules": {"active": 1}}),
    );
    assert_eq!(arrivals(), [true, true, false, false, true]);
}

#[test]
fn a_hold_that_the_new_daemon_refuses_leaves_the_filter_when_it_is_deleted() {
    if !isolate() {
        return;
    }
    let mut daemon = start("[guard]\nallow-broad = true\n");
    daemon.text("blackhole add 127.9.0.1");
    let broad = add(&daemon, "proto 200 then drop");
    daemon.end_with(Signal::KILL);
    daemon.edit_config("allow-broad = true", "");
    daemon.edit_config("'127.0.0.0/8', ", "");
    daemon.restart();
    daemon.expect(
        "status",
        json!({"inherited": {"rules": 2}, "rules": {"refused": 1}}),
    );
    daemon.text("blackhole del 127.9.0.1");
    eventually(|| ensure(arrives("127.9.0.1"), "it is still dropped"));
    daemon.text(&format!("rule del {broad}"));
    daemon.expect("status", json!({"inherited": {"rules": 0}}));
}
