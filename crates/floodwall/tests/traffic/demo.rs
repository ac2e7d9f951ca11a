//! Tests `floodwall demo` in kernel mode and in userspace mode.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};

use floodwall_testkit::e2e::{binary, eventually};
use floodwall_testkit::host::{children, ip, isolate};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::unprivileged;

const FLOOD_PACKET_LENGTH: u64 = 1400;

pub fn privileged() -> Command {
    Command::new(binary())
}

/// Makes `command` run the demo, with its files in `folder` and no other program on its PATH.
pub fn demo(mut command: Command, folder: &Path) -> Command {
    command.arg("demo").current_dir(folder);
    command
        .env_clear()
        .env("TMPDIR", folder)
        .env("PATH", folder);
    command
}

/// Runs a demo that must succeed and leave no file, and returns its output.
fn run(command: Command, flags: &[&str]) -> String {
    let folder = unprivileged::folder();
    let output = demo(command, folder.path()).args(flags).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(output.stderr.is_empty(), "{output:?}");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    String::from_utf8(output.stdout).unwrap()
}

/// Runs the demo, and checks its counts instead of trusting its own verdict.
fn checked_report(command: Command) -> Value {
    let report: Value = serde_json::from_str(&run(command, &["--json"])).unwrap();
    let seconds = report["seconds"].as_array().unwrap();
    let mut phases: Vec<_> = seconds.iter().map(|second| &second["phase"]).collect();
    phases.dedup();
    assert_eq!(phases, ["before", "announced", "withdrawn"]);
    let count = |value: &Value| value.as_u64().unwrap();
    let (mut missing, mut arrivals) = (0, Vec::new());
    for second in seconds {
        assert!(second["good"]["sent"] != 0, "{second}");
        assert_eq!(second["good"]["arrived"], second["good"]["sent"]);
        let (sent, arrived) = (
            count(&second["flood"]["sent"]),
            count(&second["flood"]["arrived"]),
        );
        arrivals.extend((sent > 0).then_some(arrived > 0));
        missing += sent - arrived;
        let counter = json!({ "packets": missing, "bytes": missing * FLOOD_PACKET_LENGTH });
        let has_rule = second["phase"] == "announced";
        assert_eq!(second["counter"], json!(has_rule.then_some(counter)));
    }
    arrivals.dedup();
    assert_eq!(arrivals, [true, false], "{report:#}");
    assert!(
        report["rule"].as_str().unwrap().contains("sport 11211"),
        "{report:#}"
    );
    assert_eq!(report["vectors"], json!(["memcached amplification"]));
    assert!(report["lifted_ms"].as_f64() > Some(1000.0), "{report:#}");
    assert_eq!(report["failures"], json!([]));
    report
}

#[test]
fn as_root_the_demo_drops_the_flood_in_xdp_and_leaves_this_host_alone() {
    if !isolate() {
        return;
    }
    let links_and_their_counters = ip("-statistics address");
    let report = checked_report(privileged());
    assert_eq!([&report["mode"], &report["hook"]], ["kernel", "xdp"]);
    assert_eq!(ip("-statistics address"), links_and_their_counters);
}

#[test]
fn without_privileges_the_demo_runs_in_userspace() {
    let report = checked_report(unprivileged::floodwall());
    assert_eq!(report["mode"], "userspace");
    assert_eq!(
        report["missing_capabilities"],
        json!(["CAP_BPF", "CAP_PERFMON", "CAP_NET_ADMIN", "CAP_SYS_ADMIN"])
    );
}

#[test]
fn text_for_a_pipe_is_plain_and_names_the_mode() {
    let text = run(unprivileged::floodwall(), &[]);
    for words in [
        "Userspace mode: this process lacks CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_SYS_ADMIN.",
        "writes this rule:\n    dst 198.18.0.1 proto udp ",
        "The detector's rule stopped the flood in userspace",
    ] {
        assert!(text.contains(words), "{text}");
    }
    assert!(text.is_ascii() && !text.contains('\x1b'), "{text}");
    assert!(text.lines().all(|line| line.len() <= 88), "{text}");
}

#[test]
fn a_signal_leaves_no_host_process_or_file() {
    if !isolate() {
        return;
    }
    for signal in [Signal::INT, Signal::TERM, Signal::HUP, Signal::KILL] {
        let folder = unprivileged::folder();
        let mut command = demo(privileged(), folder.path());
        let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("SECOND")));

        // A veth pair is deleted with the namespace of either end, so it shows when the demo's is
        // gone.
        let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
        let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
        let threads: Vec<_> = threads.map(|thread| thread.unwrap().path()).collect();
        let server = (threads.iter().map(|thread| thread.join("ns/net")))
            .find(|namespace| fs::read_link(namespace).is_ok_and(|found| found != own))
            .expect("the daemon is on a host of its own");
        let server = server.display();
        ip(&format!(
            "link add witness type veth peer name inside netns {server}"
        ));
        assert!(children(process.id()).is_empty());

        kill_process(Pid::from_child(&process), signal).unwrap();
        assert_eq!(process.wait().unwrap().signal(), Some(signal.as_raw()));
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
        eventually(|| match ip("-oneline link") {
            links if links.lines().count() == 1 => Ok(()),
            links => Err(links),
        });
    }
}
