//! Tests that rules are revalidated as routes change. `tests/unicast` tests the clauses.

use floodwall_bgp::{AsPathSegment, Destination, SegmentKind};
use floodwall_rib::{ValidationMode, Vrf};
use floodwall_syntax::{parse_route_distinguisher, parse_route_target};

use crate::*;

fn strict(number: u8, asn: u32) -> Router {
    neighbor(number, asn).with(|settings| settings.validation = ValidationMode::Strict)
}

/// Sets up two customers, of which the first may redirect, and a neighbour to pass rules to.
fn transit() -> Harness {
    let trusted = strict(2, 7).with(|settings| settings.import = accepting(&Family::ALL, None));
    Harness::new(&[trusted, strict(3, 8), strict(4, OUR_AS)])
}

#[test]
fn a_rule_is_used_and_passed_on_only_while_routes_vouch_for_it() {
    let (mut world, nlri) = (transit(), matching("dst 10.1.0.0/22"));
    world.announce(2, &nlri, &path_with(&[7], "drop"));
    world.expect(&nlri, "invalid: validation clause 2");
    world.route(2, "10.1.0.0/16", &[7, 70]);
    world.expect(&nlri, "active");
    assert_eq!(world.holders(&nlri), [4]);
    world.route(3, "10.1.3.0/24", &[8]);
    world.expect(&nlri, "invalid: validation clause 3");
    assert!(world.status(&nlri).contains("10.1.3.0/24"));
    assert!(world.holders(&nlri).is_empty());
    world.down(3);
    world.expect(&nlri, "active");
    world.handle(2, route(destination("10.1.0.0/16"), None));
    world.expect(&nlri, "invalid: validation clause 2");
}

#[test]
fn a_rule_whose_best_route_moves_to_its_other_neighbour_never_leaves_the_filter() {
    let (mut world, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    world.route(2, "10.1.0.0/16", &[7, 70]);
    world.announce(2, &nlri, &path_with(&[7], "drop"));
    world.announce(3, &nlri, &path_with(&[8], "drop"));
    world.route(3, "10.1.0.0/16", &[8]);
    assert_eq!(
        world.received(4).rules[&nlri].as_path,
        AsPath::sequence([8])
    );
    assert_eq!(world.filter.changes, 2);
}

#[test]
fn a_vpn_rule_needs_a_route_with_its_distinguisher_and_enters_vrfs_by_target() {
    let (mut world, nlri) = (transit(), matching("rd 7:1 dst 10.1.0.0/24"));
    let vrf = |name: &str, rd, import| Vrf {
        name: name.into(),
        route_distinguisher: parse_route_distinguisher(rd).unwrap(),
        import: vec![parse_route_target(import).unwrap()],
    };
    world.reload(|settings| {
        settings.vrfs = vec![
            vrf("late", "1:9", "7:1"),
            vrf("other", "1:5", "7:2"),
            vrf("early", "1:1", "7:1"),
        ]
    });
    let path = path_with(&[7], "drop route-target 7:1");
    let within = |rd| Destination {
        route_distinguisher: parse_route_distinguisher(rd).ok(),
        ..destination("10.1.0.0/16")
    };
    world.announce(2, &nlri, &path);
    world.route(2, "10.1.0.0/16", &[7]);
    world.handle(2, route(within("7:2"), Some(&path)));
    world.expect(&nlri, "invalid: validation clause 2");
    world.handle(2, route(within("7:1"), Some(&path)));
    assert_eq!(world.holders(&nlri), [4]);
    let entry = world.rib.snapshot(&nlri).unwrap();
    assert_eq!(
        world.rib.importing_vrfs(&nlri, entry.statuses(None)[0].0),
        ["early", "late"]
    );
}

#[test]
fn a_redirect_community_must_point_into_the_rules_origin() {
    let (mut world, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    let mut path = path_with(&[7, 70], "redirect-ip 10.9.0.1");
    world.route(2, "10.1.0.0/16", &[7]);
    world.announce(2, &nlri, &path);
    world.expect(&nlri, "invalid: redirect origin check");
    world.route(3, "10.9.0.0/16", &[8, 70]);
    world.expect(&nlri, "active");
    world.route(3, "10.9.0.0/24", &[8, 80]);
    assert!(
        world
            .status(&nlri)
            .contains("our route 10.9.0.0/24 comes from AS 80")
    );
    assert!(world.holders(&nlri).is_empty());

    path = path_with(&[7], "redirect-ip 10.9.0.1");
    path.as_path.segments.push(AsPathSegment {
        kind: SegmentKind::Set,
        asns: vec![5],
    });
    path.as_path.segments.push(AsPathSegment {
        kind: SegmentKind::Sequence,
        asns: vec![80],
    });
    world.announce(2, &nlri, &path);
    assert!(world.status(&nlri).contains("has a set"));
    world.reload(|settings| settings.neighbors[0].redirect_origin_check = false);
    world.expect(&nlri, "active");
}

#[test]
fn a_redirect_that_our_own_policy_sets_is_not_checked() {
    let (mut world, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    world.reload(|settings| {
        settings.neighbors[0].import = accepting(&Family::ALL, Some("redirect-ip 10.9.0.1"))
    });
    world.route(2, "10.1.0.0/16", &[7]);
    world.announce(2, &nlri, &path_with(&[7], "drop"));
    world.expect(&nlri, "active");
}

#[test]
fn a_redirect_attribute_with_the_wrong_as_is_passed_on_but_unenforced() {
    let (mut world, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    world.route(2, "10.1.0.0/16", &[7]);
    world.route(3, "10.9.0.0/16", &[8, 80]);
    for (asn, status) in [
        (80, "active"),
        (8, "unenforced: redirect origin check"),
        (0, "active"),
        (70, "unenforced"),
    ] {
        world.announce(
            2,
            &nlri,
            &path_with(&[7], &format!("redirect-ip 10.9.0.1 as {asn}")),
        );
        world.expect(&nlri, status);
        assert_eq!(world.holders(&nlri), [4]);
    }
    world.route(3, "10.9.0.0/16", &[8, 70]);
    world.expect(&nlri, "active");
}

#[test]
fn a_route_servers_client_speaks_only_for_its_own_routes() {
    let server = strict(2, 7).with(|settings| settings.enforce_first_as = false);
    let (mut world, nlri) = (Harness::new(&[server]), matching("dst 10.1.0.0/24"));
    world.route(2, "10.1.0.0/16", &[70]);
    world.announce(2, &nlri, &path_with(&[80, 70], "drop"));
    world.expect(&nlri, "invalid: validation clause 4");
    world.announce(2, &nlri, &path_with(&[70], "drop"));
    world.expect(&nlri, "active");
}
