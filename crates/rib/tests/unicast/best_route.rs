//! Tests the selection of the best route to a prefix.

use floodwall_bgp::Origin;

use crate::*;

/// Asserts that the first route wins, in every rotation of the list and of its reverse.
fn first_wins(routes: &[(NeighborInfo, PathAttributes)]) {
    let winner = RuleOrigin::of(&routes[0].0, &routes[0].1);
    let mut order = routes.to_vec();
    for turn in 0..2 * routes.len() {
        order.rotate_left(1);
        if turn == routes.len() {
            order.reverse();
        }
        let mut unicast = UnicastRib::new(OUR_AS, OUR_ID);
        for (from, attributes) in &order {
            unicast.set_neighbor(from, true, None);
            unicast.announce(from, "10.0.0.0/24", attributes.clone());
        }
        assert_eq!(unicast.explain(to("10.0.0.0/24"), winner), None);
    }
}

fn with(asns: &[u32], edit: impl FnOnce(&mut PathAttributes)) -> PathAttributes {
    let mut attributes = path(asns);
    edit(&mut attributes);
    attributes
}

#[test]
fn each_step_outweighs_the_next() {
    let preferred = with(&[65010, 1], |route| route.local_pref = Some(101));
    first_wins(&[(INSIDE, preferred), (A, path(&[65001]))]);
    let incomplete = with(&[65001], |route| route.origin = Origin::Incomplete);
    first_wins(&[(A2, incomplete.clone()), (A, path(&[65001, 1]))]);
    let far = with(&[65001], |route| route.med = Some(9));
    first_wins(&[(A2, far.clone()), (A, incomplete)]);
    first_wins(&[(INSIDE, path(&[65001])), (A, far)]);
    let high = neighbor(9, 65001);
    first_wins(&[(high, path(&[65001])), (INSIDE, path(&[65001]))]);
    let reflected = with(&[65010], |route| {
        route.originator_id = Some(host(2));
        route.cluster_list = vec![host(6)];
    });
    first_wins(&[(INSIDE2, reflected), (INSIDE, path(&[65010]))]);
    let twin = NeighborInfo {
        router_id: INSIDE.router_id,
        ..INSIDE2
    };
    let clustered = with(&[65010], |route| route.cluster_list = vec![host(7)]);
    first_wins(&[(twin, path(&[65010])), (INSIDE, clustered)]);
    first_wins(&[(INSIDE, path(&[65010])), (twin, path(&[65010]))]);
}

#[test]
fn meds_compare_only_within_one_as() {
    let med = |asn, med| with(&[asn], |route| route.med = Some(med));
    first_wins(&[(A, med(65001, 20)), (B, med(65002, 15))]);
    let high = neighbor(9, 65001);
    first_wins(&[
        (B, med(65002, 15)),
        (A, med(65001, 20)),
        (high, med(65001, 10)),
    ]);
}
