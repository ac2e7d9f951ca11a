//! Tests what `reload` says of interfaces, tokens, and what the neighbours are sent.

use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, LOOPBACK_FILTER, Neighbor, RouteNeighbor, passive_neighbor,
};
use floodwall_testkit::host::{ip, isolate};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::blackholes::{BOUNDS, upstream};
use crate::{expect_lines, expect_warning};

/// Reloads, checks that a dry run gave the same report, and returns one field of it.
#[track_caller]
fn reload(daemon: &Daemon, field: &str) -> Value {
    let foretold = daemon.json("reload --dry-run")[field].take();
    assert_eq!(daemon.json("reload")[field], foretold);
    foretold
}

#[test]
fn a_reload_warns_of_each_interface_that_stops_being_filtered_or_does_not_exist() {
    if !isolate() {
        return;
    }
    ip("link property add dev lo altname loop");
    let daemon = Daemon::start(LOOPBACK_FILTER);
    let named = |name| format!("[[interface]]\nname = '{name}'\nhook = 'tc'\n");
    let warnings = [
        r#"the new configuration stops filtering interface "lo""#,
        r#"there is no interface "ol", so nothing is filtered there until it appears"#,
    ];
    daemon.rewrite(&named("ol"));
    expect_warning(daemon.command("reload --dry-run"), warnings[0]);
    assert_eq!(daemon.json("reload --dry-run")["warnings"], json!(warnings));
    daemon.signal(Signal::HUP);
    warnings.iter().for_each(|line| daemon.expect_log(line));
    assert_eq!(reload(&daemon, "warnings"), json!([warnings[1]]));

    let observed =
        r#"the new configuration only observes interface "loop", so it passes every packet"#;
    for (tables, expected) in [
        (named("lo"), json!([])),
        (named("loop"), json!([])),
        (named("loop") + "mode = 'observe'", json!([observed])),
        (named("loop") + "mode = 'observe'", json!([])),
    ] {
        daemon.rewrite(&tables);
        assert_eq!(reload(&daemon, "warnings"), expected, "{tables}");
    }
}

#[test]
fn a_reload_counts_the_rules_and_blackholes_that_each_neighbour_gains_or_loses() {
    let limited = passive_neighbor(3, 64503) + "groups = 'transit'\nmax-rules-out = 2\n";
    let daemon = Daemon::start(&[&upstream("true"), &limited, BOUNDS].concat());
    let _sessions = (
        RouteNeighbor::dial(daemon.address, 2, 64500),
        Neighbor::dial(daemon.address, 3, 64503),
    );
    for host in 1..=5 {
        daemon.text(&format!(
            "rule add dst 192.0.2.{host} then drop --to transit"
        ));
    }
    daemon.text("blackhole add 198.18.0.1");
    daemon.expect(
        "neighbor list",
        json!([{"blackholes_sent": 1}, {"sent": 2}]),
    );
    assert_eq!(reload(&daemon, "sent_changes"), json!([]));

    daemon.edit_config("max-rules-out = 2", "");
    daemon.edit_config("blackhole = true", "");
    expect_lines(
        &daemon.text("reload --dry-run"),
        &[
            "Would be sent to 127.0.0.3: 2 -> 5 rules",
            "Would be sent to 127.0.0.2: 1 -> 0 blackholes",
        ],
    );
    let change = |neighbor, [old_rules, new_rules, old_blackholes, new_blackholes]: [u8; 4]| {
        json!({
            "neighbor": neighbor, "old_rules": old_rules, "new_rules": new_rules,
            "old_blackholes": old_blackholes, "new_blackholes": new_blackholes,
        })
    };
    let changes = [
        change("127.0.0.3", [2, 5, 0, 0]),
        change("127.0.0.2", [0, 0, 1, 0]),
    ];
    assert_eq!(reload(&daemon, "sent_changes"), json!(changes));
    daemon.expect(
        "neighbor list",
        json!([{"blackholes_sent": 0}, {"sent": 5}]),
    );
    daemon.expect_log("sent to 127.0.0.3: 2 -> 5 rules");

    daemon.edit_config("'transit'", "'upstreams'");
    let output = daemon.command("reload");
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    expect_lines(&text, &["Sent to 127.0.0.3: 5 -> 0 rules"]);
    expect_warning(
        output,
        "5 local rules have --to transit, which names no neighbour",
    );

    // The session that is reset gets its rules back, so it has no line.
    daemon.edit_config("'upstreams'", "'transit'");
    assert_eq!(reload(&daemon, "warnings"), json!([]));
    daemon.edit_config("'transit'", "'transit'\nhold-time = 30");
    assert_eq!(reload(&daemon, "sent_changes"), json!([]));
}

#[test]
fn the_text_lists_only_some_of_many_neighbours() {
    let clients = (3..28).map(|host| passive_neighbor(host, ASN) + "reflector-client = true\n");
    let clients = String::from_iter(clients);
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + &clients));
    let mut sessions = Vec::from_iter((2..28).map(|it| Neighbor::dial(daemon.address, it, ASN)));
    sessions[0].announce_hosts(0..3, DROP);
    let mut sent = vec![json!({"sent": 3}); 26];
    sent[0] = json!({"sent": 0});
    daemon.expect("neighbor list", json!(sent));
    daemon.rewrite(&clients);
    let text = daemon.text("reload --dry-run");
    assert_eq!(text.matches(": 3 -> 0 rules").count(), 20, "{text}");
    expect_lines(&text, &["and 5 more neighbours"]);
    assert_eq!(
        reload(&daemon, "sent_changes").as_array().unwrap().len(),
        25
    );
}

#[test]
fn a_reload_warns_of_tokens_that_stop_working_or_work_again() {
    let daemon = Daemon::start(BOUNDS);
    daemon.text("token add portal --customer acme");
    daemon.text("token add other");
    daemon.rewrite("");
    let stopped = "the new configuration has no customer acme, so its tokens stop working: portal";
    assert_eq!(reload(&daemon, "warnings"), json!([stopped]));
    assert_eq!(reload(&daemon, "warnings"), json!([]));
    daemon.rewrite(BOUNDS);
    let revived =
        "the new configuration has customer acme, so its earlier tokens work again: portal";
    assert_eq!(reload(&daemon, "warnings"), json!([revived]));
}
