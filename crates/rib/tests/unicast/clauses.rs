//! Tests each validation clause, and the text that explains it.

use crate::*;

fn explanation(unicast: &UnicastRib, destination: &str, origin: RuleOrigin) -> String {
    unicast.explain(to(destination), origin).unwrap()
}

#[test]
fn a_route_validates_only_the_destinations_that_it_covers() {
    let mut unicast = tables();
    unicast.announce(&A, "10.0.4.0/22", path(&[65001, 64999]));
    unicast.announce(&A, "2001:db8::/32", path(&[65001]));
    for inside in ["10.0.4.0/22", "10.0.7.255/32", "2001:db8:ffff::1/128"] {
        assert_eq!(unicast.check(&A, inside), Ok(()), "{inside}");
        assert_eq!(unicast.explain(to(inside), rule_origin(&A, &[65001])), None);
    }
    for outside in [
        "10.0.0.0/21",
        "10.0.8.0/32",
        "2001:db8::/31",
        "a00:400::/32",
    ] {
        assert_eq!(unicast.check(&A, outside), Err(FailedClause::NoRoute));
    }
    assert_eq!(
        explanation(&unicast, "10.0.0.0/21", rule_origin(&A, &[65001])),
        "validation clause 2: no ipv4 route covers 10.0.0.0/21"
    );
}

#[test]
fn no_route_covers_a_destination_with_an_offset() {
    let mut unicast = tables();
    unicast.announce(&A, "::/0", path(&[65001]));
    let destination = Destination {
        route_distinguisher: None,
        prefix: Prefix::new("::1".parse().unwrap(), 64, 128).unwrap(),
    };
    let result = unicast.validate(destination, rule_origin(&A, &[65001]));
    assert_eq!(result, Err(FailedClause::NoRoute));
}

#[test]
fn the_originator_must_be_that_of_the_longest_match() {
    let mut unicast = tables();
    unicast.announce(&A, "0.0.0.0/0", path(&[65001]));
    unicast.announce(&B, "10.1.0.0/16", path(&[65002, 1, 2, 3]));
    assert_eq!(unicast.check(&A, "10.2.0.0/24"), Ok(()));
    assert_eq!(unicast.check(&B, "10.1.0.0/24"), Ok(()));
    assert_eq!(
        unicast.check(&A2, "10.2.0.0/24"),
        Err(FailedClause::Originator)
    );
    assert_eq!(
        explanation(&unicast, "10.1.0.0/24", rule_origin(&A, &[65001])),
        "validation clause 2: its originator is 192.0.2.2, but that of the best route, \
         10.1.0.0/16 from 192.0.2.4 (AS 65002), is 192.0.2.4"
    );
}

#[test]
fn an_originator_id_stands_in_for_the_neighbour() {
    let reflected = |number| PathAttributes {
        originator_id: Some(host(number)),
        ..path(&[65010])
    };
    let mut unicast = tables();
    unicast.announce(&INSIDE, "10.0.0.0/24", reflected(50));
    let result = |from, rule| unicast.validate(to("10.0.0.0/24"), RuleOrigin::of(from, &rule));
    assert_eq!(result(&INSIDE2, reflected(50)), Ok(()));
    assert_eq!(
        result(&INSIDE, reflected(51)),
        Err(FailedClause::Originator)
    );
    assert_eq!(
        result(&INSIDE, path(&[65010])),
        Err(FailedClause::Originator)
    );
}

#[test]
fn a_more_specific_route_from_another_as_invalidates() {
    let mut unicast = tables();
    unicast.announce(&A, "10.0.0.0/8", path(&[65001]));
    unicast.announce(&A2, "10.0.1.0/24", path(&[65001, 64999]));
    unicast.announce(&B, "10.0.0.0/8", path(&[65002, 65001]));
    assert_eq!(unicast.check(&A, "10.0.0.0/8"), Ok(()));

    unicast.announce(&B, "10.0.3.0/24", path(&[65002]));
    assert_eq!(unicast.check(&A, "10.0.0.0/23"), Ok(()));
    assert_eq!(
        explanation(&unicast, "10.0.0.0/22", rule_origin(&A, &[65001])),
        "validation clause 3: the more specific route 10.0.3.0/24 from 192.0.2.4 (AS 65002) \
         comes from another AS than the best route, 10.0.0.0/8 from 192.0.2.2 (AS 65001)"
    );
    unicast.withdraw(&B, "10.0.3.0/24");
    assert_eq!(unicast.check(&A, "10.0.0.0/22"), Ok(()));
}

#[test]
fn a_more_specific_route_counts_though_it_is_not_the_best_or_is_our_own() {
    for (from, attributes) in [(B, path(&[65002, 65001])), (INSIDE, path(&[]))] {
        let mut unicast = tables();
        unicast.announce(&A, "10.0.0.0/22", path(&[65001]));
        unicast.announce(&A, "10.0.3.0/24", path(&[65001]));
        unicast.announce(&from, "10.0.3.0/24", attributes);
        let result = unicast.check(&A, "10.0.0.0/22");
        assert_eq!(result, Err(FailedClause::MoreSpecific));
    }
}

#[test]
fn a_relayed_rule_must_have_the_first_as_of_the_best_route() {
    let mut unicast = tables();
    unicast.announce(&INSIDE, "10.0.0.0/24", path(&[65010, 64999]));
    let result = |asns| unicast.validate(to("10.0.0.0/24"), rule_origin(&INSIDE, asns));
    assert_eq!(result(&[65010]), Ok(()));
    assert_eq!(result(&[65011, 65010]), Err(FailedClause::FirstAs));
    assert_eq!(
        explanation(&unicast, "10.0.0.0/24", rule_origin(&INSIDE, &[65011])),
        "validation clause 4: its path begins with AS 65011, and that of the best route, \
         10.0.0.0/24 from 192.0.2.5 (AS 65010), begins with AS 65010"
    );
}

#[test]
fn two_paths_with_no_first_as_do_not_agree() {
    let mut unicast = tables();
    unicast.announce(&INSIDE, "10.0.0.0/24", path(&[]));
    let aggregated = RuleOrigin::of(&INSIDE, &ending_in_set(path(&[])));
    assert_eq!(
        explanation(&unicast, "10.0.0.0/24", aggregated),
        "validation clause 4: its path has no first AS, and that of the best route, \
         10.0.0.0/24 from 192.0.2.5 (AS 65000), has no first AS"
    );
}

#[test]
fn each_vpn_has_its_own_routes() {
    for (all, part) in [("0.0.0.0/0", "10.0.0.0/24"), ("::/0", "2001:db8::1/128")] {
        let mut unicast = tables();
        unicast.announce(&A, &format!("1 {all}"), path(&[65001]));
        unicast.announce(&B, &format!("2 {part}"), path(&[65002]));
        assert_eq!(unicast.check(&A, &format!("1 {all}")), Ok(()));
        assert_eq!(unicast.check(&A, &format!("1 {part}")), Ok(()));
        assert_eq!(unicast.check(&A, part), Err(FailedClause::NoRoute));
        let elsewhere = unicast.check(&A, &format!("2 {all}"));
        assert_eq!(elsewhere, Err(FailedClause::NoRoute));
        let why = explanation(&unicast, &format!("2 {part}"), rule_origin(&A, &[65001]));
        assert!(why.contains(&format!("{part} from 192.0.2.4")), "{why}");
    }
}

#[test]
fn an_address_has_the_origin_of_its_best_route() {
    let mut unicast = tables();
    unicast.announce(&A, "10.0.0.0/8", path(&[65001, 64999]));
    unicast.announce(&INSIDE, "10.1.0.0/16", path(&[]));
    unicast.announce(&B, "2001:db8::/32", ending_in_set(path(&[65002])));
    let origin = |address: &str| unicast.origin_of(address.parse().unwrap());
    assert_eq!(origin("10.0.0.1"), Some((to("10.0.0.0/8").prefix, 64999)));
    assert_eq!(origin("10.1.0.1"), Some((to("10.1.0.0/16").prefix, OUR_AS)));
    assert_eq!(origin("2001:db8::1"), Some((to("2001:db8::/32").prefix, 0)));
    assert_eq!(origin("11.0.0.1"), None);
}
