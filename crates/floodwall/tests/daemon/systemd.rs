//! Tests the daemon's notifications to systemd, and how it writes to the journal.

use std::fs::{self, File};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use floodwall_testkit::e2e::{
    ChildGuard, Daemon, LOOPBACK_FILTER, Neighbor, TIMEOUT, eventually, floodwall, passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;

use crate::loopback::{add, arrives};

/// Stands in for systemd: runs the daemon and receives its notifications.
struct FakeSystemd {
    socket: UnixDatagram,
    process: ChildGuard,
}

impl FakeSystemd {
    fn restart(daemon: &mut Daemon) -> Self {
        let path = daemon.path("notify");
        Self::restart_at(daemon, path.to_str().unwrap())
    }

    fn restart_at(daemon: &mut Daemon, address: &str) -> Self {
        daemon.stop();
        let socket = match address.strip_prefix('@') {
            Some(name) => UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()),
            None => UnixDatagram::bind(address),
        };
        let socket = socket.unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut command = with_journal(daemon);
        command.env("NOTIFY_SOCKET", address);
        let process = ChildGuard::spawn(command.env("WATCHDOG_USEC", "200000"));
        Self { socket, process }
    }

    fn next(&self) -> String {
        let mut message = [0; 1000];
        let length = self.socket.recv(&mut message).unwrap();
        String::from_utf8(message[..length].into()).unwrap()
    }

    /// Returns the next notification that is not a watchdog ping.
    fn next_change(&self) -> String {
        eventually(|| match self.next() {
            message if message.starts_with("WATCHDOG=1\n") => Err(message),
            message => Ok(message),
        })
    }
}

/// Returns a `floodwall run` command that is told its log file is the journal.
fn with_journal(daemon: &Daemon) -> Command {
    let log = File::create(daemon.path("log")).unwrap();
    let file = log.metadata().unwrap();
    let mut command = floodwall(&daemon.socket());
    command.args(["run", "-c"]).arg(daemon.config_file());
    command.env("JOURNAL_STREAM", format!("{}:{}", file.dev(), file.ino()));
    command.stderr(log);
    command
}

#[test]
fn each_change_of_state_is_reported() {
    let mut daemon = Daemon::start(&passive_neighbor(2, 65000));
    let mut systemd = FakeSystemd::restart(&mut daemon);
    assert_eq!(
        systemd.next(),
        "READY=1\nSTATUS=Neighbours up: 0 of 1. Interfaces: none.\n"
    );
    daemon.text("status");

    let _neighbor = Neighbor::dial(daemon.address, 2, 65000);
    eventually(|| match systemd.next() {
        ping if ping == "WATCHDOG=1\nSTATUS=Neighbours up: 1 of 1. Interfaces: none.\n" => Ok(()),
        other => Err(other),
    });

    // The daemon reports that it is ready again even after a failed reload.
    for tables in ["", "nonsense"] {
        daemon.rewrite(tables);
        systemd.process.signal(Signal::HUP);
        let reloading = systemd.next_change();
        assert!(reloading.starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(systemd.next_change(), "READY=1\n");
    }

    systemd.process.signal(Signal::TERM);
    assert_eq!(
        systemd.next_change(),
        "STOPPING=1\nSTATUS=Stopping: terminated\n"
    );
    assert!(systemd.process.exit_status().success());
    let log = daemon.log();
    for start in ["<6>floodwall ", "<3>nothing was reloaded", "<6>stopping: "] {
        assert!(log.lines().any(|line| line.starts_with(start)), "{log}");
    }
}

#[test]
fn an_abstract_socket_is_notified_too() {
    let mut daemon = Daemon::start("");
    let address = format!("@{}", daemon.path("notify").display());
    let systemd = FakeSystemd::restart_at(&mut daemon, &address);
    assert!(systemd.next().starts_with("READY=1\n"));
}

#[test]
fn stored_rules_are_enforced_before_ready_is_reported() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start(LOOPBACK_FILTER);
    add(&daemon, "dst 127.0.0.9 then drop");
    let systemd = FakeSystemd::restart(&mut daemon);
    assert_eq!(
        systemd.next(),
        "READY=1\nSTATUS=Neighbours up: 0 of 0. Interfaces: lo (xdp-generic).\n"
    );
    assert!(!arrives("127.0.0.9") && arrives("127.0.0.8"));
}

#[test]
fn only_the_journal_gets_priorities() {
    let daemon = Daemon::start("");
    daemon.rewrite("nonsense");
    assert_eq!(with_journal(&daemon).status().unwrap().code(), Some(2));
    assert!(daemon.log().starts_with("<3>error: "), "{}", daemon.log());

    let elsewhere = File::create(daemon.path("elsewhere")).unwrap();
    with_journal(&daemon).stderr(elsewhere).status().unwrap();
    let errors = fs::read_to_string(daemon.path("elsewhere")).unwrap();
    assert!(errors.starts_with("error: "), "{errors}");
}
