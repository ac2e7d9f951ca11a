//! Tests ineligible routes, and sessions that end.

use floodwall_bgp::{AddressFamily, FamilySet};

use crate::*;

#[test]
fn a_route_that_loops_or_hides_its_neighbour_withdraws_the_earlier_one() {
    let originated_here = PathAttributes {
        originator_id: Some(OUR_ID),
        ..path(&[65001])
    };
    let reflected_here = PathAttributes {
        cluster_list: vec![host(9), OUR_ID],
        ..path(&[65001])
    };
    for (from, bad) in [
        (A, path(&[65001, OUR_AS])),
        (A, path(&[65002, 65001])),
        (A, path(&[])),
        (INSIDE, originated_here),
        (INSIDE, reflected_here),
    ] {
        let mut unicast = tables();
        unicast.announce(&B, "10.0.0.0/8", path(&[65002]));
        unicast.announce(&from, "10.0.0.0/24", path(&[65001]));
        assert_eq!(unicast.route_count(from.address), 1);
        unicast.announce(&from, "10.0.0.0/24", bad);
        assert_eq!(unicast.route_count(from.address), 0);
        assert_eq!(unicast.check(&B, "10.0.0.0/24"), Ok(()));
        assert_eq!(unicast.check(&B, "10.0.0.0/8"), Ok(()));
    }
}

#[test]
fn reloading_enforce_first_as_rechecks_stored_routes() {
    let (destination, member) = (to("10.0.0.0/24"), rule_origin(&A, &[65010]));
    let mut unicast = tables();
    unicast.announce(&A, "10.0.0.0/24", path(&[65010]));
    unicast.watch(destination, 1);
    for (enforce, result) in [(false, Ok(())), (true, Err(FailedClause::NoRoute))] {
        unicast.set_neighbor(&A, enforce, None);
        assert_eq!(unicast.take_affected(), [1]);
        assert_eq!(unicast.validate(destination, member), result);
        assert_eq!(unicast.route_count(A.address), usize::from(!enforce));
    }
}

#[test]
fn stale_routes_count_until_they_are_swept() {
    let mut unicast = tables();
    for destination in ["10.0.0.0/24", "10.0.1.0/24", "2001:db8::/32"] {
        unicast.announce(&A, destination, path(&[65001]));
    }
    unicast.mark_stale(A.address, FamilySet::ALL);
    unicast.set_neighbor(&A, true, None);
    unicast.announce(&A, "10.0.0.0/24", path(&[65001]));
    assert_eq!(unicast.check(&A, "10.0.1.0/24"), Ok(()));
    assert_eq!(unicast.route_count(A.address), 3);

    unicast.remove_stale(A.address, FamilySet::from_iter([AddressFamily::Ipv4]));
    assert_eq!(unicast.check(&A, "10.0.0.0/24"), Ok(()));
    assert_eq!(unicast.check(&A, "10.0.1.0/24"), Err(FailedClause::NoRoute));
    assert_eq!(unicast.check(&A, "2001:db8::/32"), Ok(()));
}

#[test]
fn losing_a_neighbour_leaves_every_other_alone() {
    let mut unicast = UnicastRib::new(OUR_AS, OUR_ID);
    let many: Vec<_> = (2..200).map(|number| neighbor(number, 65001)).collect();
    for from in &many {
        unicast.set_neighbor(from, true, None);
        unicast.announce(from, "10.0.0.0/24", path(&[65001]));
    }
    for from in &many {
        assert_eq!(unicast.check(from, "10.0.0.0/24"), Ok(()));
        unicast.remove(from.address, FamilySet::ALL);
        assert_eq!(unicast.route_count(from.address), 0);
    }
    assert_eq!(unicast.check(&A, "10.0.0.0/24"), Err(FailedClause::NoRoute));
}
