//! Tests that a token with prefixes learns nothing of the rules that it may not see.

use std::collections::BTreeSet;

use floodwall_testkit::e2e::{HttpClient, HttpResponse, Neighbor, passive_neighbor};
use serde_json::{Value, json};

use crate::ApiDaemon;

const ACME: &str = "acme --prefix 198.18.1.0/24 --prefix 2001:db8:1::/48";

fn post(client: &HttpClient, route: &str, body: Value) -> HttpResponse {
    client.request(&format!("POST /api/v1/{route}"), &body.to_string())
}

fn add(client: &HttpClient, rule: &str) -> String {
    let added = post(
        client,
        "rules",
        json!({"rule": rule, "for": "5m", "comment": "why"}),
    )
    .json();
    added["id"].as_str().unwrap().into()
}

fn udp(destination: &str, port: u16) -> Value {
    json!({"packet": format!("src 203.0.113.9 dst {destination} proto udp sport 9 dport {port}")})
}

/// Returns one field of each element of a list.
fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    let elements = list.as_array().unwrap().iter();
    elements.map(|one| one[field].as_str().unwrap()).collect()
}

/// Returns the route and body of every request that a customer can make without changing anything.
fn requests(own: &str, hidden: &[String]) -> Vec<(String, Value)> {
    let mut reads = Vec::from(
        [
            "attacks",
            "attacks/1",
            "attacks/1/pcap",
            "backup",
            "blackholes",
            "customers",
            "identity",
            "status",
            "rules",
            "rules?limit=1",
            "rules?address=0.0.0.0/0&order=packets",
            "rules?address=198.18.2.7",
            "rules?family=flow6,vpnflow4",
            "rules?state=refused,observed",
            "rules?from=127.0.0.2",
            "rules?from=local&expires_within=10m&limit=3",
            "log",
            "log?limit=1",
            "log?actor=rival",
            "log?rule=dst%20198.18.2.7",
            "neighbors",
            "neighbors/127.0.0.2",
            "neighbors/127.0.0.2/routes",
            "log?address=198.18.2.7",
            "log?address=0.0.0.0/0&event=added,refused,token-added",
            "rulebook",
            "rules?address=198.18.1.9&any_dst=true",
            "rules?withheld_from=127.0.0.2",
            "rules?limit=1&after=0.flow4.060120c6120207",
            "rules?limit=1&after=0.flow4.060120c6120100",
            "log?after=0&limit=1",
            "log?actor=someone",
            "log?since=1h",
            "flows",
            "fleet/members",
            "fleet/rules",
            "openapi.json",
            "samples",
            "tokens",
            "traffic",
        ]
        .map(String::from),
    );
    let mut all = Vec::from(
        [
            "GET /healthz",
            "GET /metrics",
            "POST /api/v1/neighbors/127.0.0.2/refresh",
            "POST /api/v1/neighbors/127.0.0.2/clear",
            "POST /api/v1/neighbors/127.0.0.2/disable",
            "POST /api/v1/neighbors/127.0.0.2/enable",
            "POST /api/v1/attacks/1/end",
            "POST /api/v1/restore",
            "DELETE /api/v1/blackholes/198.18.2.7",
            "DELETE /api/v1/rules?owner=token%20rival&dry_run=true",
            "POST /api/v1/rules/apply?name=rules",
            "DELETE /api/v1/rules?owner=rival",
            "GET /api/v1/rules?owner=rival",
            "GET /api/v1/backup",
            "POST /api/v1/restore",
            "POST /api/v1/tokens",
            "DELETE /api/v1/tokens/rival",
            "POST /api/v1/notify/test",
            "POST /api/v1/reload",
            "POST /api/v1/stop",
        ]
        .map(|route| (route.to_owned(), Value::Null)),
    );
    for form in [
        "command=withdraw flow route { match { destination 198.18.2.7/32; } }",
        "command=withdraw flow route { match { destination 198.18.1.9/32; } }",
        "command=neighbor 127.0.0.2 withdraw flow route { match { destination 198.18.1.9/32; } }",
    ] {
        all.push(("POST /exabgp".into(), form.into()));
    }
    for id in hidden.iter().map(String::as_str).chain([own]) {
        reads.extend([
            format!("rules/{id}"),
            format!("rules/{id}/history"),
            format!("rules/{id}/samples"),
            format!("log?rule={id}"),
            format!("traffic?rule={id}"),
        ]);
    }
    for id in hidden {
        reads.push(format!("rules/{}", &id[..1]));
        all.push((format!("DELETE /api/v1/rules/{id}"), Value::Null));
        all.push((
            format!("POST /api/v1/rules/{id}/edit"),
            json!({"for": "1h"}),
        ));
        all.push((format!("POST /api/v1/rules/{id}/enforce"), Value::Null));
    }
    all.extend(
        reads
            .iter()
            .map(|path| (format!("GET /api/v1/{path}"), Value::Null)),
    );
    let mut add_post = |route: &str, body| all.push((format!("POST /api/v1/{route}"), body));
    for rule in [
        "dst 198.18.1.1 proto udp dport 53 length 99 then drop",
        "dst 198.18.1.9 dport 7 then drop",
        "dst 198.18.1.0/24 proto udp then accept",
        "dst 2001:db8:1::1 then drop",
        "dst 198.18.2.7 then drop",
        "dst 198.18.0.0/16 dport 7 then accept",
        "rd 1:1 dst 198.18.1.7 then drop",
    ] {
        add_post("convert", json!({"text": rule}));
        add_post("check", json!({"rule": rule}));
        add_post("rules", json!({"rule": rule, "dry_run": true}));
    }
    add_post("rules/delete", json!({"rule": "dst 198.18.2.7"}));
    add_post("blackholes", json!({"prefix": "198.18.2.7"}));
    add_post("check", json!({}));
    add_post("check", json!({"neighbor": "127.0.0.2"}));
    // For these packets, the hidden rules are near misses, or match but are inactive or unreached.
    for (destination, port) in [("198.18.1.1", 53), ("198.18.1.9", 8), ("198.18.2.7", 53)] {
        add_post("explain", udp(destination, port));
    }
    // The hidden rules test the fields that this packet leaves out.
    add_post("explain", json!({"packet": "dst 198.18.1.9 proto udp"}));
    all
}

/// Returns whether `request` is for `route`, whose parameters are in braces.
fn is_for(request: &str, route: &str) -> bool {
    let [given, wanted] = [request.split('?').next().unwrap(), route].map(|it| it.split('/'));
    let fits = |(given, wanted): (&str, &str)| given == wanted || wanted.starts_with('{');
    given.clone().count() == wanted.clone().count() && given.zip(wanted).all(fits)
}

#[test]
fn no_response_to_a_token_with_prefixes_changes_when_rules_are_added_outside_them() {
    expect_no_response_to_change(ACME, "accept", &[]);
}

#[test]
fn no_response_to_a_customer_changes_when_others_add_rules_even_within_its_prefixes() {
    let within = [
        "dst 198.18.1.9 dport 7 then drop",
        "dst 198.18.1.0/24 proto udp dport 54 then accept",
        "dst 2001:db8:1::1 then limit 1kpps",
    ];
    expect_no_response_to_change("acme --customer acme", "drop", &within);
}

/// Compares every response to `token`, whose first rule has this `action`, before and after others
/// add rules. Those include `more` of the operator's.
fn expect_no_response_to_change(token: &str, action: &str, more: &[&str]) {
    let daemon = ApiDaemon::start(
        "[[customer]]\nname = 'acme'\nprefixes = ['198.18.1.0/24', '2001:db8:1::/48']\n",
    );
    let (acme, noc) = (daemon.client(token), daemon.client("noc"));
    let rival = daemon.client("rival --prefix 198.18.2.0/24");
    let own = add(
        &acme,
        &format!("dst 198.18.1.1 proto udp dport 53 then {action}"),
    );
    add(&acme, "dst 198.18.1.2 proto udp dport 53 then drop");
    let mut neighbor = daemon.neighbor();

    let operators = [
        "dst 198.18.0.0/16 dport 7 then drop",
        "dst 198.18.0.0/23 dport 53 then drop",
        "src 198.18.1.7 then drop",
        "rd 1:1 dst 198.18.1.9 then drop",
        "dst 2001:db8::/32 then drop",
    ];
    let operators = [&operators, more].concat();
    let rivals = Vec::from_iter((7..32).map(|host| format!("dst 198.18.2.{host} then drop")));
    let id_of = |rule: &str| {
        let tried = post(&noc, "rules", json!({"rule": rule, "dry_run": true})).json();
        tried["id"].as_str().unwrap().to_owned()
    };
    let hidden = Vec::from_iter(operators.iter().copied().chain([&*rivals[0]]).map(id_of));
    let requests = requests(&own, &hidden);
    // Every route must be among the requests. The two streams never end, so the events are checked
    // below, and `access` shows that a token with prefixes is refused the rules' changes.
    let mut uncovered = crate::routes(&acme.get("/api/v1/openapi.json").json());
    uncovered.retain(|route| !requests.iter().any(|(request, _)| is_for(request, route)));
    uncovered.sort();
    assert_eq!(
        uncovered,
        ["GET /api/v1/events", "GET /api/v1/rule-changes"]
    );
    let responses = |client: &HttpClient| {
        Vec::from_iter(requests.iter().map(|(route, body)| {
            let body = match body {
                Value::Null => String::new(),
                Value::String(form) => form.clone(),
                json => json.to_string(),
            };
            let response = client.request(route, &body);
            let head =
                ["x-total-count", "link"].map(|name| response.header(name).map(String::from));
            let status = response.status;
            let is_endless = status == 200 && route.ends_with("rule-changes");
            let mut text = if is_endless {
                String::new()
            } else {
                response.text()
            };
            if let Some(timed) = text.strip_prefix(r#"{"now":"#) {
                text = timed.trim_start_matches(char::is_numeric).into();
            }
            // The series of a metric come in any order.
            let lines = BTreeSet::from_iter(text.lines().map(String::from));
            (status, head, lines)
        }))
    };
    // This token sees everything, so its responses prove that the requests can reveal a change.
    let reader = daemon.client("reader --read-only");
    let (before, readers_before) = (responses(&acme), responses(&reader));

    let mut events = acme.get("/api/v1/events");
    assert_eq!(events.event().0, "ready");
    operators.iter().for_each(|rule| drop(add(&noc, rule)));
    rivals.iter().for_each(|rule| drop(add(&rival, rule)));
    daemon.text("rule add dst 198.18.0.0/20 then drop --observe");
    let outside_prefixes = json!({"rule": "dst 198.18.1.1 then drop"});
    assert_eq!(post(&rival, "rules", outside_prefixes).status, 403);
    neighbor.announce("dst 198.18.3.1 then drop");
    daemon.expect("rule list --from 127.0.0.2", json!([{"from": "127.0.0.2"}]));

    for ((request, before), after) in requests.iter().zip(&before).zip(responses(&acme)) {
        assert_eq!(*before, after, "{request:?}");
    }
    let readers = readers_before.into_iter().zip(responses(&reader));
    let changed = requests
        .iter()
        .zip(readers)
        .filter(|(_, (was, is))| was != is);
    let changed = Vec::from_iter(changed.map(|((route, _), _)| route.as_str()));
    for route in ["check", "explain", "status", "rules", "log", "/samples"] {
        assert!(changed.iter().any(|one| one.ends_with(route)), "{route}");
    }
    let last = add(&acme, "dst 198.18.1.3 then drop");
    assert_eq!(events.event().2["rule_id"], last);
    // A client that resumes gets its events from the store, and they must be filtered too.
    let mut resumed = acme.get("/api/v1/events?after=0");
    let received = [(); 4].map(|()| resumed.event().2["rule_id"].take());
    assert_eq!([&received[1], &received[3]], [&own, &last]);
}

#[test]
fn a_customer_gets_the_true_verdict_and_only_its_own_rules() {
    let refusing = "import = 'private'\n[[policy.private]]\nthen = 'reject'\n";
    let guard = "[guard]\nprotect = ['dst 198.18.0.0/16 proto udp dport 22']\n";
    let daemon = ApiDaemon::start(&(passive_neighbor(3, 65000) + refusing + guard));
    let (acme, noc) = (
        daemon.client(&format!("{ACME} --read-only")),
        daemon.client("noc"),
    );
    let own = "dst 198.18.1.1 proto udp then sample continue";
    add(&noc, own);
    add(&noc, "dst 198.18.0.0/16 proto udp then drop");
    let mut neighbor = Neighbor::dial(daemon.address, 3, 65000);
    neighbor.announce("dst 198.18.1.1 then drop");
    daemon.expect("status", json!({"rules": {"refused": 1}}));
    let explain = |client, port| post(client, "explain", udp("198.18.1.1", port)).json();

    let (limited, full) = (explain(&acme, 53), explain(&noc, 53));
    assert_eq!(
        [&limited["verdict"], &limited["actions"]],
        ["drop", "drop sample"]
    );
    assert_eq!([&limited["others"], &full["others"]], [true, false]);
    assert_eq!(each(&limited["rules"], "rule"), [own]);
    assert_eq!(each(&limited["rules"], "role"), ["continues"]);
    assert_eq!(each(&full["rules"], "role"), ["continues", "decides"]);
    assert_eq!(
        each(&limited["inactive"], "reason"),
        ["the operator's settings refuse it"]
    );
    assert!(each(&full["inactive"], "reason")[0].contains("private"));

    let (limited, full) = (explain(&acme, 22), explain(&noc, 22));
    assert_eq!(limited["verdict"], "pass");
    assert_eq!([&limited["others"], &full["others"]], [true, false]);
    assert!(limited["protected"].is_null() && full["protected"].is_string());

    let mut in_vrf = udp("198.18.1.1", 53);
    in_vrf["vrf"] = "blue".into();
    for body in [udp("198.18.2.1", 53), in_vrf] {
        let response = post(&acme, "explain", body);
        assert!(response.status == 403 && response.text().contains("within 198.18.1.0/24"));
    }
    let mut on_interface = udp("198.18.1.1", 53);
    on_interface["interface"] = "eth0".into();
    let response = post(&acme, "explain", on_interface);
    assert!(response.status == 403 && response.text().contains("name an interface"));
}

#[test]
fn a_customers_rule_is_checked_against_its_own_alone() {
    let daemon = ApiDaemon::start("");
    let (acme, noc) = (daemon.client(ACME), daemon.client("noc"));
    let own = add(&acme, "dst 198.18.1.1 proto udp then accept");
    add(&noc, "dst 198.18.0.0/16 proto tcp then drop");
    let check = |client, rule: &str| post(client, "check", json!({"rule": rule}));

    let found =
        &check(&acme, "dst 198.18.1.1 proto >=17&<=17 dport 9 then accept").json()["findings"];
    assert_eq!(each(&found[0]["others"], "id"), [own]);
    let covered = "dst 198.18.1.1 proto tcp then drop";
    assert_eq!(
        each(&check(&noc, covered).json()["findings"], "kind"),
        ["redundant"]
    );
    assert_eq!(
        check(&acme, covered).json(),
        json!({"findings": [], "unfinished": [], "warnings": []})
    );
    for body in [
        json!({}),
        json!({"neighbor": "127.0.0.2"}),
        json!({"rule": "dst 198.18.0.0/23 then drop"}),
        json!({"rule": "src 198.18.1.1 then drop"}),
    ] {
        assert_eq!(post(&acme, "check", body).status, 403);
    }
}
