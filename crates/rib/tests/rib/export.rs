//! Tests which rules each neighbour is sent, with what attributes, and when.

use floodwall_bgp::{SessionEvent, UnknownAttribute};
use floodwall_flowspec::{ComponentSet, ParseOptions};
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

fn export_status(test: &Harness, nlri: &Nlri, number: u8) -> String {
    let mut statuses = test.rib.export_statuses(nlri).into_iter();
    match statuses.find(|(address, _)| *address == host(number)) {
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
    let mut test = reflector();
    for (from, as_path, holders) in cases {
        test.announce(from, &nlri, &path_with(as_path, "drop"));
        assert_eq!(test.holders(&nlri), holders, "from {from}");
        test.withdraw(from, &nlri);
        assert!(test.holders(&nlri).is_empty());
    }
    test.add("dst 10.0.0.1 then drop", false).unwrap();
    assert_eq!(test.holders(&nlri), [2, 3, 4, 5, 6, 7]);
}

#[test]
fn well_known_communities_confine_a_rule() {
    let (mut test, nlri) = (reflector(), matching("dst 10.0.0.1"));
    for (community, holders) in [
        ("65535:65281", &[3, 4, 5][..]),
        ("65535:65283", &[3, 4, 5]),
        ("65535:65282", &[]),
    ] {
        let path = path_with(&[], &format!("drop community {community}"));
        test.announce(2, &nlri, &path);
        assert_eq!(test.holders(&nlri), holders, "{community}");
    }
}

#[test]
fn attributes_are_rewritten_for_reflection_and_at_the_border() {
    let (mut test, nlri) = (reflector(), matching("dst 10.0.0.1"));
    let path = PathAttributes {
        med: Some(5),
        local_pref: Some(200),
        unknown: vec![UnknownAttribute {
            code: 250,
            value: vec![1],
        }],
        ..path_with(&[9], "drop extended-community 4300000000000001")
    };
    test.announce(2, &nlri, &path);
    let reflected = PathAttributes {
        originator_id: Some(host(2)),
        cluster_list: vec![host(1)],
        ..path.clone()
    };
    assert_eq!(test.received(3).rules[&nlri], reflected);
    let mut external = path_with(&[OUR_AS, 9], "drop");
    external.unknown = path.unknown.clone();
    assert_eq!(test.received(7).rules[&nlri], external);

    let mut relayed = PathAttributes {
        originator_id: Some(host(50)),
        cluster_list: vec![host(51)],
        ..path
    };
    test.announce(2, &nlri, &relayed);
    relayed.cluster_list = vec![host(1), host(51)];
    assert_eq!(test.received(3).rules[&nlri], relayed);

    test.withdraw(2, &nlri);
    let mut learned = path_with(&[60], "drop");
    test.announce(6, &nlri, &learned);
    learned.local_pref = Some(100);
    assert_eq!(test.received(3).rules[&nlri], learned);
}

#[test]
fn rules_that_came_one_by_one_go_out_packed_and_are_encoded_once() {
    let mut test = reflector();
    for (number, nlri) in many(0..1000).into_iter().enumerate() {
        test.enqueue(
            2,
            announcement(vec![nlri], &path_with(&[], ["drop", "mark 8"][number % 2])),
        );
    }
    test.flush();
    assert_eq!(test.received(3).rules.len(), 1000);
    assert_eq!(test.received(3).updates, 2);
    let [first, second] =
        [3, 4].map(|number| test.received(number).chunks.last().unwrap().as_ptr());
    assert_eq!(first, second);
}

#[test]
fn a_new_session_gets_everything_and_then_end_of_rib_and_a_refresh_repeats_it() {
    let late =
        client(3).with_session(|session| session.families = [Family::Flow4].into_iter().collect());
    let mut test = Harness::before_sessions(&[client(2), late.clone()]);
    test.up(&client(2));
    test.announce_all(2, many(0..10_000), &path_with(&[], "drop"));
    test.announce(2, &matching("dst 2001:db8::1"), &path_with(&[], "drop"));
    test.up(&late);
    assert_eq!(test.received(3).ends_of_rib, [10_000]);
    test.received(3).rules.clear();
    test.handle(3, SessionEvent::Refresh(Family::Flow4.into()));
    assert_eq!(test.received(3).rules.len(), 10_000);
    assert_eq!(test.received(3).ends_of_rib.len(), 1);
}

#[test]
fn a_stalled_neighbour_is_later_sent_only_the_difference() {
    let mut test = Harness::new(&[client(2), client(3), client(4)]);
    test.announce_all(2, many(0..10), &path_with(&[], "drop"));
    test.received(3).is_stalled = true;
    for round in 0..50 {
        test.handle(2, withdrawal(many(round * 10..round * 10 + 10)));
        test.announce_all(
            2,
            many(round * 10 + 10..round * 10 + 20),
            &path_with(&[], "drop"),
        );
    }
    assert!(test.counts(3).queued <= 30);
    assert!(test.received(4).rules.keys().eq(&many(500..510)));
    assert_eq!(export_status(&test, &many(500..501)[0], 3), "Some(Queued)");
    test.received(3).is_stalled = false;
    test.flush();
    assert!(test.received(3).rules.keys().eq(&many(500..510)));
    assert_eq!(test.received(3).updates, 3);
}

#[test]
fn a_rule_goes_only_where_its_components_are_understood() {
    let bits = |codes: &[u8]| Some(codes.iter().copied().collect::<ComponentSet>());
    let mut test = Harness::new(&[
        client(2),
        client(3),
        client(4).with_session(|session| session.components = bits(&[1, 3, 200])),
        client(5).with(|settings| settings.accepts = bits(&[1, 5])),
        client(6).with(|settings| settings.relay_unknown = true),
        client(7)
            .with(|settings| settings.relay_unknown = true)
            .with_session(|session| session.components = Some(ComponentSet::BASE)),
    ]);
    let readable = ParseOptions {
        declared: bits(&[200]).unwrap(),
        relay_unknown: true,
    };
    let with_type = |code| {
        let bytes = [8, 1, 24, 10, 0, 0, code, 0x81, 6];
        Nlri::parse_with(Family::Flow4, &bytes, &readable).unwrap()
    };
    for (code, sent) in [
        (3, &[3, 4, 6, 7][..]),
        (5, &[3, 5, 6, 7]),
        (200, &[4]),
        (201, &[6]),
    ] {
        test.announce(2, &with_type(code), &path_with(&[], "drop"));
        let is_sent = |number: &u8| export_status(&test, &with_type(code), *number) == "Some(Sent)";
        assert_eq!(
            (2..8).filter(is_sent).collect::<Vec<_>>(),
            sent,
            "type {code}"
        );
    }
    assert!(
        export_status(&test, &with_type(5), 4)
            .ends_with("capability bits do not name the component `dport`")
    );
    assert!(
        export_status(&test, &with_type(3), 5)
            .ends_with("`accepts` does not name the component `proto`")
    );
    test.expect(&with_type(3), "active: withheld from 192.0.2.5: ");
    test.expect(
        &with_type(201),
        "unenforced: it has a component of an unknown type",
    );
    assert_eq!(test.counts(5).withheld, 3);
    assert_eq!(test.rib.withheld_from(host(5).into()).count(), 3);
    test.down(2);
    assert_eq!(test.counts(5).withheld, 0);
}

#[test]
fn what_could_harm_a_neighbour_is_withheld_and_shown() {
    let mut test = Harness::new(&[
        client(2),
        client(3),
        client(4).with(|settings| settings.cautious = floodwall_flowspec::Incompatibilities::RARE),
        client(5).with(|settings| settings.relay_unmatchable = false),
        client(6).with_session(|session| session.encoding.extended_messages = true),
    ]);
    let ports =
        |count: u32| Vec::from_iter((0..count).map(|step| (1000 + 2 * step).to_string())).join(",");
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
        test.announce(2, &nlri, &path_with(&[], "drop"));
        assert_eq!(test.holders(&nlri), holders, "{reason}");
        let status = test.status(&nlri);
        assert!(status.contains(reason), "{status}");
    }
}

#[test]
fn a_rule_that_outgrows_a_message_is_withdrawn_rather_than_left_as_it_was() {
    let mut test = Harness::new(&[client(2), client(3)]);
    let nlri = matching("dst 10.0.0.1");
    let mut path = path_with(&[], "drop");
    test.announce(2, &nlri, &path);
    path.rule.communities = (0..1100).collect();
    test.announce(2, &nlri, &path);
    assert!(test.holders(&nlri).is_empty());
    assert_eq!(test.counts(3).withheld, 1);
}

#[test]
fn an_export_policy_edits_one_neighbours_copy_and_cannot_make_a_broad_rule() {
    let policed = client(3)
        .with(|settings| settings.export = accepting(&[Family::Flow4], Some("limit 1Mbit/s")));
    let mut test = Harness::new(&[client(2), policed, client(4)]);
    let [narrow, broad, other] = ["dst 10.0.0.1", "proto tcp", "dst 2001:db8::1"].map(matching);
    [&narrow, &broad, &other]
        .into_iter()
        .for_each(|nlri| test.announce(2, nlri, &path_with(&[], "mark 8")));
    assert_eq!(
        test.received(3).rules[&narrow].rule,
        path_with(&[], "limit 1Mbit/s").rule
    );
    assert_eq!(
        test.received(4).rules[&narrow].rule,
        path_with(&[], "mark 8").rule
    );
    assert!(export_status(&test, &broad, 3).ends_with("it is broad"));
    assert_eq!(export_status(&test, &other, 3), "None");
}

#[test]
fn a_large_export_stops_for_other_work_and_then_goes_on() {
    struct Counted(usize);
    impl floodwall_rib::SendQueues for Counted {
        fn has_room(&self, _: IpAddr) -> bool {
            true
        }
        fn send(&mut self, _: IpAddr, _: bytes::Bytes) {
            self.0 += 1;
        }
        fn report_withheld(
            &mut self,
            _: IpAddr,
            _: &Nlri,
            _: &floodwall_rib::Path,
            _: floodwall_rib::WithheldReason,
        ) {
        }
    }
    let mut test = Harness::new(&Vec::from_iter((2..70).map(client)));
    test.enqueue(2, announcement(many(0..4100), &path_with(&[], "drop")));
    let mut queues = Counted(0);
    assert!(test.rib.export(&mut queues));
    assert!(queues.0 > 0 && (3..70).all(|number| test.counts(number).queued > 0));
    while test.rib.export(&mut queues) {}
    assert!((3..70).all(|number| test.counts(number).sent == 4100));
}
