//! Tests `[[notify]]` against web servers on loopback and against scripts.

mod commands;
mod server;
mod webhooks;

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, ensure, eventually};
use serde_json::Value;

/// Brings up the session of the passive neighbour at `127.0.0.HOST`.
fn connect(daemon: &Daemon, host: u8) -> Neighbor {
    let neighbor = Neighbor::dial(daemon.address, host, ASN);
    let is_up = || daemon.json(&format!("neighbor show 127.0.0.{host}"))["uptime"].is_number();
    eventually(|| ensure(is_up(), daemon.log()));
    neighbor
}

/// Runs `notify test` for one target, and returns why it failed or `delivered`.
#[track_caller]
fn test(daemon: &Daemon, name: &str) -> String {
    let output = daemon.command(&format!("notify test {name} --json"));
    let outcomes: Value = serde_json::from_slice(&output.stdout).expect("outcomes");
    assert_eq!(outcomes[0]["delivered"], output.status.success());
    outcomes[0]["reason"].as_str().unwrap_or("delivered").into()
}

/// Waits until the metrics have each of these lines, after `floodwall_`.
#[track_caller]
fn expect_metrics(daemon: &Daemon, lines: &[&str]) {
    eventually(|| {
        let text = daemon.socket_client().get("/metrics").text();
        let has = |line: &&str| text.contains(&format!("\nfloodwall_{line}\n"));
        ensure(lines.iter().all(has), &text)
    });
}
