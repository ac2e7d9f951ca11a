//! Tests the bounds on what one neighbour's messages can cost us and our other neighbours.

use floodwall_bgp::{SessionEvent, UnknownAttribute};
use floodwall_rib::ValidationMode;

use crate::*;

/// Returns a path from AS 7 that drops, with an unknown attribute of this many octets.
fn padded(octets: usize) -> PathAttributes {
    PathAttributes {
        unknown: vec![UnknownAttribute {
            code: 250,
            value: vec![0; octets],
        }],
        ..path_with(&[7], "drop")
    }
}

fn redirecting(validation: ValidationMode) -> Router {
    neighbor(2, 7).with(|settings| {
        settings.validation = validation;
        settings.import = accepting(&Family::ALL, None);
    })
}

#[test]
fn a_flood_of_refreshes_is_answered_once_a_second_and_the_last_is_not_lost() {
    let mut test = Harness::new(&[neighbor(2, 7)]);
    test.add("dst 10.0.0.1 then drop", false).unwrap();
    for _ in 0..100 {
        test.handle(2, SessionEvent::Refresh(Family::Flow4.into()));
    }
    assert_eq!(test.received(2).updates, 2);
    for _ in 0..2 {
        test.wait(1);
        assert_eq!(test.received(2).updates, 3);
    }
}

#[test]
fn a_rule_has_at_most_32_redirect_targets() {
    let nlri = matching("dst 10.1.0.0/24");
    let to = |hosts: &mut dyn Iterator<Item = u8>| {
        let targets: Vec<_> = hosts
            .map(|host| format!("010c0a0100{host:02x}0000"))
            .collect();
        attributes(
            &[7],
            &targets.iter().map(String::as_str).collect::<Vec<_>>(),
        )
    };
    let mut overridden = to(&mut (0..33));
    overridden.rule.redirect_attribute = path_with(&[], "redirect-ip 10.1.0.1 as 0")
        .rule
        .redirect_attribute;
    for validation in [ValidationMode::Strict, ValidationMode::Off] {
        let mut test = Harness::new(&[redirecting(validation)]);
        test.route(2, "10.1.0.0/16", &[7]);
        test.announce(2, &nlri, &to(&mut (0..32).chain(0..32)));
        test.expect(&nlri, "active");
        test.announce(2, &nlri, &to(&mut (0..33)));
        test.expect(&nlri, "refused: it redirects to more than 32");
        test.announce(2, &nlri, &overridden);
        assert_eq!(
            test.status(&nlri).starts_with("refused"),
            validation == ValidationMode::Strict
        );
    }
}

#[test]
fn an_empty_path_from_outside_does_not_escape_the_origin_check() {
    let route_server =
        redirecting(ValidationMode::Relaxed).with(|settings| settings.enforce_first_as = false);
    let (mut test, nlri) = (Harness::new(&[route_server]), matching("sport 123"));
    test.announce(2, &nlri, &path_with(&[], "redirect-ip 10.9.0.1"));
    test.expect(&nlri, "invalid: redirect origin check");
}

#[test]
fn an_external_neighbours_rules_are_bounded_in_octets_too() {
    let (mut test, small) = (Harness::new(&[neighbor(2, 7)]), matching("dst 192.0.2.9"));
    test.announce(2, &small, &padded(0));
    test.announce_all(2, many(0..5000), &padded(60_000));
    test.wait(1);
    let counts = test.counts(2);
    assert!((4400..4480).contains(&counts.received), "{counts:?}");
    assert_eq!(counts.received + counts.discarded, 5001);
    assert_eq!(test.filter.overflows, 1);
    assert_eq!(test.received(2).refreshes, 0);

    // A stored path can change but not grow. One that grows is discarded, with its predecessor.
    test.announce(2, &many(0..1)[0], &padded(59_999));
    test.expect(&many(0..1)[0], "active");
    test.announce(2, &small, &padded(65_000));
    test.expect(&small, "gone");

    test.handle(2, withdrawal(many(0..3000)));
    test.wait(1);
    assert_eq!(test.received(2).refreshes, 1);
}

#[test]
fn large_attributes_count_toward_the_size_of_an_export_turn() {
    let mut test = Harness::new(&[neighbor(2, 7), client(3)]);
    test.announce_all(2, many(0..1000), &padded(4020));
    let received = test.received(3);
    assert_eq!(received.rules.len(), 1000);
    let longest = received
        .chunks
        .iter()
        .map(|chunk| chunk.len())
        .max()
        .unwrap();
    assert!(longest < 256 * 1024, "{longest} octets at once");
}
