//! Tests paging and filtering of the rule list.

use floodwall_testkit::e2e::{ASN, Neighbor, passive_neighbor};
use serde_json::json;

use crate::{ApiDaemon, announce_hosts, expect_bad_request, rule_texts};

#[test]
fn paging_under_churn_gives_each_unchanged_rule_once_and_in_order() {
    const RULES: u32 = 20_000;
    let daemon = ApiDaemon::start("");
    let (reader, mut neighbor) = (daemon.client("reader --read-only"), daemon.neighbor());
    announce_hosts(&mut neighbor, 0..RULES);
    daemon.expect("status", json!({"rules": {"active": RULES}}));
    let rule = |host| {
        format!(
            "dst {} then drop",
            std::net::Ipv4Addr::from(10 << 24 | host)
        )
    };
    let expected = Vec::from_iter((0..RULES).map(rule));
    assert!(rule_texts(reader.get("/api/v1/rules")) == expected);

    let (mut next, mut seen) = (
        Some("/api/v1/rules?limit=4000&from=127.0.0.2".to_owned()),
        Vec::new(),
    );
    while let Some(path) = next {
        let page = reader.get(&path);
        assert_eq!(page.header("x-total-count"), Some("20000"));
        next = page.next_page();
        let page = rule_texts(page);
        assert_eq!(page.len(), 4000);
        // Withdraws the rule at the cursor, and announces one that sorts before the cursor.
        neighbor.withdraw(&page[3999]);
        let early = format!("9.0.0.{}", seen.len() / 4000);
        neighbor.announce(&format!("dst {early} then drop"));
        daemon.expect(
            &format!("rule list --address {early}"),
            json!([{"state": "active"}]),
        );
        seen.extend(page);
    }
    assert!(seen == expected);
}

#[test]
fn filters_choose_rules_and_their_paths() {
    let daemon = ApiDaemon::start("");
    let mut neighbor = daemon.neighbor();
    neighbor.announce("dst 192.0.2.1 then accept");
    for rule in [
        "dst 192.0.2.1",
        "dst 192.0.2.0/24",
        "dst 198.51.100.1 src 192.0.2.200",
        "dst c000:200::/32",
    ] {
        daemon.text(&format!("rule add {rule} then drop"));
    }
    daemon.expect("status", json!({"rules": {"backup": 1}}));
    let all = daemon.json("rule list");
    for (options, rows) in [
        ("--address 192.0.2.1", &[0, 1, 2][..]),
        ("--address 192.0.2.128/25", &[2, 3]),
        ("--address ::/0", &[4]),
        ("--address 192.0.2.1 --any-dst", &[0, 1, 2]),
        ("--from 127.0.0.2", &[0]),
        ("--neighbor LOCAL --family flow4", &[1, 2, 3]),
        ("--state backup,invalid", &[0]),
        ("--state backup --from local", &[]),
        ("--limit 2 --order packets", &[0, 1, 2]),
    ] {
        let expected = json!(Vec::from_iter(rows.iter().map(|&row| &all[row])));
        assert_eq!(
            daemon.json(&format!("rule list {options}")),
            expected,
            "{options}"
        );
    }
    let reader = daemon.client("reader --read-only");
    for (query, cause) in [
        ("state=on", "choose from active"),
        ("address=192.0.2.1/24", "192.0.2.0/24"),
        ("from=here", "`local`"),
        ("any_dst=true", "needs an address"),
        ("expires_within=soon", "expires_within: \\\"soon"),
        ("limit=0", "1 or more"),
        ("after=0.flow4.ff", "Link"),
        ("sate=active", "unknown field"),
    ] {
        expect_bad_request(&reader, &format!("/api/v1/rules?{query}"), cause);
    }
}

#[test]
fn rules_that_expire_soon_are_listed_without_their_neighbours_paths() {
    let daemon = ApiDaemon::start("");
    let mut neighbor = daemon.neighbor();
    neighbor.announce("dst 192.0.2.1 then accept");
    for (host, options) in [
        (1, " --for 10m"),
        (2, " --for 2h"),
        (3, ""),
        (4, " --for 14m"),
    ] {
        daemon.text(&format!("rule add dst 192.0.2.{host} then drop{options}"));
    }
    daemon.expect("status", json!({"rules": {"backup": 1}}));
    let reader = daemon.client("reader --read-only");
    let first = reader.get("/api/v1/rules?expires_within=15m&limit=1");
    assert_eq!(first.header("x-total-count"), Some("2"));
    let next = first.next_page().unwrap();
    assert_eq!(rule_texts(reader.get(&next)), ["dst 192.0.2.4 then drop"]);
    assert_eq!(rule_texts(first), ["dst 192.0.2.1 then drop"]);
    for (options, count) in [("1m", 0), ("1d", 3), ("1d --from 127.0.0.2", 0)] {
        let rows = daemon.json(&format!("rule list --expires-within {options}"));
        assert_eq!(rows.as_array().unwrap().len(), count, "{options}");
    }
}

#[test]
fn a_limit_cuts_a_neighbours_withheld_rules_but_not_their_count() {
    let daemon = ApiDaemon::start(&(passive_neighbor(3, ASN) + "accepts = [1]"));
    let _narrow = Neighbor::dial(daemon.address, 3, ASN);
    for host in [3, 1, 2] {
        daemon.text(&format!("rule add dst 192.0.2.{host} dscp 1 then drop"));
    }
    let all = daemon.expect("neighbor show 127.0.0.3", json!({"withheld": 3}));
    let reader = daemon.client("reader --read-only");
    let some = reader.get("/api/v1/neighbors/127.0.0.3?limit=2").json();
    assert_eq!(some["withheld"], 3);
    let listed = daemon.json("rule list --withheld-from 127.0.0.3");
    assert_eq!(listed[2]["reason"], all["withheld_rules"][2]["reason"]);
    assert_eq!(
        some["withheld_rules"],
        json!([all["withheld_rules"][0], all["withheld_rules"][1]])
    );
}

#[test]
fn a_rule_with_no_destination_is_listed_for_an_address_only_on_request() {
    let daemon = ApiDaemon::start("");
    daemon.text("rule add src 203.0.113.0/24 then drop");
    for (options, count) in [
        ("192.0.2.1", 0),
        ("192.0.2.1 --any-dst", 1),
        ("203.0.113.1 --any-dst", 1),
        ("2001:db8::1 --any-dst", 0),
    ] {
        let rows = daemon.json(&format!("rule list --address {options}"));
        assert_eq!(rows.as_array().unwrap().len(), count, "{options}");
    }
}
