//! Reading and writing BIRD configurations.

use floodwall_dialects::Dialect::Bird;
use floodwall_dialects::read_rules;
use floodwall_syntax::RuleRecord;
use serde_json::{Value, json};

use crate::{assert_inexpressible, assert_reads, assert_refuses, convert};

pub const SAMPLE: &str = r#"log "flow4 { in a string" all;
router id 192.0.2.1;
define NET = 192.0.2.0/24;
define DNS = 50 + 6 / 2;
define DROP = (generic, 0x80060000, 0);
define UNUSED = [ 1..2, 5 ];
flow4 table rules;
function mine() { if net ~ [ 192.0.2.0/24+ ] then return true; return false; }
filter tag { bgp_community.add((65000, 80)); accept; }
template static tagged { flow4 { table rules; import filter tag; }; }
protocol static unicast { ipv4; route NET unreachable; route 198.51.100.0/24 via 192.0.2.9 { bgp_med = 1; }; }
protocol static one from tagged {
	/* route flow4 { dst 0.0.0.0/0; }; */
	route flow4 { dst NET; proto 17; sport DNS; sport 123; } { bgp_ext_community.add(DROP); };
};
protocol static {
	route flow6 { dst 2001:db8::/32; tcp flags 0x02/0x12; }; # the filter comes later
	flow6 { import filter { bgp_ext_community.add((rt, 65546, 1)); bgp_large_community.add((1, 2, 3)); accept; }; };
}
"#;

#[test]
fn routes_are_what_bird_announced_for_them() {
    for line in include_str!("bird.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let rules = read_rules(case["text"].as_str().unwrap().as_bytes(), None).expect(line);
        let record = RuleRecord::new(&rules[0].nlri, &rules[0].attributes);
        assert_eq!(
            json!([record.family, record.nlri, record.communities]),
            json!([case["family"], case["nlri"], case["communities"]]),
            "{line}"
        );
    }
}

#[test]
fn constants_templates_and_import_filters_apply() {
    let rules = [
        "dst 192.0.2.0/24 proto udp sport 53,123 then drop community 65000:80",
        "dst 2001:db8::/32 tcp-flags =syn&!ack then accept route-target 65546:1 large-community 1:2:3",
    ];
    assert_reads(Bird, SAMPLE, &rules, &[]);
}

#[test]
fn differences_from_bird_give_warnings() {
    let source = r#"include "more.conf";
        protocol static { flow4; disabled; route flow4 { dst 192.0.2.1/32; }; }
        protocol static { flow4 { import none; }; route flow4 { dst 192.0.2.2/32; }; }
        protocol static { flow6; disabled no;
            route flow6 { dst ::8/125 offset 65; label 70000; }
            { bgp_local_pref = 200; bgp_ext_community.add((generic, 0x80090000, 0xff)); }; }
        protocol bgp { flow6 { export filter { reject; }; }; }"#;
    let warnings = [
        "included files",
        "announces no route",
        "announces no route",
        "reserved bits",
        "multiple of 8",
        "16 bits",
        "`bgp_local_pref`",
        "export filters",
    ];
    let rule = "dst ::8/65-125 flow-label 70000 then mark 63";
    assert_reads(Bird, source, &[rule], &warnings);
}

#[test]
fn every_invalid_component_is_reported() {
    for (components, errors) in [
        (
            "dst 192.0.2.1/24; dprot 1; ttl 3;",
            &["host bits", "`dport`?", "`ttl`"][..],
        ),
        ("dst 192.0.2.1;", &["needs a prefix length"]),
        ("dst 192.0.2.1/32; dst 192.0.2.2/32;", &["twice"]),
        ("dport 1; proto 6; dport 2;", &["twice"]),
        ("proto udp;", &["`udp`"]),
        ("dport 80-90;", &["`;` is missing"]),
        (
            "dport > 1 && 5; dscp 64; port (1 / 0);",
            &["operator", "up to 63", "`/`"],
        ),
        (
            "tcp flags 0/0; length 1 }",
            &["mask of 0", "`;` is missing"],
        ),
        ("tcp flags !1/3;", &["after `!`"]),
        ("dst 2001:db8::/32;", &["not an IPv4 prefix"]),
        ("", &["component"]),
    ] {
        let components = components.trim_end_matches('}');
        assert_refuses(Bird, &format!("route flow4 {{ {components} }};"), errors);
    }
}

#[test]
fn no_route_or_action_is_silently_lost() {
    let route = "route flow4 { dst 192.0.2.1/32; }";
    let drop = "bgp_ext_community.add((generic, 0x80060000, 0));";
    for (body, error) in [
        (format!("flow4 {route};"), "is a `;` missing?"),
        (
            format!("{route}; rout flow4 {{ dst 192.0.2.2/32; }};"),
            "`rout`",
        ),
        (
            format!("{route}; route flow5 {{ dst 192.0.2.2/32; }};"),
            "`flow5`",
        ),
        (format!("{route} {{ if true then {drop} }};"), "`if`"),
        (
            format!("{route} {{ bgp_med = 1 {drop} }};"),
            "`;` is missing",
        ),
        (format!("{route} drop;"), "`;` is missing"),
        (
            format!("flow4 {{ import filter other; }}; {route};"),
            "`other`",
        ),
        (
            format!("flow4 {{ import where false; }}; {route};"),
            "`where`",
        ),
        (
            format!("flow4 {{ import filter {{ {drop} }}; }}; {route};"),
            "no `accept`",
        ),
        ("ipv4; route 192.0.2.0/24 blackhole;".into(), "no flow rule"),
    ] {
        assert_refuses(Bird, &format!("protocol static {{ {body} }}"), &[error]);
    }
    assert_refuses(
        Bird,
        "define F = flow4 { dport 1; }; route F;",
        &["`F` is a flow"],
    );
    assert_refuses(
        Bird,
        &format!("protocol static {{ {route};"),
        &["never closed"],
    );
    assert_refuses(
        Bird,
        &format!("define A = {};", "(".repeat(99)),
        &["limit of 64"],
    );
}

#[test]
fn a_route_in_a_template_is_refused() {
    let source = "template static spare { flow4; route flow4 { dst 192.0.2.1/32; }; }";
    assert_refuses(Bird, source, &["in a template"]);
}

#[test]
fn labels_keep_their_order_though_bird_sends_them_in_fewer_octets() {
    let rules = |other| ["dst ::/0 flow-label >5 then drop", other];
    let error = convert(Bird, &rules("dst ::/0 flow-label 300 then accept")).unwrap_err();
    assert!(error.contains("its precedence"), "{error}");
    // These two also swap order, but no packet matches both.
    convert(
        Bird,
        &[
            "dst ::/0 flow-label <5 then drop",
            "dst ::/0 flow-label 300 then accept",
        ],
    )
    .unwrap();
    convert(Bird, &rules("dst ::/0 flow-label 200 then accept")).unwrap();
}

#[test]
fn rules_are_written_as_a_static_protocol() {
    let rule = "dst 192.0.2.1 dport 80,90-99 fragment any then drop community 65000:1";
    assert_eq!(
        convert(Bird, &[rule]).unwrap(),
        "flow4 table floodwall_flow4_table;\nprotocol static floodwall_flow4 {\n\tflow4;\n\
         \troute flow4 { dst 192.0.2.1/32; dport 80, 90..99; fragment first_fragment || is_fragment; } \
         { bgp_ext_community.add((generic, 0x80060000, 0x00000000)); bgp_community.add((65000, 1)); };\n}\n"
    );
    assert_inexpressible(
        Bird,
        &[
            ("rd 1:1 dst 192.0.2.1 then drop", "route distinguisher"),
            ("dst ::8/65-125 then drop", "offset"),
            ("ipv6 flow-label 65536 then drop", "above 65535"),
            (
                "dst 2001:db8::1 then redirect-ip 2001:db8::2",
                "IPv6 address",
            ),
        ],
    );
}
