use floodwall_rib::ValidationMode;

use crate::*;

fn observed(number: u8) -> Router {
    client(number).with(|settings| settings.observed = true)
}

#[test]
fn an_observed_path_wins_only_among_its_like_and_goes_to_nobody() {
    let mut world = Harness::new(&[observed(2), client(3), client(4)]);
    let nlri = matching("dst 10.0.0.1");
    let preferred = PathAttributes {
        local_pref: Some(500),
        ..path_with(&[], "drop")
    };
    world.announce(2, &nlri, &preferred);
    world.expect(&nlri, "observed");
    world.observe("dst 10.0.0.1 then mark 1");
    assert_eq!(world.filter.observed[&nlri].mark, Some(1));
    assert!(world.holders(&nlri).is_empty());

    world.announce(3, &nlri, &path_with(&[], "mark 8"));
    assert_eq!(world.filter.rules[&nlri].mark, Some(8));
    assert_eq!(world.holders(&nlri), [2, 4]);
    let reason = world.listing().remove(0).2.reason;
    assert_eq!(reason.unwrap(), "another path is not merely observed");

    world.withdraw(3, &nlri);
    world.expect(&nlri, "observed");
    assert!(world.holders(&nlri).is_empty());
    world.add("dst 10.0.0.1 then mark 1", false).unwrap();
    world.expect(&nlri, "active");
    assert_eq!(world.holders(&nlri), [2, 3, 4]);
}

#[test]
fn a_reload_withdraws_what_becomes_observed_and_announces_what_ceases_to_be() {
    let (mut world, nlri) = (
        Harness::new(&[client(2), client(3)]),
        matching("dst 10.0.0.1"),
    );
    world.announce(2, &nlri, &path_with(&[], "drop"));
    for (observed, state, holders) in [(true, "observed", &[][..]), (false, "active", &[3])] {
        world.reload(|settings| settings.neighbors[0].observed = observed);
        world.expect(&nlri, state);
        assert_eq!(world.holders(&nlri), holders);
    }
}

#[test]
fn an_observed_rule_is_validated_and_guarded() {
    let customer = neighbor(4, 7).with(|settings| {
        (settings.observed, settings.validation) = (true, ValidationMode::Strict);
    });
    let (mut world, nlri) = (Harness::new(&[customer]), matching("dst 10.0.0.1"));
    world.announce(4, &nlri, &path_with(&[7], "drop"));
    world.expect(&nlri, "invalid");
    world.route(4, "10.0.0.0/8", &[7]);
    world.expect(&nlri, "observed");
    world.observe("proto udp then drop");
    world.expect(&matching("proto udp"), "refused: it is broad");
}

#[test]
fn observed_rules_have_the_tables_limit_to_themselves() {
    let (mut world, rules) = (Harness::new(&[observed(2), client(3)]), many(0..4));
    world.reload(|settings| settings.max_rules = 1);
    let expect = |world: &Harness, states: [&str; 4]| {
        (rules.iter().zip(states)).for_each(|(nlri, state)| world.expect(nlri, state));
    };
    world.handle(
        2,
        announcement(rules[..2].to_vec(), &path_with(&[], "drop")),
    );
    world.handle(
        3,
        announcement(rules[2..].to_vec(), &path_with(&[], "drop")),
    );
    expect(&world, ["observed", "refused", "active", "refused"]);
    // Being counted as observed does not let a rule past the limit for enforced rules.
    world.announce(3, &rules[0], &path_with(&[], "drop"));
    expect(&world, ["observed", "refused", "active", "refused"]);
    world.handle(3, withdrawal(rules[2..].to_vec()));
    expect(&world, ["active", "observed", "gone", "gone"]);
}
