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
    let mut world = Harness::new(&[neighbor(2, 7)]);
    world.add("dst 10.0.0.1 then drop", false).unwrap();
    for _ in 0..100 {
        world.handle(2, SessionEvent::Refresh(Family::Flow4.into()));
    }
    assert_eq!(world.received(2).updates, 2);
    for _ in 0..2 {
        world.wait(1);
        assert_eq!(world.received(2).updates, 3);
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
        let mut world = Harness::new(&[redirecting(validation)]);
        world.route(2, "10.1.0.0/16", &[7]);
        world.announce(2, &nlri, &to(&mut (0..32).chain(0..32)));
        world.expect(&nlri, "active");
        world.announce(2, &nlri, &to(&mut (0..33)));
        world.expect(&nlri, "refused: it redirects to more than 32");
        world.announce(2, &nlri, &overridden);
        assert_eq!(
            world.status(&nlri).starts_with("refused"),
            validation == ValidationMode::Strict
        );
    }
}

#[test]
fn an_empty_path_from_outside_does_not_escape_the_origin_check() {
    let route_server =
        redirecting(ValidationMode::Relaxed).with(|settings| settings.enforce_first_as = false);
    let (mut world, nlri) = (Harness::new(&[route_server]), matching("sport 123"));
    world.announce(2, &nlri, &path_with(&[], "redirect-ip 10.9.0.1"));
    world.expect(&nlri, "invalid: redirect origin check");
}

#[test]
fn an_external_neighbours_rules_are_bounded_in_octets_too() {
    let (mut world, small) = (Harness::new(&[neighbor(2, 7)]), matching("dst 192.0.2.9"));
    world.announce(2, &small, &padded(0));
    world.handle(2, announcement(many(0..5000), &padded(60_000)));
    world.wait(1);
    let counts = world.counts_of(2);
    assert!((4400..4480).contains(&counts.received), "{counts:?}");
    assert_eq!(counts.received + counts.discarded, 5001);
    assert_eq!(
        (world.filter.overflows, world.received(2).refreshes),
        (1, 0)
    );

    // A stored path can change but not grow. One that grows is discarded, with its predecessor.
    world.announce(2, &many(0..1)[0], &padded(59_999));
    world.expect(&many(0..1)[0], "active");
    world.announce(2, &small, &padded(65_000));
    world.expect(&small, "gone");

    world.handle(2, withdrawal(many(0..3000)));
    world.wait(1);
    assert_eq!(world.received(2).refreshes, 1);
}

#[test]
fn attributes_that_fill_a_message_do_not_swell_a_turn() {
    let mut world = Harness::new(&[neighbor(2, 7), client(3)]);
    world.handle(2, announcement(many(0..1000), &padded(4020)));
    let received = world.received(3);
    assert_eq!(received.rules.len(), 1000);
    let longest = received
        .chunks
        .iter()
        .map(|chunk| chunk.len())
        .max()
        .unwrap();
    assert!(longest < 256 * 1024, "{longest} octets at once");
}
