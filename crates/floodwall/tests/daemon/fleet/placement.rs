//! Tests where `fleet rules` says that a rule is, and why it is not elsewhere.

use floodwall_testkit::e2e::Daemon;
use serde_json::{Value, json};

use super::{Edge, expect_places, start_fleet};
use crate::loopback::add;
use crate::{expect_failure, expect_lines};

const FIRST: &str = "dst 198.18.0.1 then drop";
const SECOND: &str = "dst 198.18.0.2 then drop";
const AT_LIMIT: &str = "edge3: refused: the table is at its [limits] rules of 1";

#[test]
fn a_member_at_its_limit_is_named_until_it_has_room() {
    let (hub, _edges) = start_fleet(["", "[limits]\nrules = 1"]);
    let first = add(&hub, FIRST);
    expect_places(&hub, "", &[&[FIRST, "edge2 edge3"]]);
    let second = add(&hub, SECOND);
    expect_places(
        &hub,
        "",
        &[&[FIRST, "edge2 edge3"], &[SECOND, "edge2", AT_LIMIT]],
    );
    expect_places(&hub, "--missing", &[&[SECOND, "edge2", AT_LIMIT]]);
    expect_places(&hub, "--missing --member edge2", &[]);
    expect_places(
        &hub,
        "--member edge3",
        &[&[FIRST, "edge3"], &[SECOND, "", AT_LIMIT]],
    );
    let counts = json!([{"active": 2, "missing": 0}, {"active": 1, "missing": 1}]);
    hub.expect("fleet list", counts);
    hub.expect(
        "fleet rules --missing",
        json!([{"missing": [{"expected": true}]}]),
    );
    let metrics = hub.socket_client().get("/metrics").text();
    assert!(metrics.contains("floodwall_member_missing_rules{member=\"edge3\"} 1\n"));

    let reason = "(refused: the table is at its [limits] rules of 1)";
    let row = format!("{second} 1/2 0 {SECOND} # on edge2; not on edge3 {reason}");
    expect_lines(
        &hub.text("fleet rules"),
        &[
            &format!("{first} 2/2 0 {FIRST}"),
            &row,
            "No interface is filtered, so nothing is dropped, on: edge2, edge3",
        ],
    );
    let lines = [
        "Active with no filter on edge2",
        &format!("Not on edge3 {reason}"),
    ];
    expect_lines(&hub.text(&format!("fleet rules {}", &second[..6])), &lines);

    hub.text(&format!("rule del {first}"));
    expect_places(&hub, "", &[&[SECOND, "edge2 edge3"]]);
}

#[test]
fn a_rule_with_other_actions_is_not_in_force() {
    let (hub, [same, other]) = start_fleet(["", ""]);
    add(&hub, FIRST);
    add(&same, "dst 198.18.0.1 then drop sample community 65000:1");
    let exception = add(&other, "dst 198.18.0.1 then accept");
    let reason = "edge3: its local rule with this match has other actions: accept";
    expect_places(&hub, "", &[&[FIRST, "edge2", reason]]);
    other.text(&format!("rule del {exception}"));
    expect_places(&hub, "", &[&[FIRST, "edge2 edge3"]]);
    // New actions for the same match are a change too.
    add(&hub, "dst 198.18.0.1 then limit 10kpps");
    let reason = "edge2: its local rule with this match has other actions: drop sample";
    expect_places(
        &hub,
        "",
        &[&["dst 198.18.0.1 then limit 10kpps", "edge3", reason]],
    );
}

#[test]
fn a_member_that_was_not_sent_a_rule_has_the_senders_reason() {
    let (hub, [_, lonely]) = &start_fleet(["", ""]);
    let id = add(hub, &format!("{FIRST} --observe"));
    let observed =
        ["edge2", "edge3"].map(|it| format!("{it}: not sent: the rule is observed here"));
    expect_places(hub, "", &[&[FIRST, "", &observed[0], &observed[1]]]);
    hub.expect("fleet list", json!([{"missing": 0}, {"missing": 0}]));

    hub.text(&format!("rule del {id}"));
    let added = hub.json(&format!("rule add {FIRST} --to 127.0.0.2"));
    let why = added["delivery"][1]["reason"].as_str().unwrap();
    expect_places(
        hub,
        "",
        &[&[FIRST, "edge2", &format!("edge3: not sent: {why}")]],
    );
    hub.expect("fleet list", json!([{"missing": 0}, {"missing": 0}]));
    hub.expect("fleet rules", json!([{"missing": [{"expected": false}]}]));
    lonely.text(&format!("neighbor disable {}", hub.address.ip()));
    let reason = "edge3: not received: the member has no BGP session up";
    expect_places(hub, "", &[&[FIRST, "edge2", reason]]);
}

#[test]
fn a_rule_that_went_to_no_neighbour_is_not_said_to_be_on_its_way() {
    let edge = Edge::start(2, "");
    let hub = Daemon::start(&edge.table());
    add(&hub, FIRST);
    expect_places(
        &hub,
        "",
        &[&[
            FIRST,
            "",
            "edge2: not sent: no neighbour has been sent the rule",
        ]],
    );
}

#[test]
fn the_members_own_rules_are_listed_in_order_and_by_page() {
    let (hub, [edge]) = start_fleet([""]);
    let rules = [
        "dst 198.18.0.1 then drop",
        "dst 198.18.0.0/24 then limit 1kpps",
        "src 203.0.113.9 then drop",
        "dst 2001:db8::1 then drop",
    ];
    add(&edge, &format!("{} --observe", rules[3]));
    let own = add(&edge, &format!("{} --to all", rules[2]));
    add(&hub, rules[1]);
    add(&edge, rules[0]);
    let observed = "edge2: observed: it is counted, but not enforced";
    let places: [&[&str]; 4] = [
        &[rules[0], "edge2"],
        &[rules[1], "edge2"],
        &[rules[2], "edge2"],
        &[rules[3], "", observed],
    ];
    expect_places(&hub, "", &places);
    expect_places(&hub, "--address 198.18.0.7", &places[1..3]);
    expect_places(&hub, "--address 2001:db8::/32", &places[3..]);
    expect_places(&hub, &own, &places[2..3]);
    assert_eq!(hub.json("fleet rules")[3]["state"], Value::Null);

    let (mut next, mut listed) = (Some("/api/v1/fleet/rules?limit=3".to_owned()), Vec::new());
    while let Some(path) = next {
        let page = hub.socket_client().get(&path);
        assert_eq!(page.header("x-total-count"), Some("4"));
        next = page.next_page();
        listed.extend(
            page.json()
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["rule"].clone()),
        );
    }
    assert_eq!(listed, rules);
    for (options, cause) in [
        ("--member edge22", "did you mean `edge2`?"),
        ("--address 1.2.3.400", "address: "),
        ("--limit 0", "limit must be 1 or more"),
        ("not-an-id", "is not a rule id"),
    ] {
        expect_failure(hub.command(&format!("fleet rules {options}")), 2, cause);
    }
}

#[test]
fn a_daemon_with_no_member_says_how_to_add_one() {
    let hub = Daemon::start("");
    add(&hub, FIRST);
    for command in ["fleet list", "fleet rules"] {
        assert!(hub.text(command).contains("add a [[member]]"));
        assert_eq!(hub.json(command), json!([]));
    }
}
