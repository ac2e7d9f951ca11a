//! GoBGP's shortened commands, its listings, and the commands around them.

use floodwall_dialects::Dialect::Gobgp;

use super::assert_refused;
use crate::assert_reads;

const ADD: &str = "gobgp global rib -a ipv4-flowspec add match";

/// What GoBGP 3.10 prints for one rule, less the copy of the NLRI in attribute 14.
const LISTING: &str = r#"{"[destination: 192.0.2.1/32][port: ==53 \u003e1024\u0026\u003c2000]":[{"nlri":{"value":[{"type":1,"value":{"prefix":"192.0.2.1/32"}},{"type":4,"value":[{"op":1,"value":53},{"op":18,"value":1024},{"op":212,"value":2000}]}]},"age":1,"best":true,"attrs":[{"type":1,"value":2},{"type":16,"value":[{"type":128,"subtype":6,"as":0,"rate":0}]},{"type":14,"nexthop":"0.0.0.0","afi":1,"safi":133}],"stale":false}]}"#;

#[test]
fn commands_and_options_may_be_shortened() {
    for removal in [
        "gobgp g ri -a ipv4-flowspec del all",
        "gobgp g r d all -aflow4",
        "gobgp -ju127.0.0.1 glo rib de all --address-family=flow4",
        "sudo -u noc gobgp -p50052 g r -qa flow4 d all",
        "gobgp global del all",
    ] {
        let script = format!("{ADD} dscp 1\n{removal}\ngobgp g r a -a flow4 match dscp 2");
        assert_reads(Gobgp, &script, &["dscp 2 then accept"], &[]);
    }
}

#[test]
fn a_space_may_follow_an_operator() {
    let command =
        format!("{ADD} protocol '== tcp' port == 53 '> 1024 & < 2000' tcp-flags '= S' '& ! A'");
    let rule = "proto tcp port 53,>1024&<2000 tcp-flags =syn&!ack then accept";
    assert_reads(Gobgp, &command, &[rule], &[]);
    for terms in ["'=='", "'== > 5'", "'== >5'", "'5 >& 6'", "'> & 6'"] {
        assert_refused(&format!("{ADD} port {terms} then discard"), "value");
    }
}

#[test]
fn a_change_that_cannot_be_followed_is_an_error() {
    for (line, cause) in [
        ("gobgp global rib -a flow4 delete all", "not a command"),
        ("gobgp global rbi -a flow4 del all", "looks like a rule"),
        ("gobgp globl rbi -a flow4 d all", "`global`?"),
        ("$RIB del all", "when the script runs"),
        ("$GOBGP g r -a flow4 d all", "when the script runs"),
        ("flow del match dscp 1", "looks like a rule"),
        ("ssh edge 'gobgp g r -a flow4 d all'", "another command"),
        ("true || gobgp g d all", "may never run"),
        ("  tcp then discard", "looks like a rule"),
        ("  '!=80'", "must end in"),
        ("dst 192.0.2.1 then drop", "looks like a rule"),
        ("exabgpcli announce flow route dscp 2", "looks like a rule"),
    ] {
        assert_refused(&format!("{ADD} dscp 1\n{line}"), cause);
    }
}

#[test]
fn a_command_that_may_affect_the_rules_gets_a_warning() {
    for (line, cause) in [
        (". ./more.sh", "not read"),
        ("./more.sh", "not read"),
        (
            "echo 'gobgp g r a -a flow4 match dscp 2' | at now",
            "only prints",
        ),
        ("gobgp mrt inject global dump.mrt", "not applied"),
        (
            "gobgp global policy export add p default reject",
            "not applied",
        ),
        (
            "gobgp neighbor 192.0.2.1 policy export set p",
            "not applied",
        ),
        ("exit 0", "ends the script"),
        ("gobgp -u b g r -a flow6 d all", "another daemon"),
        (
            "*> [destination: 192.0.2.1/32][port: >1&<9] fictitious",
            "listed rule",
        ),
        (LISTING, "listed rule"),
    ] {
        let script = format!("gobgp -u a g r -a flowvpn4 d all\n{line}\n{ADD} dscp 1");
        assert_reads(Gobgp, &script, &["dscp 1 then accept"], &[cause]);
    }
    let queries = "gobgp neighbor\ngobgp global\ngobgp g r summary\ngobgp g r 192.0.2.0/24\n\
                   gobgp global as 1 router-id 192.0.2.1\nwhich gobgp gobgpd\nsystemctl restart gobgp";
    assert_reads(
        Gobgp,
        &format!("{queries}\n{ADD} dscp 1"),
        &["dscp 1 then accept"],
        &[],
    );
}

#[test]
fn a_table_is_read_in_json_only() {
    let rule = ["dst 192.0.2.1 port 53,>1024&<2000 then drop"];
    let command = "gobgp global rib -a ipv4-flowspec -j";
    for source in [
        LISTING.into(),
        format!("{command}\n{LISTING}\n{{}}"),
        format!("noc@ctl:~$ {command} | jq .\n{LISTING}\nnoc@ctl:~$ "),
    ] {
        assert_reads(Gobgp, &source, &rule, &[]);
    }
    for (old, new, cause) in [
        (r#""type":4"#, r#""type":14"#, "a component"),
        (r#""type":4"#, r#""type":1"#, "a component"),
        (r#""subtype":6"#, r#""subtype":12"#, "a community"),
        (r#""afi":1"#, r#""afi":25"#, "family"),
        (r#""value":53"#, r#""value":-1"#, "a component"),
        (r#""stale":false}]}"#, "", "bad JSON"),
    ] {
        assert_refused(&LISTING.replace(old, new), cause);
    }
    assert_refused(
        "   Network\n*> [destination: 192.0.2.1/32] fictitious",
        "-j",
    );
}

#[test]
fn the_best_path_gives_the_actions() {
    let path = &LISTING[LISTING.find("[{").unwrap() + 1..LISTING.len() - 2];
    let other = path
        .replace("true", "false")
        .replace(r#""rate":0"#, r#""rate":125"#);
    let source = format!(r#"{{"rule": [{path}, {other}]}}"#);
    let rule = ["dst 192.0.2.1 port 53,>1024&<2000 then drop"];
    assert_reads(Gobgp, &source, &rule, &["replaces"]);
}
