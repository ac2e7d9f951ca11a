//! Tests what a customer may have, and how much of it.

use floodwall_rib::policy::ActionKind;
use floodwall_rib::{CustomerSettings, LocalRule, RibSettings, RuleClass, ValidationMode};
use floodwall_syntax::parse_prefix;

use crate::*;

pub fn customer(name: &str, prefixes: &[&str]) -> CustomerSettings {
    let prefixes = prefixes.iter().map(|text| parse_prefix(text).unwrap());
    CustomerSettings::new(name, prefixes.collect())
}

/// Replaces or adds a customer, in the settings of the RIB and of its neighbours.
pub fn configure(settings: &mut RibSettings, customer: CustomerSettings, neighbors: &[u8]) {
    let customer = Arc::new(customer);
    settings.customers.retain(|it| it.name != customer.name);
    settings.customers.push(customer.clone());
    settings.customers.sort_by_key(|it| it.name.clone());
    for neighbor in &mut settings.neighbors {
        if (neighbors.iter()).any(|&number| neighbor.address == host(number)) {
            neighbor.customer = Some(customer.clone());
        }
    }
}

impl Harness {
    /// Originates a rule as one of a customer's tokens does.
    pub fn add_for(&mut self, name: &str, text: &str) -> Nlri {
        self.add_as(RuleClass::Customer(name.into()), text)
    }

    pub fn add_as(&mut self, class: RuleClass, text: &str) -> Nlri {
        let rule = parse_rule(text).unwrap();
        let local = LocalRule {
            nlri: &rule.nlri,
            attributes: &rule.attributes,
            forced: false,
            observed: false,
            refusal_reason: None,
            class,
            to: &[],
        };
        self.rib.originate([local], &mut self.filter.sink());
        self.flush();
        rule.nlri
    }

    fn send(&mut self, from: u8, text: &str) -> Nlri {
        let (components, actions) = text.split_once(" then ").unwrap();
        let nlri = matching(components);
        self.announce(from, &nlri, &path_with(&[asn_of(from)], actions));
        nlri
    }
}

fn asn_of(number: u8) -> u32 {
    if number == 4 { 8 } else { 7 }
}

fn a() -> CustomerSettings {
    customer("a", &["10.1.0.0/16", "2001:db8:1::/48"])
}

/// Neighbours 2 and 3 are customer a, 4 is customer b, and 5 is internal.
fn provider() -> Harness {
    let external = |number| neighbor(number, asn_of(number));
    let mut test = Harness::new(&[external(2), external(3), external(4), neighbor(5, OUR_AS)]);
    test.reload(|settings| {
        configure(settings, a(), &[2, 3]);
        configure(settings, customer("b", &["10.2.0.0/16"]), &[4]);
    });
    test
}

#[test]
fn sessions_and_tokens_are_held_to_the_same_prefixes_and_actions() {
    const OUTSIDE: &str = "refused: it needs a `dst` within the prefixes of customer a";
    const ACTION: &str = "refused: the allow-actions of customer a are drop, limit, and not";
    for (text, expected) in [
        ("dst 10.1.0.0/16 then drop", "active"),
        ("dst 2001:db8:1::1 then limit 5pps continue", "active"),
        ("dst 10.0.0.0/15 then drop", OUTSIDE),
        ("dst 10.2.0.1 then drop", OUTSIDE),
        ("src 10.1.0.1 then drop", OUTSIDE),
        ("dst 0:db8:1::/16-48 then drop", OUTSIDE),
        ("rd 7:1 dst 10.1.0.1 then drop", OUTSIDE),
        ("dst 10.1.0.1 then accept", ACTION),
        ("dst 10.1.0.1 then mark 8", ACTION),
        ("dst 10.1.0.1 then drop sample", ACTION),
        ("dst 10.1.0.1 then redirect-vrf 7:1", ACTION),
    ] {
        for add in [
            |test: &mut Harness, text| test.send(2, text),
            |test: &mut Harness, text| test.add_for("a", text),
        ] {
            let mut test = provider();
            let nlri = add(&mut test, text);
            test.expect(&nlri, expected);
        }
    }
}

#[test]
fn allow_actions_replaces_the_default_for_external_neighbours() {
    let mut test = provider();
    let nlri = test.send(2, "dst 10.1.0.1 then mark 8");
    let allow_actions = [ActionKind::Mark].into_iter().collect();
    test.reload(|settings| {
        configure(
            settings,
            CustomerSettings {
                allow_actions,
                ..a()
            },
            &[2, 3],
        )
    });
    test.expect(&nlri, "active");
    assert!(test.filter.rules[&nlri].continues);
}

#[test]
fn what_is_passed_on_continues_and_has_no_community_that_we_cannot_read() {
    const LIMIT: &str = "8006000049742400";
    const INTERFACE_SET: &str = "07020000fde84001";
    const UNKNOWN: &str = "0900000000000001";
    const CONTINUE: &str = "8007000000000001";
    let mut test = provider();
    let nlri = matching("dst 10.1.0.1");
    for (sent, passed_on) in [
        (vec![LIMIT, UNKNOWN], vec![LIMIT, CONTINUE]),
        (
            vec![DROP, UNKNOWN, INTERFACE_SET],
            vec![DROP, INTERFACE_SET],
        ),
    ] {
        test.announce(2, &nlri, &attributes(&[7], &sent));
        let mut expected = attributes(&[7], &passed_on).rule.extended_communities;
        let mut found = test.received(5).rules[&nlri]
            .rule
            .extended_communities
            .clone();
        for list in [&mut expected, &mut found] {
            list.sort_by_key(|it| it.as_bytes().to_vec());
        }
        assert_eq!(found, expected);
    }
}

#[test]
fn a_route_outside_the_prefixes_neither_validates_nor_invalidates() {
    let mut test = provider();
    test.reload(|settings| {
        (settings.neighbors.iter_mut()).for_each(|it| it.validation = ValidationMode::Strict)
    });
    test.route(2, "10.1.0.0/16", &[7]);
    let (wide, narrow) = ("dst 10.1.0.0/24 then drop", "dst 10.1.0.1 then drop");
    let rules = [test.send(2, wide), test.send(2, narrow)];
    test.route(4, "10.1.0.1/32", &[8]);
    test.route(4, "10.0.0.0/8", &[8]);
    rules.iter().for_each(|nlri| test.expect(nlri, "active"));
    let own = test.send(4, "dst 10.2.0.1 then drop");
    test.expect(&own, "invalid");
    assert_eq!(test.counts(4).routes, 0);

    // The ignored routes are kept, so a reload needs no refresh.
    test.route(4, "10.3.0.0/16", &[8]);
    let later = test.send(4, "dst 10.3.0.1 then drop");
    test.reload(|settings| configure(settings, customer("b", &["10.2.0.0/15"]), &[4]));
    test.expect(&later, "active");
    test.reload(|settings| configure(settings, customer("b", &["10.2.0.0/16"]), &[4]));
    test.expect(&later, "refused");
    assert_eq!(test.counts(4).routes, 0);
}

#[test]
fn one_quota_counts_each_rule_once_across_sessions_and_tokens() {
    const FULL: &str = "refused: customer a is at its max-rules of 2";
    let mut test = provider();
    let with_quota = |max_rules| {
        move |it: &mut RibSettings| configure(it, CustomerSettings { max_rules, ..a() }, &[2, 3])
    };
    test.reload(with_quota(2));
    let text = |host: u8| format!("dst 10.1.0.{host} then drop");
    let first = test.send(2, &text(1));
    test.add_for("a", &text(2));
    test.send(3, &text(1));
    assert_eq!(test.counts(3).accepted, 1);
    let (third, fourth) = (test.send(3, &text(3)), test.add_for("a", &text(4)));
    test.expect(&third, FULL);
    test.expect(&fourth, FULL);
    let others = test.send(4, "dst 10.2.0.1 then drop");
    test.expect(&others, "active");

    test.withdraw(2, &first);
    test.expect(&third, FULL);
    test.withdraw(3, &first);
    test.expect(&third, "active");
    test.expect(&fourth, FULL);
    test.reload(with_quota(3));
    test.expect(&fourth, "active");
    test.reload(with_quota(1));
    let preview = (test.rib).preview_for_customer("a", &parse_rule(&text(4)).unwrap());
    assert_eq!((preview.used, preview.is_counted), (3, true));
}

#[test]
fn customers_cannot_fill_the_table_for_anyone_else() {
    let mut test = provider();
    test.reload(|settings| settings.max_rules = 2);
    let rules = [1, 2, 3].map(|host| test.send(2, &format!("dst 10.1.0.{host} then drop")));
    test.expect(&rules[2], "refused: the table is at");
    test.add("dst 10.1.0.9 then drop", false).unwrap();
    test.expect(&matching("dst 10.1.0.9"), "active");
    assert_eq!(test.rib.limited_rule_count(), 1);
}

#[test]
fn a_customers_local_rule_loses_to_a_neighbours_with_the_same_match() {
    let mut test = provider();
    let nlri = test.add_for("a", "dst 10.1.0.1 then limit 9Gbit/s");
    test.announce(5, &nlri, &path_with(&[], "drop"));
    assert!(test.filter.rules[&nlri].drop);
    let reason = test.listing()[0].2.reason.clone();
    assert_eq!(reason.unwrap(), "another path is not a customer's");
}

#[test]
fn a_stored_rule_waits_while_its_customer_is_not_configured() {
    let mut test = Harness::new(&[]);
    let nlri = test.add_for("a", "dst 10.1.0.1 then drop");
    test.expect(&nlri, "refused: there is no [[customer]] a");
    test.reload(|settings| configure(settings, a(), &[]));
    test.expect(&nlri, "active");
    test.reload(|settings| settings.customers.clear());
    test.expect(&nlri, "refused: there is no [[customer]] a");
}

#[test]
fn an_inherited_rule_keeps_customers_rules_out_until_it_returns_or_the_takeover_ends() {
    let mut test = provider();
    for text in ["dst 10.1.0.0/24 then limit 5pps", "dst 10.1.1.1 then drop"] {
        test.rib.inherit(&parse_rule(text).unwrap(), false);
    }
    let same = test.send(2, "dst 10.1.0.0/24 then drop");
    let narrower = test.add_for("a", "dst 10.1.0.1 then limit 9pps");
    let last = test.send(2, "dst 10.1.1.1 then drop");
    test.expect(&same, "refused: the filter has inherited");
    test.expect(&narrower, "refused: it would override");

    test.announce(5, &same, &path_with(&[], "drop"));
    test.expect(&narrower, "active");
    test.withdraw(5, &same);
    test.expect(&same, "active");
    test.expect(&last, "refused: the filter has inherited");
    assert!(test.rib.end_takeover() && !test.rib.end_takeover());
    test.flush();
    test.expect(&last, "active");
}
