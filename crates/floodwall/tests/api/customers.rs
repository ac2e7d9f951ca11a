//! Tests a `[[customer]]` through its tokens and its session, beside the operator and another one.

use floodwall_testkit::e2e::{
    HttpClient, LOOPBACK_FILTER, Neighbor, ensure, eventually, passive_neighbor,
};
use floodwall_testkit::host;
use serde_json::{Value, json};

use crate::{ApiDaemon, rule_texts, send};

const CUSTOMERS: &str = "[[customer]]\nname = 'a'\nprefixes = ['127.5.0.0/24']\nmax-rules = 3\n\
                         [[customer]]\nname = 'b'\nprefixes = ['127.6.0.0/24']\n";

/// Starts a daemon at which 127.0.0.3 is customer a.
fn provider(more: &str) -> ApiDaemon {
    let session = passive_neighbor(3, 65001) + "customer = 'a'\nvalidation = 'off'\n";
    ApiDaemon::start(&format!("{session}{CUSTOMERS}{more}"))
}

/// Returns the status and the body of a request to add a rule.
fn post(client: &HttpClient, body: Value) -> (u16, Value) {
    let response = client.request("POST /api/v1/rules", &body.to_string());
    (
        response.status,
        serde_json::from_str(&response.text()).unwrap(),
    )
}

fn add(client: &HttpClient, rule: &str) -> (u16, Value) {
    post(client, json!({"rule": rule}))
}

#[track_caller]
fn expect_refusal(client: &HttpClient, rule: &str, status: u16, cause: &str) {
    let answer = add(client, rule);
    assert!(
        answer.0 == status && answer.1.to_string().contains(cause),
        "{rule}: {answer:?}"
    );
}

/// Waits until the operator's listing has rows in these states, and returns it.
#[track_caller]
fn expect_states(daemon: &ApiDaemon, states: &[&str]) -> Value {
    let rows = states.iter().map(|state| json!({"state": state}));
    daemon.expect("rule list", rows.collect())
}

fn rules(client: &HttpClient) -> Vec<String> {
    rule_texts(client.get("/api/v1/rules"))
}

#[test]
fn a_token_has_its_customers_prefixes_and_actions_as_of_the_last_reload() {
    let daemon = provider("");
    let (a, b) = (
        daemon.client("a --customer a"),
        daemon.client("b --customer b"),
    );
    assert_eq!(a.get("/api/v1/identity").json()["customer"], "a");
    expect_refusal(&a, "dst 127.6.0.1 then drop", 403, "within 127.5.0.0/24");
    expect_refusal(
        &b,
        "dst 127.6.0.1 then accept",
        403,
        "are drop, limit, and not accept",
    );
    expect_refusal(&b, "dst 127.6.0.1 then mark 8", 403, "and not mark");
    expect_refusal(
        &b,
        "dst 127.6.0.1 then drop community 1:2",
        403,
        "attach communities",
    );
    let mut events = b.get("/api/v1/events");
    assert_eq!(events.event().0, "ready");

    let wider = "['127.6.0.0/23']\nallow-actions = ['mark', 'redirect-ip']";
    daemon.edit_config("['127.6.0.0/24']", wider);
    daemon.text("reload");
    // The stream ends, since it was opened with the old prefixes.
    events.text();
    let (status, added) = add(&b, "dst 127.6.1.1 then mark 8");
    assert_eq!(
        (status, &added["rule"]),
        (201, &json!("dst 127.6.1.1 then mark 8 continue"))
    );
    assert!(
        added["warnings"][0]
            .as_str()
            .unwrap()
            .contains("given `continue`")
    );
    expect_refusal(&b, "dst 127.6.1.2 then drop", 403, "and not drop");
    expect_refusal(
        &b,
        "dst 127.6.1.2 then redirect-ip 127.5.0.1",
        403,
        "outside its prefixes",
    );
    assert_eq!(add(&b, "dst 127.6.1.2 then redirect-ip 127.6.0.1").0, 201);

    daemon.edit_config("name = 'b'", "name = 'c'");
    daemon.text("reload");
    assert_eq!(b.get("/api/v1/rules").status, 401);
    assert_eq!(
        daemon.json("rule list")[0]["reason"],
        "there is no [[customer]] b"
    );
    for (words, cause) in [
        ("--customer b", "there is no customer \"b\""),
        ("--customer a --prefix 10.0.0.0/8", "cannot be used with"),
    ] {
        let output = daemon.command(&format!("token add x {words}"));
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause));
    }
}

#[test]
fn one_quota_holds_for_the_session_and_every_token() {
    const FULL: &str = "customer a is at its max-rules of 3";
    let daemon = provider("");
    let (portal, script) = (
        daemon.client("portal --customer a"),
        daemon.client("script --customer a"),
    );
    let rule = |host: u8| format!("dst 127.5.0.{host} then drop");
    let mut session = Neighbor::dial(daemon.address, 3, 65001);
    session.announce(&rule(1));
    expect_states(&daemon, &["active"]);
    assert_eq!(
        (add(&portal, &rule(2)).0, add(&script, &rule(3)).0),
        (201, 201)
    );
    expect_refusal(&portal, &rule(4), 422, FULL);
    assert_eq!(add(&portal, "dst 127.5.0.3 then limit 1kpps").0, 201);
    session.announce(&rule(5));
    expect_states(&daemon, &["active", "active", "active", "refused"]);
    assert_eq!(portal.get("/api/v1/rules").json()[3]["reason"], FULL);

    let logged = |name: &str| daemon.json(&format!("log --customer {name} --event added"));
    let count = |name| logged(name).as_array().unwrap().len();
    assert!(count("a") >= 2 && count("b") == 0);
    let unconfined = daemon.json("token add b");
    assert!(
        unconfined["warnings"][0]
            .as_str()
            .unwrap()
            .contains("--customer b")
    );

    // The rules are the customer's, so they outlast a token and any other may delete them.
    daemon.text("token del portal");
    let id = daemon.json("rule list")[1]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        script
            .request(&format!("DELETE /api/v1/rules/{id}"), "")
            .status,
        200
    );
    expect_states(&daemon, &["active", "active", "active"]);
}

#[test]
fn real_packets_meet_the_operators_rules_whatever_a_customer_adds() {
    if !host::isolate() {
        return;
    }
    let daemon = provider(LOOPBACK_FILTER);
    let client = daemon.client("portal --customer a");
    let huge = |host: u8| format!("dst 127.5.0.{host} proto udp then limit 9Mpps");
    assert_eq!(
        (add(&client, &huge(1)).0, add(&client, &huge(129)).0),
        (201, 201)
    );
    daemon.text("rule add dst 127.5.0.1 then drop");
    daemon.text("rule add dst 127.5.0.128/25 then limit 1pps");
    let (_, dry_run) = post(&client, json!({"rule": huge(130), "dry_run": true}));
    assert!(
        dry_run["warnings"][0]
            .as_str()
            .unwrap()
            .contains("would override")
    );
    let mut session = Neighbor::dial(daemon.address, 3, 65001);
    session.announce(&huge(130));
    expect_states(
        &daemon,
        &["active", "active", "refused", "refused", "active"],
    );
    let shown = client.get("/api/v1/rules").json();
    let reason = shown[1]["reason"].as_str().unwrap();
    assert!(reason.contains("would override") && !reason.contains(char::is_numeric));

    [1, 129, 130].into_iter().for_each(|host| send(host, 100));
    let counts = [100, 100, 0, 0, 200].map(|packets| json!({"packets": packets}));
    daemon.expect("rule list", json!(counts));
    daemon.text("rule del dst 127.5.0.128/25");
    expect_states(&daemon, &["active"; 4]);
}

#[test]
fn a_customer_learns_of_no_other_rule_even_within_its_prefixes() {
    if !host::isolate() {
        return;
    }
    let daemon = provider(LOOPBACK_FILTER);
    let client = daemon.client("portal --customer a");
    let (mut events, samples) = (client.get("/api/v1/events"), client.get("/api/v1/samples"));
    let mut controller = daemon.neighbor();
    controller.announce("dst 127.5.0.2 dport 4000 then drop sample");
    controller.announce("dst 127.5.0.4 then limit 4000pps");
    daemon.text("rule add dst 127.5.0.3 dport 4000 then drop sample");
    daemon.text("rule add dst 127.5.0.0/24 dport 4000 length 7 then drop");
    add(
        &daemon.client("other --customer b"),
        "dst 127.6.0.1 dport 4000 then drop",
    );
    let hidden = expect_states(&daemon, &["active"; 5]);
    let own = ["dst 127.5.0.1 then drop", "dst 127.5.0.4 then drop"];
    let id = own.map(|rule| add(&client, rule).1["id"].as_str().unwrap().to_owned());
    assert_eq!(rules(&client), own);
    [2, 3, 4].into_iter().for_each(|host| send(host, 5000));
    send(1, 10);

    let traffic = eventually(|| {
        let traffic = client.get("/api/v1/traffic").json();
        ensure(traffic["rules"][0]["packets"] == 10, &traffic).map(|()| traffic)
    });
    assert_eq!(traffic["rules"].as_array().unwrap().len(), 1);
    let rates = traffic["matched"]["packets"].as_array().unwrap();
    assert!(
        rates.iter().all(|rate| rate.as_f64().unwrap() <= 10.0),
        "{rates:?}"
    );
    let counts = client.get("/api/v1/status").json()["rules"].clone();
    assert_eq!(
        (&counts["active"], &counts["backup"]),
        (&json!(1), &json!(1))
    );
    let listing = client.get("/api/v1/rules?limit=1&state=active");
    assert_eq!(listing.next_page(), None);

    let mut seen = client.get("/metrics").text();
    assert!(seen.contains(&id[0]) && !seen.contains(&id[1]));
    for path in ["rules", "log", &format!("rules/{}", id[1])] {
        seen += &client.get(&format!("/api/v1/{path}")).json().to_string();
    }
    for (route, body) in [
        (
            "explain",
            json!({"packet": "src 10.0.0.1 dst 127.5.0.3 proto udp sport 1 dport 5"}),
        ),
        ("check", json!({"rule": "dst 127.5.0.0/25 then drop"})),
    ] {
        seen += &client
            .request(&format!("POST /api/v1/{route}"), &body.to_string())
            .json()
            .to_string();
    }
    while !seen.ends_with('\n') {
        let (_, _, entry) = events.event();
        seen += &entry.to_string();
        seen.extend((entry["rule_id"] == id[1]).then_some('\n'));
    }
    assert!(
        !seen.contains("dport 4000") && !seen.contains("4kpps") && !seen.contains("127.0.0.2"),
        "{seen}"
    );
    for other in hidden
        .as_array()
        .unwrap()
        .iter()
        .map(|rule| rule["id"].as_str().unwrap())
    {
        if other != id[1] {
            assert!(!seen.contains(other), "{seen}");
            assert_eq!(client.get(&format!("/api/v1/rules/{other}")).status, 404);
        }
    }
    // It gets samples of its own rule, and has had none of the others.
    let mut watched = client.get(&format!("/api/v1/rules/{}/samples", id[0]));
    send(1, 1);
    assert_eq!(watched.line()["rule"], id[0]);
    daemon.text("token del portal");
    assert!(!samples.text().contains("rule"));
}

#[test]
fn the_list_of_customers_counts_as_the_quotas_do_and_shows_a_token_only_its_own() {
    let daemon = provider("");
    let (a, mut session) = (
        daemon.client("a --customer a"),
        Neighbor::dial(daemon.address, 3, 65001),
    );
    // The token and the session share the first rule, and the last two are refused.
    add(&a, "dst 127.5.0.1 then drop");
    post(
        &a,
        json!({"rule": "dst 127.5.0.2 then drop", "observe": true}),
    );
    for host in ["5.0.1", "5.0.3", "5.0.4", "6.0.1"] {
        session.announce(&format!("dst 127.{host} then drop"));
    }
    daemon.text("rule add dst 127.5.0.9 then drop");
    a.request("POST /api/v1/blackholes", r#"{"prefix": "127.5.0.7"}"#)
        .json();
    let expected = json!([
        {
            "name": "a", "prefixes": ["127.5.0.0/24"], "allow_actions": ["drop", "limit"],
            "sessions": [{"address": "127.0.0.3", "state": "established"}],
            "rules": {"used": 3, "max": 3, "refused": 2},
            "blackholes": {"used": 1, "max": 100, "refused": 0},
        },
        {"name": "b", "sessions": [], "rules": {"used": 0, "max": 1000, "refused": 0}},
    ]);
    daemon.expect("customer list", expected);
    expect_refusal(&a, "dst 127.5.0.5 then drop", 422, "max-rules");
    let text = daemon.text("customer list");
    assert!(text.contains("3 of 3, 2 refused"), "{text}");

    // The rule for b's address is outside what a's token sees.
    let own = a.get("/api/v1/customers").json();
    assert_eq!(own.as_array().unwrap().len(), 1);
    assert_eq!(own[0]["rules"], json!({"used": 3, "max": 3, "refused": 1}));
    let stranger = daemon.client("stranger --prefix 127.5.0.0/24");
    assert_eq!(stranger.get("/api/v1/customers").json(), json!([]));

    // Stored rules still fill the quota while the RIB refuses them.
    daemon.edit_config("max-rules = 3", "max-rules = 2\nallow-actions = ['limit']");
    daemon.text("reload");
    let rules = json!({"used": 2, "max": 2, "refused": 5});
    daemon.expect("customer list", json!([{ "rules": rules }, {}]));
}
