use floodwall_rib::ValidationMode;

use crate::*;

fn limited(number: u8, limit: usize) -> Router {
    client(number).with(|settings| settings.max_rules = Some(limit))
}

#[test]
fn past_max_rules_new_rules_wait_and_old_ones_stay() {
    let (mut world, rules) = (Harness::new(&[limited(2, 2), client(3)]), many(0..4));
    world.handle(
        2,
        announcement(rules[..3].to_vec(), &path_with(&[], "drop")),
    );
    world.expect(&rules[2], "refused: its neighbour is at its max-rules of 2");
    world.announce(2, &rules[0], &path_with(&[], "mark 8"));
    world.expect(&rules[0], "active");
    world.enqueue(2, withdrawal(vec![rules[1].clone()]));
    world.announce(2, &rules[3], &path_with(&[], "drop"));
    world.expect(&rules[2], "active");
    world.expect(&rules[3], "refused");
    assert_eq!(world.received(3).rules.len(), 2);

    world.reload(|settings| settings.neighbors[0].max_rules = Some(1));
    assert_eq!(world.filter.rules.len(), 2);
    world.reload(|settings| settings.neighbors[0].max_rules = None);
    assert_eq!(world.filter.rules.len(), 3);
}

#[test]
fn the_tables_limit_counts_rules_in_effect_so_invalid_ones_crowd_out_nobody() {
    let customer = neighbor(4, 7).with(|settings| settings.validation = ValidationMode::Strict);
    let (mut world, rules) = (Harness::new(&[client(2), client(3), customer]), many(0..3));
    world.reload(|settings| settings.max_rules = 2);
    world.handle(4, announcement(many(10..20), &path_with(&[7], "drop")));
    for from in [2, 3] {
        world.handle(from, announcement(rules.clone(), &path_with(&[], "drop")));
    }
    world.expect(
        &rules[2],
        "refused: the table is at its [limits] rules of 2",
    );
    assert_eq!(world.rib.state_counts().backup, 2);
    assert_eq!(world.rib.limited_rule_count(), 2);
    assert!(world.rib.counts_toward_limit(&rules[0]) && !world.rib.counts_toward_limit(&rules[2]));
    let local = matching("dst 10.9.9.9");
    world.add("dst 10.9.9.9 then drop", true).unwrap();
    world.expect(&local, "refused: the table is at its [limits] rules of 2");
    world.delete(&local);
    world.withdraw(2, &rules[0]);
    world.expect(&rules[2], "refused");
    world.withdraw(3, &rules[0]);
    world.expect(&rules[2], "active");
    assert_eq!(
        (
            world.rib.state_counts().backup,
            world.rib.state_counts().refused
        ),
        (2, 0)
    );
}

#[test]
fn what_a_neighbour_sends_far_past_its_limit_is_dropped_and_asked_for_again_later() {
    let mut world = Harness::new(&[limited(2, 5)]);
    world.handle(2, announcement(many(0..10_020), &path_with(&[], "drop")));
    world.handle(2, announcement(many(0..1), &path_with(&[], "mark 8")));
    world.wait(1);
    let counts = world.counts_of(2);
    assert_eq!(
        (counts.received, counts.accepted, counts.discarded),
        (10_005, 5, 15)
    );
    assert_eq!(world.filter.rules[&many(0..1)[0]].mark, Some(8));
    assert_eq!(
        (world.filter.overflows, world.received(2).refreshes),
        (1, 0)
    );
    world.handle(2, withdrawal(many(0..10_002)));
    world.wait(1);
    world.wait(1);
    assert_eq!(
        (world.received(2).refreshes, world.counts_of(2).discarded),
        (1, 0)
    );
}

#[test]
fn past_max_routes_the_session_ends_and_all_that_it_brought_goes() {
    let customer = neighbor(4, 7).with(|settings| settings.max_routes = 2);
    let (mut world, nlri) = (
        Harness::new(&[customer.clone(), client(3)]),
        matching("dst 10.0.0.1"),
    );
    world.route(3, "11.0.0.0/8", &[9]);
    world.announce(4, &nlri, &path_with(&[7], "drop"));
    // Neither a route that is replaced nor one that is withdrawn counts.
    world.route(4, "10.9.0.0/16", &[7]);
    world.handle(4, route(destination("10.9.0.0/16"), None));
    for prefix in ["10.0.0.0/8", "2001:db8::/32", "10.0.0.0/8"] {
        world.route(4, prefix, &[7]);
    }
    assert_eq!(
        (world.counts_of(4).routes, world.filter.ceased.len()),
        (2, 0)
    );
    // A route that fails the first-AS check is ineligible, but still takes memory.
    world.route(4, "10.1.0.0/16", &[8]);
    world.route(4, "10.2.0.0/16", &[7]);
    assert_eq!(world.filter.ceased, [2]);
    assert_eq!(
        (world.counts_of(4).routes, world.counts_of(3).routes),
        (0, 1)
    );
    world.expect(&nlri, "gone");

    world.up(&customer);
    world.route(4, "10.0.0.0/8", &[7]);
    world.route(4, "10.1.0.0/16", &[7]);
    assert_eq!(world.counts_of(4).routes, 2);
    world.reload(|settings| settings.neighbors[0].max_routes = 1);
    world.wait(1);
    assert_eq!(world.filter.ceased, [2, 1]);
}
