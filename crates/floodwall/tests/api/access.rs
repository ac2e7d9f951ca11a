//! Tests which tokens may use which routes, and what they see there.

use floodwall_testkit::e2e::{HttpClient, Neighbor, passive_neighbor};
use serde_json::{Value, json};

use crate::ApiDaemon;
use crate::rule_texts;

/// These lists name the routes that limited tokens may use. A newly opened route must be added.
const READING: [&str; 21] = [
    "GET /healthz",
    "GET /metrics",
    "GET /api/v1/openapi.json",
    "GET /api/v1/identity",
    "POST /api/v1/convert",
    "GET /api/v1/status",
    "GET /api/v1/traffic",
    "GET /api/v1/rules",
    "GET /api/v1/rules/{id}",
    "GET /api/v1/rules/{id}/history",
    "GET /api/v1/rules/{id}/samples",
    "GET /api/v1/samples",
    "GET /api/v1/blackholes",
    "GET /api/v1/customers",
    "GET /api/v1/attacks",
    "GET /api/v1/attacks/{id}",
    "GET /api/v1/attacks/{id}/pcap",
    "GET /api/v1/log",
    "GET /api/v1/events",
    "POST /api/v1/explain",
    "POST /api/v1/check",
];
const READING_ALL: [&str; 8] = [
    "GET /api/v1/rulebook",
    "GET /api/v1/flows",
    "GET /api/v1/fleet/members",
    "GET /api/v1/fleet/rules",
    "GET /api/v1/rule-changes",
    "GET /api/v1/neighbors",
    "GET /api/v1/neighbors/{address}",
    "GET /api/v1/neighbors/{address}/routes",
];
const WRITING: [&str; 8] = [
    "POST /exabgp",
    "POST /api/v1/rules",
    "POST /api/v1/rules/delete",
    "POST /api/v1/rules/{id}/edit",
    "POST /api/v1/rules/{id}/enforce",
    "DELETE /api/v1/rules/{id}",
    "POST /api/v1/blackholes",
    "DELETE /api/v1/blackholes/{prefix}",
];
const SOCKET_ONLY: [&str; 8] = [
    "GET /api/v1/backup",
    "POST /api/v1/restore",
    "GET /api/v1/tokens",
    "POST /api/v1/tokens",
    "DELETE /api/v1/tokens/{name}",
    "POST /api/v1/notify/test",
    "POST /api/v1/reload",
    "POST /api/v1/stop",
];

#[test]
fn every_route_refuses_the_tokens_that_are_not_listed_for_it() {
    let daemon = ApiDaemon::start("");
    let (nobody, full) = (HttpClient::new(daemon.api, None), daemon.client("full"));
    let limited = [
        ("a --read-only", [&READING[..], &READING_ALL].concat()),
        ("b --prefix 10.0.0.0/8", [&READING[..], &WRITING].concat()),
        ("c --prefix 10.0.0.0/8 --read-only", READING.into()),
    ];
    let limited = limited.map(|(words, open)| (daemon.client(words), open));
    let document = full.get("/api/v1/openapi.json").json();
    let routes = crate::routes(&document);
    for route in [&READING[..], &READING_ALL, &WRITING, &SOCKET_ONLY].concat() {
        assert!(routes.iter().any(|known| known == route), "{route}");
    }
    for (route, host) in routes.iter().map(String::as_str).zip(10..) {
        let concrete = route
            .replace("{address}", "127.0.0.2")
            .replace("{id}", "00000")
            .replace("{prefix}", "10.0.0.1%2F32")
            .replace("{name}", "full");
        let body = match route {
            "POST /api/v1/check" => r#"{"rule": "dst 10.0.0.1 then drop"}"#,
            _ => "",
        };
        let expect = |client: &HttpClient, refusal: Option<u16>| {
            let status = client.request(&concrete, body).status;
            let found =
                Some(status).filter(|status| matches!(status, 401 | 403 | 405 | 429 | 500..));
            assert_eq!(found, refusal, "{route} for {:?}", client.secret);
        };
        let mut guesser = HttpClient::new(daemon.api, Some("fw_wrong"));
        guesser.host = host;
        for unknown in [&nobody, &guesser] {
            expect(unknown, (route != "GET /healthz").then_some(401));
        }
        expect(&full, SOCKET_ONLY.contains(&route).then_some(403));
        for (client, open) in &limited {
            expect(client, (!open.contains(&route)).then_some(403));
        }
    }
    // Unknown routes and methods are refused too.
    for route in ["GET /api/v1/new", "PUT /api/v1/rules", "POST /healthz"] {
        assert_eq!(nobody.request(route, "").status, 401);
        assert!((limited.iter()).all(|(client, _)| client.request(route, "").status == 403));
    }
    assert_eq!(
        limited[1].0.request("HEAD /api/v1/neighbors", "").status,
        403
    );
    expect_references_resolve(&document, &document);
}

fn expect_references_resolve(part: &Value, document: &Value) {
    if let Some(reference) = part["$ref"].as_str() {
        assert!(document.pointer(&reference[1..]).is_some(), "{reference}");
    }
    let values = part.as_object().into_iter().flat_map(|map| map.values());
    for inner in values.chain(part.as_array().into_iter().flatten()) {
        expect_references_resolve(inner, document);
    }
}

#[test]
fn a_token_with_prefixes_learns_nothing_of_other_rules() {
    let refusing = "import = 'private'\n[[policy.private]]\nthen = 'reject'\n";
    let daemon = ApiDaemon::start(&(passive_neighbor(3, 65000) + refusing));
    let customer = daemon.client("customer --prefix 198.18.1.0/24");
    let others = [
        "dst 198.18.2.7",
        "dst 198.18.0.0/16 dport 7",
        "src 198.18.1.7",
        "rd 1:1 dst 198.18.1.7",
    ];
    let ids = others.map(|text| daemon.json(&format!("rule add {text} then drop"))["id"].clone());
    let ids = ids.each_ref().map(|id| id.as_str().unwrap());
    let mut neighbor = Neighbor::dial(daemon.address, 3, 65000);
    neighbor.announce("dst 198.18.1.2 then drop");
    daemon.expect("status", json!({"rules": {"refused": 1}}));
    assert!(daemon.text("rule list").contains("private"));
    let added = customer
        .request(
            "POST /api/v1/rules",
            r#"{"rule": "dst 198.18.1.1 then drop"}"#,
        )
        .json();

    let listing = customer.get("/api/v1/rules");
    assert_eq!(listing.header("x-total-count"), Some("2"));
    assert_eq!(
        rule_texts(listing),
        ["dst 198.18.1.1 then drop", "dst 198.18.1.2 then drop"]
    );
    let status = customer.get("/api/v1/status").json();
    let counts = json!({"active": 1, "backup": 0, "invalid": 0, "refused": 1, "unenforced": 0, "observed": 0});
    assert_eq!(
        status,
        json!({"version": env!("CARGO_PKG_VERSION"), "rules": counts})
    );
    let metrics = customer.get("/metrics").text();
    assert!(
        metrics.contains("floodwall_rules{state=\"active\"} 1\n") && !metrics.contains("neighbor")
    );

    let rows = customer.get("/api/v1/rules").json();
    let details = [0, 1].map(|row| format!("rules/{}", rows[row]["id"].as_str().unwrap()));
    let mut seen = added.to_string();
    for path in ["rules", "log", &details[0], &details[1]] {
        seen += &customer.get(&format!("/api/v1/{path}")).json().to_string();
    }
    let mut events = customer.get("/api/v1/events?after=0");
    while !seen.ends_with("the end") {
        let (.., data) = events.event();
        seen += &data.to_string();
        seen += if data["actor"] == "token customer" {
            "the end"
        } else {
            ""
        };
    }
    for secret in ids
        .into_iter()
        .chain(["private", "198.18.2.7", "198.18.1.7", "session"])
    {
        assert!(!seen.contains(secret), "{secret} in {seen}");
    }
    for route in [
        "GET /api/v1/rules/ID",
        "GET /api/v1/rules/ID/history",
        "GET /api/v1/rules/ID/samples",
        "DELETE /api/v1/rules/ID",
    ] {
        let answer = |id: &str| {
            customer
                .request(&route.replace("ID", id), "")
                .text()
                .replace(id, "")
        };
        assert!(
            ids.iter().all(|id| answer(&id[..6]) == answer("zzzzzz")),
            "{route}"
        );
    }
}

#[test]
fn a_token_is_told_its_name_and_rights() {
    let daemon = ApiDaemon::start("");
    let identity = |words| daemon.client(words).get("/api/v1/identity").json();
    assert_eq!(
        identity("noc"),
        json!({"name": "token noc", "customer": null, "read_only": false, "prefixes": null})
    );
    assert_eq!(
        identity("acme --read-only --prefix 10.0.0.0/8 --prefix 2001:db8::/32"),
        json!({"name": "token acme", "customer": null, "read_only": true, "prefixes": ["10.0.0.0/8", "2001:db8::/32"]})
    );
}

#[test]
fn tokens_are_listed_survive_a_restart_and_end_their_streams_when_deleted() {
    let mut daemon = ApiDaemon::start("");
    let (noc, other) = (
        daemon.client("noc --prefix 10.0.0.0/8 --prefix 2001:db8::/32"),
        daemon.client("other --read-only"),
    );
    for (words, status) in [
        ("add noc", 1),
        ("add a --prefix 10.0.0.1/8", 2),
        ("add a/b", 2),
        ("del ../stop", 2),
    ] {
        assert_eq!(
            daemon.command(&format!("token {words}")).status.code(),
            Some(status),
            "{words}"
        );
    }
    daemon.text("stop");
    daemon.process.exit_status();
    daemon.process.restart();
    let tokens = json!([
        {"name": "noc", "prefixes": ["10.0.0.0/8", "2001:db8::/32"], "read_only": false},
        {"name": "other", "prefixes": null, "read_only": true},
    ]);
    let shown = daemon.expect("token list", tokens).to_string()
        + &daemon.text("token list")
        + &daemon.log();
    assert!(!shown.contains(noc.secret.as_ref().unwrap()));

    let [mut ended, mut kept] = [&noc, &other].map(|client| client.get("/api/v1/events"));
    assert_eq!([ended.event().0, kept.event().0], ["ready", "ready"]);
    daemon.text("token del noc");
    assert_eq!(
        (ended.text().trim(), noc.get("/api/v1/rules").status),
        ("", 401)
    );
    daemon.text("rule add dst 10.0.0.1 then drop");
    while kept.event().2["event"] != "added" {}
}

#[test]
fn a_token_enforces_its_own_observed_rules_but_not_over_a_neighbours() {
    let daemon = ApiDaemon::start(&(passive_neighbor(3, 65000) + "[limits]\ntoken-rules = 2\n"));
    let customer = daemon.client("customer --prefix 198.18.1.0/24");
    let add = |host: u8, observe: bool| {
        let rule = format!("dst 198.18.1.{host} then drop");
        let body = json!({"rule": rule, "observe": observe}).to_string();
        customer.request("POST /api/v1/rules", &body)
    };
    let enforce = |rule: &serde_json::Value| {
        let route = format!(
            "POST /api/v1/rules/{}/enforce",
            rule["id"].as_str().unwrap()
        );
        customer.request(&route, "")
    };
    let (own, contested) = (add(1, true).json(), add(2, true).json());
    assert_eq!(own["state"], "observed");
    // A token's observed rules have a separate limit.
    assert!(add(3, true).text().contains("at its limit"));
    assert_eq!(add(3, false).json()["state"], "active");

    let mut neighbor = Neighbor::dial(daemon.address, 3, 65000);
    neighbor.announce("dst 198.18.1.2 then accept");
    daemon.expect("status", json!({"rules": {"backup": 1}}));
    let operators = daemon.json("rule add dst 198.18.1.4 then drop --observe");
    for rule in [contested, operators] {
        assert_eq!(enforce(&rule).status, 403);
    }
    assert_eq!(enforce(&own).json()["state"], "active");
}
