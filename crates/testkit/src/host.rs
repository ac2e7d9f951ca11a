//! Support for tests that need root and their own network namespace.

use std::fs;
use std::io::Write;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

/// If this variable is set, a test that would be skipped fails.
const NO_SKIPPING: &str = "FLOODWALL_TEST_ALL";

/// If this variable is set, a test that the kernel cannot run fails too. `scripts/test-vm` sets it.
const NO_SKIPPING_FOR_KERNEL: &str = "FLOODWALL_TEST_KERNEL";

/// Many supported kernels lack these devices, so their tests run in `scripts/test-vm`.
const OPTIONAL_DEVICES: [&str; 10] = [
    "bond", "geneve", "gre", "gretap", "ip6gre", "ip6tnl", "ipip", "sit", "vlan", "vrf",
];

/// Moves this thread, and all that it starts, to a new network namespace with only loopback, and to
/// a mount namespace with an empty bpffs, so that its pins disappear with it.
///
/// Without root, reports the test as skipped and returns false.
#[must_use]
pub fn isolate() -> bool {
    if let Err(error) = unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS) {
        skip(&format!("root ({error})"));
        return false;
    }
    let (none, bpf) = (None::<&str>, Some("bpf"));
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    mount(bpf, "/sys/fs/bpf", bpf, MsFlags::empty(), none).unwrap();
    ip("link set lo up");
    true
}

/// Returns the child processes of `parent`. Not every kernel has `/proc/PID/task/TID/children`.
pub fn children(parent: u32) -> Vec<u32> {
    let line = format!("\nPPid:\t{parent}\n");
    let is_child = |process: &u32| {
        fs::read_to_string(format!("/proc/{process}/status")).is_ok_and(|text| text.contains(&line))
    };
    let all = fs::read_dir("/proc").unwrap();
    (all.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()))
        .filter(is_child)
        .collect()
}

/// Reports this test as skipped because it lacks `need`, or fails it if skipping is forbidden.
pub fn skip(need: &str) {
    skip_unless_set(NO_SKIPPING, need);
}

/// As [`skip`], for something that a supported kernel may lack.
pub fn skip_for_kernel(need: &str) {
    skip_unless_set(NO_SKIPPING_FOR_KERNEL, need);
}

fn skip_unless_set(variable: &str, need: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(
        std::env::var_os(variable).is_none(),
        "{test} needs {need}, and {variable} forbids skipping it"
    );
    // Not `eprintln!`, which the test runner hides when a test passes.
    let notice = format!("\n*** SKIPPED {test}: it needs {need} ***\n");
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

/// Runs `ip link add name NAME up type KIND`. Both `name` and `kind` may include more arguments.
///
/// If the kernel has no such device type, reports the test as skipped and returns false.
#[must_use]
pub fn add_device(name: &str, kind: &str) -> bool {
    let words = format!("link add name {name} up type {kind}");
    let output =
        (Command::new("ip").args(words.split(' ')).output()).expect("iproute2 is installed");
    let complaint = String::from_utf8_lossy(&output.stderr);
    if complaint.contains("Unknown device type") {
        let kind = kind.split(' ').next().unwrap();
        let need = format!("a kernel with devices of type {kind}");
        match OPTIONAL_DEVICES.contains(&kind) {
            true => skip_for_kernel(&need),
            false => skip(&need),
        }
        return false;
    }
    assert!(output.status.success(), "ip {words}: {complaint}");
    true
}

/// Runs iproute2's `ip` with these arguments, and returns its output.
pub fn ip(words: &str) -> String {
    run("ip", words)
}

/// Runs iproute2's `tc` with these arguments, and returns its output.
pub fn tc(words: &str) -> String {
    run("tc", words)
}

/// Runs `ethtool` with these arguments, and returns its output.
pub fn ethtool(words: &str) -> String {
    run("ethtool", words)
}

fn run(program: &str, words: &str) -> String {
    let output = Command::new(program)
        .args(words.split_whitespace())
        .output()
        .unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    assert!(
        output.status.success(),
        "{program} {words}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}
