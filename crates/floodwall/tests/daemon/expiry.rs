//! Tests `rule add` with `--for`, `--comment` and `--dry-run`.

use std::time::SystemTime;

use floodwall_testkit::e2e::{
    ASN, Daemon, LOOPBACK_FILTER, Neighbor, eventually, passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::expect_failure;
use crate::loopback::arrives;

const ADD: &str = "rule add dst 127.0.0.9 then drop";

fn time(value: &Value) -> SystemTime {
    humantime::parse_rfc3339(value.as_str().unwrap()).unwrap()
}

#[test]
fn a_rule_goes_when_its_time_is_up_even_if_the_daemon_is_down() {
    let mut daemon = Daemon::start("");
    let expires = time(&daemon.json(&format!("{ADD} --for 1s"))["expires"]);
    let events = json!([{"event": "added"}, {"event": "expired", "actor": "floodwall"}]);
    let log = daemon.expect("log --rule wpjc1", events);
    assert!(time(&log[1]["time"]) >= expires);
    daemon.expect_rules(&[]);

    let expires = time(&daemon.json(&format!("{ADD} --for 1s"))["expires"]);
    daemon.end_with(Signal::KILL);
    eventually(|| expires.elapsed().map_err(|error| error.to_string()));
    daemon.restart();
    assert_eq!(daemon.json("rule list"), json!([]));
    assert_eq!(daemon.json("log --rule wpjc1")[3]["event"], "expired");
}

#[test]
fn a_renewal_moves_the_expiry_and_nothing_else() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + LOOPBACK_FILTER));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    let first = daemon.json(&format!("{ADD} --for 1h --comment flood"));
    let announced = neighbor.read_rules(1);
    assert!(!arrives("127.0.0.9"));
    let renewed = daemon.json(&format!("{ADD} --for 2h"));
    assert!(
        (time(&renewed["expires"]).duration_since(time(&first["expires"])))
            .unwrap()
            .as_secs()
            >= 3600
    );
    assert_eq!(
        json!([renewed["renewed"], renewed["packets"], renewed["comment"]]),
        json!([true, 1, "flood"])
    );
    daemon.expect("log --rule wpjc1", json!([{"event": "added"}]));
    assert_eq!(daemon.json(ADD)["expires"], Value::Null);
    daemon.text("rule add dst 192.0.2.1 then drop");
    assert_ne!(neighbor.read_rules(1), announced);
}

#[test]
fn a_comment_stays_text_and_a_dry_run_changes_nothing() {
    let daemon = Daemon::start("");
    let tried = daemon.text(&format!("{ADD} --dry-run --comment why"));
    assert_eq!(
        tried,
        "Would add wpjc1wyd28w5q24p: dst 127.0.0.9 then drop  # why\n"
    );
    expect_failure(
        daemon.command("rule add proto udp then drop --dry-run"),
        1,
        "broad",
    );
    for (flag, cause) in [
        ("--for 10", "not a length of time"),
        ("--for 10M", "minutes or months"),
        ("--for 0s", "from 1 second"),
        ("--for 9999999y", "to 10 years"),
        (&format!("--comment {}", "ü".repeat(501)), "501 characters"),
    ] {
        expect_failure(daemon.command(&format!("{ADD} {flag}")), 2, cause);
    }
    daemon.expect_rules(&[]);
    daemon.expect("log", json!([{"event": "started"}]));

    let comment = "a\x1b[2J\n';--\u{202e}b";
    let added = daemon.text(&format!("{ADD} --comment {comment}"));
    assert_eq!(daemon.json("rule list")[0]["comment"], comment);
    let shown = ["rule list", "rule show wpjc1", "log"].map(|words| daemon.text(words));
    for text in shown.into_iter().chain([added, daemon.log()]) {
        assert!(text.contains(r"a\u{1b}[2J\n';--\u{202e}b"), "{text}");
    }
    assert_eq!(
        daemon.json(&format!("{ADD} --comment="))["comment"],
        Value::Null
    );
}

#[test]
fn adding_again_warns_if_the_rule_gains_or_loses_its_expiry() {
    let (daemon, add) = (Daemon::start(""), "rule add dst 192.0.2.1 then drop");
    daemon.text(add);
    crate::expect_warning(daemon.command(&format!("{add} --for 1h")), "had no expiry");
    assert!(daemon.command(&format!("{add} --for 2h")).stderr.is_empty());
    crate::expect_warning(daemon.command(add), "now has no expiry");
}
