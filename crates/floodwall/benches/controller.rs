//! Measures large files of rules: converting them, applying them, and loading them at a start.
//!
//! `cargo bench -p floodwall --bench controller`. As root the rules also go into the kernel.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{ChildGuard, binary};
use floodwall_testkit::host::isolate;
use nix::sys::resource::{UsageWho, getrusage};
use tempfile::TempDir;

const COUNTS: [u32; 2] = [100_000, 1_000_000];
const TIME_LIMIT: Duration = Duration::from_secs(120);

fn main() {
    let interface = match isolate() {
        true => "[[interface]]\nname = 'lo'\nhook = 'xdp-generic'\n[filter]\nlinger = 0",
        false => "",
    };
    let config =
        format!("asn = 1\nrouter-id = '192.0.2.1'\nlisten = []\nstate-dir = 'state'\n{interface}");
    let folders = COUNTS.map(|count| prepare(count, &config));
    println!("| Work | 100,000 rules | 1,000,000 rules | Ratio |\n|---|--:|--:|--:|");
    // These run first, the smaller file first, as `getrusage` gives the peak of all children so
    // far.
    let converted = folders.each_ref().map(|folder| {
        let seconds = time(|| assert!(floodwall(folder.path(), "convert rules --to json")));
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN).expect("Linux reports usage");
        [seconds, usage.max_rss() as f64 / 1024.0]
    });
    print(["`convert` to JSON, s", "`convert` to JSON, MB"], converted);
    let rows = [
        "`rule apply`, s",
        "The same file again, s",
        "The findings for one more rule, ms",
        "Start after a kill, s",
    ];
    print(rows, folders.each_ref().map(|folder| store(folder.path())));
}

/// Creates a folder with a configuration, and a file of rules for scattered hosts.
fn prepare(count: u32, config: &str) -> TempDir {
    let folder = TempDir::new().expect("there is a place for temporary files");
    let lines = (0..count).map(|n| {
        let host = Ipv4Addr::from(0x0a00_0000 | n.wrapping_mul(0x9e_3779) & 0xff_ffff);
        let port = [53, 123, 389, 11211][n as usize % 4];
        let action = if n % 3 == 0 { "limit 10kpps" } else { "drop" };
        format!("dst {host} proto udp sport {port} length >=512 then {action}\n")
    });
    // The file is written a line at a time, as a child process inherits its parent's peak memory.
    let mut file = BufWriter::new(
        File::create(folder.path().join("rules")).expect("the folder can be written"),
    );
    for line in lines {
        file.write_all(line.as_bytes())
            .expect("the folder can be written");
    }
    fs::write(folder.path().join("config"), config).expect("the folder can be written");
    folder
}

fn store(folder: &Path) -> [f64; 4] {
    let daemon = start(folder);
    let [first, again] = [(); 2].map(|()| time(|| assert!(floodwall(folder, "rule apply rules"))));
    // This replaces an existing rule, as the larger table is full.
    let dry_run = "rule add dst 10.0.0.0 proto udp sport 53 length >=512 then drop --dry-run";
    let findings = 1000.0 * time(|| assert!(floodwall(folder, dry_run)));
    drop(daemon);
    let mut daemon = None;
    [
        first,
        again,
        findings,
        time(|| daemon = Some(start(folder))),
    ]
}

/// Starts a daemon and waits until it answers, which is once its stored rules are in the kernel.
fn start(folder: &Path) -> ChildGuard {
    let daemon = ChildGuard::spawn(&mut command(folder, "run -c config"));
    let started = Instant::now();
    while !floodwall(folder, "status") {
        assert!(started.elapsed() < TIME_LIMIT, "the daemon does not start");
        std::thread::sleep(Duration::from_millis(5));
    }
    daemon
}

fn command(folder: &Path, words: &str) -> Command {
    let mut command = Command::new(binary());
    (command
        .args(words.split(' '))
        .args(["--socket", "socket"])
        .current_dir(folder))
    .stdout(Stdio::null())
    .stderr(Stdio::null());
    command
}

/// Runs a command, and returns whether it succeeded.
fn floodwall(folder: &Path, words: &str) -> bool {
    command(folder, words)
        .status()
        .is_ok_and(|status| status.success())
}

fn time(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn print<const N: usize>(names: [&str; N], [few, many]: [[f64; N]; 2]) {
    for ((name, few), many) in names.into_iter().zip(few).zip(many) {
        println!("| {name} | {few:.2} | {many:.2} | {:.1} |", many / few);
    }
}
