use super::*;

#[test]
fn a_neighbours_blackhole_terms_default_to_those_of_rfc_7999() {
    let terms = |value| {
        parse(&format!("HNfamilies = ['ipv6']\nblackhole = {value}"))
            .unwrap()
            .neighbors[0]
            .blackhole
            .clone()
    };
    assert_eq!(terms("false"), None);
    assert_eq!(terms("true").unwrap().communities, [0xffff_029a]);
    assert_eq!(terms("{}"), terms("true"));
    let given =
        terms("{ communities = ['1:2:3', 'no-export', '1:2:3'], next-hop6 = '::ffff:1.2.3.4' }")
            .unwrap();
    assert_eq!(
        (&*given.communities, &*given.large_communities),
        (&[0xffff_ff01][..], &[[1, 2, 3]][..])
    );
    assert_eq!(given.next_hop6, "::ffff:1.2.3.4".parse().ok());
}

#[test]
fn a_bad_blackhole_key_is_named_with_its_cause() {
    let many = Vec::from_iter((0..65).map(|number| format!("1:{number}")));
    for (file, cause) in [
        ("HNblackhole = true", r#"add "ipv4" or "ipv6" to"#),
        ("HNblackhole = 'yes'", "true, false, or a table"),
        ("HNblackhole = { community = '1:2' }", "communities"),
        ("HNblackhole = { communities = [] }", "the list is empty"),
        ("HNblackhole = { communities = '70000:666' }", "70000"),
        (
            "HNblackhole = { communities = 'route-target 1:2' }",
            "only standard and large",
        ),
        (
            &format!("HNblackhole = {{ communities = {many:?} }}"),
            "at most 64",
        ),
        ("HNblackhole = { next-hop = '100::1' }", "`next-hop6` takes"),
        (
            "HNblackhole = { next-hop6 = '192.0.2.66' }",
            "the IPv6 address of one host",
        ),
        ("H[blackhole]\nprefixes = ['192.0.2.1/24']", "host bits"),
    ] {
        let error = parse(file).unwrap_err().to_string();
        assert!(
            error.contains("blackhole") && error.contains(cause),
            "{error}"
        );
    }
}
