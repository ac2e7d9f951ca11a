use crate::*;

fn running() -> (Harness, Nlri) {
    let (mut world, nlri) = (
        Harness::new(&[client(2), client(3), neighbor(4, 7)]),
        matching("dst 10.0.0.1"),
    );
    world.announce(2, &nlri, &path_with(&[], "drop"));
    (world, nlri)
}

#[test]
fn settings_that_change_no_outcome_reach_neither_the_filter_nor_the_neighbours() {
    let (mut world, _) = running();
    world.reload(|settings| {
        settings.allow_broad = true;
        settings.neighbors[0].import = accepting(&Family::ALL, None);
        settings.neighbors.insert(0, client(9).settings);
    });
    assert_eq!((world.filter.changes, world.received(3).updates), (1, 1));
}

#[test]
fn a_changed_policy_is_applied_to_the_rules_as_they_were_received() {
    let (mut world, nlri) = running();
    world.reload(|settings| settings.neighbors[0].import = accepting(&Family::ALL, Some("mark 8")));
    assert_eq!(
        world.received(3).rules[&nlri].rule,
        path_with(&[], "mark 8").rule
    );
    world.reload(|settings| settings.neighbors[0].import = accepting(&[Family::Flow6], None));
    world.expect(&nlri, "refused");
    world.reload(|settings| {
        settings.neighbors[0].import = None;
        settings.neighbors[2].export = accepting(&Family::ALL, None);
    });
    assert!(world.filter.rules[&nlri].drop);
    assert_eq!(world.holders(&nlri), [3, 4]);
    world.reload(|settings| settings.neighbors[2].export = None);
    assert_eq!(world.holders(&nlri), [3]);
}

#[test]
fn a_neighbour_that_is_removed_takes_its_rules_along_and_is_not_heard_again() {
    let (mut world, nlri) = running();
    world.reload(|settings| settings.neighbors[0] = client(9).settings);
    world.announce(2, &nlri, &path_with(&[], "drop"));
    world.expect(&nlri, "gone");
    world.up(&client(9));
    world.announce(9, &nlri, &path_with(&[], "drop"));
    assert_eq!(world.holders(&nlri), [3]);
}

#[test]
fn a_new_router_id_ends_every_session_and_keeps_the_local_rules() {
    let (mut world, _) = running();
    world.add("dst 10.0.0.2 then drop", false).unwrap();
    world.reload(|settings| settings.router_id = host(99));
    world.up(&client(3));
    assert!(
        world
            .received(3)
            .rules
            .keys()
            .eq([&matching("dst 10.0.0.2")])
    );
}
