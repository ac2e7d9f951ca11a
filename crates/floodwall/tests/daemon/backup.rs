//! Tests `backup` and `restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use floodwall_testkit::e2e::{Daemon, HttpClient, free_address};
use serde_json::{Value, json};

use crate::lists::applied;
use crate::storage::kill_and_restart;
use crate::{expect_failure, expect_warning};

const TABLES: &str = "[blackhole]\nprefixes = ['192.0.2.0/24']\n\
    [[customer]]\nname = 'acme'\nprefixes = ['192.0.2.0/25']\n";

/// Returns all that a backup should keep, as the daemon shows it.
fn state(daemon: &Daemon) -> Value {
    let rules = daemon.json("rule list");
    let show = |row: &Value| daemon.json(&format!("rule show {}", row["id"].as_str().unwrap()));
    let rules = Vec::from_iter(rules.as_array().unwrap().iter().map(show));
    json!([
        rules,
        daemon.json("blackhole list"),
        daemon.json("token list")
    ])
}

fn back_up(daemon: &Daemon) -> String {
    let file = daemon.path("backup").display().to_string();
    daemon.text(&format!("backup {file}"));
    file
}

#[test]
fn a_backup_keeps_everything_and_what_expired_stays_expired() {
    let (api, new_api) = (free_address(), free_address());
    let old = Daemon::start(&format!("[api]\nlisten = '{api}'\n{TABLES}"));
    let secret = old.text("token add portal --customer acme");
    let full = HttpClient::new(api, Some(old.text("token add noc").trim()));
    let rule = r#"{"rule": "dst 192.0.2.1 then limit 1Mbit/s", "comment": "ours"}"#;
    let added = HttpClient::new(api, Some(secret.trim())).request("POST /api/v1/rules", rule);
    assert_eq!(added.status, 201);
    old.text("rule add dst 192.0.2.1 then drop --for 30m --comment Zürich");
    old.text("rule add proto gre then drop --force --observe");
    applied(&old, "a", "198.51.100.1 ; REF1\n2001:db8::/48", "--for 1d");
    applied(&old, "b", "198.51.100.1", "");
    old.text("blackhole add 192.0.2.200 --for 1h --comment flood");
    let lasting = state(&old);
    old.text("rule add dst 192.0.2.2 then drop --for 3s");
    old.text("blackhole add 192.0.2.201 --for 3s");
    let file = back_up(&old);
    assert_eq!(
        fs::metadata(&file).unwrap().permissions().mode() & 0o777,
        0o600
    );
    for route in ["GET /api/v1/backup", "POST /api/v1/restore"] {
        assert_eq!(full.request(route, "").status, 403);
    }

    let tables = format!("[api]\nlisten = '{new_api}'\n{TABLES}");
    let mut new = Daemon::start(&tables);
    old.expect("blackhole list", json!([{}]));
    let result = new.json(&format!("restore {file}"));
    let counts = ["rules", "blackholes", "tokens"]
        .map(|key| [&result[key]["added"], &result[key]["expired"]]);
    assert_eq!(counts, [[6, 1], [1, 1], [2, 0]]);
    assert_eq!(state(&new), lasting);
    let own = HttpClient::new(new_api, Some(secret.trim())).get("/api/v1/rules");
    assert_eq!(own.json()[0]["comment"], "ours");
    kill_and_restart(&mut new, &tables);
    assert_eq!(state(&new), lasting);
    assert_eq!(
        new.json(&format!("restore {file}"))["rules"]["unchanged"],
        6
    );

    let without_customer = Daemon::start("").command(&format!("restore {file}"));
    expect_warning(without_customer, "the configuration lacks: acme");
}

#[test]
fn a_restore_discards_nothing_unless_it_is_told_to_replace() {
    let api = free_address();
    let tables = format!("[api]\nlisten = '{api}'\n{TABLES}");
    let mut daemon = Daemon::start(&tables);
    for command in [
        "rule add dst 192.0.2.1 then drop",
        "rule add dst 192.0.2.2 then drop",
        "token add leaked",
    ] {
        daemon.text(command);
    }
    let (saved, file) = (state(&daemon), back_up(&daemon));
    for command in [
        "rule del dst 192.0.2.1",
        "rule add dst 192.0.2.2 then accept",
        "rule add dst 192.0.2.3 then drop",
        "blackhole add 192.0.2.200",
        "token del leaked",
    ] {
        daemon.text(command);
    }
    let later = HttpClient::new(api, Some(daemon.text("token add later").trim()));
    let before = state(&daemon);
    let tried = daemon.command(&format!("restore {file} --replace --dry-run"));
    assert!(String::from_utf8_lossy(&tried.stdout).contains("- dst 192.0.2.3 then drop\n"));
    expect_warning(tried, "tokens that work again: leaked");
    assert_eq!(state(&daemon), before);

    expect_warning(daemon.command(&format!("restore {file}")), "are kept: 1");
    daemon.expect_rules(&[
        "active local dst 192.0.2.1 then drop",
        "active local dst 192.0.2.2 then accept",
        "active local dst 192.0.2.3 then drop",
    ]);
    assert_eq!(state(&daemon)[1], before[1]);
    assert_eq!(later.get("/api/v1/rules").status, 200);

    expect_warning(
        daemon.command(&format!("restore {file} --replace")),
        "deleted: later",
    );
    assert_eq!(later.get("/api/v1/rules").status, 401);
    assert_eq!(state(&daemon), saved);
    assert_eq!(daemon.json("log -n 1")[0]["event"], "restored");
    kill_and_restart(&mut daemon, &tables);
    assert_eq!(state(&daemon), saved);
}

#[test]
fn only_a_whole_backup_is_restored_and_only_a_backup_is_overwritten() {
    let daemon = Daemon::start("");
    back_up(&daemon);
    daemon.text("rule add dst 192.0.2.1 then drop");
    let file = back_up(&daemon);
    let whole = fs::read(&file).unwrap();
    assert_eq!(daemon.command("backup -").stdout, whole);
    for (bytes, cause) in [
        (&whole[..whole.len() - 1], "is damaged"),
        (b"", "is not a backup"),
        (b"asn = 1", "is not a backup"),
    ] {
        fs::write(&file, bytes).unwrap();
        expect_failure(
            daemon.command(&format!("restore {file} --replace")),
            2,
            cause,
        );
    }
    daemon.expect_rules(&["active local dst 192.0.2.1 then drop"]);
    // This is an empty file, compressed with gzip.
    let other = b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x03\0\0\0\0\0\0\0\0\0";
    fs::write(daemon.path("other.gz"), other).unwrap();
    for taken in ["backup", "state", "other.gz"].map(|name| daemon.path(name)) {
        expect_failure(
            daemon.command(&format!("backup {}", taken.display())),
            2,
            "is not a backup",
        );
    }
    assert_eq!(fs::read(&file).unwrap(), b"asn = 1");
    expect_failure(
        daemon.command(&format!("backup {file}.d/x")),
        1,
        "cannot write",
    );
}
