use floodwall_bgp::Origin;
use floodwall_rib::State;

use crate::*;

type Offer = (Router, PathAttributes);

fn offer(number: u8, asn: u32, as_path: &[u32], edit: impl FnOnce(&mut PathAttributes)) -> Offer {
    let mut path = attributes(as_path, &[]);
    edit(&mut path);
    (neighbor(number, asn), path)
}

fn holding(offers: &[&Offer]) -> World {
    let routers: Vec<_> = offers.iter().map(|(from, _)| from.clone()).collect();
    let mut world = World::new(&routers);
    for (from, path) in offers {
        world.announce(
            from.session.remote_id.octets()[3],
            &rule(Family::Flow4, NARROW),
            path,
        );
    }
    world
}

/// Each winner would lose at the next step, so the order of the steps is tested too.
#[test]
fn each_step_decides_in_its_turn() {
    let reflected = |originator, clusters| {
        move |path: &mut PathAttributes| {
            path.originator_id = Some(host(originator));
            path.cluster_list = vec![host(99); clusters];
        }
    };
    let cases = [
        (
            "LOCAL_PREF",
            offer(3, OUR_AS, &[7, 8], |p| p.local_pref = Some(101)),
            offer(2, 7, &[7], |_| {}),
        ),
        (
            "LOCAL_PREF",
            offer(3, 7, &[7, 8], |_| {}),
            offer(2, OUR_AS, &[7], |p| p.local_pref = Some(99)),
        ),
        (
            "AS path",
            offer(3, 7, &[7], |p| p.origin = Origin::Incomplete),
            offer(2, 7, &[7, 8], |_| {}),
        ),
        (
            "ORIGIN",
            offer(3, 7, &[7], |p| p.med = Some(9)),
            offer(2, 7, &[7], |p| p.origin = Origin::Egp),
        ),
        (
            "MED",
            offer(3, OUR_AS, &[7], |_| {}),
            offer(2, 7, &[7], |p| p.med = Some(1)),
        ),
        (
            "MED",
            offer(3, OUR_AS, &[], |p| p.med = Some(1)),
            offer(2, OUR_AS, &[], |p| p.med = Some(2)),
        ),
        (
            "external",
            offer(3, 8, &[8], |p| p.med = Some(9)),
            offer(2, OUR_AS, &[7], |_| {}),
        ),
        (
            "router ID",
            offer(9, OUR_AS, &[], reflected(2, 2)),
            offer(3, OUR_AS, &[], |_| {}),
        ),
        (
            "CLUSTER_LIST",
            offer(3, OUR_AS, &[], reflected(9, 1)),
            offer(2, OUR_AS, &[], reflected(9, 2)),
        ),
        (
            "address",
            offer(2, OUR_AS, &[], reflected(9, 1)),
            offer(3, OUR_AS, &[], reflected(9, 1)),
        ),
    ];
    for (step, winner, loser) in &cases {
        for order in [[winner, loser], [loser, winner]] {
            let rows = holding(&order).listing();
            assert_eq!(
                (rows[1].1, rows[1].2.state),
                (winner.0.settings.address, State::Active),
                "{step}"
            );
            assert_eq!(rows[0].2.state, State::Backup);
            assert!(
                rows[0].2.reason.as_ref().unwrap().contains(step),
                "{step}: {rows:?}"
            );
        }
    }
}

#[test]
fn losing_a_backup_can_change_the_choice() {
    // 4 eliminates 2 by MED, and then loses to 3 by router ID.
    let offers = [
        &offer(2, 7, &[7], |path| path.med = Some(20)),
        &offer(3, 8, &[8], |_| {}),
        &offer(4, 7, &[7], |path| path.med = Some(10)),
    ];
    let mut world = holding(&offers);
    assert_eq!(world.listing()[2].1, host(3));
    let changes = world.filter.changes;
    world.down(4);
    assert_eq!(world.listing()[1].1, host(2));
    assert_eq!(world.filter.changes, changes + 1);
}

#[test]
fn a_local_rule_wins_and_hands_back_when_it_goes() {
    let mut world = holding(&[&offer(2, OUR_AS, &[], |path| path.local_pref = Some(500))]);
    let nlri = rule(Family::Flow4, NARROW);
    world.add("dst 192.0.2.0/24 then drop", false).unwrap();
    assert_eq!(
        world.listing()[0].2.reason.as_deref(),
        Some("another path is local")
    );
    assert!(world.filter.rules[&nlri].drop);
    assert!(world.delete(&nlri) && !world.delete(&nlri));
    assert!(!world.filter.rules[&nlri].drop);
}

#[test]
fn a_rejected_path_never_wins_and_only_the_chosen_one_is_unenforced() {
    let looped = offer(2, OUR_AS, &[OUR_AS], |path| path.local_pref = Some(500));
    let world = holding(&[
        &looped,
        &offer(3, 7, &[7], |_| {}),
        &offer(4, 7, &[7], |_| {}),
    ]);
    let entry = world.rib.entries().next().unwrap();
    let standings = entry.standings(Some(&"no room"));
    let states: Vec<_> = standings
        .iter()
        .map(|(_, standing)| standing.state)
        .collect();
    assert_eq!(states, [State::Invalid, State::Backup, State::Unenforced]);
    assert_eq!(standings[2].0.neighbor().unwrap().address, host(3));
    assert_eq!(standings[2].1.reason.as_deref(), Some("no room"));
}
