//! Tests a database that is damaged, while the daemon is down and while it runs.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{ASN, Daemon, LOOPBACK_FILTER, Neighbor, passive_neighbor};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::json;

use crate::expect_failure;
use crate::loopback::arrives;
use crate::multi_daemon::pair;
use crate::storage::{expect_problem, kill_and_restart};

const DATABASE: &str = "state/floodwall.db";
const JOURNAL: &str = "state/floodwall.db-wal";
const PAGE: u64 = 4096;
/// The offsets at which the rule table and the log table begin.
const RULE_PAGE: u64 = PAGE;
const LOG_PAGE: u64 = 4 * PAGE;
const RULES: [&str; 2] = [
    "active local dst 192.0.2.1 then drop",
    "active local dst 192.0.2.2 then drop",
];

type Damage = fn(&Daemon);

/// Damage that makes a rule unreadable, each with the problem that the next start reports.
const DAMAGES: [(Damage, &str); 7] = [
    (|it| truncate(&it.path(DATABASE), 0), "empty or missing"),
    (|it| truncate(&it.path(DATABASE), 100), "is damaged"),
    (|it| overwrite(&it.path(DATABASE), 0), "is damaged"),
    (|it| overwrite(&it.path(JOURNAL), 0), "1 of the 3 changes"),
    (
        |it| overwrite(&it.path(JOURNAL), PAGE),
        "1 of the 3 changes",
    ),
    (|it| truncate(&it.path(JOURNAL), PAGE), "1 of the 3 changes"),
    (
        |it| fs::remove_file(it.path(JOURNAL)).unwrap(),
        "1 of the 3 changes",
    ),
];

fn truncate(file: &Path, length: u64) {
    let file = File::options().write(true).open(file).unwrap();
    file.set_len(length).unwrap();
}

fn overwrite(file: &Path, offset: u64) {
    let file = File::options().write(true).open(file).unwrap();
    file.write_all_at(&[0x55; 200], offset).unwrap();
}

fn files(daemon: &Daemon) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = (fs::read_dir(daemon.path("state")).unwrap()).map(|entry| entry.unwrap().path());
    let files = paths.map(|path| (path.clone(), fs::read(path).unwrap()));
    // SQLite makes an empty journal where there is none.
    files.filter(|(_, octets)| !octets.is_empty()).collect()
}

fn stop(daemon: &mut Daemon) {
    assert!(daemon.stop().success());
}

/// Starts a daemon with a rule in its database, and a rule and a token only in the journal.
fn populated() -> Daemon {
    let mut daemon = Daemon::start("");
    daemon.text("rule add dst 192.0.2.1 then drop");
    stop(&mut daemon);
    daemon.restart();
    daemon.text("rule add dst 192.0.2.2 then drop");
    daemon.text("token add detector");
    daemon
}

#[track_caller]
fn expect_populated(daemon: &Daemon) {
    expect_problem(daemon, None);
    daemon.expect_rules(&RULES);
    daemon.expect("token list", json!([{"name": "detector"}]));
}

#[test]
fn a_start_goes_on_without_a_damaged_store_and_leaves_it_as_it_is() {
    let mut daemon = populated();
    daemon.end_with(Signal::KILL);
    daemon.rewrite(&passive_neighbor(2, ASN));
    let backup = files(&daemon);
    for (damage, words) in DAMAGES {
        damage(&daemon);
        let damaged = files(&daemon);
        daemon.restart();
        expect_problem(&daemon, Some(words));
        let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
        neighbor.announce("dst 192.0.2.3 then drop");
        daemon.expect_rules(&["active 127.0.0.2 dst 192.0.2.3 then drop"]);
        let add = daemon.command("rule add dst 192.0.2.4 then drop");
        expect_failure(add, 1, "move floodwall.db* away");
        daemon.text("reload");
        drop(neighbor);
        stop(&mut daemon);
        assert!(files(&daemon) == damaged, "{words}");
        (backup.iter()).for_each(|(path, octets)| fs::write(path, octets).unwrap());
    }
    daemon.restart();
    expect_populated(&daemon);
}

#[test]
fn an_unreadable_store_is_still_locked() {
    let mut daemon = populated();
    stop(&mut daemon);
    overwrite(&daemon.path(DATABASE), RULE_PAGE);
    daemon.restart();
    expect_problem(&daemon, Some("stored rules and tokens are not in force"));
    let (config, other) = (daemon.config_file(), daemon.path("other"));
    let run = format!("run -c {} --socket {}", config.display(), other.display());
    expect_failure(daemon.command(&run), 1, "another daemon keeps its state");
}

#[test]
fn damage_to_the_log_alone_costs_no_rule() {
    let mut daemon = populated();
    stop(&mut daemon);
    overwrite(&daemon.path(DATABASE), LOG_PAGE);
    let damaged = fs::read(daemon.path(DATABASE)).unwrap();
    daemon.restart();
    daemon.expect_rules(&RULES);
    expect_problem(&daemon, Some("was written anew"));
    assert!(files(&daemon).values().any(|octets| *octets == damaged));
    kill_and_restart(&mut daemon, "");
    expect_populated(&daemon);
}

#[test]
fn a_store_that_is_damaged_while_in_use_is_kept_and_rewritten() {
    let middle: Damage = |it| overwrite(&it.path(DATABASE), RULE_PAGE);
    let mut daemon = populated();
    for (round, damage) in (1..).zip(
        DAMAGES
            .map(|(damage, _)| damage)
            .into_iter()
            .chain([middle]),
    ) {
        // Reading the log waits for the daemon's own writes to finish.
        let log = daemon.json("log -n 1000");
        damage(&daemon);
        expect_problem(&daemon, Some("the old one is"));
        assert_eq!(daemon.json("log -n 1000"), log);
        let names = fs::read_dir(daemon.path("state")).unwrap();
        let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        assert_eq!(names.filter(|name| name.ends_with('Z')).count(), round);
        kill_and_restart(&mut daemon, "");
        expect_populated(&daemon);
    }
}

#[test]
fn repeated_damage_or_a_deletion_is_repaired_only_by_a_reload() {
    let mut daemon = populated();
    let header: Damage = |it| overwrite(&it.path(DATABASE), 0);
    header(&daemon);
    expect_problem(&daemon, Some("was written anew"));
    let deletion: Damage =
        |it| (files(it).into_keys()).for_each(|file| fs::remove_file(file).unwrap());
    for (damage, words) in [(header, "program again"), (deletion, "moved or deleted")] {
        damage(&daemon);
        expect_problem(&daemon, Some(words));
        let del = daemon.command("rule del dst 192.0.2.1");
        expect_failure(del, 1, "`floodwall reload` to write it anew");
        daemon.text("reload");
        expect_problem(&daemon, None);
    }
    kill_and_restart(&mut daemon, "");
    expect_populated(&daemon);
}

#[test]
fn a_stop_saves_the_rules_after_repeated_damage() {
    let mut daemon = populated();
    for words in ["was written anew", "program again"] {
        truncate(&daemon.path(DATABASE), 100);
        expect_problem(&daemon, Some(words));
    }
    stop(&mut daemon);
    daemon.restart();
    expect_populated(&daemon);
}

#[test]
fn files_that_are_only_copied_or_touched_are_no_problem() {
    let mut daemon = populated();
    let before = Vec::from_iter(files(&daemon).into_keys());
    for (round, file) in (1..).zip([DATABASE, JOURNAL, DATABASE]) {
        daemon.text("log");
        let file = File::open(daemon.path(file)).unwrap();
        file.set_permissions(Permissions::from_mode(0o600)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        daemon.text("rule add dst 192.0.2.3 then drop");
        daemon.text("rule del dst 192.0.2.3");
        expect_populated(&daemon);
        assert_eq!(daemon.log().matches("no damage was found").count(), round);
    }
    assert_eq!(Vec::from_iter(files(&daemon).into_keys()), before);
    kill_and_restart(&mut daemon, "");
    expect_populated(&daemon);
}

#[test]
fn a_kill_while_the_store_is_being_replaced_loses_nothing() {
    let mut daemon = populated();
    // The new database is complete. The old one is either still in place, or already moved aside.
    let damages: [Damage; 2] = [
        |it| truncate(&it.path(DATABASE), 100),
        |it| fs::remove_file(it.path(DATABASE)).unwrap(),
    ];
    for damage in damages {
        stop(&mut daemon);
        fs::copy(
            daemon.path(DATABASE),
            daemon.path("state/floodwall.db.next"),
        )
        .unwrap();
        damage(&daemon);
        daemon.restart();
        expect_populated(&daemon);
    }
}

#[test]
fn an_older_copy_is_taken_once_the_receipt_is_deleted() {
    let mut daemon = populated();
    let backup = fs::read(daemon.path(DATABASE)).unwrap();
    stop(&mut daemon);
    fs::write(daemon.path(DATABASE), backup).unwrap();
    daemon.restart();
    expect_problem(&daemon, Some("or delete floodwall.db-receipt"));
    fs::remove_file(daemon.path("state/floodwall.db-receipt")).unwrap();
    kill_and_restart(&mut daemon, "");
    expect_problem(&daemon, None);
    daemon.expect_rules(&RULES[..1]);
}

#[test]
fn the_rules_of_a_deleted_state_dir_are_saved_as_the_problem_says() {
    let mut daemon = populated();
    let tokens = daemon.json("token list");
    fs::remove_dir_all(daemon.path("state")).unwrap();
    let save = "floodwall backup FILE";
    expect_problem(&daemon, Some(save));
    fs::create_dir(daemon.path("state")).unwrap();
    daemon.text("reload");
    expect_failure(daemon.command("rule del dst 192.0.2.1"), 1, save);
    daemon.text(&format!("backup {}", daemon.path("saved").display()));
    kill_and_restart(&mut daemon, "");
    daemon.text(&format!("restore {}", daemon.path("saved").display()));
    assert_eq!(daemon.json("token list"), tokens);
    daemon.expect_rules(&RULES);
}

#[test]
fn a_store_that_could_not_be_read_never_replaces_a_good_backup() {
    let mut daemon = populated();
    let file = daemon.path("saved");
    daemon.text(&format!("backup {}", file.display()));
    let good = fs::read(&file).unwrap();
    daemon.stop();
    fs::write(daemon.path(DATABASE), "notes\n".repeat(99)).unwrap();
    daemon.restart();
    for (command, cause) in [
        ("backup", "no store to back up"),
        ("restore", "nothing was changed"),
    ] {
        expect_failure(
            daemon.command(&format!("{command} {}", file.display())),
            1,
            cause,
        );
    }
    assert_eq!(fs::read(&file).unwrap(), good);
}

#[test]
fn neighbours_keep_the_rules_that_could_not_be_read_until_the_store_is_back() {
    let (mut origin, listener) = pair("graceful-restart = true\n");
    origin.text("rule add dst 192.0.2.1 then drop");
    listener.expect("status", json!({"rules": {"active": 1}}));
    origin.end_with(Signal::TERM);
    let backup = fs::read(origin.path(DATABASE)).unwrap();
    overwrite(&origin.path(DATABASE), 0);

    // The origin gets this rule after the listener's End-of-RIB, so by then it would have sent its
    // own.
    origin.restart();
    origin.expect("status", json!({"neighbors": {"established": 1}}));
    listener.text("rule add dst 192.0.2.2 then drop");
    origin.expect("status", json!({"rules": {"active": 1}}));
    let view = format!("neighbor show {}", origin.address.ip());
    listener.expect(&view, json!({"rules": 1, "stale": ["flow4", "flow6"]}));

    origin.end_with(Signal::TERM);
    fs::write(origin.path(DATABASE), backup).unwrap();
    origin.restart();
    listener.expect(&view, json!({"rules": 1, "stale": [], "times_up": 3}));
}

#[test]
fn the_filter_keeps_the_rules_that_could_not_be_read() {
    if !isolate() {
        return;
    }
    let neighbor = passive_neighbor(2, ASN) + "families = ['flow4']\n";
    let mut daemon = Daemon::start(&(neighbor + LOOPBACK_FILTER));
    daemon.text("rule add dst 127.0.0.8 then drop");
    daemon.end_with(Signal::TERM);
    overwrite(&daemon.path(DATABASE), 0);
    daemon.restart();
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.end_of_rib(Family::Flow4);
    neighbor.announce("dst 127.0.0.9 then drop");
    let status = json!({"inherited": {"rules": 1}, "rules": {"active": 1}});
    daemon.expect("status", status);
    assert!(!arrives("127.0.0.8") && !arrives("127.0.0.9") && arrives("127.0.0.7"));
}
