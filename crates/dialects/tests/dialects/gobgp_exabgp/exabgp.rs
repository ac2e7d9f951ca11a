//! Reading and writing ExaBGP's configuration and API commands.

use floodwall_dialects::Dialect;
use floodwall_dialects::exabgp::{Command, parse_command};

use super::{assert_inexpressible, assert_refused, assert_warned, read, text, texts};

fn braces(components: &str, actions: &str) -> String {
    format!("announce flow route {{ match {{ {components} }} then {{ {actions} }} }}")
}

#[test]
fn a_configuration_gives_its_flow_routes() {
    let file = "process announce { run /bin/cat; }
        template {
            neighbor used { flow { route shared { match { dscp 1; } then { discard; } } } }
            neighbor spare { flow { route { match { dscp 2; } then { discard; } } } }
        }
        neighbor 192.0.2.1 {
            inherit [ used ];
            family { ipv4 flow; }
            static { route 192.0.2.0/24 { next-hop self; } }
            flow { route dscp 3 rate-limit 1000 packets; }
            announce { ipv6 { flow dscp 4 mark 1 action sample; } }
        }
        neighbor 192.0.2.2 { flow { route again { match { dscp 1; } then { discard; } } } }";
    let parsed = read(file);
    let positions = parsed
        .rules
        .iter()
        .map(|entry| (entry.line, entry.comment.as_deref()));
    assert_eq!(
        positions.collect::<Vec<_>>(),
        [(3, Some("shared")), (10, None), (11, None)]
    );
    let rules = [
        "dscp 1 then drop",
        "dscp 3 then limit 1kpps",
        "ipv6 dscp 4 then mark 1 sample",
    ];
    assert_eq!(texts(file), rules);
    assert_eq!(parsed.warnings.as_slice()[0].line(), 4);
}

#[test]
fn commands_in_a_file_replace_and_withdraw() {
    let file = "announce flow route dscp 1 discard\nannounce flow route dscp 2 discard
        announce route 192.0.2.1/32 next-hop self\nwithdraw flow route { match { dscp 1; } }
        announce ipv4 flow dscp 2 \\\n extended-community [rate-limit:125 mark 3]";
    assert_warned(file, "dscp 2 then limit 1kbit/s mark 3", "replaces");
}

#[test]
fn a_command_gives_its_kind_and_its_neighbours() {
    let line = "neighbor 192.0.2.1 peer-as 65001, neighbor 2001:db8::1 announce flow route { \
        route-distinguisher 1:1; match { source 192.0.2.1/24; protocol =tcp; port [=80 >=90&<=99]; } \
        then { discard; extended-community target:1:2; } } \n";
    let Ok(Command::Announce {
        rule,
        neighbors,
        warnings,
    }) = parse_command(line)
    else {
        panic!("{:?}", parse_command(line));
    };
    assert_eq!(
        text(&rule),
        "rd 1:1 src 192.0.2.0/24 proto tcp port 80,90-99 then drop route-target 1:2"
    );
    let neighbors = neighbors
        .iter()
        .map(|each| (each.address.unwrap().to_string(), each.peer_as));
    let expected = [
        ("192.0.2.1".into(), Some(65001)),
        ("2001:db8::1".into(), None),
    ];
    assert_eq!(neighbors.collect::<Vec<_>>(), expected);
    assert_eq!(warnings.as_slice().len(), 1);
    let withdrawal = parse_command(&line.replace("announce", "withdraw"));
    assert!(matches!(withdrawal, Ok(Command::Withdraw { nlri, .. }) if nlri == rule.nlri));
    for (line, command) in [
        ("", Command::Nothing),
        (" # it's nothing\n", Command::Nothing),
        (
            "announce ipv4 mpls-vpn 192.0.2.1/32 next-hop self rd 1:1 label 16",
            Command::Unicast,
        ),
        (
            "neighbor 192.0.2.1 withdraw route 192.0.2.1/32 { next-hop self; }",
            Command::Unicast,
        ),
        (
            "announce eor ipv4 flow",
            Command::Other("announce eor".into()),
        ),
        ("Version", Command::Other("version".into())),
    ] {
        assert_eq!(parse_command(line), Ok(command));
    }
    for line in [
        "neighbor all announce flow route dscp 1",
        "neighbor 192.0.2.1",
        "announce flow route dscp 1\nport 2",
    ] {
        assert!(parse_command(line).is_err(), "{line}");
    }
}

#[test]
fn input_that_would_be_misread_is_refused() {
    for (components, actions, cause) in [
        ("source 192.0.2.1/32", "discard;", "no `;`"),
        ("port 80 protocol tcp;", "discard;", "no `;`"),
        ("dscp 1;", "discard", "no `;`"),
        ("", "discard;", "component"),
        ("dscp 1; port [ ];", "discard;", "empty list"),
        ("port [ >1 &<9 ];", "discard;", "lacks a value"),
        ("port 80-90;", "discard;", "`>=80&<=90`"),
        ("ttl 5;", "discard;", "`ttl`"),
        (
            "source 192.0.2.1/32; destination ::1/128;",
            "discard;",
            "is IPv6",
        ),
        (
            "source 192.0.2.1/32; source 192.0.2.2/32;",
            "discard;",
            "repeated",
        ),
        ("flow-label 5;", "discard;", "for IPv6"),
        (
            "source ::1/128; fragment =dont-fragment;",
            "discard;",
            "does not have",
        ),
        ("dscp 1;", "port 80;", "belongs in `match"),
        ("dscp 1;", "accept; discard;", "contradicts"),
        ("dscp 1;", "rate-limit 1.5;", "not a rate"),
    ] {
        assert_refused(&braces(components, actions), cause);
    }
    assert_refused(
        "announce flow route dscp 1\n port 80 discard",
        "`port` is not a command",
    );
    assert_refused(
        "flow { route { match { dscp 1; } then { discard; }",
        "never closed",
    );
    assert_refused("neighbor 192.0.2.1 { peer-as 1; }", "no flow rule");
}

#[test]
fn a_flat_route_in_the_wrong_block_is_an_error() {
    for stray in [
        "flow route dscp 2 discard;",
        "flwo { route rd 1:1 dscp 2 discard; }",
        "announce { ipv5 { flow dscp 2 discard; } }",
        "announce { ipv4 flow dscp 2 discard; }",
    ] {
        let file = format!("neighbor 192.0.2.1 {{ flow {{ route dscp 1 discard; }} {stray} }}");
        assert_refused(&file, "in the wrong block");
    }
}

#[test]
fn surprising_input_is_read_with_a_warning() {
    for (components, rule, cause) in [
        ("tcp-flags syn fin;", "tcp-flags syn then drop", "`[ ]`"),
        ("next-header udp;", "proto udp then drop", "only a prefix"),
        (
            "source ::1/128; icmp-type echo-request;",
            "src ::1 icmp-type 8 then drop",
            "ICMPv6",
        ),
        (
            "source ::1/128; traffic-class 101;",
            "src ::1 dscp 37 then drop",
            "37",
        ),
        ("source ::1/128/120;", "src ::1/120-128 then drop", "offset"),
    ] {
        assert_warned(&braces(components, "discard;"), rule, cause);
    }
    assert_warned(
        "announce flow route dscp 1 mark 2 discard",
        "dscp 1 then mark 2",
        "in braces",
    );
    let negative = braces("dscp 1;", "extended-community 0x80060000bf800000;");
    assert_warned(&negative, "dscp 1 then drop", "must not be sent");
}

#[test]
fn inexpressible_rules_are_refused_with_the_reason() {
    for (rule, what) in [
        ("ipv6 dscp 1 then drop", "no prefix"),
        ("src ::1:0/96-112 then drop", "offset"),
        (
            "dscp 1 then redirect-vrf [2001:db8::1]:7",
            "IPv6 extended community",
        ),
        (
            "dscp 1 then redirect-ip ::1 redirect-ip ::2",
            "more than one",
        ),
        (
            "dscp 1 then redirect-ip 192.0.2.1 as 5",
            "redirect attribute",
        ),
        ("dscp 1 then redirect-vrf 0.5:7", "fails on"),
        (
            "dscp 1 then extended-community 800600007f800000",
            "fails on",
        ),
        ("component-200 5 then drop", "type 200"),
    ] {
        assert_inexpressible(rule, Dialect::Exabgp, what);
    }
}

#[test]
fn unicast_routes_are_read_whole_or_not_at_all() {
    let read = |line: &str| match parse_command(line) {
        Ok(Command::Routes(it)) => {
            format!("{} {:?} {:?}", it.is_withdrawal, it.prefixes, it.next_hop)
        }
        Ok(other) => format!("{other:?}"),
        Err(error) => error.message().into(),
    };
    for (line, expected) in [
        (
            "announce route 192.0.2.1/32 next-hop 10.0.3.114 community [1:666 1:7]",
            "false [192.0.2.1/32] Some(10.0.3.114)",
        ),
        ("withdraw route 192.0.2.0/24", "true [192.0.2.0/24] None"),
        (
            "neighbor * announce ipv6 unicast 2001:db8::1 as-path [ ] next-hop self med 5;",
            "false [2001:db8::1/128] None",
        ),
        (
            "announce attributes next-hop 0.0.0.0 nlri 192.0.2.1/32 192.0.2.2/32",
            "false [192.0.2.1/32, 192.0.2.2/32] None",
        ),
        ("announce route", "needs a value"),
        ("announce route 192.0.2.1/24", "host bits"),
        ("announce route 192.0.2.1/32 next-hop", "needs a value"),
        ("announce route 192.0.2.1/32 rd 1:1", "not supported"),
        ("announce route 192.0.2.0/24 split /32", "not supported"),
        (
            "announce route 192.0.2.1/32 watchdog dog withdraw",
            "not supported",
        ),
        ("announce ipv4 unicast 2001:db8::1/128", "family"),
        ("announce attributes med 5", "needs `nlri`"),
    ] {
        assert!(read(line).contains(expected), "{line}: {}", read(line));
    }
}
