//! Checks every packet of a steady flow while rules, hooks and the daemon change.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use floodwall_dataplane::tcx_program_ids;
use floodwall_flowspec::Family::{Flow4, Flow6};
use floodwall_testkit::e2e::{Daemon, Neighbor, TIMEOUT, ensure, eventually};
use floodwall_testkit::host::{ip, tc};
use rustix::process::Signal;
use serde_json::json;

use crate::addresses::both;
use crate::network::{Router, SCRUB_VRF, on_both_hooks, on_hooks};
use crate::rules::DualStackRules;

/// A rule, the packets that it matches, and where they must go.
type FixedRule = (&'static str, &'static str, &'static [&'static str]);

const FIXED: [FixedRule; 6] = [
    ("dst @victim.1 then drop", "@victim.1", &[]),
    ("dst @victim.2 then accept", "@victim.2", &["normal"]),
    (
        "dst @victim.3 then mark 46",
        "@victim.3",
        &["normal dscp=46"],
    ),
    (
        "dst @victim.4 then redirect-ip @far.1",
        "@victim.4",
        &["scrubber"],
    ),
    (
        "dst @victim.5 then redirect-vrf 65000:666",
        "@victim.5",
        &["scrubber"],
    ),
    (
        "dst @victim.6 then mirror-ip @far.2",
        "@victim.6",
        &["normal", "spare"],
    ),
];

struct Traffic<'a> {
    rounds: &'a AtomicU64,
    sender: ScopedJoinHandle<'a, ()>,
}

impl Traffic<'_> {
    /// Waits until some traffic has passed through the router in its current state.
    #[track_caller]
    fn flow(&self) {
        let enough = self.rounds.load(Relaxed) + 3;
        eventually(|| {
            assert!(!self.sender.is_finished(), "a packet went wrong by now");
            ensure(self.rounds.load(Relaxed) >= enough, "no traffic flows")
        });
    }
}

/// Sends the packets of `fixed` throughout `changes`, and returns how many of each were sent.
fn while_flowing(router: &Router, fixed: &[FixedRule], changes: impl FnOnce(&Traffic)) -> u64 {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (rounds, done, mut probe) = (AtomicU64::new(0), AtomicBool::new(false), router.probe());
    let cases: Vec<_> = fixed
        .iter()
        .map(|&(_, words, exits)| (words, exits))
        .collect();
    let start = Instant::now();
    thread::scope(|scope| {
        let _done = SetOnDrop(&done);
        let sender = scope.spawn(|| {
            while !done.load(Relaxed) && start.elapsed() < 4 * TIMEOUT {
                probe.expect_all(&cases);
                rounds.fetch_add(1, Relaxed);
                thread::sleep(Duration::from_micros(500));
            }
        });
        let traffic = Traffic {
            rounds: &rounds,
            sender,
        };
        traffic.flow();
        changes(&traffic);
        traffic.flow();
    });
    rounds.into_inner()
}

fn announce(daemon: &Daemon, rules: impl IntoIterator<Item = &'static str>) -> Neighbor {
    let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
    let mut last = "";
    for rule in rules {
        both(rule).iter().for_each(|rule| neighbor.announce(rule));
        last = rule;
    }
    for rule in both(last) {
        eventually(|| match daemon.row(&rule) {
            row if row["state"] == "active" && row["from"] == "127.0.0.2" => Ok(()),
            row => Err(format!("{row}\n{}", daemon.log())),
        });
    }
    neighbor
}

/// Returns text that changes whenever the BPF programs on the sender's link do.
fn programs() -> String {
    let tcx = tcx_program_ids("sender").into_iter();
    let tcx: String = tcx.map(|id| format!("tcx filter {id}\n")).collect();
    ip("link show sender") + &tc("filter show dev sender ingress") + &tcx
}

#[test]
fn no_packet_goes_wrong_while_other_rules_churn_and_the_index_grows() {
    on_both_hooks(|router| {
        let daemon = router.start(SCRUB_VRF);
        let mut neighbor = announce(&daemon, FIXED.map(|(rule, ..)| rule));
        let rounds = while_flowing(router, &FIXED, |traffic| {
            // These rules lie beside the fixed ones in the index, or share their marks and routing
            // tables.
            for rule in [
                "dst @victim.0/29 dport 1 then drop",
                "dst @victim.1 src @stranger.1 then accept",
                "dst @victim.2 dport 1 then redirect-ip @far.1",
                "dst @victim.4 dport 1 then redirect-ip @spare.2",
                "dst @victim.7 then mirror-ip @far.2",
            ] {
                daemon.add(rule);
                traffic.flow();
                daemon.delete(rule);
            }
            let (first_programs, mut batches) = (programs(), Vec::new());
            while programs() == first_programs {
                assert!(batches.len() < 60, "the index does not grow");
                let sources = batches.len() * 1000..(batches.len() + 1) * 1000;
                let rule = |source: usize| {
                    let (host, source) = (source % 8, (source as u32).wrapping_mul(0x9e37_79b9));
                    format!(
                        "2601800020010002000000070000000000000{host:03x}02800020010db8{source:08x}{:016x}",
                        1
                    )
                };
                batches.push(sources.map(rule).collect::<String>());
                neighbor.announce_drop(Flow6, batches.last().unwrap());
                daemon.expect(
                    "status",
                    json!({"rules": {"active": 12 + 1000 * batches.len()}}),
                );
            }
            traffic.flow();
            batches
                .iter()
                .for_each(|batch| neighbor.withdraw_hex(Flow6, batch));
            daemon.expect("status", json!({"rules": {"active": 12}}));
        });
        FIXED
            .iter()
            .for_each(|(rule, ..)| daemon.expect_count(rule, rounds));
    });
}

#[test]
fn no_packet_goes_wrong_while_tc_is_attached_and_detached_for_redirects() {
    on_hooks(&["xdp", "xdp-generic"], |router| {
        let (daemon, fixed) = (router.start(""), &FIXED[..3]);
        fixed.iter().for_each(|(rule, ..)| daemon.add(rule));
        while_flowing(router, fixed, |traffic| {
            for action in ["redirect-ip @far.1", "mirror-ip @far.1", "drop"] {
                daemon.add(&format!("dst @victim.9 then {action}"));
                traffic.flow();
            }
            eventually(|| match programs() {
                programs if programs.contains("filter") => Err(programs),
                _ => Ok(()),
            });
        });
    });
}

fn check_restart(signal: Signal) {
    const ORPHAN: &str = "dst @victim.9 then redirect-ip @spare.2";
    on_both_hooks(|router| {
        let (mut daemon, mut probe) = (router.start(SCRUB_VRF), router.probe());
        let rules = FIXED.map(|(rule, ..)| rule);
        let _first_session = announce(&daemon, [ORPHAN].into_iter().chain(rules));
        let mut session = None;
        while_flowing(router, &FIXED, |traffic| {
            // The second daemon to end has only inherited rules.
            for _ in 0..2 {
                daemon.end_with(signal);
                traffic.flow();
                daemon.restart();
                traffic.flow();
            }
            // The order is reversed, so that no rule gets its old position by luck.
            let neighbor = session.insert(announce(&daemon, rules.into_iter().rev()));
            traffic.flow();
            probe.expect("@victim.9", &["spare"]);
            neighbor.end_of_rib(Flow4);
            neighbor.end_of_rib(Flow6);
            daemon.expect("status", json!({"rules": {"active": 12}}));
            probe.expect_soon("@victim.9", &["normal"]);
        });
    });
}

#[test]
fn no_packet_goes_wrong_through_a_crash_and_a_restart() {
    check_restart(Signal::KILL);
}

#[test]
fn no_packet_goes_wrong_through_sigterm_and_a_restart() {
    check_restart(Signal::TERM);
}
