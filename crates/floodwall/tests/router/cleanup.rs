//! Tests what a daemon leaves in the kernel when it ends.

use std::time::{Duration, Instant};
use std::{fs, thread};

use floodwall_dataplane::tcx_program_ids;
use floodwall_testkit::e2e::Daemon;
use floodwall_testkit::host::{ip, tc};
use rustix::process::Signal;

use crate::network::{Router, SCRUB_VRF, ip_both, on_both_hooks};
use crate::probe::PacketCase;
use crate::rules::DualStackRules;

const ENFORCED: [PacketCase; 6] = [
    ("@victim.1", &[]),
    ("@victim.2", &["normal dscp=8"]),
    ("@victim.3", &["scrubber"]),
    ("@victim.4", &["scrubber"]),
    ("@victim.5", &["normal", "spare"]),
    ("@victim.6", &[]),
];

/// Starts a daemon whose rules use every kind of kernel object that it can create.
fn enforcing(router: &Router, tables: &str) -> Daemon {
    let daemon = router.start(&format!("{}{SCRUB_VRF}{tables}", router.filtering("side")));
    let actions = [
        "drop",
        "mark 8",
        "redirect-ip @far.1",
        "redirect-vrf 65000:666",
        "mirror-ip @far.2",
        "limit 0.1B/s",
    ];
    for (host, action) in (1..).zip(actions) {
        daemon.add(&format!("dst @victim.{host} then {action}"));
    }
    let mut probe = router.probe();
    probe.expect("@victim.6", &["normal"]);
    probe.expect_all(&ENFORCED);
    daemon
}

fn expect_all_to_pass(router: &Router) {
    router
        .probe()
        .expect_all(&ENFORCED.map(|(words, _)| (words, &["normal"][..])));
}

#[test]
fn rules_outlast_their_daemon_by_the_linger_and_no_longer() {
    const LINGER: Duration = Duration::from_secs(2);
    for signal in [Signal::KILL, Signal::TERM] {
        on_both_hooks(|router| {
            let (mut daemon, mut probe) =
                (enforcing(router, "[filter]\nlinger = '2s'"), router.probe());
            if signal == Signal::KILL {
                // The linger time does not run while the daemon lives.
                thread::sleep(LINGER * 2);
                probe.expect_all(&ENFORCED);
            }
            let ended = Instant::now();
            daemon.end_with(signal);
            probe.expect_soon("@victim.1", &["normal"]);
            assert!(ended.elapsed() > LINGER / 2);
            expect_all_to_pass(router);
        });
    }
}

/// Returns a dump of all the kernel state that floodwall might change.
fn kernel_state() -> String {
    let pins = fs::read_dir("/sys/fs/bpf")
        .unwrap()
        .map(|pin| pin.unwrap().file_name());
    let mut routes: Vec<_> = ip_both("route show table all")
        .lines()
        .map(String::from)
        .collect();
    routes.sort();
    [
        ip("link show"),
        ip_both("rule show"),
        routes.join("\n"),
        ip("nexthop show"),
        tc("qdisc show"),
        tc("filter show dev sender ingress"),
        tc("filter show dev side ingress"),
        format!("{:?}", ["sender", "side"].map(tcx_program_ids)),
        format!("{:?}", pins.collect::<Vec<_>>()),
    ]
    .join("\n")
}

#[test]
fn stop_and_detach_remove_floodwalls_kernel_state_and_nothing_else() {
    let endings: [fn(&mut Daemon); 4] = [
        |daemon| drop(daemon.text("stop")),
        |daemon| daemon.signal(Signal::INT),
        |daemon| {
            daemon.end_with(Signal::KILL);
            daemon.text(&format!("detach -c {}", daemon.config_file().display()));
        },
        // A daemon must also remove what it inherited.
        |daemon| {
            daemon.end_with(Signal::TERM);
            daemon.restart();
            daemon.text("stop");
        },
    ];
    on_both_hooks(|router| {
        ip_both("rule add fwmark 0x10000/0x10000 table 667 priority 10");
        ip_both("rule add from @stranger.1 table 666");
        tc("qdisc add dev side clsact");
        tc(
            "filter add dev side ingress priority 7 protocol ip u32 match ip dport 7 0xffff classid 1:1",
        );
        fs::create_dir("/sys/fs/bpf/theirs").unwrap();
        let before = kernel_state();
        for end in endings {
            let mut daemon = enforcing(router, "");
            assert_ne!(kernel_state(), before);
            end(&mut daemon);
            daemon.exit_status();
            let after = kernel_state();
            assert!(
                after == before,
                "{before}\n\nbecame\n\n{after}\n{}",
                daemon.log()
            );
            expect_all_to_pass(router);
        }
    });
}
