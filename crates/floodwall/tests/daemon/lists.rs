//! Tests `rule apply` with `--each`, `--for` and `--observe`.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Output;

use floodwall_testkit::e2e::{Daemon, LOOPBACK_FILTER, floodwall, output_of};
use floodwall_testkit::host::isolate;
use serde_json::{Value, json};

use crate::loopback::arrives;
use crate::storage::kill_and_restart;
use crate::{expect_failure, expect_lines, expect_warning};

const DROP: &str = "src {} then drop";
const FOUR: &str = "192.0.2.1\n192.0.2.2\n192.0.2.3\n192.0.2.4\n";

/// Applies `text` as the list called `name`.
pub fn apply(daemon: &Daemon, name: &str, text: &str, each: &str, flags: &str) -> Output {
    fs::write(daemon.path("list"), text).unwrap();
    let mut command = floodwall(&daemon.socket());
    command.args(["rule", "apply", "--name", name, "--each", each]);
    output_of(
        command
            .arg(daemon.path("list"))
            .args(flags.split_whitespace()),
    )
}

#[track_caller]
pub fn applied(daemon: &Daemon, name: &str, text: &str, flags: &str) -> Value {
    let output = apply(daemon, name, text, DROP, &format!("{flags} --json"));
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

fn count(daemon: &Daemon, command: &str) -> usize {
    daemon.json(command).as_array().unwrap().len()
}

#[test]
fn a_rule_stays_until_its_last_holder_lets_go() {
    let mut daemon = Daemon::start("");
    let limit = "src {} then limit 1Mbit/s";
    assert!(
        apply(&daemon, "a", "192.0.2.1 ; REF1", limit, "")
            .status
            .success()
    );
    expect_warning(
        apply(&daemon, "b", "192.0.2.1\n192.0.2.1", DROP, ""),
        "line 1: list a holds the same match with other actions, and those of list b apply",
    );
    let add = "rule add src 192.0.2.1 then accept --comment partner";
    expect_warning(daemon.command(add), "also held by list b and list a");
    kill_and_restart(&mut daemon, "");
    let listing = daemon.expect_rules(&["active local src 192.0.2.1 then accept"]);
    assert_eq!(
        listing[0]["holders"],
        json!(["operator", "list b", "list a"])
    );
    expect_lines(
        &daemon.text(&format!("rule show {}", listing[0]["id"].as_str().unwrap())),
        &[
            "Held by operator: src 192.0.2.1 then accept # partner",
            "Held by list a: src 192.0.2.1 then limit 1Mbit/s # REF1",
        ],
    );

    expect_warning(
        daemon.command("rule del src 192.0.2.1"),
        "held by list b and list a",
    );
    daemon.expect_rules(&["active local src 192.0.2.1 then drop"]);
    applied(&daemon, "b", "", "--force");
    daemon.expect_rules(&["active local src 192.0.2.1 then limit 1Mbit/s"]);
    applied(&daemon, "b", "192.0.2.1", "");
    let id = listing[0]["id"].as_str().unwrap();
    for (target, holders) in [(id, "list b and list a"), ("src 192.0.2.1", "list b,")] {
        let delete = format!("rule del {target}");
        expect_failure(daemon.command(&delete), 1, &format!("is held by {holders}"));
        let deleted = daemon.command(&format!("{delete} --all-holders"));
        expect_warning(deleted, "came from list b");
        daemon.expect_rules(&[]);
        applied(&daemon, "b", "192.0.2.1", "");
    }
    daemon.text("rule del --file b");
    kill_and_restart(&mut daemon, "");
    daemon.expect_rules(&[]);
}

#[test]
fn a_failed_download_changes_nothing() {
    let daemon = Daemon::start("");
    applied(&daemon, "a", FOUR, "");
    let before = daemon.json("rule list");
    for (text, flags, status, cause) in [
        ("", "", 1, "has no address"),
        ("; only a heading\n", "", 1, "has no address"),
        ("192.0.2.1\n", "", 1, "would lose 3 of its 4 rules"),
        (
            &FOUR.replace("192.0.2", "198.51.100"),
            "--dry-run",
            1,
            "would lose 4 of",
        ),
        (
            "<html>\n503\n</html>\n",
            "",
            2,
            "line 1: `<html>` is not an address",
        ),
        ("<html>\n503\n</html>\n", "--force", 2, "not a block list"),
        (&format!("{FOUR}192.0."), "", 2, "line 5: "),
        (
            &format!("{FOUR}64.0.0.0/2"),
            "",
            1,
            "line 5: `src 64.0.0.0/2` is broad",
        ),
        (FOUR, "--for 0s", 2, "from 1 second"),
        (FOUR, "--from bird", 2, "not both"),
    ] {
        expect_failure(apply(&daemon, "a", text, DROP, flags), status, cause);
    }
    expect_failure(
        apply(&daemon, "a", FOUR, "src then drop", ""),
        2,
        "--each is wrong",
    );
    let without_each = format!("rule apply {}", daemon.path("list").display());
    expect_failure(daemon.command(&without_each), 2, "with --each");
    assert_eq!(daemon.json("rule list"), before);

    assert_eq!(
        applied(&daemon, "a", "192.0.2.1\n192.0.2.2\n", "")["deleted"],
        2
    );
    let forced = apply(&daemon, "a", "junk\n192.0.2.9\n", DROP, "--force");
    expect_warning(forced, "left out because they cannot be read: 1");
    daemon.expect_rules(&["active local src 192.0.2.9 then drop"]);
}

#[test]
fn force_does_not_waive_the_guard_for_a_list() {
    let daemon = Daemon::start("");
    let bogons = "0.0.0.0/8\n10.0.0.0/8\n224.0.0.0/3\n8000::/1\n";
    let warnings = applied(&daemon, "a", bogons, "")["warnings"].to_string();
    for words in [
        "line 3: `src 224.0.0.0/3` is broad, and is left out",
        "line 4: ",
        "line 1 and 1 more: the source is private",
    ] {
        assert!(warnings.contains(words), "{warnings}");
    }
    for everything in ["0.0.0.0/0", "::/0"] {
        let list = format!("{bogons}{everything}");
        expect_failure(apply(&daemon, "a", &list, DROP, ""), 1, "line 5: ");
        expect_warning(apply(&daemon, "a", &list, DROP, "--force"), "line 5: ");
    }
    assert_eq!(count(&daemon, "rule list"), 2);
    applied(&daemon, "a", bogons, "--allow-broad");
    assert_eq!(count(&daemon, "rule list --state active"), 4);
}

#[test]
fn a_refresh_and_the_expiry_of_a_large_list_are_one_line_each() {
    let mut daemon = Daemon::start("");
    let hosts = |range: std::ops::Range<u32>| {
        String::from_iter(range.map(|n| format!("{}\n", Ipv4Addr::from(0x6440_0000 + n))))
    };
    let first = applied(&daemon, "a", &hosts(0..5000), "--for 1h");
    let second = applied(&daemon, "a", &hosts(10..5020), "--for 2h");
    let counts = ["added", "replaced", "deleted", "unchanged"].map(|key| &second[key]);
    assert_eq!(counts, [20, 0, 10, 4990]);
    assert!(second["expires"].as_str() > first["expires"].as_str());
    kill_and_restart(&mut daemon, "");
    assert_eq!(count(&daemon, "rule list --expires-within 90m"), 0);
    applied(&daemon, "a", &hosts(10..5020), "--for 1s");
    let events = [
        "started", "applied", "applied", "started", "applied", "expired",
    ];
    let log = daemon.expect("log", events.map(|event| json!({"event": event})).into());
    assert!(
        log[5]["detail"]
            .as_str()
            .unwrap()
            .starts_with("a: 5010 expired")
    );
    assert!(daemon.log().lines().count() < 20, "{}", daemon.log());
    daemon.expect_rules(&[]);
}

#[test]
fn a_file_of_rules_can_be_observed_and_expire_and_become_a_list() {
    let daemon = Daemon::start("");
    fs::write(daemon.path("rules"), "src 192.0.2.1 then drop").unwrap();
    let plain = format!("rule apply {} --name a", daemon.path("rules").display());
    let observed = daemon.json(&format!("{plain} --observe --for 1h"));
    daemon.expect(
        "rule list",
        json!([{"state": "observed", "expires": observed["expires"]}]),
    );
    assert_eq!(daemon.json(&plain)["replaced"], 1);
    daemon.expect("rule list", json!([{"state": "active", "expires": null}]));
    expect_failure(
        daemon.command(&format!("{plain} --observe")),
        1,
        "would lift it",
    );

    assert_eq!(applied(&daemon, "a", "192.0.2.1", "")["replaced"], 1);
    daemon.expect("rule list", json!([{"holders": ["list a"]}]));
    daemon.text("rule add src 192.0.2.1 then accept");
    daemon.text(&format!("{plain} --for 1s --force"));
    daemon.expect_rules(&[]);
    let log = daemon.json("log -n 1");
    assert_eq!(
        [&log[0]["event"], &log[0]["rule"]],
        ["expired", "src 192.0.2.1 then drop"]
    );
}

#[test]
fn the_filter_drops_for_as_long_as_any_list_enforces_an_address() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(LOOPBACK_FILTER);
    for (name, text, flags, passes) in [
        ("a", "127.0.0.9", "--observe", true),
        ("b", "127.0.0.9", "", false),
        ("c", "127.0.0.9", "", false),
        ("b", "", "--force", false),
        ("c", "", "--force", true),
        ("a", "127.0.0.9", "", false),
    ] {
        assert!(
            apply(&daemon, name, text, "dst {} then drop", flags)
                .status
                .success()
        );
        assert_eq!(arrives("127.0.0.9"), passes, "{name} {flags}");
    }
}

#[test]
fn forgetting_each_does_not_empty_a_list() {
    let daemon = Daemon::start("");
    applied(&daemon, "a", FOUR, "");
    let plain = "rule apply /dev/null --name a";
    expect_failure(
        daemon.command(plain),
        1,
        "a is a block list, so give --each",
    );
    assert_eq!(count(&daemon, "rule list"), 4);
    expect_warning(
        daemon.command("log --address 192.0.2.1"),
        "rules of a block list",
    );
    daemon.text(&format!("{plain} --force"));
    assert_eq!(count(&daemon, "rule list"), 0);
}
