//! Runs the real daemon in a temporary folder, and runs commands against it.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::http::HttpClient;
use super::net::free_address;
use super::process::{ChildGuard, binary, floodwall, output_of};
use super::wait::{ensure, eventually};

/// The daemon's AS.
pub const ASN: u32 = 65000;

/// The configuration that filters loopback.
pub const LOOPBACK_FILTER: &str = "[[interface]]\nname = 'lo'\nhook = 'xdp-generic'\n";

/// A running daemon, which is killed when this is dropped.
pub struct Daemon {
    process: ChildGuard,
    folder: TempDir,
    /// The top-level keys that its configuration begins with.
    config_head: String,
    /// The daemon's BGP listening address.
    pub address: SocketAddr,
}

/// Returns the configuration of a passive neighbour at `127.0.0.HOST`. More keys may follow.
pub fn passive_neighbor(host: u8, asn: u32) -> String {
    format!("[[neighbor]]\naddress = '127.0.0.{host}'\nasn = {asn}\npassive = true\n")
}

impl Daemon {
    /// Starts a daemon whose configuration ends with `tables`, and waits until it answers.
    pub fn start(tables: &str) -> Self {
        Self::start_as(1, free_address(), tables)
    }

    /// As [`start`](Self::start), with the router ID `192.0.2.HOST` and listening at `address`.
    pub fn start_as(host: u8, address: SocketAddr, tables: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("run/socket");
        let state = folder.path().join("state");
        let config_head = format!(
            "asn = {ASN}\nrouter-id = '192.0.2.{host}'\nlisten = ['{address}']\nsocket = {socket:?}\nstate-dir = {state:?}"
        );
        fs::write(
            folder.path().join("config"),
            format!("{config_head}\n{tables}"),
        )
        .unwrap();
        let process = ChildGuard::spawn(&mut run_in(folder.path()));
        let mut daemon = Self {
            process,
            folder,
            config_head,
            address,
        };
        daemon.wait_until_ready();
        daemon
    }

    /// Starts the daemon again, after it has exited.
    pub fn restart(&mut self) {
        self.restart_with(|_| {});
    }

    /// As [`restart`](Self::restart), with a command that is adjusted first.
    pub fn restart_with(&mut self, adjust: impl FnOnce(&mut Command)) {
        let mut command = run_in(self.folder.path());
        adjust(&mut command);
        self.process = ChildGuard::spawn(&mut command);
        self.wait_until_ready();
    }

    /// Returns the process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Returns the path of the configuration file.
    pub fn config_file(&self) -> PathBuf {
        self.path("config")
    }

    /// Rewrites the configuration file to end with `tables`, without reloading it.
    pub fn rewrite(&self, tables: &str) {
        fs::write(
            self.config_file(),
            format!("{}\n{tables}", self.config_head),
        )
        .unwrap();
    }

    /// Replaces text that the configuration file must contain, without reloading it.
    #[track_caller]
    pub fn edit_config(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.config_file()).unwrap();
        assert!(text.contains(old), "{text}");
        fs::write(self.config_file(), text.replace(old, new)).unwrap();
    }

    /// Returns a client for the API on the control socket.
    pub fn socket_client(&self) -> HttpClient {
        HttpClient::on_socket(self.socket())
    }

    /// Returns the path of the control socket.
    pub fn socket(&self) -> PathBuf {
        self.path("run/socket")
    }

    /// Returns a path in the daemon's folder, in which `state` is the state-dir.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Returns the log since the last start.
    pub fn log(&self) -> String {
        // The thread that writes the log sleeps once it has written every line.
        let is_writing = |thread: fs::DirEntry| {
            let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
            stat.contains("(log) R") || stat.contains("(log) D")
        };
        let threads = || fs::read_dir(format!("/proc/{}/task", self.id())).into_iter();
        let is_idle = || !threads().flatten().flatten().any(is_writing);
        eventually(|| ensure(is_idle(), "the log is still being written"));
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Runs a command against the daemon. The command may fail.
    pub fn command(&self, words: &str) -> Output {
        output_of(floodwall(&self.socket()).args(words.split(' ')))
    }

    /// Runs a command that must succeed, and returns its output.
    #[track_caller]
    pub fn text(&self, words: &str) -> String {
        self.text_of(&Vec::from_iter(words.split(' ')))
    }

    /// As [`text`](Self::text), with arguments that may contain spaces.
    #[track_caller]
    pub fn text_of(&self, words: &[&str]) -> String {
        let output = output_of(floodwall(&self.socket()).args(words));
        let succeeded = output.status.success();
        assert!(succeeded, "{words:?}: {output:?}\n{}", self.log());
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs a command that must succeed with `--json`, and returns its output.
    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{words} --json"))).unwrap()
    }

    /// Waits until `rule list` gives `expected`, each row as `STATE FROM RULE`, and returns its
    /// JSON.
    #[track_caller]
    pub fn expect_rules(&self, expected: &[&str]) -> Value {
        eventually(|| {
            let listing = self.json("rule list");
            let rows: Vec<_> = (listing.as_array().unwrap().iter())
                .map(|row| {
                    ["state", "from", "rule"]
                        .map(|key| row[key].as_str().unwrap())
                        .join(" ")
                })
                .collect();
            (rows == expected)
                .then_some(listing)
                .ok_or(format!("{rows:#?}\n{}", self.log()))
        })
    }

    /// Waits until the JSON of a command has at least the fields of `expected`, and returns it.
    #[track_caller]
    pub fn expect(&self, words: &str, expected: Value) -> Value {
        eventually(|| match self.json(words) {
            answer if includes(&answer, &expected) => Ok(answer),
            answer => Err(format!("{answer:#}\nlacks {expected}\n{}", self.log())),
        })
    }

    /// Waits until the log contains `words`.
    #[track_caller]
    pub fn expect_log(&self, words: &str) {
        eventually(|| match self.log() {
            log if log.contains(words) => Ok(()),
            log => Err(log),
        });
    }

    /// Returns the daemon's resident anonymous memory, in KiB.
    pub fn memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let mut words = status.split_whitespace();
        words.find(|word| *word == "RssAnon:");
        words.next().unwrap().parse().unwrap()
    }

    /// As [`restart`](Self::restart), through a program that runs its arguments, such as `setpriv`.
    pub fn restart_through(&mut self, mut wrapper: Command) {
        wrapper.arg(binary());
        self.process = ChildGuard::spawn(&mut run_by(wrapper, self.folder.path()));
        self.wait_until_ready();
    }

    /// Sends the daemon a signal.
    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Waits for the daemon to exit.
    #[track_caller]
    pub fn exit_status(&mut self) -> ExitStatus {
        self.process.exit_status()
    }

    /// Sends the daemon a signal, and waits for it to exit.
    #[track_caller]
    pub fn end_with(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.exit_status()
    }

    /// Runs `floodwall stop`, and waits for the daemon to exit.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.text("stop");
        self.exit_status()
    }

    fn wait_until_ready(&mut self) {
        eventually(|| {
            assert!(self.process.is_running(), "{}", self.log());
            ensure(self.command("status").status.success(), self.log())
        });
    }
}

/// Returns whether the values are equal, ignoring object fields that only `actual` has.
fn includes(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (Value::Object(actual), Value::Object(expected)) => (expected.iter())
            .all(|(key, value)| actual.get(key).is_some_and(|ours| includes(ours, value))),
        (Value::Array(actual), Value::Array(expected)) => {
            actual.len() == expected.len()
                && (actual.iter().zip(expected)).all(|(ours, value)| includes(ours, value))
        }
        _ => actual == expected,
    }
}

fn run_in(folder: &Path) -> Command {
    run_by(Command::new(binary()), folder)
}

fn run_by(mut command: Command, folder: &Path) -> Command {
    command
        .env_remove("FLOODWALL_SOCKET")
        .args(["run", "-c"])
        .arg(folder.join("config"))
        .stderr(File::create(folder.join("log")).unwrap());
    command
}
