//! Tests `max-rules-out` against a BIRD that ends the session at one rule too many.

use std::ops::Range;

use floodwall_testkit::e2e::{ASN, Daemon, HttpClient, ensure, eventually};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;

use crate::bird::Bird;
use crate::peering::{self, RuleReceiver, expect_text};

const LIMIT: u32 = 2000;

fn limited_bird(options: &str) -> Bird {
    let mut bird = Bird::start(ASN, options);
    bird.import = "all; import limit 2000 action disable";
    bird.configure();
    bird
}

/// Makes the file's rules drop these hosts of 10.1.0.0/16.
fn apply(daemon: &Daemon, hosts: Range<u32>) {
    let rules = hosts.map(|host| format!("dst 10.1.{}.{} then drop\n", host >> 8, host & 255));
    std::fs::write(daemon.path("rules"), String::from_iter(rules)).unwrap();
    daemon.text(&format!(
        "rule apply {} --force",
        daemon.path("rules").display()
    ));
}

/// Waits until BIRD has `count` rules, and among them one for `destination`.
#[track_caller]
fn expect_rules(bird: &Bird, count: u32, destination: &str) {
    eventually(|| {
        let (rules, wanted) = (bird.rules(), format!("dst {destination}/32"));
        let has_it = rules.iter().any(|rule| rule.contains(&wanted));
        ensure(rules.len() == count as usize && has_it, bird.session())
    });
}

#[test]
fn bird_ends_a_session_that_has_no_limit() {
    if !isolate() {
        return;
    }
    let bird = limited_bird("");
    let daemon = peering::connect(ASN, "");
    apply(&daemon, 0..LIMIT + 1);
    expect_text("Route limit exceeded", || bird.session());
}

#[test]
fn a_full_bird_stays_up_through_changes_refreshes_and_reloads() {
    if !isolate() {
        return;
    }
    let bird = limited_bird("");
    let keys = "max-rules-out = 2000\n[[customer]]\nname = 'a'\nprefixes = ['10.2.0.0/24']\n\
        [api]\nlisten = '127.0.0.1:8179'\n";
    let daemon = peering::connect(ASN, keys);
    let secret = daemon.text("token add portal --customer a");
    let body = r#"{"rule": "dst 10.2.0.1 then drop"}"#;
    HttpClient::new("127.0.0.1:8179".parse().unwrap(), Some(secret.trim()))
        .request("POST /api/v1/rules", body);
    expect_rules(&bird, 1, "10.2.0.1");
    apply(&daemon, 0..LIMIT);
    expect_rules(&bird, LIMIT, "10.1.7.207");
    bird.command("reload in floodwall");
    apply(&daemon, 4096..4096 + 2 * LIMIT);
    expect_rules(&bird, LIMIT, "10.1.16.0");
    daemon.edit_config("max-rules-out = 2000", "max-rules-out = 10");
    daemon.text("reload");
    expect_rules(&bird, 10, "10.1.16.0");
    apply(&daemon, 0..3);
    expect_rules(&bird, 4, "10.2.0.1");
    peering::assert_never_down(&daemon);
}

#[test]
fn stale_rules_and_new_ones_together_stay_within_birds_limit() {
    if !isolate() {
        return;
    }
    let bird = limited_bird("graceful restart on;");
    let mut daemon = peering::connect(ASN, "max-rules-out = 2000\ngraceful-restart = true");
    apply(&daemon, 0..LIMIT);
    expect_rules(&bird, LIMIT, "10.1.0.0");

    // While BIRD keeps the old rules, a daemon that cannot reach it replaces them all.
    daemon.end_with(Signal::TERM);
    daemon.edit_config("graceful-restart", "port = 1\ngraceful-restart");
    daemon.restart();
    apply(&daemon, 4096..4096 + LIMIT);
    expect_text("Neighbor graceful restart active", || bird.session());
    expect_rules(&bird, LIMIT, "10.1.0.0");
    daemon.end_with(Signal::TERM);
    daemon.edit_config("port = 1\n", "");
    daemon.restart();
    expect_rules(&bird, LIMIT, "10.1.16.0");
    peering::assert_never_down(&daemon);
    assert!(
        !bird.process.log().contains("limit"),
        "{}",
        bird.process.log()
    );
}
