//! Tests the privileges of the daemon and its privileged helper, and how the two end together.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;

use floodwall_testkit::e2e::{Daemon, ensure, eventually, free_address};
use floodwall_testkit::host::{children, isolate};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::CapabilitySet;

use crate::network::{Router, SCRUB_VRF, on_both_hooks, on_hooks};
use crate::rules::DualStackRules;

const NOBODY: u32 = 65534;
const SETS: [&str; 4] = ["CapEff", "CapPrm", "CapInh", "CapAmb"];

/// Returns the distinct values of one `/proc` status field among the threads of a process.
fn thread_values(process: u32, key: &str) -> BTreeSet<String> {
    let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap();
    (threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok()))
        .map(|status| field(&status, key).unwrap().to_owned())
        .collect()
}

fn field<'a>(status: &'a str, key: &str) -> Option<&'a str> {
    let rest = (status.lines()).find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
    rest?.split_whitespace().next()
}

fn helper(daemon: &Daemon) -> u32 {
    child_named(daemon, "warden").unwrap()
}

fn child_named(daemon: &Daemon, name: &str) -> Option<u32> {
    let name_of = |child| fs::read_to_string(format!("/proc/{child}/comm")).unwrap();
    (children(daemon.id()).into_iter()).find(|&child| name_of(child).trim_end() == name)
}

fn signal(process: u32, signal: Signal) {
    kill_process(Pid::from_raw(process.cast_signed()).unwrap(), signal).unwrap();
}

#[track_caller]
fn expect_all(process: u32, key: &str, value: &str) {
    eventually(|| match thread_values(process, key) {
        found if found.iter().eq([value]) => Ok(()),
        found => Err(format!("{key} is {found:?}, and not {value}")),
    });
}

#[track_caller]
fn expect_capabilities(process: u32, key: &str, held: CapabilitySet) {
    expect_all(process, key, &format!("{:016x}", held.bits()));
}

fn expect_no_privilege(daemon: &Daemon) {
    for set in SETS {
        expect_capabilities(daemon.id(), set, CapabilitySet::empty());
    }
    expect_all(daemon.id(), "NoNewPrivs", "1");
    let binder = child_named(daemon, "port-binder").unwrap();
    let (kept, none) = (CapabilitySet::NET_BIND_SERVICE, CapabilitySet::empty());
    for (set, held) in SETS.into_iter().zip([kept, kept, none, none]) {
        expect_capabilities(binder, set, held);
    }
}

fn expect_privilege_separation(daemon: &Daemon, [main_user, helper_user]: [u32; 2]) {
    expect_no_privilege(daemon);
    assert_eq!(children(daemon.id()).len(), 2);
    let (helper, none) = (helper(daemon), CapabilitySet::empty());
    let kept = CapabilitySet::BPF | CapabilitySet::PERFMON | CapabilitySet::NET_ADMIN;
    for (set, held) in SETS.into_iter().zip([kept, kept, none, none]) {
        expect_capabilities(helper, set, held);
    }
    for (process, user) in [(daemon.id(), main_user), (helper, helper_user)] {
        expect_all(process, "Uid", &user.to_string());
        // The `/proc` files of a process that cannot be traced belong to root.
        let memory = fs::metadata(format!("/proc/{process}/mem")).unwrap();
        assert_eq!(memory.uid(), 0);
    }
    let holds = |process: u32, kind: &str| {
        let descriptors = fs::read_dir(format!("/proc/{process}/fd")).unwrap();
        (descriptors.filter_map(|each| fs::read_link(each.ok()?.path()).ok()))
            .any(|target| target.to_string_lossy().replace('_', "-").contains(kind))
    };
    assert!(holds(helper, "bpf-prog") && !holds(helper, "floodwall.db"));
    assert!(!holds(daemon.id(), "bpf-prog") && !holds(daemon.id(), "bpf-link"));
}

fn expect_to_enforce(router: &Router, daemon: &Daemon) {
    daemon.add("dst @victim.1 then drop");
    daemon.add("dst @victim.2 then redirect-ip @far.1");
    (router.probe()).expect_all(&[("@victim.1", &[]), ("@victim.2", &["scrubber"])]);
}

/// Returns a stopped daemon whose folder has no state, and is readable by all.
fn stopped(router: &Router) -> Daemon {
    let mut daemon = router.start("");
    daemon.stop();
    for name in ["state", "run"] {
        fs::remove_dir_all(daemon.path(name)).unwrap();
    }
    fs::set_permissions(daemon.path(""), Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(daemon.config_file(), Permissions::from_mode(0o644)).unwrap();
    daemon
}

#[test]
fn started_as_root_only_the_children_keep_capabilities() {
    on_both_hooks(|router| {
        let daemon = router.start("");
        expect_to_enforce(router, &daemon);
        expect_privilege_separation(&daemon, [0, 0]);
        for process in [daemon.id(), helper(&daemon)] {
            expect_capabilities(process, "CapBnd", CapabilitySet::empty());
        }
    });
}

#[test]
fn the_user_key_sets_the_owner_of_the_main_process_and_its_files() {
    on_hooks(&["xdp"], |router| {
        let mut daemon = stopped(router);
        let head = format!("user = 'nobody'\n{}", router.filtering("sender"));
        daemon.rewrite(&head);
        daemon.restart();
        expect_to_enforce(router, &daemon);
        expect_privilege_separation(&daemon, [NOBODY, 0]);
        expect_capabilities(daemon.id(), "CapBnd", CapabilitySet::empty());
        for name in ["state/floodwall.db", "run/socket"] {
            assert_eq!(fs::metadata(daemon.path(name)).unwrap().uid(), NOBODY);
        }

        daemon.rewrite(&format!("{head}{}{SCRUB_VRF}", router.filtering("side")));
        daemon.text("reload");
        daemon.add("dst @victim.3 then redirect-vrf 65000:666");
        (router.probe_from("side")).expect_all(&[("@victim.1", &[]), ("@victim.3", &["scrubber"])]);
        kill_and_expect_a_takeover(router, &mut daemon, Daemon::restart);
    });
}

#[test]
fn new_folders_have_their_modes_under_a_strict_umask() {
    on_hooks(&["xdp"], |router| {
        let mut daemon = stopped(router);
        let config = fs::read_to_string(daemon.config_file()).unwrap();
        let config = config.replace("/state\"", "/lib/state\"");
        fs::write(daemon.config_file(), format!("user = 'nobody'\n{config}")).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"umask 077 && exec "$@""#, "sh"]);
        daemon.restart_through(shell);
        expect_to_enforce(router, &daemon);
        let mode = |name| fs::metadata(daemon.path(name)).unwrap().mode() & 0o777;
        assert_eq!(["lib", "lib/state", "run"].map(mode), [0o755, 0o750, 0o755]);
    });
}

#[test]
fn an_ordinary_user_needs_only_ambient_capabilities_and_a_folder_for_pins() {
    on_both_hooks(|router| {
        let mut daemon = stopped(router);
        let pins = "/sys/fs/bpf/floodwall";
        fs::create_dir(pins).unwrap();
        fs::set_permissions(pins, Permissions::from_mode(0o700)).unwrap();
        fs::set_permissions("/sys/fs/bpf", Permissions::from_mode(0o701)).unwrap();
        for folder in [pins.into(), daemon.path("")] {
            chown(folder, Some(NOBODY), None).unwrap();
        }
        let start = |daemon: &mut Daemon| {
            let mut setpriv = Command::new("setpriv");
            setpriv.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
            setpriv.args(
                ["--inh-caps", "--ambient-caps"]
                    .map(|set| format!("{set}=+bpf,+perfmon,+net_admin,+net_bind_service")),
            );
            setpriv.arg("--clear-groups");
            daemon.restart_through(setpriv);
        };
        start(&mut daemon);
        expect_to_enforce(router, &daemon);
        expect_privilege_separation(&daemon, [NOBODY, NOBODY]);
        kill_and_expect_a_takeover(router, &mut daemon, start);
    });
}

fn kill_and_expect_a_takeover(router: &Router, daemon: &mut Daemon, start: impl Fn(&mut Daemon)) {
    let old_children = children(daemon.id());
    daemon.end_with(Signal::KILL);
    start(daemon);
    daemon.expect_log("taking over a filter");
    router.probe().expect("@victim.1", &[]);
    for child in old_children {
        eventually(
            || match fs::read_to_string(format!("/proc/{child}/status")) {
                Ok(status) if field(&status, "State") != Some("Z") => Err(status),
                _ => Ok(()),
            },
        );
    }
}

#[test]
fn the_death_of_the_helper_ends_the_daemon_and_the_filter_lingers() {
    on_both_hooks(|router| {
        let mut daemon = router.start("");
        expect_to_enforce(router, &daemon);
        signal(helper(&daemon), Signal::KILL);
        assert_eq!(daemon.exit_status().code(), Some(1));
        daemon.expect_log("stopping: the warden has died");
        (router.probe()).expect_all(&[("@victim.1", &[]), ("@victim.2", &["scrubber"])]);
        daemon.restart();
        daemon.expect_log("taking over a filter");
    });
}

#[test]
fn the_helper_ignores_signals_meant_for_the_daemon() {
    on_both_hooks(|router| {
        let mut daemon = router.start("");
        let helper = helper(&daemon);
        for each in [Signal::HUP, Signal::TERM, Signal::INT] {
            signal(helper, each);
        }
        expect_to_enforce(router, &daemon);
        daemon.signal(Signal::INT);
        assert!(daemon.exit_status().success(), "{}", daemon.log());
        assert!(!fs::exists(format!("/proc/{helper}")).unwrap());
        router.probe().expect("@victim.1", &["normal"]);
    });
}

#[test]
fn health_fails_while_the_helper_is_stuck() {
    on_hooks(&["xdp"], |router| {
        let daemon = router.start("");
        let expect_health = |status, words| {
            eventually(|| {
                let response = daemon.socket_client().get("/healthz");
                let (found, text) = (response.status, response.text());
                ensure(found == status && text.contains(words), text)
            })
        };
        expect_health(200, "ok");
        signal(helper(&daemon), Signal::STOP);
        expect_health(503, "the warden has not answered");
        signal(helper(&daemon), Signal::CONT);
        expect_health(200, "ok");
    });
}

#[test]
fn with_no_interface_there_is_no_helper_and_a_reload_binds_a_low_port() {
    if !isolate() {
        return;
    }
    let address = free_address().ip();
    let api = format!("[api]\nlisten = '{address}:80'");
    let mut daemon = Daemon::start_as(1, (address, 179).into(), &api);
    expect_no_privilege(&daemon);
    let [binder] = children(daemon.id())[..] else {
        panic!("there is not just one child");
    };
    daemon.text("reload");

    daemon.edit_config(":179'", ":180'");
    daemon.text("reload");
    let is_open = |port| TcpStream::connect((address, port)).is_ok();
    assert_eq!([80, 179, 180].map(is_open), [true, false, true]);
    expect_no_privilege(&daemon);

    signal(binder, Signal::KILL);
    daemon.edit_config(":180'", ":181'");
    let refusal = String::from_utf8(daemon.command("reload").stderr).unwrap();
    assert!(refusal.contains("the port binder has died"), "{refusal}");
    assert!(is_open(180) && daemon.stop().success());
}
