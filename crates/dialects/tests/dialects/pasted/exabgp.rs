//! ExaBGP's commands inside shell commands, and the parts of its configuration that are left out.

use floodwall_dialects::Dialect::Exabgp;
use floodwall_dialects::exabgp::{Command, parse_command};

use super::assert_refused;
use crate::assert_reads;

#[test]
fn a_command_is_read_however_it_was_sent() {
    let braces = "announce flow route { match { port >=80; } then { discard; } }";
    for source in [
        r"announce flow route {\n match {\n port >=80;\n }\n then {\n\tdiscard;\n }\n }\n".into(),
        r"announce flow route port >=80\\n discard\n".into(),
        format!("neighbor * {braces}"),
        format!("exabgpcli {braces}\ndone"),
        format!("sudo /usr/sbin/exabgpcli --env exabgp.env \"{braces}\" # it's a drop"),
        format!(
            "docker exec bgp exabgp-cli '{}'",
            braces.replace("{ ", "{\n")
        ),
        r"exabgpcli announce flow route \{ match \{ port \>=80\; \} then \{ discard\; \} \}".into(),
        "exabgpcli a f route port '>=80' \\\n discard".into(),
        format!("echo \"{braces}\" > /run/exabgp.in"),
        format!("curl --form 'command={braces}' http://localhost:5000/"),
    ] {
        assert_reads(Exabgp, &source, &["port >=80 then drop"], &[]);
    }
    for source in [
        "echo 'announce flow route dscp 1' port 80 discard",
        "echo 'announce flow route dscp 1 '$MORE' discard'",
        "echo \"announce flow route port $PORT discard\"",
    ] {
        assert_refused(source, "`");
    }
}

#[test]
fn an_asterisk_selects_every_neighbour() {
    let selected = |selector| match parse_command(&format!("{selector} announce flow route dscp 1"))
    {
        Ok(Command::Announce { neighbors, .. }) => {
            Vec::from_iter(neighbors.iter().map(|one| (one.address, one.peer_as)))
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(selected("neighbor *"), []);
    assert_eq!(selected("neighbor * peer-as 7"), [(None, Some(7))]);
}

#[test]
fn ports_have_exabgps_names() {
    let source = "announce flow route port [ NETBIOS_SSN =ms-sql-s 3com-tsmux pptp dns ] discard";
    assert_reads(
        Exabgp,
        source,
        &["port 139,1433,106,1723,53 then drop"],
        &[],
    );
    assert_reads(
        Exabgp,
        "announce flow route port discard",
        &["port 9 then accept"],
        &["port 9"],
    );
    assert_refused("announce flow route port nonesuch", "name of a port");
    assert_refused(
        "announce flow route { match { port 80 discard; } }",
        "no `;`",
    );
}

#[test]
fn what_a_configuration_sends_besides_its_rules_gets_a_warning() {
    for (statement, cause) in [
        (
            "static { route 192.0.2.1/32 next-hop self; }",
            "no flow rule",
        ),
        (
            "static { route 192.0.2.1/32 { next-hop self; } }",
            "no flow rule",
        ),
        (
            "announce { ipv4 { unicast 192.0.2.1/32 next-hop self; } }",
            "no flow rule",
        ),
        ("api { processes [ detector ]; }", "a process"),
        (
            "process detector { run /bin/detect flow source 1; }",
            "a process",
        ),
        ("inherit elsewhere;", "not a template"),
    ] {
        let source =
            format!("neighbor 192.0.2.1 {{ {statement} flow {{ route dscp 1 discard; }} }}");
        assert_reads(Exabgp, &source, &["dscp 1 then drop"], &[cause]);
    }
}

#[test]
fn a_rule_for_only_some_neighbours_gets_a_warning() {
    let source = "template { neighbor all { flow { route dscp 1 discard; } } }
        neighbor 192.0.2.1 { inherit all; flow { route dscp 2 discard; route dscp 3 discard; } }
        neighbor 192.0.2.2 { inherit [ all ]; flow { route dscp 2 discard; } }";
    let rules = ["dscp 1 then drop", "dscp 2 then drop", "dscp 3 then drop"];
    assert_reads(Exabgp, source, &rules, &["only some"]);
    let source = source.replace("inherit all;", "");
    assert_reads(Exabgp, &source, &rules, &["only some", "only some"]);
}

#[test]
fn a_stray_part_of_a_route_is_an_error() {
    for (stray, cause) in [
        ("peer-as 1\nflow route dscp 2;", "wrong block"),
        ("announce { ipv4 { flwo dscp 2 discard; } }", "wrong block"),
        ("then { discard; }", "not in a `route`"),
    ] {
        let source = format!("neighbor 192.0.2.1 {{ flow {{ route dscp 1; }} {stray} }}");
        assert_refused(&source, cause);
    }
}
