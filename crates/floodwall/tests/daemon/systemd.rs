//! Tests the daemon's notifications to systemd, and how it writes to the journal.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};

use floodwall_testkit::host::isolate;
use rustix::process::{Pid, Signal, kill_process};

use crate::loopback::{FILTERED, add, arrives};
use crate::support::daemon::{Daemon, floodwall, passive_neighbor};
use crate::support::neighbor::Neighbor;
use crate::support::{PATIENCE, eventually};

/// Stands in for systemd: runs the daemon and receives its notifications.
struct Manager {
    socket: UnixDatagram,
    process: Child,
}

impl Manager {
    fn take_over(daemon: &mut Daemon) -> Self {
        daemon.text("stop");
        daemon.exit_status();
        let socket = UnixDatagram::bind(daemon.path("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let process = with_journal(daemon)
            .env("NOTIFY_SOCKET", daemon.path("notify"))
            .env("WATCHDOG_USEC", "200000")
            .spawn()
            .unwrap();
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

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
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
    let mut manager = Manager::take_over(&mut daemon);
    assert_eq!(
        manager.next(),
        "READY=1\nSTATUS=Neighbours up: 0 of 1. Interfaces: none.\n"
    );
    daemon.text("status");

    let _neighbor = Neighbor::dial(daemon.address, 2, 65000);
    eventually(|| match manager.next() {
        fed if fed == "WATCHDOG=1\nSTATUS=Neighbours up: 1 of 1. Interfaces: none.\n" => Ok(()),
        other => Err(other),
    });

    // The daemon reports that it is ready again even after a failed reload.
    for tables in ["", "nonsense"] {
        daemon.rewrite(tables);
        manager.signal(Signal::HUP);
        let reloading = manager.next_change();
        assert!(reloading.starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(manager.next_change(), "READY=1\n");
    }

    manager.signal(Signal::TERM);
    assert_eq!(
        manager.next_change(),
        "STOPPING=1\nSTATUS=Stopping: terminated\n"
    );
    assert!(manager.process.wait().unwrap().success());
    let log = daemon.log();
    for start in ["<6>floodwall ", "<3>nothing was reloaded", "<6>stopping: "] {
        assert!(log.lines().any(|line| line.starts_with(start)), "{log}");
    }
}

#[test]
fn stored_rules_are_enforced_by_the_time_it_is_ready() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start(FILTERED);
    add(&daemon, "dst 127.0.0.9 then drop");
    let manager = Manager::take_over(&mut daemon);
    assert_eq!(
        manager.next(),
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
