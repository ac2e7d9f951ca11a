//! Tests members that are slow, dead, misconfigured or of another release.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use floodwall_testkit::e2e::Daemon;
use rustix::process::Signal;
use serde_json::json;

use super::{Edge, expect_places, start_fleet};
use crate::loopback::add;

const RULE: &str = "dst 198.18.0.1 then drop";

/// Waits until the members have these states, each with a reason that contains the words.
#[track_caller]
fn expect_states(hub: &Daemon, expected: &[(&str, &str)]) {
    let states = expected.iter().map(|(state, _)| {
        json!({"state": state, "reachable": !matches!(*state, "slow" | "unreachable")})
    });
    let members = hub.expect("fleet list", states.collect());
    for (member, (_, words)) in members.as_array().unwrap().iter().zip(expected) {
        let reason = member["reason"].as_str().unwrap_or_default();
        assert!(reason.contains(words), "{member}");
    }
}

/// Starts a server that answers the stream's route with one status and body, and `/status` as the
/// first release does. Returns its `[[member]]` table.
fn imitation(name: &str, status: u16, body: &str, token: &Edge) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, body) = (listener.local_addr().unwrap(), body.to_owned());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = String::from_iter(lines.take_while(|line| !line.is_empty()));
            let (status, body) = match head.starts_with("GET /api/v1/status ") {
                true => (200, r#"{"version": "0.0.9", "router_id": "192.0.2.9"}"#),
                false => (status, body.as_str()),
            };
            _ = write!(stream, "HTTP/1.1 {status} \r\nRetry-After: 1\r\n\r\n{body}");
        }
    });
    let token = token.path("token");
    format!("[[member]]\nname = '{name}'\nurl = 'http://{address}'\ntoken-file = {token:?}\n")
}

#[test]
fn a_stuck_or_dead_member_is_unknown_and_holds_nothing_up() {
    let (hub, [_healthy, stuck, mut dead]) = start_fleet(["", "", ""]);
    let id = add(&hub, RULE);
    expect_places(&hub, "", &[&[RULE, "edge2 edge3 edge4"]]);
    stuck.signal(Signal::STOP);
    dead.end_with(Signal::KILL);
    let unknown = [
        "edge3?: the member is slow",
        "edge4?: the member is unreachable",
    ];
    expect_places(&hub, "", &[&[RULE, "edge2", unknown[0], unknown[1]]]);
    expect_states(
        &hub,
        &[
            ("current", ""),
            ("slow", "stopped"),
            ("unreachable", "cannot connect"),
        ],
    );
    assert_eq!(hub.json("fleet list")[1]["active"], json!(null));
    assert!(
        hub.text("fleet rules")
            .contains("edge3 are unknown. It has been slow since 20")
    );
    hub.expect_log("member edge3 is slow");

    // Neither member may be reported with the rule that went while it was away.
    hub.text(&format!("rule del {id}"));
    let other = "dst 198.18.0.2 then drop";
    add(&hub, other);
    expect_places(&hub, "", &[&[other, "edge2", unknown[0], unknown[1]]]);
    stuck.signal(Signal::CONT);
    dead.restart();
    expect_places(&hub, "", &[&[other, "edge2 edge3 edge4"]]);
}

#[test]
fn a_token_that_does_not_work_is_named_and_a_reload_mends_it() {
    let edges = [2, 3, 4].map(|host| Edge::start(host, ""));
    let [_, wrong, scoped] = &edges;
    let good = fs::read(wrong.path("token")).unwrap();
    fs::write(wrong.path("token"), "fw_sesame").unwrap();
    let secret = scoped.text("token add narrow --prefix 10.0.0.0/8");
    fs::write(scoped.path("token"), secret).unwrap();
    let hub = Daemon::start(&String::from_iter(edges.iter().map(Edge::table)));
    let refusals = [
        ("refused", "refused the token"),
        ("refused", "confined to prefixes"),
    ];
    expect_states(&hub, &[("current", ""), refusals[0], refusals[1]]);
    assert!(!(hub.text("fleet list") + &hub.log()).contains("sesame"));

    add(&edges[0], RULE);
    let before = hub.expect("fleet list", json!([{"active": 1}, {}, {}]));
    fs::write(wrong.path("token"), good).unwrap();
    hub.rewrite(&(wrong.table() + &edges[0].table()));
    assert!(
        hub.text("reload --dry-run")
            .contains("remove member edge4; change member edge3")
    );
    hub.text("reload");
    // The member whose settings are the same has kept its connection.
    let kept = json!({"name": "edge2", "active": 1, "since": before[0]["since"]});
    hub.expect(
        "fleet list",
        json!([{"name": "edge3", "state": "current"}, kept]),
    );

    hub.rewrite(&wrong.table());
    hub.text("reload");
    assert_eq!(hub.json("fleet rules"), json!([]));
    wrong.text("token del fleet");
    expect_states(&hub, &[refusals[0]]);
}

#[test]
fn a_member_of_another_release_or_another_program_is_named() {
    let edge = Edge::start(2, "");
    // The first release refuses a route that it does not know, unless the token may write.
    let problem = r#"{"title": "", "status": 403, "detail": "the token is read-only"}"#;
    let group = r#"{"changed": [{"family": "flow4", "nlri": ["0301"], "communities": [],
        "local": false, "state": "active"}]}"#;
    let hub = Daemon::start(&String::from_iter([
        imitation("old", 403, problem, &edge),
        imitation("old-writer", 404, problem, &edge),
        imitation(
            "busy",
            429,
            &problem.replace("is read-only", "has too many streams"),
            &edge,
        ),
        imitation("web", 404, "<html>", &edge),
        imitation("text", 200, "\x1b[2J\n", &edge),
        imitation("malformed", 200, &(group.replace('\n', "") + "\n"), &edge),
        edge.table(),
    ]));
    expect_states(
        &hub,
        &[
            ("outdated", "upgrade it"),
            ("outdated", "upgrade it"),
            ("refused", "too many streams"),
            ("unreachable", "not an answer of floodwall's API"),
            ("unreachable", "a line that cannot be read"),
            ("unreachable", "a rule that cannot be read: flow4 0301"),
            ("current", ""),
        ],
    );
    assert_eq!(hub.json("fleet list")[0]["version"], "0.0.9");
}

#[test]
fn a_member_is_followed_over_tls_only_if_its_certificate_is_trusted() {
    let folder = tempfile::tempdir().unwrap();
    let [trusted, key, other] = ["cert", "key", "other"].map(|name| folder.path().join(name));
    for file in [&other, &trusted] {
        let names = Vec::from_iter(
            (0..=255).map(|call| format!("127.1.{}.{call}", std::process::id() as u8)),
        );
        let issued = rcgen::generate_simple_self_signed(names).unwrap();
        fs::write(file, issued.cert.pem()).unwrap();
        fs::write(&key, issued.signing_key.serialize_pem()).unwrap();
    }
    let edge = Edge::start(2, &format!("tls-cert = {trusted:?}\ntls-key = {key:?}"));
    let table = |roots| edge.table().replace("http:", "https:") + &format!("ca-file = {roots:?}");
    let hub = Daemon::start(&table(&other));
    expect_states(&hub, &[("unreachable", "unknown authority")]);
    hub.rewrite(&table(&trusted));
    hub.text("reload");
    add(&edge, RULE);
    expect_places(&hub, "", &[&[RULE, "edge2"]]);
}
