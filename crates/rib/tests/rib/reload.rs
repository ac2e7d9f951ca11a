//! Tests reloading the settings.

use crate::*;

fn running() -> (Harness, Nlri) {
    let mut test = Harness::new(&[client(2), client(3), neighbor(4, 7)]);
    let nlri = matching("dst 10.0.0.1");
    test.announce(2, &nlri, &path_with(&[], "drop"));
    (test, nlri)
}

#[test]
fn settings_that_change_no_outcome_reach_neither_the_filter_nor_the_neighbours() {
    let (mut test, _) = running();
    test.reload(|settings| {
        settings.allow_broad = true;
        settings.neighbors[0].import = accepting(&Family::ALL, None);
        settings.neighbors.insert(0, client(9).settings);
    });
    assert_eq!((test.filter.changes, test.received(3).updates), (1, 1));
}

#[test]
fn a_changed_policy_is_applied_to_the_rules_as_they_were_received() {
    let (mut test, nlri) = running();
    test.reload(|settings| settings.neighbors[0].import = accepting(&Family::ALL, Some("mark 8")));
    assert_eq!(
        test.received(3).rules[&nlri].rule,
        path_with(&[], "mark 8").rule
    );
    test.reload(|settings| settings.neighbors[0].import = accepting(&[Family::Flow6], None));
    test.expect(&nlri, "refused");
    test.reload(|settings| {
        settings.neighbors[0].import = None;
        settings.neighbors[2].export = accepting(&Family::ALL, None);
    });
    assert!(test.filter.rules[&nlri].drop);
    assert_eq!(test.holders(&nlri), [3, 4]);
    test.reload(|settings| settings.neighbors[2].export = None);
    assert_eq!(test.holders(&nlri), [3]);
}

#[test]
fn a_neighbour_that_is_removed_takes_its_rules_along_and_is_then_ignored() {
    let (mut test, nlri) = running();
    test.reload(|settings| settings.neighbors[0] = client(9).settings);
    test.announce(2, &nlri, &path_with(&[], "drop"));
    test.expect(&nlri, "gone");
    test.up(&client(9));
    test.announce(9, &nlri, &path_with(&[], "drop"));
    assert_eq!(test.holders(&nlri), [3]);
}

#[test]
fn a_new_router_id_ends_every_session_and_keeps_the_local_rules() {
    let (mut test, _) = running();
    test.add("dst 10.0.0.2 then drop", false).unwrap();
    test.reload(|settings| settings.router_id = host(99));
    test.up(&client(3));
    let received = test.received(3).rules.keys();
    assert!(received.eq([&matching("dst 10.0.0.2")]));
}
