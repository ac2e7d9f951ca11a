//! Tests a rule's history: its brief records, its pages, and who sees what of it.

use std::fs;

use floodwall_testkit::e2e::HttpClient;
use serde_json::{Value, json};

use crate::{ApiDaemon, announce_hosts, expect_bad_request};

fn id_of(daemon: &ApiDaemon, address: &str) -> String {
    let rules = daemon.expect(&format!("rule list --address {address}"), json!([{}]));
    rules[0]["id"].as_str().unwrap().into()
}

/// Returns the events and actors of a history, which it reads one entry a page.
fn events(client: &HttpClient, id: &str) -> Vec<String> {
    let (mut events, mut next) = (
        Vec::new(),
        Some(format!("/api/v1/rules/{id}/history?limit=1")),
    );
    while let Some(path) = next {
        let page = client.get(&path);
        next = page.next_page();
        let describe =
            |entry: &Value| format!("{} {}", entry["event"], entry["actor"]).replace('"', "");
        events.extend(page.json().as_array().unwrap().iter().map(describe));
    }
    events
}

#[test]
fn a_lists_rule_has_a_history_that_only_its_prefixs_token_sees() {
    let daemon = ApiDaemon::start("[[customer]]\nname = 'acme'\nprefixes = ['192.0.2.0/24']");
    let list = daemon.path("list");
    fs::write(&list, "192.0.2.1\n").unwrap();
    let (list, each) = (list.to_str().unwrap(), "dst {} then drop");
    daemon.text_of(&["rule", "apply", list, "--each", each]);
    let id = id_of(&daemon, "192.0.2.1");
    let brief = json!([{"event": "added", "rule": null, "detail": format!("from {list}")}]);
    assert!(daemon.expect(&format!("rule history {}", &id[..5]), brief)[0]["time"].is_string());
    assert_eq!(daemon.json(&format!("log --rule {id}")), json!([]));

    let owner = daemon.client("owner --prefix 192.0.2.0/24");
    assert_eq!(events(&owner, &id), ["added someone else"]);
    assert!(
        !owner
            .get(&format!("/api/v1/rules/{id}/history"))
            .text()
            .contains(list)
    );
    for token in ["other --prefix 198.51.100.0/24", "acme --customer acme"] {
        assert_eq!(events(&daemon.client(token), &id), [""; 0], "{token}");
    }
    for (query, cause) in [("before=7", "Link"), ("limit=0", "from 1 to")] {
        expect_bad_request(
            &owner,
            &format!("/api/v1/rules/{id}/history?{query}"),
            cause,
        );
    }
}

#[test]
fn a_renewal_by_another_owner_is_in_the_history_in_its_place() {
    let daemon = ApiDaemon::start("");
    let [first, second] = ["first", "second"].map(|name| daemon.client(name));
    for (client, action) in [
        (&first, "drop"),
        (&second, "drop"),
        (&second, "drop"),
        (&first, "accept"),
    ] {
        let body = json!({"rule": format!("dst 192.0.2.1 then {action}"), "for": "1h"});
        client
            .request("POST /api/v1/rules", &body.to_string())
            .json();
    }
    assert_eq!(
        events(&first, &id_of(&daemon, "192.0.2.1")),
        [
            "replaced token first",
            "renewed token second",
            "added token first"
        ]
    );
}

#[test]
fn past_the_limit_of_brief_records_a_rule_shows_where_it_is_from() {
    const RULES: u32 = 70_000;
    let daemon = ApiDaemon::start("");
    let mut neighbor = daemon.neighbor();
    announce_hosts(&mut neighbor, 0..RULES);
    daemon.expect("status", json!({"rules": {"active": RULES}}));
    let history = |address| daemon.json(&format!("rule history {}", id_of(&daemon, address)));
    assert!(history("10.0.100.1")[0]["time"].is_string());
    // A few rules a second still get records, so one of several must have none.
    let undated = ["10.1.0.1", "10.1.8.1", "10.1.16.1"].map(history);
    let undated = undated.iter().find(|it| it[0]["time"].is_null()).unwrap();
    assert_eq!(
        (&undated[0]["actor"], &undated[0]["event"]),
        (&json!("127.0.0.2"), &json!("added"))
    );
}
