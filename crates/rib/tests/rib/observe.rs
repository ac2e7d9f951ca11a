//! Tests rules that are only observed.

use floodwall_rib::ValidationMode;

use crate::*;

fn observed(number: u8) -> Router {
    client(number).with(|settings| settings.observed = true)
}

#[test]
fn an_observed_path_loses_to_enforced_ones_and_is_not_exported() {
    let mut test = Harness::new(&[observed(2), client(3), client(4)]);
    let nlri = matching("dst 10.0.0.1");
    let preferred = PathAttributes {
        local_pref: Some(500),
        ..path_with(&[], "drop")
    };
    test.announce(2, &nlri, &preferred);
    test.expect(&nlri, "observed");
    test.observe("dst 10.0.0.1 then mark 1");
    assert_eq!(test.filter.observed[&nlri].mark, Some(1));
    assert!(test.holders(&nlri).is_empty());

    test.announce(3, &nlri, &path_with(&[], "mark 8"));
    assert_eq!(test.filter.rules[&nlri].mark, Some(8));
    assert_eq!(test.holders(&nlri), [2, 4]);
    let reason = test.listing().remove(0).2.reason;
    assert_eq!(reason.unwrap(), "another path is not merely observed");

    test.withdraw(3, &nlri);
    test.expect(&nlri, "observed");
    assert!(test.holders(&nlri).is_empty());
    test.add("dst 10.0.0.1 then mark 1", false).unwrap();
    test.expect(&nlri, "active");
    assert_eq!(test.holders(&nlri), [2, 3, 4]);
}

#[test]
fn a_reload_withdraws_what_becomes_observed_and_announces_what_ceases_to_be() {
    let mut test = Harness::new(&[client(2), client(3)]);
    let nlri = matching("dst 10.0.0.1");
    test.announce(2, &nlri, &path_with(&[], "drop"));
    for (observed, state, holders) in [(true, "observed", &[][..]), (false, "active", &[3])] {
        test.reload(|settings| settings.neighbors[0].observed = observed);
        test.expect(&nlri, state);
        assert_eq!(test.holders(&nlri), holders);
    }
}

#[test]
fn an_observed_rule_is_validated_and_guarded() {
    let customer = neighbor(4, 7).with(|settings| {
        (settings.observed, settings.validation) = (true, ValidationMode::Strict);
    });
    let (mut test, nlri) = (Harness::new(&[customer]), matching("dst 10.0.0.1"));
    test.announce(4, &nlri, &path_with(&[7], "drop"));
    test.expect(&nlri, "invalid");
    test.route(4, "10.0.0.0/8", &[7]);
    test.expect(&nlri, "observed");
    test.observe("proto udp then drop");
    test.expect(&matching("proto udp"), "refused: it is broad");
}

#[test]
fn observed_rules_have_the_tables_limit_to_themselves() {
    let (mut test, rules) = (Harness::new(&[observed(2), client(3)]), many(0..4));
    test.reload(|settings| settings.max_rules = 1);
    let expect = |test: &Harness, states: [&str; 4]| {
        (rules.iter().zip(states)).for_each(|(nlri, state)| test.expect(nlri, state));
    };
    test.announce_all(2, rules[..2].to_vec(), &path_with(&[], "drop"));
    test.announce_all(3, rules[2..].to_vec(), &path_with(&[], "drop"));
    expect(&test, ["observed", "refused", "active", "refused"]);
    // Being counted as observed does not let a rule past the limit for enforced rules.
    test.announce(3, &rules[0], &path_with(&[], "drop"));
    expect(&test, ["observed", "refused", "active", "refused"]);
    test.handle(3, withdrawal(rules[2..].to_vec()));
    expect(&test, ["active", "observed", "gone", "gone"]);
}
