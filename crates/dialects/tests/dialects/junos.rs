//! Reading and writing Junos configurations.

use floodwall_dialects::Dialect::{Junos, JunosSet};

use crate::{assert_inexpressible, assert_reads, assert_refuses, convert};

pub const SAMPLE: &str = r#"## Last commit: by someone
system { login { message "flow { route } isn't here"; } }
security { flow { tcp-mss { all-tcp { mss 1400; } } } }
routing-options {
    static { route 0.0.0.0/0 next-hop 192.0.2.254; }
    rib inet6.0 { flow { route ntp {
        match { destination { 2001:db8:1::/48; prefix-offset 32; } icmp6-type echo-request; }
        then { routing-instance target:65546L:7; sample; }
    } } }
    flow {
        term-order standard;
        /* reflection */
        route ntp {
            match { destination 192.0.2.1/32; protocol udp; source-port [ ntp 1000-2000 ]; inactive: dscp 1; }
            then { rate-limit 8m; community tags; }
        }
        inactive: route old { match destination 192.0.2.9/32; then discard; }
    }
}
policy-options { community tags members [ 65000:80 large:1:2:3 ]; }
routing-instances { blue {
    routing-options { flow { route v { match fragment is-fragment; then { mark 8; next-term; } } } }
    route-distinguisher 192.0.2.1:5;
    vrf-target target:65000:5;
} }
"#;

pub const SET_SAMPLE: &str = "configure
set routing-options rib inet6.0 flow route ntp match destination 2001:db8:1::/48
set routing-options flow route ntp match destination 192.0.2.1/32 protocol udp
set routing-options rib inet6.0 flow route ntp match destination prefix-offset 32
set routing-options rib inet6.0 flow route ntp match icmp6-type echo-request
set routing-options rib inet6.0 flow route ntp then routing-instance target:65546L:7 sample
edit routing-options flow
set term-order standard
set route ntp then discard
delete route ntp then
set route ntp match source-port ntp
set route ntp match source-port [ ntp 1000-2000 ]
set route ntp match dscp 1
deactivate route ntp match dscp
set route ntp then rate-limit 8m community tags
set route old match destination 192.0.2.9/32
deactivate route old
set route old then discard
top
set policy-options community tags members [ 65000:80 large:1:2:3 ]
set routing-instances blue routing-options flow route v match fragment is-fragment
set routing-instances blue routing-options flow route v then mark 8 next-term
set routing-instances blue route-distinguisher 192.0.2.1:5
set routing-instances blue vrf-target target:65000:5
commit
";

#[test]
fn braces_and_set_lines_give_the_same_rules() {
    let rules = [
        "dst 0:0:1::/32-48 icmp-type 128 then redirect-vrf 65546:7 sample",
        "dst 192.0.2.1 proto udp sport 123,1000-2000 then limit 8Mbit/s community 65000:80 large-community 1:2:3",
        "rd 192.0.2.1:5 fragment later then mark 8 continue route-target 65000:5",
    ];
    assert_reads(Junos, SAMPLE, &rules, &[]);
    assert_reads(Junos, SET_SAMPLE, &rules, &[]);
}

#[test]
fn uncertain_or_ignored_statements_give_warnings() {
    let source = r#"flow {
        interface-group 1;
        route a { match tcp-flags "syn & !ack"; then discard; }
        route b { no-install; match { source 192.0.2.1; source 192.0.2.2; } }
    }"#;
    let rules = ["tcp-flags syn&!ack then drop", "src 192.0.2.2 then accept"];
    let warnings = [
        "interface-group",
        "not documented",
        "term-order",
        "no-install",
        "replaces",
    ];
    assert_reads(Junos, source, &rules, &warnings);
}

#[test]
fn errors_are_reported() {
    for (words, errors) in [
        (
            "match ttl 3 sorce-port 1 then reject 1",
            &["`ttl`", "`source-port`?", "`reject`"][..],
        ),
        ("match destination 192.0.2.1/24", &["host bits"]),
        ("match destination 2001:db8::/32", &["rib inet6.0"]),
        ("match port 9-1", &["below its start"]),
        ("match dscp 1 port [ ]", &["lacks its value"]),
        ("match dscp 1 port", &["lacks its value"]),
        ("match dscp 1 port ]", &["lacks its value"]),
        ("match fragment not-a-fragment", &["not documented"]),
        ("match tcp-flags 0x12", &["any or all"]),
        ("match dscp 1 then rate-limit 5mbps", &["not a rate"]),
        (
            "match dscp 1 then routing-instance blue",
            &["not a route target"],
        ),
        (
            "match dscp 1 then community gone",
            &["`gone` has no members"],
        ),
        ("match dscp 1 then accept discard", &["both"]),
        ("match dscp 1 then discard rate-limit 1m", &["interfere"]),
        ("apply-groups g", &["`apply-groups`"]),
        ("then discard", &["component"]),
    ] {
        assert_refuses(
            Junos,
            &format!("set routing-options flow route r {words}"),
            errors,
        );
    }
    for (source, error) in [
        (
            "set groups g routing-options flow route r match dscp 1",
            "`groups`",
        ),
        (
            "set routing-instances i routing-options flow route r match dscp 1",
            "route-distinguisher",
        ),
        ("set routing-options flow rotue r match dscp 1", "`route`?"),
        ("st routing-options flow route r match dscp 1", "`set`?"),
        ("rename routing-options flow route r to route s", "`rename`"),
        ("flow { route r { match dscp 1; }", "never closed"),
        ("flow { route r { match dscp 1; } } }", "closes nothing"),
        (
            "routing-options { autonomous-system 65000; }",
            "no flow rule",
        ),
    ] {
        assert_refuses(Junos, source, &[error]);
    }
}

#[test]
fn a_misplaced_line_does_not_leave_its_route_wider() {
    for path in [
        "routing-options flo",
        "routing-options",
        "routing-options rib inet6.0 flwo",
        "",
    ] {
        let source = format!(
            "set routing-options flow route r match destination 192.0.2.1/32 then discard
            set {path} route r match source-port 123"
        );
        assert_refuses(Junos, &source, &["not under `flow`"]);
    }
}

#[test]
fn the_size_of_a_path_is_limited() {
    let (long, deep) = ("a".repeat(256), "1:1 ".repeat(12));
    for (source, limit) in [
        (
            format!("flow {{ route {long} {{ match port 1; }} }}"),
            "255",
        ),
        (
            format!("set policy-options community {long} members 1:1"),
            "255",
        ),
        (
            format!("set routing-instances {long} vrf-target target:1:1"),
            "255",
        ),
        (
            format!("policy-options {{ community c members {deep} {{ 1:2; }} }}"),
            "12",
        ),
    ] {
        assert_refuses(Junos, &source, &[&format!("limit of {limit}")]);
    }
    let source = format!(
        "system {{ login {{ message {long}; }} }} routing-options flow route r match dscp 1;"
    );
    assert_reads(Junos, &source, &["dscp 1 then accept"], &[]);
}

#[test]
fn both_forms_are_written() {
    let rule = ["dst 192.0.2.1 proto udp sport !=53 then limit 10Gbit/s"];
    let braces = convert(Junos, &rule).unwrap();
    let set = convert(JunosSet, &rule).unwrap();
    let name = &set[set.find("floodwall-").unwrap()..][..26];
    let expected = "routing-options {
    flow {
        term-order standard;
        route NAME {
            match {
                destination 192.0.2.1/32;
                protocol udp;
                source-port [ 0-52 54-65535 ];
            }
            then {
                rate-limit 10000000000;
            }
        }
    }
}
";
    assert_eq!(braces.replace(name, "NAME"), expected);
    let expected = "set routing-options flow term-order standard
set routing-options flow route NAME match destination 192.0.2.1/32
set routing-options flow route NAME match protocol udp
set routing-options flow route NAME match source-port [ 0-52 54-65535 ]
set routing-options flow route NAME then rate-limit 10000000000
";
    assert_eq!(set.replace(name, "NAME"), expected);
    assert_inexpressible(
        Junos,
        &[
            ("port 1 dport 2 then drop", "`port` together"),
            ("tcp-flags syn&!ack then drop", "tcp-flags"),
            ("dport 1 then limit 5pps", "packets"),
            ("dport 1 then mirror-ip 192.0.2.1", "mirror"),
        ],
    );
}

#[test]
fn a_rewritten_rule_may_not_swap_order_with_another() {
    // A lone `>` sorts after a lone `=`, and the range that it becomes sorts before.
    let rules = |other| ["dst 192.0.2.1 dport >1023 then drop", other];
    let error = convert(Junos, &rules("dst 192.0.2.1 dport 1500 then accept")).unwrap_err();
    assert!(
        error.contains("dport 1500 then accept`: junos cannot express its precedence"),
        "{error}"
    );
    convert(Junos, &rules("dst 192.0.2.1 dport 1500 then drop")).unwrap();
    convert(Junos, &rules("dst 192.0.2.1 dport 500 then accept")).unwrap();
}
