//! Tests `neighbor clear`, `disable`, `enable` and `routes`, and what is shown of a neighbour.

use std::io::Read;

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{
    ASN, Daemon, Neighbor, connect_from, graceful_restart, passive_neighbor,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{expect_failure, expect_lines};

const SHOW: &str = "neighbor show 127.0.0.2";
const RULE: &str = "dst 192.0.2.1 then drop";
const IPV4_UNICAST: [u8; 6] = [1, 4, 0, 1, 0, 1];
const ROUTE_REFRESH: [u8; 2] = [2, 0];

/// Returns the tables of three neighbours with `keys`, of which the first two are in a group.
fn three(keys: &str) -> String {
    let groups = ["['edge']", "['edge', 'v4']", "['v4']"];
    let table =
        |(host, groups)| format!("{}groups = {groups}\n{keys}\n", passive_neighbor(host, ASN));
    (2..).zip(groups).map(table).collect()
}

fn dial(daemon: &Daemon, host: u8, offers: &[u8]) -> Neighbor {
    let neighbor = Neighbor::dial_offering(daemon.address, host, ASN, offers);
    let show = format!("neighbor show 127.0.0.{host}");
    daemon.expect(&show, json!({"state": "established"}));
    neighbor
}

/// Checks that a connection from 127.0.0.2 gets only a Cease, Connection Rejected.
#[track_caller]
fn expect_refusal(daemon: &Daemon) {
    let mut answer = Vec::new();
    let mut stream = connect_from(2, daemon.address).unwrap();
    stream.read_to_end(&mut answer).unwrap();
    assert_eq!(answer[16..], [0, 21, 3, 6, 5]);
}

#[test]
fn clear_resets_the_session_and_its_end_is_remembered() {
    let daemon = Daemon::start(&three("graceful-restart = true"));
    let mut neighbors = [2, 3, 4].map(|host| dial(&daemon, host, &graceful_restart(100)));
    neighbors[0].announce(RULE);
    daemon.expect(SHOW, json!({"rules": 1, "last_down": null}));
    let printed = daemon.text("neighbor clear edge --message upgrade");
    assert_eq!(printed, "Cleared 127.0.0.2.\nCleared 127.0.0.3.\n");
    assert_eq!(daemon.json("rule list"), json!([]));
    for neighbor in &mut neighbors[..2] {
        assert_eq!(neighbor.notification_body(), b"\x06\x04\x07upgrade");
    }

    let mut again = dial(&daemon, 2, &[]);
    let reason = "it was cleared here (sent NOTIFICATION 6/4, administrative reset: \"upgrade\")";
    let end = json!({"cause": "notification-sent", "notification": "6/4", "reason": reason});
    let rows = json!([{"last_down": end}, {"last_down": end}, {"last_down": null, "state": "established"}]);
    let listing = daemon.expect("neighbor list", rows);
    let time = listing[0]["last_down"]["time"].as_str().unwrap();
    expect_lines(
        &daemon.text(SHOW),
        &[&format!("Last down {time}: {reason}")],
    );
    assert!(
        daemon
            .text("neighbor list")
            .contains(&format!("{time}  {reason}"))
    );
    let seconds = humantime::parse_rfc3339(time)
        .unwrap()
        .duration_since(std::time::UNIX_EPOCH);
    let series = format!(
        "floodwall_neighbor_last_down_time_seconds{{neighbor=\"127.0.0.2\",cause=\"notification-sent\",notification=\"6/4\"}} {}\n",
        seconds.unwrap().as_secs()
    );
    assert!(
        daemon
            .socket_client()
            .get("/metrics")
            .text()
            .contains(&series)
    );
    let entries =
        ["127.0.0.2, upgrade", "127.0.0.3, upgrade"].map(|detail| json!({"detail": detail}));
    daemon.expect("log --event neighbor-cleared", json!(entries));

    again.cease();
    let end = json!({"cause": "notification-received", "notification": "6/2"});
    daemon.expect(SHOW, json!({"last_down": end}));
    drop(dial(&daemon, 2, &[]));
    let end = json!({"cause": "connection-lost", "notification": null});
    daemon.expect(SHOW, json!({"last_down": end}));
}

#[test]
fn a_soft_clear_has_both_sides_send_again_on_the_same_session() {
    let daemon = Daemon::start(&three("families = ['flow4']"));
    expect_failure(
        daemon.command("neighbor clear edge --soft"),
        1,
        "is not established",
    );
    daemon.text(&format!("rule add {RULE}"));
    let (mut able, mut unable) = (dial(&daemon, 2, &ROUTE_REFRESH), dial(&daemon, 3, &[]));
    let sent = [&mut able, &mut unable].map(|neighbor| neighbor.read_rules(1));
    assert_eq!(
        daemon.text("neighbor clear 127.0.0.2 --soft"),
        "Refreshed 127.0.0.2.\n"
    );
    assert_eq!(able.route_refresh(), [0, 1, 0, 133]);
    assert_eq!(able.read_rules(1), sent[0]);
    assert_eq!(
        daemon.text("neighbor clear v4 --soft"),
        "Refreshed 127.0.0.3: it did not offer route refresh, so only our side sends again.\n\
         Left 127.0.0.4 alone: its session is not established.\n"
    );
    assert_eq!(unable.read_rules(1), sent[1]);
    daemon.expect(SHOW, json!({"times_up": 1, "last_down": null}));
}

#[test]
fn a_disabled_neighbour_stays_down_across_a_reload_and_a_restart() {
    let mut daemon = Daemon::start(&three(""));
    let mut neighbor = dial(&daemon, 2, &[]);
    neighbor.announce(RULE);
    daemon.expect(SHOW, json!({"rules": 1}));
    let printed = daemon.text_of(&[
        "neighbor",
        "disable",
        "127.0.0.2",
        "--message",
        "caf\u{e9}\x1b",
    ]);
    assert_eq!(printed, "Disabled 127.0.0.2.\n");
    assert_eq!(daemon.json("rule list"), json!([]));
    assert_eq!(neighbor.notification_body(), b"\x06\x02\x06caf\xc3\xa9\x1b");
    let disabled = daemon.json(SHOW)["disabled"].take();
    assert_eq!(disabled["message"], "caf\u{e9}\x1b");
    let (show, list) = (daemon.text(SHOW), daemon.text("neighbor list"));
    assert!(
        show.contains(" via socket: caf\u{e9}\\u{1b}\n") && list.contains(" disabled "),
        "{show}{list}"
    );
    expect_failure(
        daemon.command("neighbor clear 127.0.0.2"),
        1,
        "it is disabled",
    );
    let metrics = daemon.socket_client().get("/metrics").text();
    assert!(metrics.contains("floodwall_neighbor_disabled{neighbor=\"127.0.0.2\"} 1\n"));

    let expect_disabled = |daemon: &Daemon| {
        daemon.expect(SHOW, json!({"state": "idle", "disabled": disabled}));
        expect_refusal(daemon);
    };
    expect_disabled(&daemon);
    // New session settings replace the neighbour's task, and so does leaving the file for a while.
    for tables in [three("hold-time = 30"), String::new(), three("")] {
        daemon.rewrite(&tables);
        daemon.text("reload");
        if !tables.is_empty() {
            expect_disabled(&daemon);
        }
    }
    daemon.end_with(Signal::KILL);
    daemon.restart();
    expect_disabled(&daemon);
    // A database that is written anew has it too.
    std::fs::remove_file(daemon.path("state/floodwall.db")).unwrap();
    daemon.text("reload");
    daemon.stop();
    daemon.restart();
    expect_disabled(&daemon);

    let outcomes = daemon.json("neighbor disable edge");
    let changed = Vec::from_iter(outcomes.as_array().unwrap().iter().map(|it| &it["changed"]));
    assert_eq!(changed, [false, true]);
    assert_eq!(
        daemon.text("neighbor enable v4"),
        "Enabled 127.0.0.3.\nLeft 127.0.0.4 alone: it was not disabled.\n"
    );
    daemon.text("neighbor enable all");
    drop(dial(&daemon, 2, &[]));
    daemon.end_with(Signal::KILL);
    daemon.restart();
    daemon.expect(
        "neighbor list",
        json!([0; 3].map(|_| json!({"disabled": null}))),
    );
    daemon.expect(
        "log --address 127.0.0.3 --event neighbor-disabled,neighbor-enabled",
        json!([{"event": "neighbor-disabled"}, {"event": "neighbor-enabled"}]),
    );
}

#[test]
fn disabling_ends_the_rules_and_routes_that_graceful_restart_keeps() {
    let daemon = Daemon::start(&three(
        "graceful-restart = true\nfamilies = ['ipv4', 'flow4']",
    ));
    let restart = [64, 10, 0, 200, 0, 1, 133, 0x80, 0, 1, 1, 0x80];
    let mut neighbor = dial(&daemon, 2, &[&IPV4_UNICAST[..], &restart].concat());
    neighbor.announce_route([192, 0, 2]);
    neighbor.announce(RULE);
    daemon.expect(SHOW, json!({"rules": 1}));
    drop(neighbor);
    daemon.expect("neighbor routes 127.0.0.2", json!([{"stale": true}]));
    daemon.expect(SHOW, json!({"rules": 1, "uptime": null}));
    daemon.text("neighbor disable 127.0.0.2");
    let shown = daemon.json(SHOW);
    assert_eq!(
        json!([shown["rules"], shown["routes"], shown["stale"]]),
        json!([0, 0, []])
    );
}

#[test]
fn our_end_of_rib_does_not_wait_for_a_disabled_neighbour() {
    let mut daemon = Daemon::start(&three("graceful-restart = '1h'\nfamilies = ['flow4']"));
    daemon.text("neighbor disable v4");
    daemon.end_with(Signal::TERM);
    daemon.restart();
    let mut neighbor = dial(&daemon, 2, &graceful_restart(100));
    neighbor.end_of_rib(Family::Flow4);
    daemon.expect(SHOW, json!({"messages_sent": {"updates": 1}}));
}

#[test]
fn a_bad_target_or_message_changes_nothing() {
    let daemon = Daemon::start(&three(""));
    let long = format!("--message {}", "x".repeat(256));
    for (words, cause) in [
        ("clear 127.0.0.9", "there is no neighbour 127.0.0.9"),
        ("disable egde", "did you mean `edge`?"),
        ("enable ../../stop", "neither an address nor"),
        ("routes core", "there is no group"),
        ("routes edge --prefix 10.0.0.0/33", "prefix: "),
        (&format!("disable edge {long}"), "at most 255"),
        (&format!("clear edge {long}"), "at most 255"),
        ("clear edge --soft --message why", "cannot be used with"),
    ] {
        expect_failure(daemon.command(&format!("neighbor {words}")), 2, cause);
    }
    daemon.expect("log", json!([{"event": "started"}]));
}

#[test]
fn routes_are_listed_in_pages_by_neighbour_or_group() {
    let daemon = Daemon::start(&three("families = ['ipv4']"));
    assert_eq!(daemon.text("neighbor routes edge"), "No routes.\n");
    assert_eq!(daemon.json("neighbor routes edge"), json!([]));
    let mut neighbors = [2, 3, 4].map(|host| dial(&daemon, host, &IPV4_UNICAST));
    let networks = Vec::from_iter((0..10_100_u16).map(|number| number.to_be_bytes()));
    for (neighbor, count) in neighbors.iter_mut().zip([10_100, 3, 3]) {
        (networks[..count].iter().rev()).for_each(|&[a, b]| neighbor.announce_route([10, a, b]));
    }
    daemon.expect(
        "neighbor list",
        json!([{"routes": 10_100}, {"routes": 3}, {"routes": 3}]),
    );
    let names = |routes: Value| {
        let name = |it: &Value| {
            format!(
                "{} {}",
                it["neighbor"].as_str().unwrap(),
                it["prefix"].as_str().unwrap()
            )
        };
        Vec::from_iter(routes.as_array().unwrap().iter().map(name))
    };
    let of = |host, count| {
        (networks[..count].iter()).map(move |[a, b]| format!("127.0.0.{host} 10.{a}.{b}.0/24"))
    };
    let expected = Vec::from_iter(of(2, 10_100).chain(of(3, 3)));
    assert!(names(daemon.json("neighbor routes edge")) == expected);
    assert_eq!(
        names(daemon.json("neighbor routes edge --limit 2")),
        expected[..2]
    );
    assert_eq!(
        daemon.text("neighbor routes edge").lines().count(),
        1 + expected.len()
    );
    assert_eq!(
        names(daemon.json("neighbor routes 127.0.0.2 --prefix 10.39.0.0/16")),
        expected[9984..10_100]
    );
    expect_lines(
        &daemon.text("neighbor routes v4 --prefix 10.0.1.7"),
        &[
            "127.0.0.3 valid - 65000 0 10.0.1.0/24",
            "127.0.0.4 valid - 65000 0 10.0.1.0/24",
        ],
    );

    let (client, mut pages) = (daemon.socket_client(), Vec::new());
    let mut next = Some("/api/v1/neighbors/v4/routes?limit=2".to_owned());
    while let Some(path) = next {
        let page = client.get(&path);
        next = page.next_page();
        pages.push(names(page.json()));
    }
    assert_eq!(
        (pages.len(), pages.concat()),
        (3, of(3, 3).chain(of(4, 3)).collect())
    );
    for query in ["limit=0", "limit=10001", "after=x", "prefix=::1/64-128"] {
        assert_eq!(
            client
                .get(&format!("/api/v1/neighbors/v4/routes?{query}"))
                .status,
            400
        );
    }
}

#[test]
fn a_description_groups_and_a_customer_are_shown_and_change_with_no_reset() {
    let customer = "[[customer]]\nname = 'acme'\nprefixes = ['192.0.2.0/24']\n";
    let tables = |keys| {
        format!(
            "{customer}{}customer = 'acme'\n{keys}",
            passive_neighbor(2, ASN)
        )
    };
    let daemon = Daemon::start(&tables(""));
    let mut neighbor = dial(&daemon, 2, &[]);
    neighbor.announce(RULE);
    daemon.expect(
        SHOW,
        json!({"accepted": 1, "description": null, "groups": [], "customer": "acme"}),
    );
    assert!(!daemon.text("neighbor list").contains("DESCRIPTION"));

    daemon.rewrite(&tables("description = 'port \"7\"'\ngroups = ['a', 'b']"));
    assert_eq!(
        daemon.text("reload"),
        "Reloaded: no neighbour was added, removed or reset.\n"
    );
    let row = json!({"description": "port \"7\"", "groups": ["a", "b"], "state": "established", "last_down": null});
    daemon.expect("neighbor list", json!([row]));
    expect_lines(
        &daemon.text(SHOW),
        &["Description port \"7\"", "Groups a, b", "Customer acme"],
    );
    assert!(
        daemon
            .text("neighbor list")
            .ends_with("a,b     acme      port \"7\"\n")
    );
    let info = r#"{neighbor="127.0.0.2",asn="65000",description="port \"7\"",groups="a,b",customer="acme"} 1"#;
    assert!(daemon.socket_client().get("/metrics").text().contains(info));
}
