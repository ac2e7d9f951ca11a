//! Tests what happens when the filter cannot attach with native XDP, or at all.

use std::fs::{self, Permissions};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use floodwall_testkit::e2e::{
    ASN, Daemon, Neighbor, TIMEOUT, binary, passive_neighbor, uninterrupted,
};
use floodwall_testkit::host::{ethtool, ip, isolate};
use serde_json::json;

use crate::unprivileged;

#[test]
fn a_driver_without_xdp_is_filtered_at_tc_and_the_log_says_so() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "[[interface]]\nname = 'lo'"));
    let log = daemon.log();
    let words = "does not support XDP in native mode): using tc";
    assert!(log.contains(words), "{log}");
    assert_eq!(daemon.json("status")["interfaces"][0]["hook"], "tc");
    assert!(!ip("link show lo").contains("xdp"));

    let rule = "dst 127.0.0.9 proto udp sport 11211 then drop";
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce(rule);
    daemon.expect_rules(&[&format!("active 127.0.0.2 {rule}")]);
    let [server, bad, good] =
        [4000, 11211, 5000].map(|port| UdpSocket::bind(("127.0.0.9", port)).unwrap());
    for sender in [&bad, &good] {
        sender
            .send_to(&[0; 72], server.local_addr().unwrap())
            .unwrap();
    }
    daemon.expect("rule list", json!([{"packets": 1, "bytes": 100}]));
    server.set_read_timeout(Some(TIMEOUT)).unwrap();
    let (_, from) = uninterrupted(|| server.recv_from(&mut [0])).unwrap();
    assert_eq!(from.port(), 5000);
}

#[test]
fn native_xdp_is_taken_once_the_queues_allow_it() {
    if !isolate() {
        return;
    }
    // The link stays down, so that no notification tells the daemon of the change.
    ip("link add name in0 numrxqueues 2 type veth peer name out0 numtxqueues 2");
    ethtool("-L out0 tx 2");
    ethtool("-L in0 rx 1");
    let daemon = Daemon::start("[[interface]]\nname = 'in0'");
    daemon.expect("status", json!({"interfaces": [{"hook": "tc"}]}));
    ethtool("-L in0 rx 2");
    let native = json!({"interfaces": [{"hook": "xdp", "problem": null}]});
    daemon.expect("status", native);
}

/// Checks that a daemon for `interface` exits with only this error, and leaves no socket.
fn expect_error(mut command: Command, interface: &str, message: &str) {
    let folder = unprivileged::folder();
    let (file, socket) = (folder.path().join("config"), folder.path().join("socket"));
    let state = folder.path().join("state");
    let head = format!(
        "asn = 1\nrouter-id = '192.0.2.1'\nlisten = []\nsocket = {socket:?}\nstate-dir = {state:?}"
    );
    fs::write(
        &file,
        format!("{head}\n[[interface]]\nname = '{interface}'"),
    )
    .unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
    let output = command.args(["run", "-c"]).arg(file).output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        format!("error: {message}\n")
    );
    assert_eq!(output.status.code(), Some(1));
    assert!(!socket.exists());
}

#[test]
fn a_missing_interface_gives_a_one_line_error() {
    if !isolate() {
        return;
    }
    let mut command = Command::new(binary());
    command.env_remove("FLOODWALL_SOCKET");
    let message = "there is no interface \"absent0\": name one that `ip link` lists";
    expect_error(command, "absent0", message);
}

#[test]
fn missing_privileges_give_a_one_line_error() {
    if !isolate() {
        return;
    }
    let message = "filtering needs CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, which this process lacks: \
        run it as root or grant them; a daemon with no [[interface]] only carries rules, and needs none";
    expect_error(unprivileged::floodwall(), "lo", message);
}
