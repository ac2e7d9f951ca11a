//! Tests the UPDATEs that we encode, and that they decode to the same content.

use floodwall_bgp::{
    AddressFamily, Aggregator, AsPath, Origin, PathAttributes, SendError, SessionEvent,
    UnknownAttribute, write_end_of_rib,
};
use floodwall_flowspec::{ExtendedCommunity, Family, Nlri, RuleAttributes};
use floodwall_testkit::bgp::*;

use crate::pair::Pair;

fn all_attributes() -> PathAttributes {
    let community = |text| ExtendedCommunity::from_bytes(&bytes(text)).unwrap();
    PathAttributes {
        origin: Origin::Incomplete,
        as_path: AsPath::sequence([64496, 70000]),
        med: Some(5),
        local_pref: Some(200),
        atomic_aggregate: true,
        aggregator: Some(Aggregator {
            asn: 70000,
            router_id: [192, 0, 2, 7].into(),
        }),
        originator_id: Some([192, 0, 2, 8].into()),
        cluster_list: vec![[192, 0, 2, 9].into()],
        rule: RuleAttributes {
            communities: vec![0xfde8_0050],
            large_communities: vec![[1, 2, 3]],
            extended_communities: vec![
                community("0800000000000000"),
                community("000220010db80000000000000000000000010064"),
            ],
            next_hop: Some([198, 51, 100, 1].into()),
            redirect_attribute: None,
        },
        unknown: vec![UnknownAttribute {
            code: 99,
            value: vec![0xab],
        }],
        ..PathAttributes::default()
    }
}

/// Returns the UPDATE for `everything`, given the parts that depend on the neighbour.
fn on_the_wire(as_path: &str, aggregator: &str, as4: &str) -> Vec<u8> {
    update(&format!(
        "800e0f 000185 04c6336401 00 {RULE} 40010102 {as_path} 80040400000005 400504000000c8 \
         400600 {aggregator} c00804fde80050 800904c0000208 800a04c0000209 c010080800000000000000 {as4} \
         c01914000220010db80000000000000000000000010064 c0200c000000010000000200000003 e06301ab"
    ))
}

pub fn full_update() -> Vec<u8> {
    on_the_wire(
        "40020a 0202 0000fbf0 00011170",
        "c00708 00011170 c0000207",
        "",
    )
}

pub fn full_two_octet_update() -> Vec<u8> {
    let as4 = "c0110a 0202 0000fbf0 00011170 c01208 00011170 c0000207";
    on_the_wire("400206 0202 fbf0 5ba0", "c00706 5ba0 c0000207", as4)
}

#[test]
fn every_attribute_both_ways() {
    for (mut script, wire) in [
        (ScriptedSession::internal(), full_update()),
        (ScriptedSession::two_octet(), full_two_octet_update()),
    ] {
        let sent = script.announce_rule(&all_attributes());
        assert_eq!(hex::encode(sent), hex::encode(&wire));
        let update = script.feed_update(&wire);
        assert_eq!(update.errors, []);
        assert_eq!(path(&update), &all_attributes());
    }
}

#[test]
fn only_internal_neighbours_get_internal_attributes() {
    let mut attributes = PathAttributes::default();
    attributes.rule.next_hop = Some([198, 51, 100, 1].into());
    attributes.originator_id = Some([192, 0, 2, 8].into());
    for (mut script, internal) in [
        (ScriptedSession::internal(), "40050400000064 800904c0000208"),
        (ScriptedSession::external(), ""),
    ] {
        let expected = update(&format!("800e0b 0001850000 {RULE} {BASICS} {internal}"));
        assert_eq!(script.announce_rule(&attributes), expected);
    }
}

#[test]
fn a_long_path_survives_being_cut_into_segments() {
    let attributes = PathAttributes {
        as_path: AsPath::sequence(1..600),
        ..all_attributes()
    };
    let mut script = ScriptedSession::internal();
    let wire = script.announce_rule(&attributes);
    assert_eq!(path(&script.feed_update(&wire)), &attributes);
}

#[test]
fn rules_are_packed_by_family_and_cross_an_octet_at_a_time() {
    let mut sent: Vec<_> = (0..1000)
        .map(|host| flow4(&format!("060120c000{host:04x}")))
        .collect();
    sent.push(Nlri::parse(Family::Flow6, &bytes("0701200020010db8")).unwrap());
    let mut pair = Pair::new(config(1), config(2));
    pair.run(0);
    pair.speakers[0]
        .announce(pair.now, &all_attributes(), &sent)
        .unwrap();
    pair.speakers[0].withdraw(pair.now, &sent).unwrap();
    let mut markers = Vec::new();
    for family in AddressFamily::ALL {
        write_end_of_rib(family, &mut markers);
    }
    pair.speakers[0]
        .send_encoded(pair.now, markers.into())
        .unwrap();
    pair.settle(1);

    let (mut updates, mut announced, mut withdrawn, mut ended) = (0, vec![], vec![], vec![]);
    for event in pair.events[1].drain(1..) {
        match event {
            SessionEvent::Update(update) => {
                updates += 1;
                announced.extend(update.announced.into_iter().flat_map(|some| some.rules));
                withdrawn.extend(update.withdrawn);
            }
            SessionEvent::EndOfRib(family) => ended.push(family),
            other => panic!("{other:?}"),
        }
    }
    assert_eq!((updates, &announced, &withdrawn), (6, &sent, &sent));
    assert_eq!(ended, AddressFamily::ALL);
}

#[test]
fn the_longest_rule_that_fits_fills_a_message() {
    let rule = |head: &str| flow4(&format!("{head}{}817b", "0135".repeat(2020)));
    let (fits, too_long) = (rule("ffd00118c0000205"), rule("ffd10120c000020105"));
    let (mut script, attributes) = (ScriptedSession::internal(), PathAttributes::default());
    let result = script.announce(&attributes, &[flow4(RULE), too_long.clone()]);
    assert_eq!(result, Err(SendError::TooLong(too_long)));
    script.announce(&attributes, &[fits]).unwrap();
    assert_eq!(script.written().len(), 4096);
}

#[test]
fn sending_needs_a_session_with_the_family() {
    let withdraw =
        |mut script: ScriptedSession| script.neighbor.withdraw(script.now, &[flow4(RULE)]);
    assert_eq!(
        withdraw(ScriptedSession::connected(config(1))),
        Err(SendError::NotEstablished)
    );
    let flow6_only = ScriptedSession::established_with(config(1), "010400020085");
    assert_eq!(
        withdraw(flow6_only),
        Err(SendError::NotNegotiated(Family::Flow4))
    );
}

#[test]
fn each_flow_family_is_offered_and_sent_under_its_numbers_with_no_next_hop() {
    let offered = hex::encode(ScriptedSession::connected(config(1)).written());
    let mut path = PathAttributes::default();
    path.rule.next_hop = Some([198, 51, 100, 1].into());
    for (family, afi, safi, rule) in [
        (Family::Flow4, "0001", "85", "03038106"),
        (Family::Flow6, "0002", "85", "03038106"),
        (Family::VpnFlow4, "0001", "86", "0b0000fde800000001038106"),
        (Family::VpnFlow6, "0002", "86", "0b0000fde800000001038106"),
    ] {
        assert!(offered.contains(&format!("0104{afi}00{safi}")));
        let mut script = ScriptedSession::internal();
        let nlri = Nlri::parse(family, &bytes(rule)).unwrap();
        script.announce(&path, &[nlri]).unwrap();
        assert!(hex::encode(script.written()).contains(&format!("{afi}{safi}0000{rule}")));
    }
}
