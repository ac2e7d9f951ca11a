//! Tests that the log's filters and the source-block warning show a token nothing of others' rules.

use serde_json::json;

use crate::{ApiDaemon, rule_texts};

#[test]
fn a_filter_selects_only_among_the_entries_that_the_token_sees() {
    let daemon = ApiDaemon::start("");
    let acme = daemon.client("acme --prefix 198.18.1.0/24");
    let own = "dst 198.18.1.1 src 100.64.0.1 then drop";
    for rule in [
        own,
        "dst 198.18.2.1 src 100.64.0.1 then drop",
        "src 198.18.1.1 then drop",
    ] {
        daemon.text(&format!("rule add {rule}"));
    }
    daemon.text("neighbor disable 127.0.0.2");
    let found = |query| rule_texts(acme.get(&format!("/api/v1/log?{query}")));
    for query in [
        "address=100.64.0.1",
        "address=198.18.0.0/15",
        "address=0.0.0.0/0",
        "event=added",
    ] {
        assert_eq!(found(query), [own], "{query}");
    }
    for query in [
        "address=198.18.2.1",
        "address=127.0.0.2",
        "event=neighbor-disabled,token-added",
    ] {
        assert_eq!(found(query), [""; 0], "{query}");
    }
}

#[test]
fn a_token_is_not_told_of_the_source_blocks() {
    let daemon = ApiDaemon::start("");
    daemon.text("rule add src 100.64.9.9 then drop");
    let body = json!({"rule": "dst 198.18.1.1 then accept"}).to_string();
    let warnings = |words| {
        let checked = daemon
            .client(words)
            .request("POST /api/v1/check", &body)
            .json();
        checked["warnings"].as_array().unwrap().len()
    };
    assert_eq!(["noc", "acme --prefix 198.18.1.0/24"].map(warnings), [1, 0]);
}
