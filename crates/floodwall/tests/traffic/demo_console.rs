//! Tests `floodwall demo --console`, with and without traffic.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{ChildStdout, Command, Stdio};

use floodwall_testkit::e2e::{ChildGuard, HttpClient, ensure, eventually, floodwall};
use floodwall_testkit::host::{ip, isolate};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::demo::{demo, privileged};
use crate::unprivileged;

/// A running demo, which is killed when this is dropped.
struct Demo {
    process: ChildGuard,
    output: Lines<BufReader<ChildStdout>>,
    folder: TempDir,
}

impl Demo {
    fn start(command: Command, flags: &[&str]) -> Self {
        let folder = unprivileged::folder();
        let mut command = demo(command, folder.path());
        command.arg("--console").args(flags).stdout(Stdio::piped());
        let mut process = ChildGuard::spawn(&mut command);
        let output = BufReader::new(process.0.stdout.take().unwrap()).lines();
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

    fn console_info(&mut self) -> Value {
        serde_json::from_str(&self.line_with("url")).unwrap()
    }

    #[track_caller]
    fn expect_clean_exit(&mut self) {
        let status = self.process.exit_status();
        assert!(status.success(), "{status}");
        assert_eq!(fs::read_dir(&self.folder).unwrap().count(), 0);
    }
}

fn signed_in(url: &str) -> HttpClient {
    let (address, secret) = url["http://".len()..].split_once("/#token=").unwrap();
    let address: SocketAddr = address.parse().unwrap();
    assert_eq!(address.ip(), Ipv4Addr::LOCALHOST);
    HttpClient::new(address, Some(secret))
}

/// Waits until the API lists `count` rules, and `holds` is true of each.
#[track_caller]
fn expect_rules(client: &HttpClient, count: usize, holds: impl Fn(&Value) -> bool) -> Vec<Value> {
    eventually(|| match client.get("/api/v1/rules").json() {
        Value::Array(rules) if rules.len() == count && rules.iter().all(&holds) => Ok(rules),
        rules => Err(format!("{rules:#}")),
    })
}

/// Waits until `holds` is true of what the API answers at `route`.
#[track_caller]
fn expect(client: &HttpClient, route: &str, holds: impl Fn(&Value) -> bool) {
    eventually(|| {
        let answer = client.get(&format!("/api/v1/{route}")).json();
        ensure(holds(&answer), format!("{route}: {answer:#}"))
    });
}

fn list(array: &Value) -> &[Value] {
    array.as_array().unwrap()
}

/// Checks the parts of the demo that need no traffic.
fn expect_customers_and_fleet(operator: &HttpClient) {
    expect(operator, "customers", |customers| {
        customers[0]["rules"]["used"] == 2
            && customers[1]["rules"] == json!({ "used": 1, "max": 1, "refused": 1 })
            && customers[1]["sessions"][0]["state"] == "established"
    });
    expect(operator, "blackholes", |all| {
        let routes = list(&all[0]["neighbors"]).iter();
        Vec::from_iter(routes.map(|it| &it["sent"])) == [true, false]
    });
    expect(operator, "fleet/members", |members| {
        let states = list(members).iter().map(|it| &it["state"]);
        Vec::from_iter(states) == ["current", "current", "unreachable"]
            && members[0]["missing"] == 0
            && members[1]["missing"] != 0
    });
}

fn add(client: &HttpClient, rule: &str) -> Value {
    let request = json!({ "rule": rule }).to_string();
    client.request("POST /api/v1/rules", &request).json()
}

#[test]
fn as_root_every_page_has_live_data_and_no_packet_touches_this_host() {
    if !isolate() {
        return;
    }
    let mut demo = Demo::start(privileged(), &["--json"]);
    let console_info = demo.console_info();
    assert_eq!(
        [&console_info["mode"], &console_info["hook"]],
        ["kernel", "xdp"]
    );
    let operator = signed_in(console_info["url"].as_str().unwrap());
    assert!(operator.get("/").text().contains("<html"));
    add(&operator, console_info["rule"].as_str().unwrap());
    let is_initial = |rule: &&Value| !rule["rule"].as_str().unwrap().contains("198.18.7.4");
    expect(&operator, "rules?state=active,observed", |rules| {
        let rules = || list(rules).iter().filter(is_initial);
        let count = |key: &str, value: &str| rules().filter(|rule| rule[key] == value).count();
        rules().all(|rule| rule["packets"] != 0)
            && [count("state", "active"), count("from", "198.18.0.2")] == [6, 1]
    });
    expect_customers_and_fleet(&operator);
    expect(&operator, "blackholes", |all| all[0]["packets"] != 0);
    expect(&operator, "flows", |flows| {
        let exporters = list(&flows["exporters"]).iter();
        Vec::from_iter(exporters.map(|it| it["records"] != 0)) == [false, true, true]
    });
    expect(&operator, "fleet/rules?address=198.18.0.1", |rules| {
        let is_dropping = |it: &Value| it["dropped"]["packets"] != 0;
        (list(rules).iter()).any(|it| it["active"] == json!(["paris", "oslo"]) && is_dropping(it))
    });
    let has_attack = |client, victim: &str, state: &str, is_over: bool| {
        expect(client, &format!("attacks?address={victim}"), |found| {
            found[0]["rules"][0]["state"] == state && found[0]["end"].is_string() == is_over
        });
    };
    let customer = signed_in(console_info["customer_url"].as_str().unwrap());
    has_attack(&operator, "198.18.0.1", "suggested", false);
    has_attack(&customer, "198.18.7.40", "enforced", false);
    has_attack(&customer, "198.18.7.41", "enforced", true);
    // The voice server usually gets 30 packets a second, and the rule against its flood spares them.
    expect(&customer, "attacks?address=198.18.7.40", |found| {
        let usual = found[0]["usual"]["packets"].as_u64().unwrap();
        (20..40).contains(&usual) && found[0]["rules"][0]["evidence"]["usual"]["packets"] == 0
    });
    assert_eq!(ip("-oneline link").lines().count(), 1);

    demo.process.signal(Signal::INT);
    demo.expect_clean_exit();
}

#[test]
fn without_privileges_the_console_works_and_added_rules_reach_the_neighbour() {
    let mut demo = Demo::start(unprivileged::floodwall(), &[]);
    let operator = signed_in(&demo.line_with("#token="));
    demo.line_with("No traffic: this process lacks CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN");
    let rule = demo.line_with(" then ");
    let customer = signed_in(&demo.line_with("#token="));
    demo.line_with("until Ctrl-C, or for an hour");
    expect_rules(&operator, 7, |rule| rule["packets"] == 0);
    expect_customers_and_fleet(&operator);
    expect_rules(&customer, 2, |rule| {
        rule["rule"].as_str().unwrap().starts_with("dst 198.18.7.")
    });
    let mut anonymous = operator.clone();
    anonymous.secret = None;
    assert_eq!(anonymous.get("/api/v1/rules").status, 401);

    let added = add(&operator, &rule);
    assert_eq!(
        demo.line_with("The neighbour"),
        format!("The neighbour received {rule}")
    );
    let id = added["id"].as_str().unwrap();
    operator
        .request(&format!("DELETE /api/v1/rules/{id}"), "")
        .json();
    let (matched, _) = rule.split_once(" then ").unwrap();
    assert_eq!(
        demo.line_with("The neighbour"),
        format!("The neighbour no longer has {matched}")
    );

    demo.process.signal(Signal::TERM);
    demo.line_with("nothing is left behind");
    demo.expect_clean_exit();
}

#[test]
fn sighup_or_stop_ends_the_demo_cleanly() {
    let mut demo = Demo::start(unprivileged::floodwall(), &["--json"]);
    demo.console_info();
    demo.process.signal(Signal::HUP);
    demo.expect_clean_exit();

    let mut demo = Demo::start(unprivileged::floodwall(), &["--json"]);
    let console_info = demo.console_info();
    let mut command = floodwall(console_info["socket"].as_str().unwrap().as_ref());
    assert!(command.arg("stop").output().unwrap().status.success());
    demo.expect_clean_exit();
}

#[test]
fn the_demos_folder_is_removed_even_after_sigkill() {
    let mut demo = Demo::start(unprivileged::floodwall(), &["--json"]);
    demo.console_info();
    let folders = || fs::read_dir(&demo.folder).unwrap().count();
    assert_eq!(folders(), 1);
    demo.process.signal(Signal::KILL);
    eventually(|| (folders() == 0).then_some(()).ok_or("it is left".into()));
}
