//! Declared components, opaque rules, the redirect attribute, and parsing parts of a rule.

#[path = "../../flowspec/tests/common/wire.rs"]
mod wire;

use floodwall_flowspec::{Anchor, Declared, Nlri, Ranges, Readable, Rule, Space};
use floodwall_syntax::{
    Dialect, Error, RuleRecord, Vocabulary, parse_actions, parse_match, parse_prefix,
    parse_route_distinguisher, parse_route_target, parse_rule, parse_tag, print_exact_rule,
    print_match, print_rule, read_rules,
};
use proptest::collection::btree_map;
use proptest::prelude::*;
use wire::{any_wire, list, seeded};

fn vocabulary() -> Vocabulary {
    let declared = |(code, name, size): (u8, &str, u8)| Declared {
        code,
        name: name.into(),
        anchor: Anchor::Payload,
        offset: 2,
        size,
    };
    Vocabulary {
        declared: [(201, "cookie", 4), (200, "dns-flags", 2), (14, "ttl", 1)]
            .map(declared)
            .into(),
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, cause: &str) {
    let error = result.unwrap_err();
    assert!(error.message().contains(cause), "{error}");
}

#[test]
fn a_declared_component_goes_by_its_name_or_its_type() {
    let names = vocabulary();
    let typed = "cookie 0xffffffff DNS-Flags 1-2,>=0x8000&!=40000 component-14 true dst 192.0.2.1 then drop";
    let rule = names.parse_rule(typed).unwrap();
    assert_eq!(
        rule.nlri.to_string(),
        "1a0120c00002010e8700c803014502138000d69c40c9a1ffffffff"
    );
    assert_eq!(
        names.print_match(&rule.nlri),
        "dst 192.0.2.1 ttl true dns-flags 1-2,>=32768&!=40000 cookie 4294967295"
    );
    let plain = "dst 192.0.2.1 component-14 true component-200 1-2,>=32768&!=40000 component-201 4294967295";
    assert_eq!(print_match(&rule.nlri), plain);
    assert_eq!(parse_match(plain), Ok(rule.nlri));
}

#[test]
fn faults_in_declared_components_are_named() {
    for (text, cause) in [
        ("dns-flags 65536", "dns-flags goes up to 65535"),
        ("component-14 1-256", "ttl goes up to 255"),
        (
            "component-99 4294967296",
            "component-99 goes up to 4294967295",
        ),
        ("dns-flags syn", "not a value for dns-flags"),
        ("dns-flag 1", "did you mean `dns-flags`?"),
        ("ttl 1 component-14 2", "is repeated"),
        ("component-13 1", "from 14 to 254"),
        ("component-255 1", "from 14 to 254"),
        ("component-1000 1", "from 14 to 254"),
        ("nlri 03c80101", "runs past the end"),
        ("dst 192.0.2.1 opaque", "only with `nlri`"),
    ] {
        assert_refused(vocabulary().parse_match(text), cause);
    }
    assert_refused(parse_match("dns-flags 1"), "is not a component");
}

#[test]
fn a_name_cannot_be_mistaken_for_anything_else() {
    for name in ["dns-flags", "gtp_teid", "x2", "component-kind"] {
        assert_eq!(Vocabulary::check_name(name), Ok(()));
    }
    let long = "x".repeat(41);
    for name in [
        "",
        "2x",
        "TTL",
        "a b",
        "a#",
        "é",
        "dport",
        "then",
        "opaque",
        "drop",
        "component-7",
        &long,
    ] {
        assert!(Vocabulary::check_name(name).is_err(), "{name}");
    }
}

#[test]
fn an_opaque_rule_is_hex_with_a_comment() {
    for (typed, comment) in [
        (
            "nlri 0a0118c000020381060dff opaque",
            "dst 192.0.2.0/24 proto tcp and unknown type 13",
        ),
        ("nlri 01ff opaque", "unknown type 255"),
        (
            "ipv6 vpn nlri 090000fde800000001c8 opaque",
            "ipv6 rd 65000:1 and unknown type 200",
        ),
    ] {
        let Rule { nlri, attributes } = parse_rule(&format!("{typed} then drop")).unwrap();
        let printed = format!("{typed} then drop # {comment}");
        assert_eq!(print_match(&nlri), typed);
        assert_eq!(print_rule(&nlri, &attributes), printed);
        assert_eq!(print_exact_rule(&nlri, &attributes), printed);
        assert_eq!(
            Vocabulary::default().match_record(&nlri).rule,
            format!("{typed} # {comment}")
        );
    }
}

#[test]
fn hex_of_the_wrong_family_is_not_taken_for_opaque() {
    assert_refused(parse_match("nlri 0701200020010db8"), "type 184 is unknown");
    let record = br#"{"family": "flow4", "nlri": "0701200020010db8", "communities": []}"#;
    assert!(read_rules(record, None).is_err());
}

#[test]
fn the_redirect_attribute_is_redirect_ip_with_an_as() {
    for (actions, digits) in [
        ("redirect-ip 198.51.100.9 as 64500", "010a0000fbf4c6336409"),
        (
            "limit 1kpps redirect-ip 2001:db8::1 as 0 mark 8",
            "02160000000020010db8000000000000000000000001",
        ),
        (
            "redirect-ip 198.51.100.9 as 1 extended-community 010cc63364090000",
            "010a00000001c6336409",
        ),
    ] {
        let text = format!("dscp 1 then {actions}");
        let rule = parse_rule(&text).unwrap();
        let record = RuleRecord::new(&rule.nlri, &rule.attributes);
        assert_eq!(
            (&record.rule, record.redirect_attribute.as_deref()),
            (&text, Some(digits))
        );
        let mut json = serde_json::to_value(record).unwrap();
        json.as_object_mut().unwrap().remove("rule");
        let again = read_rules(json.to_string().as_bytes(), None).unwrap();
        assert_eq!(again, [rule]);
    }
}

#[test]
fn faults_in_the_redirect_attribute_are_named() {
    for (text, cause) in [
        ("redirect-ip 192.0.2.1 as", "needs a value"),
        ("redirect-ip 192.0.2.1 as 4294967296", "out of range"),
        ("mirror-ip 192.0.2.1 as 1", "cannot mirror"),
        (
            "redirect-ip 192.0.2.1 as 1 redirect-ip 192.0.2.1 as 2",
            "only one",
        ),
        ("redirect-vrf 1:1 redirect-ip 192.0.2.1 as 1", "overridden"),
        (
            "redirect-ip 192.0.2.1 as 1 mirror-ip 192.0.2.2",
            "overridden",
        ),
    ] {
        assert_refused(parse_actions(text), cause);
    }
    for (digits, cause) in [
        ("010a00", "cut short"),
        ("010a00000002c0000201", "disagrees"),
    ] {
        let json = serde_json::json!({"rule": "dscp 1 then redirect-ip 192.0.2.1 as 1", "redirect_attribute": digits});
        let errors = read_rules(json.to_string().as_bytes(), None).unwrap_err();
        assert!(errors.to_string().contains(cause), "{errors}");
    }
}

#[test]
fn the_parts_of_a_rule_are_read_alone() {
    let rule = parse_rule("dst 192.0.2.0/24 then drop community 1:2").unwrap();
    assert_eq!(
        parse_match(" dst 192.0.2.0/24 # why").as_ref(),
        Ok(&rule.nlri)
    );
    assert_eq!(
        parse_match("dst 192.0.2.0/24 then accept").as_ref(),
        Ok(&rule.nlri)
    );
    assert_eq!(parse_actions("drop community 1:2"), Ok(rule.attributes));
    assert_eq!(parse_prefix("192.0.2.0/24").ok(), rule.nlri.destination());
    assert_eq!(
        parse_route_target(" 65000:1 ").unwrap().to_string(),
        "65000:1"
    );
    assert_eq!(
        parse_route_distinguisher("0000fde800000001")
            .unwrap()
            .to_string(),
        "65000:1"
    );
    assert_refused(parse_match(""), "no components");
    assert_refused(parse_match("dscp 1 then dorp"), "did you mean `drop`?");
    assert_refused(parse_match("dscp 1\ndscp 2"), "one line");
    assert_refused(parse_actions(""), "needs an action");
    assert_refused(parse_prefix("192.0.2.1/24"), "host bits");
}

#[test]
fn a_tag_is_known_by_its_look() {
    for (keyword, value) in [
        ("community", "65000:80"),
        ("community", "graceful-shutdown"),
        ("large-community", "1:2:3"),
        ("extended-community", "0x8006000000000000"),
        ("extended-community", "c006000000000000"),
    ] {
        let named = format!("{keyword} {value}");
        let expected = parse_actions(&named).unwrap();
        assert_eq!(parse_tag(value).as_ref(), Ok(&expected));
        assert_eq!(parse_tag(&named), Ok(expected));
    }
    let target = "route-target [2001:db8::1]:5";
    assert_eq!(parse_tag(target), Ok(parse_actions(target).unwrap()));
    for (text, cause) in [
        ("", "missing"),
        ("drop", "not a community"),
        ("no-exprot", "`no-export`"),
        ("70000:1", "out of range"),
        ("1:2 3:4", "not a number"),
        ("route-target", "not of the form"),
        ("800600000000000000", "16 or 40"),
    ] {
        assert_refused(parse_tag(text), cause);
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn new_types_are_read_back_with_or_without_their_names(mut wire in any_wire(), tail in btree_map(200..203u8, list(), 1..3)) {
        let base = wire.nlri();
        wire.components.extend(tail);
        let readable = Readable { declared: vocabulary().codes(), relay_unknown: true };
        let nlri = Nlri::parse_with(base.family(), &wire.bytes(), &readable).unwrap();
        let rules = [Rule { nlri: nlri.clone(), attributes: parse_actions("drop").unwrap() }];
        for names in [vocabulary(), Vocabulary::default()] {
            let text = names.print_match(&nlri);
            let again = names.parse_match(&text).unwrap_or_else(|error| panic!("{error}"));
            prop_assert_eq!(names.print_match(&again), text);
            if nlri.unknown_type().is_some() {
                prop_assert_eq!(&again, &nlri);
            } else {
                prop_assert_eq!(again.traits().breach, None);
                prop_assert_eq!(within_sizes(&again, &names), within_sizes(&nlri, &names));
            }
            for dialect in [Dialect::Text, Dialect::Json] {
                let mut file = Vec::new();
                names.write_rules(&rules, dialect, &mut file).unwrap();
                let again = names.read_rules(&file, None).unwrap_or_else(|errors| panic!("{errors}"));
                prop_assert_eq!(&again, &rules);
            }
        }
    }
}

/// Returns the rule's match space, without values too large for the declared fields.
fn within_sizes(nlri: &Nlri, names: &Vocabulary) -> Space {
    let mut space = Space::of(nlri);
    for (code, values) in &mut space.declared {
        if let Some(declared) = names
            .declared
            .iter()
            .find(|declared| declared.code == *code)
        {
            *values = values.intersection(&Ranges::between(0, declared.max_value()));
        }
    }
    space
}
