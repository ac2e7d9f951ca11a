//! Tests steps of the wall clock, which libfaketime sets for the daemon's process alone.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use floodwall_testkit::host::skip;
use rustix::process::Signal;
use serde_json::json;

const HOUR: i64 = 3600;

fn libfaketime() -> Option<PathBuf> {
    let folders = fs::read_dir("/usr/lib").unwrap();
    let mut paths = folders.map(|entry| entry.unwrap().path().join("faketime/libfaketimeMT.so.1"));
    paths.find(|path| path.exists()).or_else(|| {
        skip("libfaketime");
        None
    })
}

/// Sets the daemon's clock `hours` ahead of the real time.
fn set_clock(daemon: &Daemon, hours: i64) {
    fs::write(daemon.path("next"), format!("{hours:+}h")).unwrap();
    fs::rename(daemon.path("next"), daemon.path("clock")).unwrap();
}

/// Kills the daemon, and restarts it with its clock `hours` ahead.
fn restart_at(daemon: &mut Daemon, libfaketime: &PathBuf, hours: i64) {
    daemon.end_with(Signal::KILL);
    set_clock(daemon, hours);
    let clock = daemon.path("clock");
    daemon.restart_with(|command| {
        (command.env("LD_PRELOAD", libfaketime)).env("FAKETIME_TIMESTAMP_FILE", clock);
        command.envs([
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ("NO_FAKE_STAT", "1"),
        ]);
    });
}

/// Returns each rule's expiry and then each blackhole's, in whole hours from the real time.
fn expiries(daemon: &Daemon) -> Vec<i64> {
    let seconds = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let now = seconds(SystemTime::now() - Duration::from_mins(30)).as_secs() as i64;
    let listings = ["rule list", "blackhole list"].map(|words| daemon.json(words));
    let texts = (listings.iter().flat_map(|it| it.as_array().unwrap()))
        .filter_map(|row| row["expires"].as_str());
    let times = texts.map(|text| seconds(humantime::parse_rfc3339(text).unwrap()));
    (times.map(|time| (time.as_secs() as i64 - now).div_euclid(HOUR))).collect()
}

/// Sets the clock, and waits until the daemon has logged `words` and stored the new expiries.
fn step_clock(daemon: &Daemon, hours: i64, words: &str) {
    set_clock(daemon, hours);
    daemon.expect_log(words);
    daemon.text("log");
}

#[test]
fn rules_and_sessions_last_as_long_whichever_way_the_clock_is_set() {
    let Some(libfaketime) = libfaketime() else {
        return;
    };
    let mut daemon = Daemon::start(&(passive_neighbor(2, ASN) + crate::blackholes::BOUNDS));
    restart_at(&mut daemon, &libfaketime, 0);
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    daemon.text("rule add dst 192.0.2.1 then drop --for 1h");
    daemon.text("blackhole add 198.18.0.1 --for 2h");

    step_clock(&daemon, 5, "the clock was set forward by 5h;");
    assert_eq!(expiries(&daemon), [6, 7]);
    let session = daemon.expect("neighbor list", json!([{"state": "established"}]));
    assert!(session[0]["uptime"].as_i64().unwrap() < HOUR, "{session}");

    daemon.text("rule add dst 192.0.2.2 then drop --for 2s");
    step_clock(&daemon, -3, "the clock was set back by 8h;");
    daemon.expect_rules(&["active local dst 192.0.2.1 then drop"]);
    daemon.expect("neighbor show 127.0.0.2", json!({"times_up": 1}));
    restart_at(&mut daemon, &libfaketime, -3);
    assert_eq!(expiries(&daemon), [-2, -1]);
}

#[test]
fn a_clock_that_is_put_right_after_a_boot_prolongs_no_stored_rule() {
    let Some(libfaketime) = libfaketime() else {
        return;
    };
    let mut daemon = Daemon::start("");
    daemon.text("rule add dst 192.0.2.1 then drop --for 1h");
    restart_at(&mut daemon, &libfaketime, -240);
    daemon.text("rule add dst 192.0.2.2 then drop --for 2h");
    step_clock(&daemon, 0, "rules whose expiry moves with it: 1");
    assert_eq!(expiries(&daemon), [1, 2]);
}
