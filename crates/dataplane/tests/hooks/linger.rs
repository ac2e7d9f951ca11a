//! Checks what the filter does after the daemon has exited or been killed.

use std::io::{BufRead, BufReader};
use std::net::Ipv4Addr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use floodwall_dataplane::{
    Author, Error, Hook, InheritedState, InterfaceConfig, NamespaceLock, Placement,
    detach_leftovers,
};
use floodwall_flowspec::{Actions, RuleAttributes};
use floodwall_testkit::host::ip;
use floodwall_testkit::workloads::{dropping, host, udp_rule};
use rustix::mount::{MountFlags, mount};

use crate::network::*;
use crate::other_programs::fill_tcx;
use crate::takeover::{inherited, inherited_state};

/// Makes the test program act as a daemon to be killed. It holds a hook's number and linger
/// seconds.
const DAEMON_VAR: &str = "FLOODWALL_TEST_DAEMON";
const DAEMON_TEST: &str = "linger::kills_and_restarts_leave_no_gap_and_a_whole_journal";
/// How many rules the daemon has in its journal, besides the one for `BLOCKED`.
const WINDOW: u32 = 500;
const FIRST: u32 = Ipv4Addr::new(10, 0, 0, 0).to_bits();

/// Filters `near`, and slides a window of rules through the journal until killed.
fn run_as_daemon(arguments: &str) {
    let (hook, linger) = arguments.split_once(' ').unwrap();
    let lock = NamespaceLock::take(Duration::from_secs(linger.parse().unwrap())).unwrap();
    let (mut filter, attributes) = (loaded(), RuleAttributes::default());
    for address in (FIRST..FIRST + WINDOW).map(Ipv4Addr::from).chain([BLOCKED]) {
        filter.record(&rule(address), &attributes, Author::Other, None);
    }
    let configs = InterfaceConfig::new("near", HOOKS[hook.parse::<usize>().unwrap()]);
    filter.attach_with_lock(lock, vec![configs]).unwrap();
    println!("\nattached");
    let start = Instant::now();
    for oldest in (FIRST..).take_while(|_| start.elapsed() < TIMEOUT) {
        filter.record(
            &rule((oldest + WINDOW).into()),
            &attributes,
            Author::Other,
            None,
        );
        filter.record_removal(&rule(oldest.into()));
    }
}

fn detach() -> usize {
    detach_leftovers(&take_lock(Duration::ZERO)).unwrap()
}

struct Daemon(Child);

impl Daemon {
    fn start(hook: Hook, linger: Duration) -> Self {
        Self::start_by(Command::new(env::current_exe().unwrap()), hook, linger)
    }

    fn start_by(mut command: Command, hook: Hook, linger: Duration) -> Self {
        let hook = HOOKS.iter().position(|&other| other == hook).unwrap();
        command
            .args(["--exact", DAEMON_TEST, "--nocapture"])
            .stdout(Stdio::piped());
        command.env(DAEMON_VAR, format!("{hook} {}", linger.as_secs()));
        let mut daemon = Self(command.spawn().unwrap());
        let mut lines = BufReader::new(daemon.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "attached"));
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn kills_and_restarts_leave_no_gap_and_a_whole_journal() {
    if let Ok(arguments) = env::var(DAEMON_VAR) {
        return run_as_daemon(&arguments);
    }
    let Some(network) = Network::new() else {
        return;
    };
    drop(Daemon::start(Hook::Xdp, LONG));
    network.under_traffic(&[OPEN, MARKED], || {
        for (round, hook) in (0..).zip([Hook::Xdp, Hook::Tc, Hook::Tc, Hook::XdpGeneric, Hook::Xdp])
        {
            let daemon = Daemon::start(hook, LONG);
            thread::sleep(round * Duration::from_millis(90));
            drop(daemon);
            let rules = inherited(&take_lock(LONG));
            let (blocked, window) = rules.split_last().unwrap();
            assert_eq!(blocked.rule.nlri, rule(BLOCKED));
            assert!([0, 1].contains(&(window.len() as u32 - WINDOW)));
            let first = (window[0].rule.nlri.destination().unwrap().bits() >> 96) as u32;
            assert!(
                (first..)
                    .zip(window)
                    .all(|(address, found)| found.rule.nlri == rule(address.into()))
            );
        }
    });
}

#[test]
fn after_a_kill_the_filter_works_for_its_linger_and_then_passes_everything() {
    let Some(network) = Network::new() else {
        return;
    };
    let (linger, start) = (Duration::from_secs(4), Instant::now());
    drop(Daemon::start(Hook::Xdp, linger));
    eventually("packets pass", || !network.drops());
    assert!(start.elapsed() >= linger);
    let lock = take_lock(linger);
    eventually("nothing is inherited", || {
        matches!(inherited_state(&lock), InheritedState::None)
    });
    let mut successor = loaded();
    take_over(&mut successor, lock, Hook::Auto);
    assert_eq!(status(&successor), (Some(Hook::Xdp), ""));
    assert!(network.drops());
}

#[test]
fn the_detectors_rules_lapse_after_their_hold_and_then_hide_no_later_rule() {
    const HOLD: Duration = Duration::from_secs(2);
    let detectors = Placement {
        is_detectors: true,
        ..Placement::default()
    };
    for hook in [Hook::Xdp, Hook::Tc] {
        let Some(network) = Network::new() else {
            return;
        };
        // The detector drops what is for `OPEN`, and passes what a later rule drops for `BLOCKED`.
        let exception = udp_rule(
            Some(host(BLOCKED.into())),
            Some(host([192, 0, 2, 2].into())),
            &[],
        );
        let mut filter = loaded();
        filter.insert(&rule(OPEN), &dropping()).unwrap();
        filter.commit().unwrap();
        for (nlri, actions) in [(rule(OPEN), dropping()), (exception, Actions::default())] {
            filter.insert_placed(&nlri, &actions, &detectors).unwrap();
            filter.record(&nlri, &RuleAttributes::default(), Author::Detector, None);
        }
        filter.record(
            &rule(BLOCKED),
            &RuleAttributes::default(),
            Author::Other,
            None,
        );
        filter.commit().unwrap();
        filter.set_detector_hold(HOLD).unwrap();
        let filter = attach(filter, "near", hook, LONG);
        let arrivals = || {
            [OPEN, BLOCKED, MARKED]
                .into_iter()
                .for_each(|to| network.send(to));
            Vec::from_iter(
                std::iter::repeat_with(|| network.receive()).take_while(|to| *to != MARKED),
            )
        };
        thread::sleep(HOLD + HOLD / 4);
        assert_eq!(arrivals(), [BLOCKED]);

        drop(filter);
        let end = Instant::now() + HOLD;
        let rules = inherited(&take_lock(LONG));
        let lapsing = rules.iter().filter(|each| each.author == Author::Detector);
        assert_eq!(lapsing.filter(|each| each.until <= end).count(), 2);
        assert_eq!(arrivals(), [BLOCKED]);
        // The filter's clock moves in jiffies.
        thread::sleep(end + Duration::from_millis(20) - Instant::now());
        assert_eq!(arrivals(), [OPEN]);
        let rules = inherited(&take_lock(LONG));
        assert!(matches!(&rules[..], [only] if only.rule.nlri == rule(BLOCKED)));
    }
}

#[test]
fn with_no_linger_nothing_is_pinned_and_a_killed_daemons_filter_expires() {
    let Some(network) = Network::new() else {
        return;
    };
    // A tcx link ends with its process, so this needs a tc filter.
    let full = fill_tcx("near");
    let daemon = Daemon::start(Hook::Tc, Duration::ZERO);
    drop(full);
    assert!(network.drops() && pins().is_empty());
    drop(daemon);
    eventually("packets pass", || !network.drops());
    assert_eq!(detach(), 1);
    assert_eq!(hooks_on("near"), []);
}

#[test]
fn a_running_filter_outlasts_its_linger_and_a_dropped_one_does_not() {
    let Some(network) = Network::new() else {
        return;
    };
    let filter = attach(loaded(), "near", Hook::Xdp, Duration::from_millis(1));
    for _ in 0..40 {
        assert!(network.drops());
        thread::sleep(Duration::from_millis(100));
    }
    drop(filter);
    eventually("packets pass", || !network.drops());
}

#[test]
fn a_second_daemon_is_refused_and_disturbs_nothing() {
    for linger in [Duration::ZERO, LONG] {
        let Some(network) = Network::new() else {
            return;
        };
        let (first, before) = (attach(loaded(), "near", Hook::Xdp, linger), pins());
        assert!(matches!(
            NamespaceLock::take(LONG),
            Err(Error::AlreadyRunning)
        ));
        assert!(network.drops() && pins() == before);
        assert!(network.at_far(|| NamespaceLock::take(LONG).is_ok()));
        drop(first);
        assert!(NamespaceLock::take(LONG).is_ok());
    }
}

#[test]
fn detaching_removes_all_of_this_namespace_and_nothing_else() {
    let Some(network) = Network::new() else {
        return;
    };
    network.at_far(|| drop(attach(loaded(), "far", Hook::XdpGeneric, LONG)));
    let theirs = pins();
    assert_eq!(theirs, ["deadline", "journal", "xdp-"]);
    for is_running in [true, false] {
        let mut filter = attach(loaded(), "near", Hook::Xdp, LONG);
        filter.set_steering(true, false).unwrap();
        if is_running {
            filter.detach().unwrap();
        } else {
            drop(filter);
            assert!(network.drops());
            assert_eq!(detach(), 1);
        }
        assert_eq!((hooks_on("near"), &pins()), (vec![], &theirs));
    }
    assert_eq!(network.at_far(|| hooks_on("far")), [Hook::XdpGeneric]);
    // The pin of an interface that has gone goes too.
    ip("link del near");
    assert_eq!(network.at_far(detach), 0);
    assert!(!fs::exists("/sys/fs/bpf/floodwall").unwrap());
}

#[test]
fn bpffs_is_mounted_only_where_the_mount_would_last() {
    let Some(network) = Network::new() else {
        return;
    };
    mount("none", "/sys/fs/bpf", "tmpfs", MountFlags::empty(), None).unwrap();
    // This process's parent is in another mount namespace.
    assert_eq!(take_lock(LONG).linger(), Duration::ZERO);

    let mut shell = Command::new("sh");
    shell.args(["-c", r#""$0" "$@" & read line; kill -9 $!"#]);
    shell.arg(env::current_exe().unwrap()).stdin(Stdio::piped());
    // Waiting closes the shell's input.
    Daemon::start_by(shell, Hook::Xdp, LONG).0.wait().unwrap();
    eventually("the daemon has gone", || NamespaceLock::take(LONG).is_ok());
    assert!(network.drops() && pins().contains(&"xdp-".into()));
}

#[test]
fn bpffs_under_our_own_folder_is_enough() {
    let Some(_network) = Network::new() else {
        return;
    };
    let root = "/sys/fs/bpf/floodwall";
    mount("none", "/sys/fs/bpf", "tmpfs", MountFlags::empty(), None).unwrap();
    fs::create_dir(root).unwrap();
    mount("bpf", root, "bpf", MountFlags::empty(), c"mode=700").unwrap();
    assert_eq!(take_lock(LONG).linger(), LONG);
}

#[test]
fn a_folder_that_another_user_can_write_to_is_not_used() {
    for (owner, mode) in [(65534, 0o700), (0, 0o777)] {
        let Some(_network) = Network::new() else {
            return;
        };
        drop(attach(loaded(), "lo", Hook::Auto, LONG));
        let root = "/sys/fs/bpf/floodwall";
        chown(root, Some(owner), None).unwrap();
        fs::set_permissions(root, fs::Permissions::from_mode(mode)).unwrap();
        let lock = take_lock(LONG);
        assert_eq!(lock.linger(), Duration::ZERO);
        assert!(matches!(inherited_state(&lock), InheritedState::None));
        assert_eq!(detach_leftovers(&lock).unwrap(), 1);
    }
}
