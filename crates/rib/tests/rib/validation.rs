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
fn a_rule_is_used_and_passed_on_only_while_routes_validate_it() {
    let (mut test, nlri) = (transit(), matching("dst 10.1.0.0/22"));
    test.announce(2, &nlri, &path_with(&[7], "drop"));
    test.expect(&nlri, "invalid: validation clause 2");
    test.route(2, "10.1.0.0/16", &[7, 70]);
    test.expect(&nlri, "active");
    assert_eq!(test.holders(&nlri), [4]);
    test.route(3, "10.1.3.0/24", &[8]);
    test.expect(&nlri, "invalid: validation clause 3");
    assert!(test.status(&nlri).contains("10.1.3.0/24"));
    assert!(test.holders(&nlri).is_empty());
    test.down(3);
    test.expect(&nlri, "active");
    test.handle(2, route(destination("10.1.0.0/16"), None));
    test.expect(&nlri, "invalid: validation clause 2");
}

#[test]
fn a_rule_whose_best_route_moves_to_its_other_neighbour_never_leaves_the_filter() {
    let (mut test, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    test.route(2, "10.1.0.0/16", &[7, 70]);
    test.announce(2, &nlri, &path_with(&[7], "drop"));
    test.announce(3, &nlri, &path_with(&[8], "drop"));
    test.route(3, "10.1.0.0/16", &[8]);
    assert_eq!(test.received(4).rules[&nlri].as_path, AsPath::sequence([8]));
    assert_eq!(test.filter.changes, 2);
}

#[test]
fn a_vpn_rule_needs_a_route_with_its_distinguisher_and_enters_vrfs_by_target() {
    let (mut test, nlri) = (transit(), matching("rd 7:1 dst 10.1.0.0/24"));
    let vrf = |name: &str, rd, import| Vrf {
        name: name.into(),
        route_distinguisher: parse_route_distinguisher(rd).unwrap(),
        import: vec![parse_route_target(import).unwrap()],
    };
    test.reload(|settings| {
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
    test.announce(2, &nlri, &path);
    test.route(2, "10.1.0.0/16", &[7]);
    test.handle(2, route(within("7:2"), Some(&path)));
    test.expect(&nlri, "invalid: validation clause 2");
    test.handle(2, route(within("7:1"), Some(&path)));
    assert_eq!(test.holders(&nlri), [4]);
    let entry = test.rib.snapshot(&nlri).unwrap();
    assert_eq!(
        test.rib.importing_vrfs(&nlri, entry.statuses(None)[0].0),
        ["early", "late"]
    );
}

#[test]
fn a_redirect_community_must_point_into_the_rules_origin() {
    let (mut test, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    let mut path = path_with(&[7, 70], "redirect-ip 10.9.0.1");
    test.route(2, "10.1.0.0/16", &[7]);
    test.announce(2, &nlri, &path);
    test.expect(&nlri, "invalid: redirect origin check");
    test.route(3, "10.9.0.0/16", &[8, 70]);
    test.expect(&nlri, "active");
    test.route(3, "10.9.0.0/24", &[8, 80]);
    let status = test.status(&nlri);
    assert!(status.contains("our route 10.9.0.0/24 comes from AS 80"));
    assert!(test.holders(&nlri).is_empty());

    path = path_with(&[7], "redirect-ip 10.9.0.1");
    path.as_path.segments.push(AsPathSegment {
        kind: SegmentKind::Set,
        asns: vec![5],
    });
    path.as_path.segments.push(AsPathSegment {
        kind: SegmentKind::Sequence,
        asns: vec![80],
    });
    test.announce(2, &nlri, &path);
    assert!(test.status(&nlri).contains("has a set"));
    test.reload(|settings| settings.neighbors[0].redirect_origin_check = false);
    test.expect(&nlri, "active");
}

#[test]
fn a_redirect_that_our_own_policy_sets_is_not_checked() {
    let (mut test, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    test.reload(|settings| {
        settings.neighbors[0].import = accepting(&Family::ALL, Some("redirect-ip 10.9.0.1"))
    });
    test.route(2, "10.1.0.0/16", &[7]);
    test.announce(2, &nlri, &path_with(&[7], "drop"));
    test.expect(&nlri, "active");
}

#[test]
fn a_redirect_attribute_with_the_wrong_as_is_passed_on_but_unenforced() {
    let (mut test, nlri) = (transit(), matching("dst 10.1.0.0/24"));
    test.route(2, "10.1.0.0/16", &[7]);
    test.route(3, "10.9.0.0/16", &[8, 80]);
    for (asn, status) in [
        (80, "active"),
        (8, "unenforced: redirect origin check"),
        (0, "active"),
        (70, "unenforced"),
    ] {
        let path = path_with(&[7], &format!("redirect-ip 10.9.0.1 as {asn}"));
        test.announce(2, &nlri, &path);
        test.expect(&nlri, status);
        assert_eq!(test.holders(&nlri), [4]);
    }
    test.route(3, "10.9.0.0/16", &[8, 70]);
    test.expect(&nlri, "active");
}

#[test]
fn a_route_servers_client_can_filter_only_its_own_routes() {
    let server = strict(2, 7).with(|settings| settings.enforce_first_as = false);
    let (mut test, nlri) = (Harness::new(&[server]), matching("dst 10.1.0.0/24"));
    test.route(2, "10.1.0.0/16", &[70]);
    test.announce(2, &nlri, &path_with(&[80, 70], "drop"));
    test.expect(&nlri, "invalid: validation clause 4");
    test.announce(2, &nlri, &path_with(&[70], "drop"));
    test.expect(&nlri, "active");
}
