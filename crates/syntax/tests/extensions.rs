//! Declared components, opaque rules, the redirect attribute, and parsing parts of a rule.

use floodwall_flowspec::Rule;
use floodwall_syntax::*;
use floodwall_testkit::nlri_strategies::declared_components;

fn vocabulary() -> Vocabulary {
    let declared = declared_components();
    Vocabulary { declared }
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
fn errors_in_declared_components_are_reported() {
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
    assert_refused(parse_match("nlri 0701200020010db8"), "type 184 is unknown");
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
fn errors_in_the_redirect_attribute_are_reported() {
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
fn the_kind_of_a_community_is_inferred_from_its_form() {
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

#[test]
fn an_interface_set_has_a_word_and_its_hex_still_reads() {
    let attributes = |text: &str| floodwall_syntax::parse_actions(&format!("drop {text}"));
    for (given, printed, hex) in [
        ("65000:1", "65000:1", "07020000fde84001"),
        ("Transitive:INPUT:65000:1", "65000:1", "07020000fde84001"),
        ("output:1:16383", "output:1:16383", "070200000001bfff"),
        (
            "non-transitive:input:1:0",
            "non-transitive:1:0",
            "4702000000014000",
        ),
        (
            "non-transitive:input-output:4294967295:2",
            "non-transitive:input-output:4294967295:2",
            "4702ffffffffc002",
        ),
    ] {
        let read = attributes(&format!("interface-set {given}")).unwrap();
        assert_eq!(
            read,
            attributes(&format!("extended-community {hex}")).unwrap()
        );
        let text = floodwall_syntax::print_actions(&read);
        assert_eq!(text, format!("drop interface-set {printed}"));
        assert_eq!(floodwall_syntax::parse_actions(&text).unwrap(), read);
    }
    for (text, complaint) in [
        ("1", "AS:GROUP"),
        ("in:1:1", "AS:GROUP"),
        ("output:transitive:1:1", "AS:GROUP"),
        ("1:16384", "a group goes up to 16383"),
        ("1:1,2", "AS:GROUP"),
    ] {
        let error = attributes(&format!("interface-set {text}")).unwrap_err();
        assert!(error.message().contains(complaint), "{error}");
    }
    let no_direction = "drop extended-community 0702000000010001";
    let read = floodwall_syntax::parse_actions(no_direction).unwrap();
    assert_eq!(floodwall_syntax::print_actions(&read), no_direction);
}
