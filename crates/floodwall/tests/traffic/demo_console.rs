//! Tests `floodwall demo --console`, with and without traffic.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Child, ChildStdout, Command, Stdio};

use floodwall_testkit::host::{ip, isolate};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::demo::{demo, privileged};
use crate::http::Caller;
use crate::support::daemon::floodwall;
use crate::support::eventually;
use crate::unprivileged;

/// A running demo, which is killed when this is dropped.
struct Demo {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    folder: TempDir,
}

impl Demo {
    fn start(command: Command, flags: &[&str]) -> Self {
        let folder = unprivileged::folder();
        let mut command = demo(command, folder.path());
        command.arg("--console").args(flags).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        Self {
            process,
            output,
            folder,
        }
    }

    /// Returns the next line of output that contains `words`.
    #[track_caller]
    fn line_with(&mut self, words: &str) -> String {
        let mut lines = self.output.by_ref().map(Result::unwrap);
        let line = lines.find(|line| line.contains(words));
        line.expect(words).trim().into()
    }

    fn invitation(&mut self) -> Value {
        serde_json::from_str(&self.line_with("url")).unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    #[track_caller]
    fn expect_clean_end(&mut self) {
        let status = eventually(|| (self.process.try_wait().unwrap()).ok_or("it runs on".into()));
        assert!(status.success(), "{status}");
        assert_eq!(fs::read_dir(&self.folder).unwrap().count(), 0);
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn signed_in(url: &str) -> Caller {
    let (address, secret) = url["http://".len()..].split_once("/#token=").unwrap();
    let address: SocketAddr = address.parse().unwrap();
    assert_eq!(address.ip(), Ipv4Addr::LOCALHOST);
    Caller::new(address, Some(secret))
}

/// Waits until the API lists `count` rules, and `holds` is true of each.
#[track_caller]
fn expect_rules(caller: &Caller, count: usize, holds: impl Fn(&Value) -> bool) -> Vec<Value> {
    eventually(|| match caller.get("/api/v1/rules").json() {
        Value::Array(rules) if rules.len() == count && rules.iter().all(&holds) => Ok(rules),
        rules => Err(format!("{rules:#}")),
    })
}

fn add(caller: &Caller, rule: &str) -> Value {
    let request = json!({ "rule": rule }).to_string();
    caller.ask("POST /api/v1/rules", &request).json()
}

#[test]
fn as_root_every_rule_meets_a_flood_and_no_packet_touches_this_host() {
    if !isolate() {
        return;
    }
    let mut demo = Demo::start(privileged(), &["--json"]);
    let invitation = demo.invitation();
    assert_eq!(
        [&invitation["mode"], &invitation["hook"]],
        ["kernel", "xdp"]
    );
    let on_call = signed_in(invitation["url"].as_str().unwrap());
    assert!(on_call.get("/").text().contains("<html"));
    add(&on_call, invitation["rule"].as_str().unwrap());
    let rules = expect_rules(&on_call, 6, |rule| rule["packets"] != 0);
    let count = |key: &str, value: &str| rules.iter().filter(|rule| rule[key] == value).count();
    assert_eq!(
        [count("state", "active"), count("from", "198.18.0.2")],
        [5, 1]
    );
    assert_eq!(ip("-oneline link").lines().count(), 1);

    demo.signal(Signal::INT);
    demo.expect_clean_end();
}

#[test]
fn with_no_privileges_there_is_a_console_and_a_neighbour_hears_what_is_added() {
    let mut demo = Demo::start(unprivileged::floodwall(), &[]);
    let on_call = signed_in(&demo.line_with("#token="));
    demo.line_with("No traffic: this process lacks CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN");
    let rule = demo.line_with(" then ");
    let customer = signed_in(&demo.line_with("#token="));
    demo.line_with("until Ctrl-C, or for an hour");
    expect_rules(&on_call, 5, |rule| rule["packets"] == 0);
    expect_rules(&customer, 2, |rule| {
        rule["rule"].as_str().unwrap().starts_with("dst 198.18.7.")
    });
    let mut stranger = on_call.clone();
    stranger.secret = None;
    assert_eq!(stranger.get("/api/v1/rules").status, 401);

    let added = add(&on_call, &rule);
    assert_eq!(
        demo.line_with("The neighbour"),
        format!("The neighbour received {rule}")
    );
    let id = added["id"].as_str().unwrap();
    on_call
        .ask(&format!("DELETE /api/v1/rules/{id}"), "")
        .json();
    let (matched, _) = rule.split_once(" then ").unwrap();
    assert_eq!(
        demo.line_with("The neighbour"),
        format!("The neighbour no longer has {matched}")
    );

    demo.signal(Signal::TERM);
    demo.line_with("nothing is left behind");
    demo.expect_clean_end();
}

#[test]
fn a_hang_up_or_a_stop_ends_it_cleanly_too() {
    let mut demo = Demo::start(unprivileged::floodwall(), &["--json"]);
    demo.invitation();
    demo.signal(Signal::HUP);
    demo.expect_clean_end();

    let mut demo = Demo::start(unprivileged::floodwall(), &["--json"]);
    let invitation = demo.invitation();
    let mut command = floodwall(invitation["socket"].as_str().unwrap().as_ref());
    assert!(command.arg("stop").output().unwrap().status.success());
    demo.expect_clean_end();
}

#[test]
fn its_folder_goes_even_if_it_is_killed() {
    let mut demo = Demo::start(unprivileged::floodwall(), &["--json"]);
    demo.invitation();
    let folders = || fs::read_dir(&demo.folder).unwrap().count();
    assert_eq!(folders(), 1);
    demo.signal(Signal::KILL);
    eventually(|| (folders() == 0).then_some(()).ok_or("it is left".into()));
}
