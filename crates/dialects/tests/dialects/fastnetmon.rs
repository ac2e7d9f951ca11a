//! Reading and writing FastNetMon's JSON.

use floodwall_dialects::Dialect::Fastnetmon;

use crate::{assert_inexpressible, assert_reads, assert_refuses, convert};

pub const SAMPLE: &str = r#"{"action": "partial_block", "attack_details": {"host_group": "global", "more": [1, {}]},
 "flow_spec_rules": [
  {"destination_prefix": "192.0.2.1\/32", "protocols": ["udp", "gre", "sctp"], "source_ports": [53, 5353],
   "ttls": [], "packet_lengths": [], "action_type": "rate-limit", "action": {"rate": 1000}, "uuid": "a"},
  {"source_prefix": "2001:db8::/32", "tcp_flags": ["syn", "rst"], "fragmentation_flags": ["is-fragment"],
   "action_type": "redirect", "action": {"redirect_target_as": 65000, "redirect_target_value": 7}},
  {"icmp_types": [8], "action_type": "accept", "ipv4_nexthops": ["192.0.2.9"]}
 ]}
"#;

#[test]
fn the_rules_in_a_callback_are_read() {
    let rules = [
        "dst 192.0.2.1 proto udp,gre,sctp sport 53,5353 then limit 8kbit/s",
        "src 2001:db8::/32 tcp-flags syn,rst fragment later then redirect-vrf 65000:7",
        "icmp-type 8 then redirect-ip 192.0.2.9",
    ];
    assert_reads(Fastnetmon, SAMPLE, &rules, &[]);
}

#[test]
fn misleading_values_give_warnings() {
    let source = r#"[{"tcp_flags": ["syn|ack"], "fragmentation_flags": ["not-a-fragment"],
        "action_type": "discard", "ipv4_nexthops": ["192.0.2.9"]}]"#;
    let warnings = ["any of these", "matches no packet", "left out"];
    assert_reads(
        Fastnetmon,
        source,
        &["tcp-flags syn|ack fragment false then drop"],
        &warnings,
    );
}

#[test]
fn errors_are_reported() {
    for (members, errors) in [
        (
            r#""ttls": [1], "source_port": [1], "action_type": "drop""#,
            &["wider", "`source_ports`?", "`drop`"][..],
        ),
        (r#""ports": [1], "ports": [2]"#, &["twice"]),
        (
            r#""ports": [65536], "action_type": "discard""#,
            &["out of range"],
        ),
        (
            r#""ports": 1, "action_type": "discard""#,
            &["`[` is missing"],
        ),
        (
            r#""ports": [1] "action_type": "discard""#,
            &["`}` is missing"],
        ),
        (r#""ports": [1]"#, &["`action_type` is missing"]),
        (
            r#""ports": [1], "action_type": "rate-limit""#,
            &["`action` is missing"],
        ),
        (r#""ports": [1], "action_type": "mark""#, &["`mark`"]),
        (r#""action_type": "discard""#, &["component"]),
        (
            r#""action": "partial_unblock", "flow_spec_rules": []"#,
            &["takes these rules away"],
        ),
    ] {
        assert_refuses(Fastnetmon, &format!("{{{members}}}"), errors);
    }
}

#[test]
fn rules_are_written_one_a_line() {
    let rule = "dst 192.0.2.1 proto udp sport 53-55 fragment any then limit 9600B/s";
    let expected = r#"{"destination_prefix":"192.0.2.1/32","protocols":["udp"],"source_ports":[53,54,55],"fragmentation_flags":["is-fragment","first-fragment"],"action_type":"rate-limit","action":{"rate":9600}}"#;
    assert_eq!(
        convert(Fastnetmon, &[rule]).unwrap(),
        format!("{expected}\n")
    );
    assert_inexpressible(
        Fastnetmon,
        &[
            ("dst 2001:db8::1 then drop", "IPv6"),
            ("dscp 1 then drop", "`dscp`"),
            ("dport >1023 then drop", "no ranges"),
            ("dport 1-80 then drop", "239 octets"),
            ("length 1501 then drop", "above 1500"),
            ("tcp-flags syn+ack then drop", "tcp-flags"),
            ("dport 1 then limit 1.5B/s", "1.5 bytes"),
            ("dport 1 then drop community 1:1", "communities"),
        ],
    );
}
