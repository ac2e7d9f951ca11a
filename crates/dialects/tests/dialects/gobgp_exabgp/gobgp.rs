//! Reading and writing GoBGP's command lines, and the shell scripts around them.

use floodwall_dialects::Dialect;

use super::{assert_inexpressible, assert_refused, assert_warned, read, text};

const ADD: &str = "gobgp global rib -a ipv4-flowspec add match";

#[test]
fn a_script_gives_the_rules_that_remain_at_its_end() {
    let script = r#"#!/bin/sh
gobgp global rib -a flow4 add match dscp 9 then discard
gobgp global rib -a flow4 del all
cat <<EOF
it's only text
EOF
if [ -n "$LOUD" ]; then echo gobgp global rib add match; fi
sudo /usr/bin/gobgp -u "::1" -p 50052 global rib add match port \>=80 \
    then discard -a flow4 >/dev/null 2>&1 # web
gobgp global rib -a flow4 add match dscp 1 && gobgp global rib -a flow4 add match dscp 2
$ gobgp global rib -a flow4 del match dscp 1
gobgp global rib -a flow4 | grep match
"#;
    let parsed = read(script);
    let found = parsed.rules.iter();
    let found = found.map(|entry| (entry.line, entry.comment.as_deref(), text(&entry.rule)));
    let expected = [
        (8, Some("web"), "port >=80 then drop".into()),
        (10, None, "dscp 2 then accept".into()),
    ];
    assert_eq!(found.collect::<Vec<_>>(), expected);
    assert!(parsed.warnings.is_empty(), "{}", parsed.warnings);
}

#[test]
fn input_that_would_be_misread_is_refused() {
    for (rest, cause) in [
        ("port 80-90", "'>=80&<=90'"),
        ("port 0x50", "hex"),
        ("port 80 port 90", "repeated"),
        ("port false", "opposite"),
        ("port 80 '&'", "missing"),
        ("port 80 >=90 then discard", "redirection"),
        ("port 80 >$LOW then discard", "redirection"),
        ("tcp-flags S&!A then discard", "ends the command"),
        ("port $PORT", "when the script runs"),
        ("port 80 $(cat more)", "ends the command"),
        ("port '80", "never closed"),
        ("port 80\n protocol tcp then discard", "must end in"),
        ("port 80 protcol tcp", "did you mean `protocol`"),
        ("fragment =not-a-fragment", "every packet"),
        ("destination 2001:db8::/32", "is IPv6"),
        ("label 5", "for IPv6"),
        ("dscp 1 discard", "`then` is missing"),
        ("dscp 1 then redirect 65546:1", "`1.10:1`"),
        ("dscp 1 then rate-limit 5M", "not a rate"),
        ("dscp 1 then discard rate-limit 5", "interfere"),
        ("dscp 1 then discard color 5", "`color`"),
        ("dscp 1 then discard rt 1:1", "VPN family"),
        ("then discard", "component"),
    ] {
        assert_refused(&format!("{ADD} {rest}"), cause);
    }
    for (script, cause) in [
        (
            format!("for i in 1 2; do\n{ADD} dscp 1\ndone"),
            "may never run",
        ),
        (format!("stop() {{\n{ADD} dscp 1\n}}"), "may never run"),
        (
            format!("ssh edge '{ADD} dscp 1'"),
            "text for another command",
        ),
        (
            format!("ssh edge <<END\n{ADD} dscp 1\nEND"),
            "text for another command",
        ),
        (
            "gobgp vrf red rib -a flow4 add match dscp 1".into(),
            "distinguisher",
        ),
        ("gobgp global rib add match dscp 1".into(), "needs a family"),
        (
            "gobgp global rib -a flowvpn4 add match dscp 1".into(),
            "needs `rd`",
        ),
        ("gobgp global rib add 192.0.2.0/24".into(), "no flow rule"),
    ] {
        assert_refused(&script, cause);
    }
}

#[test]
fn surprising_input_is_read_with_a_warning() {
    for (rest, rule, cause) in [
        (
            "source 192.0.2.77/26",
            "src 192.0.2.64/26 then accept",
            "host bits",
        ),
        ("protocol ipip", "proto 94 then accept", "94"),
        (
            "fragment not-a-fragment",
            "fragment false then accept",
            "never matches",
        ),
        ("dscp 1 then mark 100", "dscp 1 then mark 36", "36"),
        ("dscp 1 then discard med 5", "dscp 1 then drop", "left out"),
    ] {
        assert_warned(&format!("{ADD} {rest}"), rule, cause);
    }
    let file = "gobgp global rib -a flow6 add match source ::1:0/112 96";
    assert_warned(file, "src ::1:0/96-112 then accept", "offset");
}

#[test]
fn inexpressible_rules_are_refused_with_the_reason() {
    let ports = ["1000"; 80].join(",");
    for (rule, what) in [
        (
            "dscp 1 then limit 5pps",
            "`dscp 1 then limit 5pps`: gobgp cannot express a limit in packets",
        ),
        ("dscp 1 then redirect-ip 192.0.2.1", "to an address"),
        ("dscp 1 then drop route-target 1:1", "no `rd`"),
        ("src ::1:0/96-112 then drop", "offset"),
        ("tcp-flags ns then drop", "0x100"),
        (&format!("port {ports} then drop"), "corrupts"),
    ] {
        assert_inexpressible(rule, Dialect::Gobgp, what);
    }
}
