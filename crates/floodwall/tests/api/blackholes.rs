//! Tests what tokens may do with blackholes, and what they learn of others'.

use floodwall_testkit::e2e::{HttpClient, RouteNeighbor, UNICAST_FAMILIES, passive_neighbor};
use serde_json::{Value, json};

use crate::ApiDaemon;

const LIST: &str = "/api/v1/blackholes";

fn start() -> ApiDaemon {
    ApiDaemon::start(&format!(
        "[limits]\ntoken-rules = 1\n[blackhole]\nprefixes = ['198.18.0.0/23', '198.19.0.4/32']\n\
         [[customer]]\nname = 'acme'\nprefixes = ['198.18.1.0/24', '198.19.0.0/16', '127.0.0.0/24']\nmax-blackholes = 2\n\
         [[customer]]\nname = 'bravo'\nprefixes = ['198.18.2.0/24']\n\
         {}{UNICAST_FAMILIES}blackhole = true\n{}{UNICAST_FAMILIES}customer = 'acme'\n",
        passive_neighbor(3, 64500),
        passive_neighbor(4, 65001),
    ))
}

fn add(client: &HttpClient, request: Value) -> (u16, String) {
    let response = client.request(&format!("POST {LIST}"), &request.to_string());
    (response.status, response.text())
}

fn add_prefix(client: &HttpClient, prefix: &str) -> u16 {
    add(client, json!({"prefix": prefix})).0
}

fn delete(client: &HttpClient, host: &str) -> u16 {
    (client.request(&format!("DELETE {LIST}/{host}%2F32"), "")).status
}

/// Returns all that a client can read about blackholes, and about a packet to 198.18.1.9.
fn everything(client: &HttpClient) -> String {
    let packet =
        json!({"packet": "src 100.64.0.1 dst 198.18.1.9 proto udp sport 1 dport 2"}).to_string();
    let explained = client.request("POST /api/v1/explain", &packet).text();
    let paths = [
        "/api/v1/blackholes?all=true",
        "/api/v1/log",
        "/api/v1/status",
        "/metrics",
    ];
    paths.map(|path| client.get(path).text()).concat() + &explained
}

#[test]
fn a_customers_blackholes_are_within_its_prefixes_and_its_limit_and_outlast_a_token() {
    let daemon = start();
    let mut upstream = RouteNeighbor::dial(daemon.address, 3, 64500);
    let first = daemon.client("first --customer acme");
    for (request, status) in [
        (json!({"prefix": "198.18.2.1"}), 403),
        (json!({"prefix": "198.19.0.0/23"}), 422),
        (json!({"prefix": "127.0.0.0/24"}), 422),
        (json!({"prefix": "127.0.0.0/24", "force": true}), 403),
        (
            json!({"prefix": "198.19.0.1", "next_hop": "192.0.2.9"}),
            400,
        ),
        (
            json!({"prefix": "198.19.0.1", "comment": "x".repeat(501)}),
            400,
        ),
        (json!({"prefix": "198.19.0.1", "for": "1h"}), 201),
    ] {
        let (found, text) = add(&first, request);
        assert!(found == status && !text.contains("127.0.0.3"), "{text}");
    }
    let mut session = RouteNeighbor::dial(daemon.address, 4, 65001);
    session.announce("198.18.1.2", "ffff029a");
    upstream.expect(&["198.18.1.2/32", "198.19.0.1/32"]);
    let (status, text) = add(&first, json!({"prefix": "198.19.0.3"}));
    assert!(
        status == 422 && text.contains("max-blackholes of 2"),
        "{text}"
    );
    assert_eq!(add_prefix(&first, "198.18.1.2"), 201);

    daemon.text("token del first");
    let reader = daemon.client("reader --customer acme --read-only");
    assert_eq!(
        [
            add_prefix(&reader, "198.19.0.1"),
            delete(&reader, "198.19.0.1")
        ],
        [403; 2]
    );
    let second = daemon.client("second --customer acme");
    assert_eq!(delete(&second, "198.19.0.1"), 200);
    let route = "command=announce route 198.19.0.4/32 next-hop 192.0.2.9";
    assert_eq!(second.request("POST /exabgp", route).status, 200);
    upstream.expect(&["198.18.1.2/32", "198.19.0.4/32"]);
    assert!(!upstream.table.routes["198.19.0.4/32"].contains("192.0.2.9"));
    daemon.text("blackhole add 198.19.0.4");
    daemon.text("blackhole del 198.19.0.4");
    let repeated = daemon.command("blackhole del 198.19.0.4");
    assert_eq!(repeated.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&repeated.stderr).contains("is held by customer acme"));
    let for_all = format!("DELETE {LIST}/198.19.0.4?all_holders=true");
    assert_eq!(second.request(&for_all, "").status, 403);
    daemon.text("blackhole del 198.19.0.4 --all-holders");
    upstream.expect(&["198.18.1.2/32"]);
}

#[test]
fn a_customer_neither_sees_nor_lifts_anyone_elses_blackhole() {
    let daemon = start();
    let [acme, bravo] = ["acme", "bravo"].map(|it| daemon.client(&format!("{it} --customer {it}")));
    daemon.text("blackhole add 198.18.1.9 --comment takedown");
    assert_eq!(
        [delete(&acme, "198.18.1.9"), delete(&acme, "198.18.1.8")],
        [404; 2]
    );
    let seen = everything(&acme);
    assert!(seen.contains(r#""verdict":"drop""#) && seen.contains(r#""others":true"#));
    assert!(
        !seen.contains("198.18.1.9/32") && !seen.contains(r#"blackholes{state="active"} 1"#),
        "{seen}"
    );

    let (_, added) = add(&acme, json!({"prefix": "198.18.1.9", "for": "1h"}));
    let seen = added + &everything(&acme);
    assert!(seen.contains(r#""blackhole":"198.18.1.9/32""#) && seen.contains(r#""renewed":false"#));
    assert!(
        seen.contains(r#""rule":"blackhole 198.18.1.9/32""#),
        "{seen}"
    );
    assert!(
        !seen.contains("takedown") && !seen.contains("127.0.0.3"),
        "{seen}"
    );
    let holders =
        json!([{"comment": "takedown", "expires": null, "other_holders": [{"customer": "acme"}]}]);
    daemon.expect("blackhole list", holders);
    assert_eq!(delete(&acme, "198.18.1.9"), 200);
    daemon.expect(
        "blackhole list",
        json!([{"comment": "takedown", "other_holders": []}]),
    );

    let mut session = RouteNeighbor::dial(daemon.address, 4, 65001);
    session.announce("198.18.2.1", "ffff029a");
    daemon.expect("blackhole list --all", json!([{}, {"state": "refused"}]));
    assert_eq!(add_prefix(&acme, "198.18.2.2"), 403);
    session.withdraw("198.18.2.1");
    daemon.expect("blackhole list --all", json!([{}]));
    let seen = everything(&bravo);
    assert!(
        !seen.contains("198.18.2.1") && !seen.contains("198.18.2.2"),
        "{seen}"
    );
}

#[test]
fn a_token_with_prefixes_keeps_to_them_to_the_bounds_and_to_its_own() {
    let daemon = start();
    let token = daemon.client("web --prefix 198.18.0.0/25 --prefix 100.64.0.0/24");
    let mut events = token.get("/api/v1/events");
    daemon.text("blackhole add 198.18.0.1 --comment takedown");
    daemon.text("blackhole add 198.18.0.200");
    let added = ["198.18.0.201", "100.64.0.1", "198.18.0.2", "198.18.0.3"];
    assert_eq!(
        added.map(|prefix| add_prefix(&token, prefix)),
        [403, 422, 201, 422]
    );
    assert_eq!(
        [delete(&token, "198.18.0.1"), delete(&token, "198.18.0.200")],
        [404, 403]
    );
    let listed = token.get(LIST).json();
    let rows = listed.as_array().unwrap().iter();
    let rows = Vec::from_iter(
        rows.map(|row| json!([row["prefix"], row["from"], row["comment"], row["neighbors"]])),
    );
    let expected = [
        json!(["198.18.0.1/32", "other", null, []]),
        json!(["198.18.0.2/32", "local", null, []]),
    ];
    assert_eq!(rows, expected);
    assert_eq!(delete(&token, "198.18.0.2"), 200);
    events.event();
    let (.., entry) = events.event();
    assert_eq!(
        json!([entry["event"], entry["rule"], entry["detail"]]),
        json!(["added", "blackhole 198.18.0.1/32", null])
    );
}

#[test]
fn deleting_a_customers_rules_warns_of_its_blackholes_only() {
    let daemon = start();
    let acme = daemon.client("portal --customer acme");
    let rule = json!({"rule": "dst 198.18.1.7 then drop"}).to_string();
    assert_eq!(acme.request("POST /api/v1/rules", &rule).status, 201);
    daemon.text("blackhole add 198.18.1.8");
    let foretold = daemon.json("rule del --customer acme --dry-run");
    assert_eq!(foretold["warnings"], json!([]));
    assert_eq!(add_prefix(&acme, "198.18.1.8"), 201);
    let output = daemon.command("rule del --customer acme");
    let warning = "warning: the blackholes of customer acme remain: 198.18.1.8/32 (";
    assert!(
        output.status.success() && output.stderr.starts_with(warning.as_bytes()),
        "{output:?}"
    );
}
