//! Tests the limits on rules and unicast routes.

use floodwall_rib::ValidationMode;

use crate::*;

fn limited(number: u8, limit: usize) -> Router {
    client(number).with(|settings| settings.max_rules = Some(limit))
}

#[test]
fn past_max_rules_new_rules_wait_and_old_ones_stay() {
    let (mut test, rules) = (Harness::new(&[limited(2, 2), client(3)]), many(0..4));
    test.announce_all(2, rules[..3].to_vec(), &path_with(&[], "drop"));
    test.expect(&rules[2], "refused: its neighbour is at its max-rules of 2");
    test.announce(2, &rules[0], &path_with(&[], "mark 8"));
    test.expect(&rules[0], "active");
    test.enqueue(2, withdrawal(vec![rules[1].clone()]));
    test.announce(2, &rules[3], &path_with(&[], "drop"));
    test.expect(&rules[2], "active");
    test.expect(&rules[3], "refused");
    assert_eq!(test.received(3).rules.len(), 2);

    test.reload(|settings| settings.neighbors[0].max_rules = Some(1));
    assert_eq!(test.filter.rules.len(), 2);
    test.reload(|settings| settings.neighbors[0].max_rules = None);
    assert_eq!(test.filter.rules.len(), 3);
}

#[test]
fn the_tables_limit_counts_rules_in_effect_so_invalid_ones_crowd_out_nobody() {
    let customer = neighbor(4, 7).with(|settings| settings.validation = ValidationMode::Strict);
    let (mut test, rules) = (Harness::new(&[client(2), client(3), customer]), many(0..3));
    test.reload(|settings| settings.max_rules = 2);
    test.announce_all(4, many(10..20), &path_with(&[7], "drop"));
    for from in [2, 3] {
        test.announce_all(from, rules.clone(), &path_with(&[], "drop"));
    }
    let table_full = "refused: the table is at its [limits] rules of 2";
    test.expect(&rules[2], table_full);
    assert_eq!(test.rib.state_counts().backup, 2);
    assert_eq!(test.rib.limited_rule_count(), 2);
    assert!(test.rib.counts_toward_limit(&rules[0]) && !test.rib.counts_toward_limit(&rules[2]));
    let local = matching("dst 10.9.9.9");
    test.add("dst 10.9.9.9 then drop", true).unwrap();
    test.expect(&local, table_full);
    test.delete(&local);
    test.withdraw(2, &rules[0]);
    test.expect(&rules[2], "refused");
    test.withdraw(3, &rules[0]);
    test.expect(&rules[2], "active");
    assert_eq!(test.rib.state_counts().backup, 2);
    assert_eq!(test.rib.state_counts().refused, 0);
}

#[test]
fn what_a_neighbour_sends_far_past_its_limit_is_dropped_and_asked_for_again_later() {
    let mut test = Harness::new(&[limited(2, 5)]);
    test.announce_all(2, many(0..10_020), &path_with(&[], "drop"));
    test.announce_all(2, many(0..1), &path_with(&[], "mark 8"));
    test.wait(1);
    let counts = test.counts(2);
    assert_eq!(counts.received, 10_005);
    assert_eq!(counts.accepted, 5);
    assert_eq!(counts.discarded, 15);
    assert_eq!(test.filter.rules[&many(0..1)[0]].mark, Some(8));
    assert_eq!(test.filter.overflows, 1);
    assert_eq!(test.received(2).refreshes, 0);
    test.handle(2, withdrawal(many(0..10_002)));
    test.wait(1);
    test.wait(1);
    assert_eq!(test.received(2).refreshes, 1);
    assert_eq!(test.counts(2).discarded, 0);
}

#[test]
fn past_max_routes_the_session_ends_and_all_that_it_brought_goes() {
    let customer = neighbor(4, 7).with(|settings| settings.max_routes = 2);
    let mut test = Harness::new(&[customer.clone(), client(3)]);
    let nlri = matching("dst 10.0.0.1");
    test.route(3, "11.0.0.0/8", &[9]);
    test.announce(4, &nlri, &path_with(&[7], "drop"));
    // Neither a route that is replaced nor one that is withdrawn counts.
    test.route(4, "10.9.0.0/16", &[7]);
    test.handle(4, route(destination("10.9.0.0/16"), None));
    for prefix in ["10.0.0.0/8", "2001:db8::/32", "10.0.0.0/8"] {
        test.route(4, prefix, &[7]);
    }
    assert_eq!(test.counts(4).routes, 2);
    assert_eq!(test.filter.ceased.len(), 0);
    // A route that fails the first-AS check is ineligible, but still takes memory.
    test.route(4, "10.1.0.0/16", &[8]);
    test.route(4, "10.2.0.0/16", &[7]);
    assert_eq!(test.filter.ceased, [2]);
    assert_eq!(test.counts(4).routes, 0);
    assert_eq!(test.counts(3).routes, 1);
    test.expect(&nlri, "gone");

    test.up(&customer);
    test.route(4, "10.0.0.0/8", &[7]);
    test.route(4, "10.1.0.0/16", &[7]);
    assert_eq!(test.counts(4).routes, 2);
    test.reload(|settings| settings.neighbors[0].max_routes = 1);
    test.wait(1);
    assert_eq!(test.filter.ceased, [2, 1]);
}
