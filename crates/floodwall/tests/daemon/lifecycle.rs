//! Tests starting and stopping the daemon.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Output;

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, floodwall, output_of, passive_neighbor};
use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::expect_failure;
use crate::multi_daemon::pair;

const MINIMAL: &str = "asn = 1\nrouter-id = '192.0.2.1'\n";

/// Runs a daemon that is expected to exit at once.
fn run(socket: &Path, config: &str, flags: &[&str]) -> Output {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("floodwall.toml");
    let state = folder.path().join("state");
    fs::write(&file, format!("state-dir = {state:?}\n{config}")).unwrap();
    output_of(floodwall(socket).args(["run", "-c"]).arg(file).args(flags))
}

#[test]
fn every_way_to_stop_sends_a_notification_and_removes_the_socket() {
    const ADMINISTRATIVE_SHUTDOWN: (u8, u8) = (6, 2);
    for signal in [Some(Signal::INT), Some(Signal::TERM), None] {
        let mut daemon = Daemon::start(&passive_neighbor(2, ASN));
        let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
        match signal {
            Some(signal) => daemon.signal(signal),
            None => {
                assert_eq!(daemon.text("stop"), "Stopped.\n");
                assert!(!daemon.socket().exists());
            }
        }
        assert_eq!(neighbor.notification(), ADMINISTRATIVE_SHUTDOWN);
        drop(neighbor);
        assert_eq!(daemon.exit_status().code(), Some(0), "{}", daemon.log());
        assert!(!daemon.socket().exists());
    }
}

#[test]
fn only_sigterm_lets_a_graceful_restart_neighbour_keep_our_rules() {
    for (signal, rows) in [(Signal::TERM, 1), (Signal::INT, 0)] {
        let (mut origin, listener) = pair("graceful-restart = true\n");
        origin.text("rule add dst 192.0.2.1 then drop");
        listener.expect("status", json!({"rules": {"active": 1}}));
        origin.signal(signal);
        assert!(origin.exit_status().success());
        listener.expect("status", json!({"neighbors": {"established": 0}}));
        let stale = json!({"reason": "stale: kept while its neighbour restarts"});
        listener.expect("rule list", json!(vec![stale; rows]));
    }
}

#[test]
fn a_stop_can_say_why() {
    let (origin, listener) = pair("");
    let too_long = format!("stop --message {}", "é".repeat(128));
    expect_failure(origin.command(&too_long), 2, "has 256 octets");
    origin.text("stop --message=back\tà\x1bnoon");
    let printed = r#""back\tà\u{1b}noon""#;
    let error = format!("the neighbour sent NOTIFICATION 6/2, administrative shutdown: {printed}");
    listener.expect("neighbor list", json!([{"last_error": error}]));
    origin.expect_log(printed);
}

#[test]
fn a_stale_socket_is_replaced_by_a_private_one() {
    let mut daemon = Daemon::start("");
    daemon.end_with(Signal::KILL);
    assert!(daemon.socket().exists());
    expect_failure(daemon.command("status"), 1, "no daemon answers at");
    daemon.restart();
    assert_eq!(
        fs::metadata(daemon.socket()).unwrap().permissions().mode() & 0o777,
        0o660
    );
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    let daemon = Daemon::start("");
    let same_socket = run(&daemon.socket(), &format!("{MINIMAL}listen = []"), &[]);
    expect_failure(same_socket, 1, "another daemon answers at");

    let socket = daemon.socket().with_file_name("other");
    let same_port = run(
        &socket,
        &format!("{MINIMAL}listen = ['{}']", daemon.address),
        &[],
    );
    expect_failure(same_port, 1, &daemon.address.to_string());
    assert!(!socket.exists());
    assert_eq!(daemon.json("status")["asn"], ASN);
}

#[test]
fn a_file_in_the_sockets_place_is_kept() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "precious").unwrap();
    expect_failure(
        run(file.path(), &format!("{MINIMAL}listen = []"), &[]),
        1,
        "is not a socket",
    );
    assert_eq!(fs::read(&file).unwrap(), b"precious");
}

#[test]
fn a_check_reads_the_file_and_starts_nothing() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("socket");
    let good = run(
        &socket,
        &format!("{MINIMAL}[[interface]]\nname = 'absent0'"),
        &["--check", "--json"],
    );
    assert!(good.status.success() && !socket.exists(), "{good:?}");
    let summary: serde_json::Value = serde_json::from_slice(&good.stdout).unwrap();
    assert_eq!(summary, json!({"interfaces": 1, "neighbors": 0}));
    let bad = run(&socket, &format!("{MINIMAL}lisen = []"), &["--check"]);
    expect_failure(
        bad,
        2,
        "floodwall.toml:4: lisen: unknown key; did you mean `listen`?",
    );
}
