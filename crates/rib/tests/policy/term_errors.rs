//! Tests the errors for terms that are invalid, unreachable or without effect.

use floodwall_flowspec::Family;
use floodwall_rib::policy::{CommunityPattern, TermErrorKind};

use super::*;

fn term_error(terms: impl Into<Vec<PolicyTerm>>) -> Option<(usize, TermErrorKind)> {
    Policy::new("test", terms.into())
        .err()
        .map(|bad| (bad.index, bad.kind))
}

#[test]
fn a_term_is_shadowed_only_if_no_rule_can_get_to_it() {
    let within = |list| accept(|when| when.destination_within = prefixes(list));
    let (wide, narrow) = (|| within("10.0.0.0/8"), || within("10.1.0.0/16"));
    assert_eq!(
        term_error([wide(), narrow()]),
        Some((1, TermErrorKind::Shadowed(0)))
    );
    assert_eq!(term_error([narrow(), wide()]), None);
    assert_eq!(term_error([wide(), within("10.1.0.0/16 11.0.0.0/8")]), None);
    assert_eq!(
        term_error([wide(), reject(|_| ()), within("::/0")]),
        Some((2, TermErrorKind::Shadowed(1)))
    );

    let tagged = |when: &mut Conditions| {
        when.community = Some(vec![CommunityPattern::Standard([Some(1); 2])])
    };
    let tag = term(None, |_, edits| {
        edits.add_communities = actions("community 1:1")
    });
    assert_eq!(
        term_error([reject(tagged), accept(tagged)]),
        Some((1, TermErrorKind::Shadowed(0)))
    );
    assert_eq!(term_error([reject(tagged), tag, accept(tagged)]), None);
}

#[test]
fn a_policy_that_forgets_to_accept_is_refused() {
    let ipv6 = |when: &mut Conditions| when.family = Some(vec![Family::Flow6]);
    let edit = || term(None, |_, edits| edits.local_pref = Some(1));
    assert_eq!(
        term_error([reject(ipv6)]),
        Some((0, TermErrorKind::NeverAccepted))
    );
    assert_eq!(
        term_error([edit()]),
        Some((0, TermErrorKind::NeverAccepted))
    );
    assert_eq!(
        term_error([accept(ipv6), edit()]),
        Some((1, TermErrorKind::NeverAccepted))
    );
    assert_eq!(term_error([reject(|_| ())]), None);
    assert_eq!(term_error([accept(ipv6), reject(|_| ())]), None);
}

#[test]
fn conditions_that_exclude_each_other_are_refused() {
    for (lengths, is_possible) in [
        (0..=15, false),
        (0..=16, true),
        (32..=64, true),
        (33..=64, false),
    ] {
        let term = accept(|when| {
            when.destination_within = prefixes("10.1.0.0/16");
            when.destination_length = Some(vec![lengths]);
        });
        assert_eq!(
            term_error([term]),
            (!is_possible).then_some((0, TermErrorKind::Contradictory))
        );
    }
}

#[test]
fn a_rejection_can_name_any_term() {
    assert!(size_of::<floodwall_rib::PolicyRejection>() <= 4);
    assert_eq!(
        term_error(vec![accept(|_| ()); 65537]),
        Some((65536, TermErrorKind::TooMany))
    );
}

#[test]
fn a_policy_cannot_set_an_action_that_must_not_be_sent() {
    let negative = actions("extended-community 80060000bf800000");
    let expected = TermErrorKind::SetsForbiddenAction(negative.violation().unwrap());
    let set = term(None, |_, edits| edits.set_actions = Some(negative.clone()));
    assert_eq!(term_error([set, accept(|_| ())]), Some((0, expected)));
}
