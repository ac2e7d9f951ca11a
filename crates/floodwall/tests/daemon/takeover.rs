//! Tests a filter that lingers, its takeover by the next daemon, and `floodwall detach`.

use std::fs;
use std::net::TcpListener;

use floodwall_dataplane::tcx_program_ids;
use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{
    ASN, Daemon, LOOPBACK_FILTER, Neighbor, eventually, passive_neighbor,
};
use floodwall_testkit::host::{ip, isolate, tc};
use libbpf_rs::{MapCore, MapFlags, MapHandle};
use rustix::process::Signal;
use serde_json::json;

use crate::expect_failure;
use crate::loopback::{add, arrives, expect_enforcement};

const PINS: &str = "/sys/fs/bpf/floodwall";
const SCRUB: &str = "[[vrf]]\nname = 'scrub'\nrd = '1:1'\nimport = '1:1'\ntable = 666\n";

/// Returns a dump of all the kernel state that a daemon can create.
fn kernel_state() -> String {
    let pins = fs::read_dir(PINS).map_or(0, Iterator::count);
    let routes = ip("rule") + &ip("route show table all");
    let tcx = tcx_program_ids("lo");
    format!(
        "{pins} {routes} {tcx:?} {} {}",
        ip("link"),
        tc("qdisc show")
    )
}

/// Deletes the stored rules, so that the next daemon only inherits the filter's.
fn forget_rules(daemon: &Daemon) {
    fs::remove_dir_all(daemon.path("state")).unwrap();
}

#[test]
fn stored_rules_are_back_before_inherited_ones_are_swept() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start(LOOPBACK_FILTER);
    add(&daemon, "dst 127.0.0.9 then drop");
    std::thread::scope(|scope| {
        let restart = scope.spawn(|| {
            daemon.end_with(Signal::KILL);
            daemon.restart();
            daemon.expect("status", json!({"inherited": null}));
        });
        while !restart.is_finished() {
            assert!(!arrives("127.0.0.9"));
        }
    });
    assert!(!arrives("127.0.0.9"));
}

#[test]
fn inherited_rules_stay_beside_new_ones_until_every_neighbour_has_sent_all() {
    if !isolate() {
        return;
    }
    let neighbors = passive_neighbor(2, ASN) + &passive_neighbor(3, ASN) + "families = ['flow4']\n";
    let mut daemon = Daemon::start(&(neighbors + LOOPBACK_FILTER + SCRUB));
    let arrivals = || ["127.0.0.7", "127.0.0.8", "127.0.0.9"].map(arrives);
    add(&daemon, "dst 127.0.0.7 then drop");
    add(&daemon, "dst 127.0.0.8 then drop");
    add(&daemon, "dst 192.0.2.9 then redirect-vrf 1:1");
    daemon.end_with(Signal::TERM);
    assert_eq!(arrivals(), [false, false, true]);

    let (before, taken) = (kernel_state(), TcpListener::bind(daemon.address).unwrap());
    let run = format!("run -c {}", daemon.config_file().display());
    expect_failure(daemon.command(&run), 1, "it is in use");
    assert_eq!((kernel_state(), arrivals()), (before, [false, false, true]));
    drop(taken);
    forget_rules(&daemon);

    daemon.restart();
    daemon.expect(
        "status",
        json!({"inherited": {"rules": 3}, "rules": {"active": 0}}),
    );
    let [mut first, mut second] = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    first.announce("dst 127.0.0.8 then drop");
    first.end_of_rib(Family::Flow4);
    first.announce("dst 127.0.0.9 then drop");
    second.end_of_rib(Family::Flow4);
    daemon.expect(
        "status",
        json!({"inherited": {"rules": 2}, "rules": {"active": 2}}),
    );
    assert_eq!(arrivals(), [false; 3]);
    assert!(daemon.text("status").contains("2 more, until 20"));

    first.end_of_rib(Family::Flow6);
    daemon.expect("status", json!({"inherited": null}));
    assert_eq!(arrivals(), [true, false, false]);
    eventually(|| match ip("rule") {
        rules if rules.contains("666") => Err(rules),
        _ => Ok(()),
    });
}

#[test]
fn inherited_rules_go_when_the_time_is_up_or_at_once_with_no_neighbour() {
    if !isolate() {
        return;
    }
    let mut daemon = Daemon::start(LOOPBACK_FILTER);
    for tables in [String::new(), passive_neighbor(2, ASN)] {
        add(&daemon, "dst 127.0.0.9 then drop");
        daemon.end_with(Signal::KILL);
        forget_rules(&daemon);
        daemon.rewrite(&(tables + LOOPBACK_FILTER + "[filter]\nlinger = '3s'"));
        daemon.restart();
        daemon.expect("status", json!({"inherited": null}));
        assert!(arrives("127.0.0.9"));
    }
}

#[test]
fn each_way_of_removing_the_filter_leaves_nothing() {
    if !isolate() {
        return;
    }
    let (clean, tables) = (kernel_state(), LOOPBACK_FILTER.to_owned() + SCRUB);
    let mut daemon = Daemon::start(&tables);
    let detach = format!("detach -c {}", daemon.config_file().display());
    let steer = |daemon: &Daemon| add(daemon, "dst 192.0.2.9 then redirect-vrf 1:1");
    steer(&daemon);
    expect_failure(daemon.command(&detach), 1, "a daemon is running");
    let elsewhere = daemon.command(&format!("{detach} --socket /nonexistent"));
    expect_failure(elsewhere, 1, "a daemon is running");
    daemon.end_with(Signal::KILL);
    assert_ne!(kernel_state(), clean);
    assert!(
        daemon
            .text(&detach)
            .starts_with("Removed the filter on 1 interface, ")
    );
    assert_eq!(kernel_state(), clean);
    assert_eq!(daemon.text(&detach), "There was nothing to remove.\n");

    for (signal, linger) in [(Signal::INT, 60), (Signal::TERM, 0)] {
        daemon.rewrite(&format!("{tables}[filter]\nlinger = {linger}"));
        daemon.restart();
        steer(&daemon);
        daemon.end_with(signal);
        assert_eq!(kernel_state(), clean, "{signal:?}");
    }
}

#[test]
fn the_forwarding_state_bit_is_set_only_after_a_takeover() {
    if !isolate() {
        return;
    }
    let keys = "families = ['flow4']\ngraceful-restart = '30s'\n";
    let mut daemon = Daemon::start(&(passive_neighbor(2, ASN) + keys + LOOPBACK_FILTER));
    for (flags, signal) in [(0, Signal::KILL), (0x80, Signal::INT), (0, Signal::INT)] {
        // The Forwarding State bit must survive a reload.
        assert_eq!(daemon.json("reload")["reset"], json!([]));
        let open = Neighbor::dial(daemon.address, 2, ASN).daemon_open;
        let offer = [30, 0, 1, 133, flags];
        assert!(open.windows(5).any(|part| part == offer), "{open:?}");
        daemon.end_with(signal);
        daemon.restart();
    }
}

#[test]
fn a_filter_whose_rules_cannot_be_read_stays_until_end_of_rib() {
    if !isolate() {
        return;
    }
    let mut daemon =
        Daemon::start(&(passive_neighbor(2, ASN) + "families = ['flow4']\n" + LOOPBACK_FILTER));
    add(&daemon, "dst 127.0.0.8 then drop");
    daemon.end_with(Signal::TERM);
    let folder = fs::read_dir(PINS).unwrap().next().unwrap().unwrap();
    let journal = MapHandle::from_pinned_path(folder.path().join("journal")).unwrap();
    let mut octets = journal.lookup(&[0; 4], MapFlags::ANY).unwrap().unwrap();
    // The journal begins with its format version.
    octets[0] += 1;
    journal.update(&[0; 4], &octets, MapFlags::ANY).unwrap();
    forget_rules(&daemon);

    daemon.restart();
    let id = add(&daemon, "dst 127.0.0.9 then drop");
    expect_enforcement(&daemon, &id, Some("an earlier daemon's filter"));
    daemon.expect("status", json!({"rules": {"active": 0, "unenforced": 1}}));
    assert!(!arrives("127.0.0.8") && arrives("127.0.0.9"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.end_of_rib(Family::Flow4);
    expect_enforcement(&daemon, &id, None);
    assert!(arrives("127.0.0.8") && !arrives("127.0.0.9"));
}
