//! Tests `POST /api/v1/convert`, which reads rule text in any dialect.

use floodwall_testkit::e2e::HttpClient;
use serde_json::{Value, json};

use crate::ApiDaemon;

fn convert(client: &HttpClient, text: &str) -> Value {
    let body = json!({ "text": text }).to_string();
    client.request("POST /api/v1/convert", &body).json()
}

#[test]
fn every_dialect_is_read_for_any_token_and_nothing_is_added() {
    let daemon = ApiDaemon::start("");
    let reader = daemon.client("reader --read-only --prefix 10.0.0.0/8");
    let rule = floodwall_syntax::parse_rule("dst 192.0.2.1 proto udp sport 123 then drop").unwrap();
    let record = json!({
        "family": "flow4",
        "nlri": "0c0120c000020103811106817b",
        "communities": ["8006000000000000"],
        "rule": "dst 192.0.2.1 proto udp sport 123 then drop",
    });
    for &dialect in floodwall_dialects::Dialect::ALL {
        if !dialect.is_readable() {
            continue;
        }
        let mut text = Vec::new();
        floodwall_dialects::write_rules(std::slice::from_ref(&rule), dialect, &mut text).unwrap();
        let name = dialect.name().trim_end_matches("-set");
        assert_eq!(
            convert(&reader, str::from_utf8(&text).unwrap()),
            json!({"dialect": name, "rules": [record], "errors": [], "warnings": []})
        );
    }
    assert_eq!(
        convert(&reader, ""),
        json!({"dialect": "text", "rules": [], "errors": [], "warnings": []})
    );
    assert_eq!(daemon.json("rule list"), json!([]));
}

#[test]
fn error_positions_count_characters_and_no_rule_is_returned() {
    let daemon = ApiDaemon::start("");
    let reader = daemon.client("reader --read-only");
    for (text, dialect, marked) in [
        ("dst 192.0.2.1 proto upd then drop", "text", "upd"),
        (
            "\u{feff}dst\u{a0}192.0.2.1 proto üdp then drop",
            "text",
            "üdp",
        ),
        (
            "dst 192.0.2.1 then drop\r\ndst 192.0.2.256 then drop",
            "text",
            "192.0.2.256",
        ),
        ("dst 192.0.2.1 then limit", "text", "limit"),
        (
            "announce flow route { match { destination 192.0.2.1/32; }\nthen { discrad; } }",
            "exabgp",
            "discrad",
        ),
    ] {
        let answer = convert(&reader, text);
        assert_eq!(
            (&answer["dialect"], &answer["rules"]),
            (&json!(dialect), &json!([]))
        );
        let [line, column, length] = ["line", "column", "length"]
            .map(|key| answer["errors"][0][key].as_u64().unwrap() as usize);
        let characters = text.lines().nth(line - 1).unwrap().chars();
        assert_eq!(
            String::from_iter(characters.skip(column - 1).take(length)),
            marked,
            "{answer}"
        );
    }
    let response = reader.request("POST /api/v1/convert", "{}");
    assert!(response.status == 400 && response.text().contains("`text`"));
}

#[test]
fn the_text_of_an_unusual_encoding_adds_that_very_rule() {
    let daemon = ApiDaemon::start("");
    let noc = daemon.client("noc");
    // The port takes two octets, where one would do.
    let nlri = "0a0120c000020106910035";
    let given = json!({"family": "flow4", "nlri": nlri, "communities": ["8006000000000000"]});
    let answer = convert(&noc, &given.to_string());
    let body = json!({"rule": answer["rules"][0]["rule"]}).to_string();
    assert_eq!(
        noc.request("POST /api/v1/rules", &body).json()["nlri"],
        nlri
    );
}
