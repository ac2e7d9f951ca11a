//! Tests `rule add` and `rule del`.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, floodwall, output_of, passive_neighbor};
use serde_json::json;

use crate::{DRAFTS, expect_failure, expect_warning};

const MATCH: &str = "dst 198.18.0.1 proto udp sport 123";
const ID: &str = "5y5fqvn77br8dt07";

#[test]
fn a_rule_is_added_replaced_and_deleted_and_each_is_logged() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    let (dropping, marking) = (format!("{MATCH} then drop"), format!("{MATCH} then mark 8"));
    daemon.expect("neighbor show 127.0.0.2", json!({"lost_intent": {}}));
    let added = output_of(floodwall(&daemon.socket()).args(["rule", "add", &dropping]));
    assert_eq!(
        added.stdout,
        format!("Added {ID} (active): {dropping}\nSent to 127.0.0.2\n").as_bytes()
    );
    assert!(added.stderr.is_empty(), "{added:?}");
    assert_eq!(
        hex::encode(&neighbor.read_rules(1)[0]),
        "0c0120c612000103811106817b"
    );

    assert_eq!(
        daemon.json(&format!("rule add {marking}"))["replaced"],
        true
    );
    daemon.expect_rules(&[&format!("active local {marking}")]);
    assert_eq!(
        daemon.text("rule del 5Y5FQ"),
        format!("Deleted {ID}: {marking}\n")
    );
    daemon.expect_rules(&[]);
    daemon.expect("neighbor list", json!([{"sent": 0}]));
    for (event, text) in [
        ("added", &dropping),
        ("replaced", &marking),
        ("deleted", &marking),
    ] {
        daemon.expect_log(&format!("local rule {ID} {event}: {text}"));
    }
}

#[test]
fn bad_input_and_refusals_differ_in_status_and_change_nothing() {
    let daemon = Daemon::start("");
    daemon.text("rule add dst 192.0.2.1 then drop");
    let cases = [
        (
            "add dst 192.0.2.1 prot udp then drop",
            2,
            "column 15: `prot`",
        ),
        (
            "add dst 192.0.2.1 prot udp then drop",
            2,
            "|               ^^^^\n",
        ),
        (
            "add dst 192.0.2.1 then extended-community 800600007fc00000",
            2,
            "cannot be added",
        ),
        (
            "add nlri 080118c000020c80f2 then drop --force",
            2,
            "give it in words",
        ),
        ("add proto udp then drop", 1, "--force"),
        (
            "add dst 192.0.2.1 component-200 1 then drop --force",
            1,
            "declares its component type 200",
        ),
        (
            "add nlri 080118c00002c88101 opaque then drop --force",
            1,
            "can only be relayed",
        ),
        (
            "add dst 192.0.2.1 then redirect-ip 192.0.2.9 as 1",
            1,
            "`redirect-attribute`",
        ),
        ("del dst", 2, "too short"),
        ("del zzzzz", 2, "no rule has an id"),
        (
            "del dst 192.0.2.2",
            2,
            "no local rule with the match dst 192.0.2.2",
        ),
        ("del dst 192.0.2.1 prot udp", 2, "column 15"),
    ];
    for (words, status, cause) in cases {
        expect_failure(daemon.command(&format!("rule {words}")), status, cause);
    }
    daemon.expect_rules(&["active local dst 192.0.2.1 then drop"]);
}

#[test]
fn an_action_that_must_not_be_sent_is_never_originated() {
    let daemon = Daemon::start("");
    let add = |hex| format!("rule add --force dst 192.0.2.1 then extended-community {hex}");
    for (hex, cause) in [
        ("80060000bf800000", "a negative rate"),
        ("8006000080000000", "a negative rate"),
        ("800c0000ff800000", "a negative rate"),
        ("8007000000000005", "reserved bits"),
        ("8007800000000001", "reserved bits"),
        ("8009000000000048", "reserved bits"),
        ("8009010000000008", "reserved bits"),
        ("010cc63364090002", "reserved bits"),
        ("000c20010db80000000000000000000000010100", "reserved bits"),
        ("0800000000000002", "reserved bits"),
    ] {
        expect_failure(daemon.command(&add(hex)), 2, &format!("{hex} has {cause}"));
    }
    daemon.expect_rules(&[]);
    for hex in [
        "8006fbf047f42400",
        "8007000000000003",
        "800900000000003f",
        "010cc63364090001",
        "800b20010db80000000000000000000000010100",
    ] {
        daemon.text(&add(hex));
    }
}

#[test]
fn force_waives_the_guard_but_not_the_limit() {
    let daemon = Daemon::start("[limits]\nrules = 1");
    daemon.text("rule add --force proto udp then drop");
    daemon.expect_log("via socket, forced)");
    let output = daemon.command("rule add --force proto tcp then drop");
    expect_failure(output, 1, "[limits] rules");
    daemon.expect_rules(&["active local proto udp then drop"]);
}

#[test]
fn a_rule_that_may_surprise_is_stored_with_a_warning() {
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "accepts = [1]"));
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    daemon.text("rule add dst 192.0.2.9 then drop");
    daemon.expect("neighbor list", json!([{"sent": 1}]));
    for (rule, warning) in [
        ("dst 192.0.2.1 dscp 1", "withheld from 127.0.0.2"),
        ("dst 192.0.2.1 proto icmp dport 1", "can match no packet"),
        (
            "nlri 0b0118c0000205a100000035",
            "more octets than is recommended",
        ),
    ] {
        expect_warning(
            daemon.command(&format!("rule add {rule} then drop")),
            warning,
        );
    }
    assert_eq!(daemon.json("status")["rules"]["active"], 4);
}

#[test]
fn only_the_local_path_of_a_rule_can_be_deleted() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce(&format!("{MATCH} then drop"));
    let theirs = format!("active 127.0.0.2 {MATCH} then drop");
    for name in [ID, MATCH] {
        let delete = format!("rule del {name}");
        daemon.expect_rules(&[&theirs]);
        expect_failure(
            daemon.command(&delete),
            1,
            "is from 127.0.0.2, and cannot be deleted here",
        );
        daemon.text(&format!("rule add {MATCH} then accept"));
        expect_warning(
            daemon.command(&delete),
            "127.0.0.2 announces the same match, which is now active",
        );
    }
    daemon.expect_rules(&[&theirs]);
}

#[test]
fn rule_del_prefers_the_exact_encoding_and_then_a_rule_with_the_same_text() {
    const DELETE: &str = "rule del dst 192.0.2.0/24 dport 53 then drop";
    let [usual, wide, wider] = [
        "080118c00002058135",
        "090118c0000205910035",
        "0b0118c0000205a100000035",
    ];
    let daemon = Daemon::start("");
    for nlri in [usual, wide, wider] {
        daemon.text(&format!("rule add nlri {nlri} then drop"));
    }
    assert_eq!(daemon.json(DELETE)["nlri"], usual);
    expect_failure(
        daemon.command(DELETE),
        2,
        "2 local rules are different encodings",
    );
    assert_eq!(daemon.json(&format!("rule del nlri {wide}"))["nlri"], wide);
    assert_eq!(daemon.json(DELETE)["nlri"], wider);
    daemon.expect_rules(&[]);
}

#[test]
fn declared_components_go_by_their_names() {
    const RULE: &str = "dst 192.0.2.1 dns-flags 1 then redirect-ip 192.0.2.9 as 65001";
    let daemon = Daemon::start(DRAFTS);
    let added = daemon.json(&format!("rule add {RULE}"));
    daemon.expect_rules(&[&format!("active local {RULE}")]);
    let shown = daemon.json(&format!("rule show {}", added["id"].as_str().unwrap()));
    let deleted = daemon.json("rule del dns-flags 1 dst 192.0.2.1");
    assert_eq!(
        [&added["rule"], &shown["rule"], &deleted["rule"]],
        [RULE; 3]
    );
    daemon.expect_log(&format!("deleted: {RULE}"));
}

#[test]
fn a_rule_may_be_given_in_any_dialect() {
    let daemon = Daemon::start("");
    let run = |words: &[&str]| output_of(floodwall(&daemon.socket()).arg("rule").args(words));
    let exabgp =
        "announce flow route destination 198.18.0.1/32 protocol udp source-port ntp discard";
    for rule in [
        "$ gobgp g r a -a flow4 match destination 198.18.0.1 protocol udp source-port 123 then discard",
        exabgp,
        "route a { match { destination 198.18.0.1/32; protocol udp; source-port ntp; } then discard; }",
        "route flow4 { dst 198.18.0.1/32; proto 17; sport 123; } { bgp_ext_community.add((unknown 0x8006, 0, 0)); };",
        r#"{"destination_prefix": "198.18.0.1/32", "protocols": ["udp"], "source_ports": [123], "action_type": "discard"}"#,
    ] {
        let added = daemon.text_of(&["rule", "add", rule]);
        assert_eq!(added, format!("Added {ID} (active): {MATCH} then drop\n"));
        assert!(
            daemon
                .text_of(&["rule", "del", rule])
                .starts_with("Deleted")
        );
    }
    let two = format!("{exabgp}\n{}", exabgp.replace("ntp", "53"));
    expect_failure(run(&["add", &two]), 2, "there are 2");
    expect_failure(run(&["add", &exabgp.replace("udp", "upd")]), 2, "`upd`");
    daemon.expect_rules(&[]);
    expect_warning(run(&["add", &exabgp.replace("/32", "/31")]), "host bits");

    let file = daemon.path("rule.txt");
    std::fs::write(&file, format!("# NTP\n{exabgp}\n")).unwrap();
    let mut command = floodwall(&daemon.socket());
    let piped = command
        .args(["rule", "add", "-"])
        .stdin(std::fs::File::open(file).unwrap());
    assert!(
        output_of(piped)
            .stdout
            .starts_with(format!("Added {ID}").as_bytes())
    );
}
