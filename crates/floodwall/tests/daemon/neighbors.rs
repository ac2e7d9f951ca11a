//! Tests `neighbor show`, `neighbor refresh` and per-neighbour limits.

use std::time::{Duration, Instant};

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, graceful_restart, passive_neighbor};
use serde_json::json;

use crate::{DRAFTS, expect_failure, expect_lines};

const SHOW: &str = "neighbor show 127.0.0.2";
const IPV4_UNICAST: [u8; 6] = [1, 4, 0, 1, 0, 1];
const ROUTE_REFRESH: [u8; 2] = [2, 0];

#[test]
fn a_neighbour_is_shown_with_its_capabilities_and_counts() {
    const TYPES_1_AND_3: [u8; 3] = [239, 1, 0x50];
    let keys = "families = ['ipv4', 'flow4']\ngraceful-restart = '45s'\nmax-rules = 1\n";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + keys + DRAFTS));
    let offers = [&IPV4_UNICAST[..], &TYPES_1_AND_3, &graceful_restart(30)].concat();
    let mut neighbor = Neighbor::dial_offering(daemon.address, 2, ASN, &offers);
    neighbor.announce_route([192, 0, 2]);
    neighbor.announce("dst 192.0.2.1 then drop");
    neighbor.announce("dst 192.0.2.2 then drop");
    daemon.text("rule add dst 192.0.2.3 then drop");
    daemon.text("rule add dst 192.0.2.3 dns-flags 1 then drop");
    daemon.expect(
        SHOW,
        json!({
            "state": "established", "times_up": 1, "routes": 1,
            "rules": 2, "accepted": 1, "discarded": 0, "sent": 1, "queued": 0, "withheld": 1,
            "messages_received": {"total": 5, "updates": 3},
            "capability_bits": {"theirs": [1, 3]},
            "graceful_restart": {"time": 30, "families": ["flow4"], "forwarding_kept": ["flow4"]},
            "withheld_rules": [{"rule": "dst 192.0.2.3 dns-flags 1 then drop"}],
        }),
    );
    expect_lines(
        &daemon.text(SHOW),
        &[
            "AS 65000 (internal)",
            "We offer 4-octet AS, route refresh, extended messages, graceful restart, capability bits",
            "It offers 4-octet AS, graceful restart, capability bits",
            "Our components dst, src, proto, port, dport, sport, icmp-type, icmp-code, tcp-flags, \
             length, dscp, fragment, flow-label, component-200",
            "Its components dst, proto",
            "Graceful restart flow4 kept for 30s while it is away",
            "Our restart time 45s",
            "Max rules 1",
            "Max routes 5000000",
            "Rules from it 2 received, 1 accepted, 0 discarded",
            "Rules to it 1 sent, 0 queued, 1 withheld",
            "Unicast routes 1",
        ],
    );
    daemon.expect(
        "neighbor list",
        json!([{"routes": 1, "sent": 1, "withheld": 1}]),
    );
}

#[test]
fn withheld_rules_are_in_order_and_the_text_stops_at_twenty() {
    let tables = [
        passive_neighbor(3, ASN),
        "reflector-client = true\n".into(),
        passive_neighbor(2, ASN),
    ];
    let daemon = Daemon::start(&(tables.concat() + "accepts = [1]"));
    let [_narrow, mut feeder] = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    let rules = Vec::from_iter((1..=23).map(|host| format!("dst 192.0.2.{host} dscp 1 then drop")));
    rules.iter().rev().for_each(|rule| feeder.announce(rule));
    let why = "the neighbour's `accepts` does not name the component `dscp`";
    let rows = Vec::from_iter(
        rules
            .iter()
            .map(|rule| json!({"rule": rule, "reason": why})),
    );
    daemon.expect(SHOW, json!({"withheld_rules": rows}));
    let text = daemon.text(SHOW);
    let end = format!("{}  # {why}\nand 3 more, which --json lists\n", rules[19]);
    assert!(
        text.ends_with(&end) && text.matches(&format!("# {why}")).count() == 20,
        "{text}"
    );
}

#[test]
fn a_password_is_never_shown() {
    const SECRET: &str = "hunter2";
    let keys = format!("{}password = '{SECRET}'\n", passive_neighbor(2, ASN));
    let daemon = Daemon::start(&keys);
    daemon.expect(
        SHOW,
        json!({"settings": {"tcp_md5": true}, "capabilities": {"theirs": null}}),
    );
    let mut printed = String::new();
    for words in [SHOW, "neighbor list", "status"] {
        printed += &(daemon.text(words) + &daemon.json(words).to_string());
    }
    daemon.rewrite(&keys.replace(&format!("{SECRET}'"), SECRET));
    let reload = daemon.command("reload");
    assert_eq!(reload.status.code(), Some(2));
    printed += &(String::from_utf8(reload.stderr).unwrap() + &daemon.log());
    assert!(!printed.contains(SECRET), "{printed}");
}

#[test]
fn only_a_neighbour_that_offers_route_refresh_is_asked_for_one() {
    const REFRESH: &str = "neighbor refresh 127.0.0.2";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "families = ['flow6']"));
    expect_failure(
        daemon.command("neighbor refresh 127.0.0.3"),
        2,
        "there is no neighbour",
    );
    expect_failure(daemon.command(REFRESH), 1, "is not established");

    let unable = Neighbor::dial(daemon.address, 2, ASN);
    daemon.expect(SHOW, json!({"state": "established"}));
    expect_failure(daemon.command(REFRESH), 1, "did not offer route refresh");
    drop(unable);
    daemon.expect(SHOW, json!({"uptime": null}));

    let mut able = Neighbor::dial_offering(daemon.address, 2, ASN, &ROUTE_REFRESH);
    daemon.expect(SHOW, json!({"state": "established"}));
    daemon.text(REFRESH);
    assert_eq!(able.route_refresh(), [0, 2, 0, 133]);
}

#[test]
fn a_malformed_rule_can_be_made_to_reset_the_session() {
    const UPDATE_ERROR: u8 = 3;
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "on-malformed = 'reset'"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce("dst 192.0.2.1 then drop");
    daemon.expect(SHOW, json!({"rules": 1}));
    neighbor.announce_bytes(Family::Flow4, &[3, 99, 0x81, 0, 3, 1, 8, 10], &[]);
    assert_eq!(neighbor.notification().0, UPDATE_ERROR);
    daemon.expect(SHOW, json!({"rules": 0, "uptime": null}));
    let text = daemon.text(SHOW);
    let error = text.lines().find(|line| line.starts_with("Last error"));
    assert!(error.is_some_and(|line| line.contains("99")), "{text}");
}

#[test]
fn past_max_routes_the_session_ends_and_nothing_is_kept_for_a_restart() {
    let keys = "families = ['ipv4', 'flow4']\ngraceful-restart = true\nmax-routes = 2\n";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + keys));
    let offers = [&IPV4_UNICAST[..], &graceful_restart(200)].concat();
    let mut neighbor = Neighbor::dial_offering(daemon.address, 2, ASN, &offers);
    neighbor.announce("dst 192.0.2.1 then drop");
    neighbor.announce_route([198, 18, 0]);
    neighbor.announce_route([198, 18, 1]);
    daemon.expect(
        SHOW,
        json!({"state": "established", "routes": 2, "rules": 1}),
    );
    neighbor.announce_route([198, 18, 2]);
    assert_eq!(neighbor.notification(), (6, 1));
    let words = "it has more unicast routes than its max-routes of 2 \
        (sent NOTIFICATION 6/1, maximum number of prefixes reached); it is held off for 60 s";
    daemon.expect(
        SHOW,
        json!({"state": "idle", "routes": 0, "rules": 0, "last_error": words}),
    );
    daemon.expect_log(&format!("neighbour 127.0.0.2 is down: {words}"));
}

#[test]
fn a_flapping_neighbours_connection_waits_out_its_hold() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut last_up = Instant::now();
    for times_up in 1..=6 {
        let neighbor = Neighbor::dial(daemon.address, 2, ASN);
        daemon.expect(SHOW, json!({"times_up": times_up}));
        assert!(!daemon.log().contains("held off"));
        last_up = Instant::now();
        drop(neighbor);
        daemon.expect(SHOW, json!({"uptime": null}));
    }
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    assert!(last_up.elapsed() >= Duration::from_secs(1));
    daemon.expect_log("it is held off for 1 s");
}

#[test]
fn a_reload_changes_what_cautious_withholds_with_no_reset() {
    let tables = |value| format!("{}cautious = {value}", passive_neighbor(2, ASN));
    let daemon = Daemon::start(&tables("true"));
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    daemon.text("rule add dst 192.0.2.1 dport !=80 then drop");
    daemon.expect(SHOW, json!({"sent": 1, "settings": {"cautious": true}}));
    daemon.rewrite(&tables("['bird', 'FRR']"));
    daemon.text("reload");
    let reason = "it has a test with `!=`, and the neighbour is `cautious`";
    daemon.expect(
        SHOW,
        json!({
            "times_up": 1, "sent": 0, "withheld_rules": [{"reason": reason}],
            "settings": {"cautious": ["bird", "frr"]},
        }),
    );
    expect_lines(&daemon.text(SHOW), &["Cautious for bird, frr"]);
}
