//! BIRD's communities of any type, and the mistakes that would lose a part of a route.

use floodwall_dialects::Dialect::Bird;

use super::assert_refused;
use crate::{assert_reads, read};

#[test]
fn a_community_of_unknown_type_is_what_bird_makes_of_it() {
    // BIRD 2.0.12 showed these octets for each.
    for (community, octets) in [
        ("0x8006, 0, 0x453b8000", "80060000453b8000"),
        ("0x8008, 5, 70000", "8008000500011170"),
        ("0x8008, 65546, 1", "82080001000a0001"),
        ("0x8108, 1.1.1.1, 1234", "81080101010104d2"),
    ] {
        let source = format!(
            "route flow4 {{ dscp 1; }} {{ bgp_ext_community.add((unknown {community})); }};"
        );
        let rules = read(source).into_rules();
        assert_eq!(
            rules[0].attributes.extended_communities[0].to_string(),
            octets
        );
    }
}

#[test]
fn a_stray_part_of_a_route_is_an_error() {
    let drop = "bgp_ext_community.add((generic, 0x80060000, 0));";
    for (stray, cause) in [
        (format!("{{ {drop} }};"), "outside the route"),
        (drop.into(), "outside the route"),
        ("dport 80;".into(), "outside the route"),
        ("rout flow4 { proto 17; };".into(), "`rout`"),
        ("route flow { tcp flags 2/2; };".into(), "`flow4`?"),
        (
            format!("flow4 {{ imprt filter {{ {drop} accept; }}; }};"),
            "`import`?",
        ),
        ("flow4 { import filtr drop; };".into(), "`filter`?"),
    ] {
        assert_refused(
            &format!("protocol static {{ route flow4 {{ dscp 1; }}; {stray} }}"),
            cause,
        );
    }
}

#[test]
fn a_pipe_between_flow_tables_gets_a_warning() {
    let source = "flow4 table a; flow4 table b; ipv4 table c;
        protocol static { flow4 { table a; }; route flow4 { dscp 1; }; }
        protocol pipe { table a; peer table b; export filter drop; }
        protocol pipe { table c; peer table master4; }";
    assert_reads(Bird, source, &["dscp 1 then accept"], &["`pipe`"]);
}

#[test]
fn a_listing_is_refused_as_such() {
    assert_refused(
        "bird> show route\nflow4 { dscp 1; } [static1] * (200)",
        "`show route` prints",
    );
}
