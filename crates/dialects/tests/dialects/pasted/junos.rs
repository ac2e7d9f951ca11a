//! Sessions of Junos's command line, and the statements that must not be skipped.

use floodwall_dialects::Dialect::Junos;

use super::assert_refused;
use crate::assert_reads;

const ROUTE: &str = "route a { match dscp 1; then discard; }";
const SET: &str = "set routing-options flow route a match dscp 1 then discard";

#[test]
fn a_session_gives_the_routes_that_it_sets_or_shows() {
    for session in [
        ROUTE.into(),
        format!("R1#show routing-options flow\n{ROUTE}"),
        format!("noc@edge> show configuration routing-options flow | no-more\n{ROUTE}\n\n{{master:0}}\nnoc@edge> "),
        format!("noc@edge>sh conf routing-options\nflow {{\n---(more 50%)---\n{ROUTE} }}"),
        format!("{{master}}[edit routing-options]\nnoc@edge# show flow\n{ROUTE}\n\n[edit routing-options]"),
        format!("[edit routing-options flow]\nflow {{ {ROUTE} }}"),
        "root# show routing-options flow route a\nmatch dscp 1;\nthen discard;\nroot#".into(),
        format!("[edit routing-options flow]\nnoc@edge# show | display set\n{SET}"),
        format!("noc@edge> show configuration | display set | match flow\n{SET}"),
        format!("noc@edge# run show configuration routing-options flow\n{ROUTE}"),
        "noc@edge# show routing-options flow|display set relative\nset route a match dscp 1 then discard".into(),
        "noc@edge# show | compare\n[edit routing-options]\n+  flow {\n+    route a {\n+      match dscp 1;\n\
         +      then discard;\n+    }\n+  }".into(),
        format!("noc@edge# load set terminal\n[Type ^D at a new line to end input]\n{SET}\nload complete"),
        "noc@edge> configure\nEntering configuration mode\n\n[edit]\n\
         noc@edge# edit routing-options flow route a match\n\n[edit routing-options flow route a match]\n\
         noc@edge# set dscp 1\nnoc@edge# up\n\n[edit routing-options flow route a]\n\
         noc@edge# set then discard\nnoc@edge# commit and-quit\ncommit complete\n\
         Exiting configuration mode\n\nnoc@edge> exit".into(),
        format!("{SET}\nset routing-options flow route a match port 1\nrouting-options {{ flow {{ replace: {ROUTE} }} }}"),
    ] {
        assert_reads(Junos, &session, &["dscp 1 then drop"], &[]);
    }
    let session = format!("noc@edge# show routing-options rib inet6.0 flow\n{ROUTE}");
    assert_reads(Junos, &session, &["ipv6 dscp 1 then drop"], &[]);
}

#[test]
fn the_body_of_a_routing_instance_never_gives_a_global_rule() {
    let flow = format!("routing-options {{ flow {{ {ROUTE} }} }}");
    let body =
        format!("instance-type vrf;\n{flow}\nroute-distinguisher 1:2;\nvrf-target target:1:3;");
    let rule = ["rd 1:2 dscp 1 then drop route-target 1:3"];
    assert_reads(Junos, &body, &rule, &["VPN rules"]);
    let lines = format!("{SET}\nset route-distinguisher 1:2\nset vrf-target target:1:3");
    assert_reads(Junos, &lines, &rule, &["VPN rules"]);
    for heading in [
        "noc@pe# show routing-instances BLUE",
        "show routing-instances BLUE",
        "[edit routing-instances BLUE]",
    ] {
        assert_reads(Junos, &format!("{heading}\n{body}"), &rule, &[]);
        assert_refused(&format!("{heading}\n{flow}"), "no `route-distinguisher`");
    }
    for source in [
        format!("instance-type virtual-router; {flow}"),
        format!("routing-options {{ rib BLUE.inet6.0 {{ flow {{ {ROUTE} }} }} }}"),
    ] {
        assert_refused(&source, "no `route-distinguisher`");
    }
    assert_refused(
        &format!("noc@pe# show logical-systems L\n{flow}"),
        "directly under",
    );
}

#[test]
fn a_line_that_was_meant_for_a_route_is_never_skipped() {
    for (line, cause) in [
        (
            "set routing-options flow-route a match protocol udp",
            "not under `flow`",
        ),
        (
            "set routing-options flowroute a mtach protocol udp",
            "not under `flow`",
        ),
        (
            "set routing-option flowspec a match protocol udp",
            "not under `flow`",
        ),
        ("set match protocol udp", "not under `flow`"),
        (
            "set routing-instances i routing-options a then discard",
            "not under `flow`",
        ),
        (
            "flow { term-order standard route a { match port 1; } }",
            "is a `;` missing?",
        ),
        ("route a { mtach protocol udp; }", "`match`?"),
        (
            "commit; set routing-options flow route a match port 1",
            "its own line",
        ),
        (
            "[edit routing-options flow route a match]\n+ port 1;",
            "without `compare`",
        ),
        (
            "[edit routing-options flow]\n- route a { match dscp 1; }",
            "without `compare`",
        ),
        ("flow { route a {\n...\n} }", "missing lines"),
        ("noc@edge# up", "not supported"),
        ("flow { route b {\nnoc@edge# commit", "never closed"),
    ] {
        assert_refused(&format!("{SET}\n{line}"), cause);
    }
    let others = "set firewall filter f term t then discard\nset security policies policy p match application any\n\
                  set groups g policy-options policy-statement s then reject";
    assert_reads(
        Junos,
        &format!("{SET}\n{others}"),
        &["dscp 1 then drop"],
        &[],
    );
}

#[test]
fn a_line_whose_effect_is_unknown_gets_a_warning() {
    for (line, cause) in [
        ("deactivate routing-options flow route b", "names nothing"),
        ("delete routing-options flow-route a", "names nothing"),
        ("set routing-options apply-groups g", "not in this file"),
        (
            "noc@edge# show | display set | except port",
            "left out lines",
        ),
        (
            "noc@edge# run show route table inetflow.0\n192.0.2.1,*/term:1 {\n[edit]",
            "what this command prints",
        ),
    ] {
        assert_reads(
            Junos,
            &format!("{SET}\n{line}"),
            &["dscp 1 then drop"],
            &[cause],
        );
    }
}
