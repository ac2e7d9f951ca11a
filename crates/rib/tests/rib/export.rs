use floodwall_bgp::{SessionEvent, UnknownAttribute};
use floodwall_flowspec::{ComponentSet, Readable};
use floodwall_rib::ExportStatus;

use crate::*;

/// Sets up two clients, two other internal neighbours, and two external; 7 has an export policy.
fn reflector() -> Harness {
    let exporting =
        neighbor(7, 70).with(|settings| settings.export = accepting(&Family::ALL, None));
    Harness::new(&[
        client(2),
        client(3),
        neighbor(4, OUR_AS),
        neighbor(5, OUR_AS),
        neighbor(6, 60),
        exporting,
    ])
}

fn export_status(world: &Harness, nlri: &Nlri, number: u8) -> String {
    match world
        .rib
        .export_statuses(nlri)
        .into_iter()
        .find(|(address, _)| *address == host(number))
    {
        Some((_, ExportStatus::Withheld(why))) => why,
        other => format!("{:?}", other.map(|(_, export_status)| export_status)),
    }
}

#[test]
fn who_gets_a_rule_depends_on_where_it_came_from() {
    let nlri = matching("dst 10.0.0.1");
    let cases: [(u8, &[u32], &[u8]); 4] = [
        (2, &[], &[3, 4, 5, 7]),
        (4, &[], &[2, 3, 7]),
        (6, &[60], &[2, 3, 4, 5, 7]),
        (7, &[70], &[2, 3, 4, 5]),
    ];
    let mut world = reflector();
    for (from, as_path, holders) in cases {
        world.announce(from, &nlri, &path_with(as_path, "drop"));
        assert_eq!(world.holders(&nlri), holders, "from {from}");
        world.withdraw(from, &nlri);
        assert!(world.holders(&nlri).is_empty());
    }
    world.add("dst 10.0.0.1 then drop", false).unwrap();
    assert_eq!(world.holders(&nlri), [2, 3, 4, 5, 6, 7]);
}

#[test]
fn well_known_communities_confine_a_rule() {
    let (mut world, nlri) = (reflector(), matching("dst 10.0.0.1"));
    for (community, holders) in [
        ("65535:65281", &[3, 4, 5][..]),
        ("65535:65283", &[3, 4, 5]),
        ("65535:65282", &[]),
    ] {
        world.announce(
            2,
            &nlri,
            &path_with(&[], &format!("drop community {community}")),
        );
        assert_eq!(world.holders(&nlri), holders, "{community}");
    }
}

#[test]
fn attributes_are_rewritten_for_reflection_and_at_the_border() {
    let (mut world, nlri) = (reflector(), matching("dst 10.0.0.1"));
    let path = PathAttributes {
        med: Some(5),
        local_pref: Some(200),
        unknown: vec![UnknownAttribute {
            code: 250,
            value: vec![1],
        }],
        ..path_with(&[9], "drop extended-community 4300000000000001")
    };
    world.announce(2, &nlri, &path);
    let reflected = PathAttributes {
        originator_id: Some(host(2)),
        cluster_list: vec![host(1)],
        ..path.clone()
    };
    assert_eq!(world.received(3).rules[&nlri], reflected);
    assert_eq!(
        world.received(7).rules[&nlri],
        PathAttributes {
            unknown: path.unknown.clone(),
            ..path_with(&[OUR_AS, 9], "drop")
        }
    );

    let relayed = PathAttributes {
        originator_id: Some(host(50)),
        cluster_list: vec![host(51)],
        ..path
    };
    world.announce(2, &nlri, &relayed);
    assert_eq!(
        world.received(3).rules[&nlri],
        PathAttributes {
            cluster_list: vec![host(1), host(51)],
            ..relayed
        }
    );

    world.withdraw(2, &nlri);
    world.announce(6, &nlri, &path_with(&[60], "drop"));
    assert_eq!(
        world.received(3).rules[&nlri],
        PathAttributes {
            local_pref: Some(100),
            ..path_with(&[60], "drop")
        }
    );
}

#[test]
fn rules_that_came_one_by_one_go_out_packed_and_are_encoded_once() {
    let mut world = reflector();
    for (number, nlri) in many(0..1000).into_iter().enumerate() {
        world.enqueue(
            2,
            announcement(vec![nlri], &path_with(&[], ["drop", "mark 8"][number % 2])),
        );
    }
    world.flush();
    assert_eq!(
        (world.received(3).rules.len(), world.received(3).updates),
        (1000, 2)
    );
    let [first, second] =
        [3, 4].map(|number| world.received(number).chunks.last().unwrap().as_ptr());
    assert_eq!(first, second);
}

#[test]
fn a_new_session_gets_everything_and_then_end_of_rib_and_a_refresh_repeats_it() {
    let late =
        client(3).with_session(|session| session.families = [Family::Flow4].into_iter().collect());
    let mut world = Harness::before_sessions(&[client(2), late.clone()]);
    world.up(&client(2));
    world.handle(2, announcement(many(0..10_000), &path_with(&[], "drop")));
    world.announce(2, &matching("dst 2001:db8::1"), &path_with(&[], "drop"));
    world.up(&late);
    assert_eq!(world.received(3).ends_of_rib, [10_000]);
    world.received(3).rules.clear();
    world.handle(3, SessionEvent::Refresh(Family::Flow4.into()));
    assert_eq!(
        (
            world.received(3).rules.len(),
            world.received(3).ends_of_rib.len()
        ),
        (10_000, 1)
    );
}

#[test]
fn a_neighbour_that_stops_reading_is_owed_only_the_difference() {
    let mut world = Harness::new(&[client(2), client(3), client(4)]);
    world.handle(2, announcement(many(0..10), &path_with(&[], "drop")));
    world.received(3).is_stalled = true;
    for round in 0..50 {
        world.handle(2, withdrawal(many(round * 10..round * 10 + 10)));
        world.handle(
            2,
            announcement(
                many(round * 10 + 10..round * 10 + 20),
                &path_with(&[], "drop"),
            ),
        );
    }
    assert!(world.counts_of(3).queued <= 30);
    assert!(world.received(4).rules.keys().eq(&many(500..510)));
    assert_eq!(export_status(&world, &many(500..501)[0], 3), "Some(Queued)");
    world.received(3).is_stalled = false;
    world.flush();
    assert!(world.received(3).rules.keys().eq(&many(500..510)));
    assert_eq!(world.received(3).updates, 3);
}

#[test]
fn a_rule_goes_only_where_its_components_are_understood() {
    let bits = |codes: &[u8]| Some(codes.iter().copied().collect::<ComponentSet>());
    let mut world = Harness::new(&[
        client(2),
        client(3),
        client(4).with_session(|session| session.components = bits(&[1, 3, 200])),
        client(5).with(|settings| settings.accepts = bits(&[1, 5])),
        client(6).with(|settings| settings.relay_unknown = true),
        client(7)
            .with(|settings| settings.relay_unknown = true)
            .with_session(|session| session.components = Some(ComponentSet::BASE)),
    ]);
    let readable = Readable {
        declared: bits(&[200]).unwrap(),
        relay_unknown: true,
    };
    let with_type = |code| {
        Nlri::parse_with(
            Family::Flow4,
            &[8, 1, 24, 10, 0, 0, code, 0x81, 6],
            &readable,
        )
        .unwrap()
    };
    for (code, sent) in [
        (3, &[3, 4, 6, 7][..]),
        (5, &[3, 5, 6, 7]),
        (200, &[4]),
        (201, &[6]),
    ] {
        world.announce(2, &with_type(code), &path_with(&[], "drop"));
        let is_sent =
            |number: &u8| export_status(&world, &with_type(code), *number) == "Some(Sent)";
        assert_eq!(
            (2..8).filter(is_sent).collect::<Vec<_>>(),
            sent,
            "type {code}"
        );
    }
    assert!(
        export_status(&world, &with_type(5), 4)
            .ends_with("capability bits do not name component type 5")
    );
    assert!(
        export_status(&world, &with_type(3), 5)
            .ends_with("`accepts` does not name component type 3")
    );
    world.expect(&with_type(3), "active: withheld from 192.0.2.5: ");
    world.expect(
        &with_type(201),
        "unenforced: it has a component of an unknown type",
    );
    assert_eq!(
        (
            world.counts_of(5).withheld,
            world.rib.withheld_from(host(5).into()).count()
        ),
        (3, 3)
    );
    world.down(2);
    assert_eq!(world.counts_of(5).withheld, 0);
}

#[test]
fn what_could_harm_a_neighbour_is_withheld_and_shown() {
    let mut world = Harness::new(&[
        client(2),
        client(3),
        client(4).with(|settings| settings.cautious = floodwall_flowspec::Hazards::RARE),
        client(5).with(|settings| settings.relay_unmatchable = false),
        client(6).with_session(|session| session.encoding.extended_messages = true),
    ]);
    let ports = |count: u32| {
        (0..count)
            .map(|step| (1000 + 2 * step).to_string())
            .collect::<Vec<_>>()
            .join(",")
    };
    let cases: [(Nlri, &[u8], &str); 5] = [
        (
            rule(Family::Flow4, "0118c0000203c106"),
            &[],
            "active: withheld from all",
        ),
        (
            rule(Family::Flow4, "0118c0000203910006"),
            &[3, 5, 6],
            "`cautious`",
        ),
        (
            matching(&format!("dst 10.0.0.1 dport {}", ports(100))),
            &[3, 5, 6],
            "`cautious`",
        ),
        (
            matching(&format!("dst 10.0.0.1 dport {}", ports(1360))),
            &[6],
            "(and 2 more): with its attributes it is too long",
        ),
        (
            matching("dst 10.0.0.1 proto icmp dport 53"),
            &[3, 4, 6],
            "relay-unmatchable",
        ),
    ];
    for (nlri, holders, reason) in cases {
        world.announce(2, &nlri, &path_with(&[], "drop"));
        assert_eq!(world.holders(&nlri), holders, "{reason}");
        assert!(
            world.status(&nlri).contains(reason),
            "{}",
            world.status(&nlri)
        );
    }
}

#[test]
fn a_rule_that_outgrows_a_message_is_withdrawn_rather_than_left_as_it_was() {
    let (mut world, nlri) = (
        Harness::new(&[client(2), client(3)]),
        matching("dst 10.0.0.1"),
    );
    let mut path = path_with(&[], "drop");
    world.announce(2, &nlri, &path);
    path.rule.communities = (0..1100).collect();
    world.announce(2, &nlri, &path);
    assert_eq!(
        (world.holders(&nlri), world.counts_of(3).withheld),
        (vec![], 1)
    );
}

#[test]
fn an_export_policy_edits_one_neighbours_copy_and_cannot_make_a_broad_rule() {
    let policed = client(3)
        .with(|settings| settings.export = accepting(&[Family::Flow4], Some("limit 1Mbit/s")));
    let mut world = Harness::new(&[client(2), policed, client(4)]);
    let [narrow, broad, other] = ["dst 10.0.0.1", "proto tcp", "dst 2001:db8::1"].map(matching);
    [&narrow, &broad, &other]
        .into_iter()
        .for_each(|nlri| world.announce(2, nlri, &path_with(&[], "mark 8")));
    assert_eq!(
        world.received(3).rules[&narrow].rule,
        path_with(&[], "limit 1Mbit/s").rule
    );
    assert_eq!(
        world.received(4).rules[&narrow].rule,
        path_with(&[], "mark 8").rule
    );
    assert!(export_status(&world, &broad, 3).ends_with("it is broad"));
    assert_eq!(export_status(&world, &other, 3), "None");
}
