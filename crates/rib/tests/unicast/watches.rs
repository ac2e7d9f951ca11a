//! Tests which watches a route change affects.

use crate::*;

const NONE: [u32; 0] = [];

/// Sets up A's /8, with token 1 watching all of it, 2 a /16, and 3 a host in that.
fn watched() -> UnicastRib {
    let mut unicast = tables();
    unicast.announce(&A, "10.0.0.0/8", path(&[65001]));
    for (token, destination) in (1..).zip(["10.0.0.0/8", "10.1.0.0/16", "10.1.1.1/32"]) {
        unicast.watch(to(destination), token);
    }
    unicast
}

#[test]
fn irrelevant_changes_affect_no_watch() {
    let mut unicast = watched();
    unicast.announce(&B, "11.0.0.0/8", path(&[65002]));
    unicast.announce(&B, "0.0.0.0/0", path(&[65002]));
    unicast.announce(&B, "1 10.1.0.0/16", path(&[65002]));
    unicast.announce(&B, "10.0.0.0/8", path(&[65002, 65001]));
    unicast.announce(&A, "10.0.0.0/8", path(&[65001, 65001]));
    unicast.announce(&A2, "10.1.2.0/24", path(&[65001]));
    unicast.withdraw(&A2, "10.1.2.0/24");
    unicast.withdraw(&A, "10.1.1.0/24");
    assert_eq!(unicast.take_affected(), NONE);
}

#[test]
fn only_the_first_and_last_conflicting_route_affect_a_watch() {
    let mut unicast = watched();
    unicast.announce(&B, "10.2.0.0/24", path(&[65002]));
    assert_eq!(unicast.take_affected(), [1]);
    unicast.announce(&B, "10.1.2.0/24", path(&[65002]));
    assert_eq!(unicast.take_affected(), [2]);
    unicast.withdraw(&B, "10.2.0.0/24");
    assert_eq!(unicast.take_affected(), NONE);
    unicast.withdraw(&B, "10.1.2.0/24");
    assert_eq!(unicast.take_affected(), [1, 2]);
}

/// A rule may have been validated between the two changes.
#[test]
fn a_change_that_was_undone_is_still_reported() {
    let mut unicast = watched();
    unicast.withdraw(&A, "10.0.0.0/8");
    unicast.announce(&A, "10.0.0.0/8", path(&[65001]));
    assert_eq!(unicast.take_affected(), [1, 2, 3]);
    assert_eq!(unicast.take_affected(), NONE);
}

#[test]
fn watches_are_counted() {
    let mut unicast = watched();
    unicast.watch(to("10.1.0.0/16"), 2);
    unicast.watch(to("10.2.0.0/16"), 3);
    unicast.unwatch(to("10.1.0.0/16"), 2);
    unicast.unwatch(to("10.0.0.0/8"), 9);
    unicast.withdraw(&A, "10.0.0.0/8");
    assert_eq!(unicast.take_affected(), [1, 2, 3]);
    unicast.announce(&A, "10.0.0.0/8", path(&[65001]));
    unicast.unwatch(to("10.1.0.0/16"), 2);
    assert_eq!(unicast.take_affected(), [1, 3]);
}
