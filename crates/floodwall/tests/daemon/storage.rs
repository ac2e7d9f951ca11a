//! Tests stored rules through crashes, restarts, configuration changes and disk failures.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, eventually, passive_neighbor};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::json;

use crate::{DRAFTS, expect_failure};

/// Kills the daemon, and restarts it with these tables.
pub fn kill_and_restart(daemon: &mut Daemon, tables: &str) {
    daemon.end_with(Signal::KILL);
    daemon.rewrite(tables);
    daemon.restart();
}

/// Waits until `status`, the metrics and the log report a store problem with `words`, or none.
#[track_caller]
pub fn expect_problem(daemon: &Daemon, words: Option<&str>) {
    eventually(
        || match (daemon.json("status")["store_problem"].as_str(), words) {
            (None, None) => Ok(()),
            (Some(problem), Some(words)) if problem.contains(words) => Ok(()),
            (problem, _) => Err(format!("{problem:?}, not {words:?}\n{}", daemon.log())),
        },
    );
    let metrics = daemon.socket_client().get("/metrics").text();
    let metric = format!("floodwall_store_healthy {}\n", u8::from(words.is_none()));
    assert!(metrics.contains(&metric));
    if let Some(words) = words {
        daemon.expect_log(words);
        assert!(daemon.text("status").contains(words));
    }
}

/// Mounts an empty tmpfs over a folder, in the test's own mount namespace.
fn mount_tmpfs(folder: &Path, options: &str) {
    let mut mount = Command::new("mount");
    mount
        .args(["-t", "tmpfs", "-o", options, "tmpfs"])
        .arg(folder);
    assert!(mount.status().unwrap().success());
}

/// Stops the daemon, and restarts it with `line` in place of its `state-dir`.
fn move_state(daemon: &mut Daemon, line: &str) {
    daemon.stop();
    let old = format!("state-dir = {:?}", daemon.path("state"));
    daemon.edit_config(&old, line);
    daemon.restart();
}

#[test]
fn no_acknowledged_change_is_lost_to_a_kill() {
    let (mut daemon, acknowledged) = (Daemon::start(""), Mutex::new(Vec::new()));
    daemon.text("rule add dst 192.0.2.1 then drop");
    daemon.text("rule del dst 192.0.2.1");
    for round in 1..=3 {
        let (running, acknowledged) = (&daemon, &acknowledged);
        std::thread::scope(|scope| {
            for adder in 0..3 {
                scope.spawn(move || {
                    let rules = (0..=255).map(|n| format!("dst 10.{round}.{adder}.{n} then drop"));
                    let is_added = |rule: &String| {
                        running
                            .command(&format!("rule add {rule}"))
                            .status
                            .success()
                    };
                    (rules.take_while(is_added))
                        .for_each(|rule| acknowledged.lock().unwrap().push(rule));
                });
            }
            let enough = || acknowledged.lock().unwrap().len() >= 10 * round;
            eventually(|| enough().then_some(()).ok_or(running.log()));
            running.signal(Signal::KILL);
        });
        daemon.exit_status();
        daemon.restart();
    }
    let (listing, log) = (daemon.text("rule list"), daemon.text("log -n 5000"));
    assert!(!listing.contains("192.0.2.1"));
    for rule in acknowledged.into_inner().unwrap() {
        assert!(listing.contains(&rule) && log.contains(&rule), "{rule}");
    }
}

#[test]
fn a_neighbour_has_the_stored_rules_as_soon_as_it_is_back() {
    let tables = passive_neighbor(2, ASN);
    let mut daemon = Daemon::start(&tables);
    daemon.text("rule add --force proto udp then drop --for 1h --comment flood");
    let before = daemon.json("rule list");
    kill_and_restart(&mut daemon, &tables);
    assert_eq!(daemon.json("rule list"), before);
    assert_eq!(
        Neighbor::dial(daemon.address, 2, ASN).read_rules(1),
        [[3, 3, 0x81, 17]]
    );
}

#[test]
fn stored_rules_that_the_configuration_refuses_are_kept_until_it_allows_them() {
    let permissive = format!("{DRAFTS}[guard]\nallow-broad = true");
    let mut daemon = Daemon::start(&permissive);
    for rule in [
        "dst 192.0.2.1 dns-flags 1 then drop",
        "dst 192.0.2.2 then redirect-ip 192.0.2.9 as 1",
        "dst 192.0.2.3 then drop",
        "dst 192.0.2.4 then drop",
        "proto udp then drop",
    ] {
        daemon.text(&format!("rule add {rule}"));
    }
    let expect_reasons = |daemon: &Daemon, reasons: [Option<&str>; 5]| {
        let listing = daemon.json("rule list");
        for (index, reason) in reasons.into_iter().enumerate() {
            let (row, state) = (&listing[index], reason.map_or("active", |_| "refused"));
            assert_eq!(row["state"], state, "{row}");
            assert!(
                reason.is_none_or(|words| row["reason"].to_string().contains(words)),
                "{row}"
            );
        }
    };
    let component = Some("type 200 declared at payload+2 with size 2");
    kill_and_restart(&mut daemon, "[limits]\nrules = 1");
    let (attribute, limit) = (Some("redirect-attribute"), Some("[limits] rules"));
    expect_reasons(&daemon, [component, attribute, None, limit, Some("broad")]);
    daemon.expect_log("is refused: it needs component type 200");
    assert!(daemon.text("log").contains("refused  "));

    kill_and_restart(&mut daemon, &permissive.replace("payload+2", "payload+4"));
    expect_reasons(&daemon, [component, None, None, None, None]);
    daemon.rewrite(&permissive);
    daemon.text("reload");
    expect_reasons(&daemon, [None; 5]);
}

#[test]
fn the_state_dir_is_locked_and_may_be_moved_back() {
    let daemon = Daemon::start("");
    daemon.text("rule add dst 192.0.2.1 then drop");
    let (config, other) = (daemon.config_file(), daemon.path("other"));
    let second = daemon.command(&format!(
        "run -c {} --socket {}",
        config.display(),
        other.display()
    ));
    expect_failure(second, 1, "another daemon keeps its state in");

    fs::rename(daemon.path("state"), daemon.path("moved")).unwrap();
    let add = "rule add dst 192.0.2.2 then drop";
    expect_failure(daemon.command(add), 1, "has been moved or deleted");
    fs::rename(daemon.path("moved"), daemon.path("state")).unwrap();
    daemon.text(add);
}

#[test]
fn a_full_disk_refuses_changes_and_stops_nothing_else() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start(&passive_neighbor(2, ASN));
    let disk = daemon.path("disk");
    fs::create_dir(&disk).unwrap();
    mount_tmpfs(&disk, "size=1m");
    move_state(&mut daemon, &format!("state-dir = {disk:?}"));
    daemon.text("rule add dst 192.0.2.1 then drop");
    daemon.stop();
    fs::write(disk.join("ballast"), vec![0; 1 << 20]).unwrap_err();

    daemon.restart();
    let add = "rule add dst 192.0.2.2 then drop";
    expect_failure(daemon.command(add), 1, "disk is full");
    expect_failure(
        daemon.command("rule del dst 192.0.2.1"),
        1,
        "nothing was changed",
    );
    expect_problem(&daemon, Some("disk is full"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce("dst 192.0.2.3 then drop");
    daemon.expect_rules(&[
        "active local dst 192.0.2.1 then drop",
        "active 127.0.0.2 dst 192.0.2.3 then drop",
    ]);

    fs::remove_file(disk.join("ballast")).unwrap();
    expect_problem(&daemon, None);
    daemon.text(add);
    daemon.expect(
        "log --actor 127.0.0.2",
        json!([{"event": "session-up"}, {"event": "added"}]),
    );

    // Once the journal has some room, a full disk does not stop rules from being deleted or
    // expiring.
    daemon.text("rule add dst 192.0.2.4 then drop --for 2s");
    fs::write(disk.join("ballast"), vec![0; 1 << 20]).unwrap_err();
    daemon.text("rule del dst 192.0.2.1");
    daemon.expect("status", json!({"rules": {"active": 2}}));
}

#[test]
fn a_disk_that_is_full_at_the_first_start_or_fills_later_loses_nothing() {
    if !isolate() {
        return;
    }
    // First with no free space, then with space for only a part of a new database.
    for free in [0, 16 << 10] {
        let mut daemon = Daemon::start("");
        let (disk, filler) = (daemon.path("state"), daemon.path("state/ballast"));
        daemon.stop();
        mount_tmpfs(&disk, "size=1m");
        fs::write(&filler, vec![0; (1 << 20) - free]).unwrap();
        daemon.restart();
        kill_and_restart(&mut daemon, "");
        expect_problem(&daemon, Some("disk is full"));
        let add = |host: &u8| daemon.command(&format!("rule add dst 192.0.2.{host} then drop"));
        expect_failure(add(&0), 1, "disk is full");
        fs::remove_file(&filler).unwrap();
        assert!(add(&0).status.success(), "{}", daemon.log());
        expect_problem(&daemon, None);

        fs::write(&filler, vec![0; 1 << 20]).unwrap_err();
        let add_with_comment = |host: &u8| {
            let comment = "\u{10348}".repeat(500);
            daemon.command(&format!(
                "rule add dst 192.0.2.{host} then drop --comment {comment}"
            ))
        };
        let refused = (1..=255)
            .find(|host| !add_with_comment(host).status.success())
            .unwrap();
        let listing = daemon.json("rule list");
        assert_eq!(listing.as_array().unwrap().len(), usize::from(refused));
        kill_and_restart(&mut daemon, "");
        assert_eq!(daemon.json("rule list"), listing);
    }
}

#[test]
fn a_file_that_is_too_large_for_the_disk_gives_its_room_back() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start("");
    let (disk, file) = (daemon.path("state"), daemon.path("rules"));
    daemon.stop();
    mount_tmpfs(&disk, "size=8m");
    daemon.restart();
    let free = || rustix::fs::statvfs(&disk).map(|disk| disk.f_bavail * disk.f_frsize);
    let apply = |count: u32| {
        let comment = "x".repeat(500);
        let rule = |n| {
            format!(
                "dst {} then drop # {comment}\n",
                Ipv4Addr::from(10 << 24 | n)
            )
        };
        fs::write(&file, String::from_iter((0..count).map(rule))).unwrap();
        daemon.command(&format!("rule apply {}", file.display()))
    };
    // The first file overflows the journal. The second fits there, but not in the database too.
    for count in [20_000, 7000] {
        daemon.text("rule add dst 192.0.2.1 then drop");
        expect_failure(apply(count), 1, "disk is full");
        assert!(free().unwrap() > 7 << 20, "{count}: {:?}", free());
        daemon.text("rule del dst 192.0.2.1");
        expect_problem(&daemon, None);
    }
    assert!(apply(1000).status.success());
    kill_and_restart(&mut daemon, "");
    daemon.expect("status", json!({"rules": {"active": 1000}}));
}

#[test]
fn a_disk_that_has_turned_read_only_stops_no_start() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start("");
    mount_tmpfs(&daemon.path("state"), "ro");
    kill_and_restart(&mut daemon, "");
    expect_problem(&daemon, Some("Read-only file system"));
}

#[test]
fn without_its_default_state_dir_it_runs_but_acknowledges_no_rule() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start(&passive_neighbor(2, ASN));
    mount_tmpfs(Path::new("/var/lib"), "ro");
    move_state(&mut daemon, "");
    daemon.expect_log("local rules and tokens will be refused");
    let add = daemon.command("rule add dst 192.0.2.1 then drop");
    expect_failure(
        add,
        1,
        "cannot make /var/lib/floodwall (the key `state-dir`",
    );
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce("dst 192.0.2.3 then drop");
    daemon.expect(
        "log --actor 127.0.0.2",
        json!([{"event": "session-up"}, {"event": "added"}]),
    );
}

#[test]
fn an_unusable_state_dir_stops_a_start_unless_the_disk_is_at_fault() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start("");
    let disk = daemon.path("disk");
    fs::create_dir(&disk).unwrap();
    mount_tmpfs(&disk, "nr_inodes=1");
    move_state(
        &mut daemon,
        &format!("state-dir = {:?}", disk.join("state")),
    );
    expect_problem(&daemon, Some("No space left on device"));

    daemon.stop();
    daemon.edit_config("disk/", "log/");
    let run = daemon.command(&format!("run -c {}", daemon.config_file().display()));
    expect_failure(run, 1, "Not a directory");
}
