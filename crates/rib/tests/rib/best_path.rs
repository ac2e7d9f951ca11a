//! Tests the decision process for rules.

use floodwall_bgp::Origin;
use floodwall_rib::PathState;

use crate::*;

type Candidate = (Router, PathAttributes);

fn candidate(
    number: u8,
    asn: u32,
    as_path: &[u32],
    edit: impl FnOnce(&mut PathAttributes),
) -> Candidate {
    let mut path = attributes(as_path, &[]);
    edit(&mut path);
    (neighbor(number, asn), path)
}

fn announcing(candidates: &[&Candidate]) -> Harness {
    let routers: Vec<_> = candidates.iter().map(|(from, _)| from.clone()).collect();
    let mut test = Harness::new(&routers);
    for (from, path) in candidates {
        test.announce(from.number(), &rule(Family::Flow4, NARROW), path);
    }
    test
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
            candidate(3, OUR_AS, &[7, 8], |p| p.local_pref = Some(101)),
            candidate(2, 7, &[7], |_| {}),
        ),
        (
            "LOCAL_PREF",
            candidate(3, 7, &[7, 8], |_| {}),
            candidate(2, OUR_AS, &[7], |p| p.local_pref = Some(99)),
        ),
        (
            "AS path",
            candidate(3, 7, &[7], |p| p.origin = Origin::Incomplete),
            candidate(2, 7, &[7, 8], |_| {}),
        ),
        (
            "ORIGIN",
            candidate(3, 7, &[7], |p| p.med = Some(9)),
            candidate(2, 7, &[7], |p| p.origin = Origin::Egp),
        ),
        (
            "MED",
            candidate(3, OUR_AS, &[7], |_| {}),
            candidate(2, 7, &[7], |p| p.med = Some(1)),
        ),
        (
            "MED",
            candidate(3, OUR_AS, &[], |p| p.med = Some(1)),
            candidate(2, OUR_AS, &[], |p| p.med = Some(2)),
        ),
        (
            "external",
            candidate(3, 8, &[8], |p| p.med = Some(9)),
            candidate(2, OUR_AS, &[7], |_| {}),
        ),
        (
            "router ID",
            candidate(9, OUR_AS, &[], reflected(2, 2)),
            candidate(3, OUR_AS, &[], |_| {}),
        ),
        (
            "CLUSTER_LIST",
            candidate(3, OUR_AS, &[], reflected(9, 1)),
            candidate(2, OUR_AS, &[], reflected(9, 2)),
        ),
        (
            "address",
            candidate(2, OUR_AS, &[], reflected(9, 1)),
            candidate(3, OUR_AS, &[], reflected(9, 1)),
        ),
    ];
    for (step, winner, loser) in &cases {
        for order in [[winner, loser], [loser, winner]] {
            let rows = announcing(&order).listing();
            assert_eq!(
                (rows[1].1, rows[1].2.state),
                (winner.0.settings.address, PathState::Active),
                "{step}"
            );
            assert_eq!(rows[0].2.state, PathState::Backup);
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
    let candidates = [
        &candidate(2, 7, &[7], |path| path.med = Some(20)),
        &candidate(3, 8, &[8], |_| {}),
        &candidate(4, 7, &[7], |path| path.med = Some(10)),
    ];
    let mut test = announcing(&candidates);
    assert_eq!(test.listing()[2].1, host(3));
    let changes = test.filter.changes;
    test.down(4);
    assert_eq!(test.listing()[1].1, host(2));
    assert_eq!(test.filter.changes, changes + 1);
}

#[test]
fn a_local_rule_wins_until_it_is_deleted() {
    let mut test = announcing(&[&candidate(2, OUR_AS, &[], |path| {
        path.local_pref = Some(500)
    })]);
    let nlri = rule(Family::Flow4, NARROW);
    test.add("dst 192.0.2.0/24 then drop", false).unwrap();
    assert_eq!(
        test.listing()[0].2.reason.as_deref(),
        Some("another path is local")
    );
    assert!(test.filter.rules[&nlri].drop);
    assert!(test.delete(&nlri) && !test.delete(&nlri));
    assert!(!test.filter.rules[&nlri].drop);
}

#[test]
fn a_rejected_path_never_wins_and_only_the_best_one_is_unenforced() {
    let looped = candidate(2, OUR_AS, &[OUR_AS], |path| path.local_pref = Some(500));
    let test = announcing(&[
        &looped,
        &candidate(3, 7, &[7], |_| {}),
        &candidate(4, 7, &[7], |_| {}),
    ]);
    let entry = test.rib.snapshots().next().unwrap();
    let statuses = entry.statuses(Some(&"no room"));
    let states: Vec<_> = statuses.iter().map(|(_, status)| status.state).collect();
    assert_eq!(
        states,
        [PathState::Invalid, PathState::Backup, PathState::Unenforced]
    );
    assert_eq!(statuses[2].0.neighbor().unwrap().address, host(3));
    assert_eq!(statuses[2].1.reason.as_deref(), Some("no room"));
}
