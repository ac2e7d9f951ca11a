//! Tests the checks on a path as it arrives: loops, validation, actions, policy and the guard.

use floodwall_bgp::{AsPathSegment, SegmentKind};
use floodwall_flowspec::Family::{Flow4, Flow6, VpnFlow4};
use floodwall_rib::ValidationMode::{Off, Relaxed, Strict};

use crate::*;

const MARK: &str = "8009000000000008";
const REDIRECT: &str = "8008fde80000029a";
const LIMIT: &str = "80060000447a0000";
const PACKET_LIMIT: &str = "800c0000447a0000";

/// Returns the status of a lone path from neighbour 2, as `state: reason`.
fn status(allow_broad: bool, from: &Router, nlri: &Nlri, path: &PathAttributes) -> String {
    let mut test = Harness::new(std::slice::from_ref(from));
    test.reload(|settings| settings.allow_broad = allow_broad);
    test.announce(2, nlri, path);
    test.status(nlri)
}

#[track_caller]
fn expect(start: &str, from: &Router, nlri: &Nlri, path: &PathAttributes) {
    let status = status(false, from, nlri, path);
    assert!(
        status.starts_with(start),
        "{nlri:?} from {from:?}: {status}"
    );
}

#[test]
fn loops_are_invalid() {
    let (from, nlri) = (&neighbor(2, OUR_AS), rule(Flow4, NARROW));
    let check = |start, path: &PathAttributes| expect(start, from, &nlri, path);
    let mut path = attributes(&[1, OUR_AS, 2], &[]);
    check("invalid: it has looped: its AS", &path);
    path = attributes(&[], &[]);
    (path.originator_id, path.cluster_list) = (Some(host(9)), vec![host(8)]);
    check("active", &path);
    path.cluster_list.push(host(1));
    check("invalid: it has looped: its CLUSTER_LIST", &path);
    (path.originator_id, path.cluster_list) = (Some(host(1)), vec![]);
    check("invalid: it has looped: its ORIGINATOR_ID", &path);
}

#[test]
fn an_external_path_begins_with_its_neighbour_unless_that_is_waived() {
    let (from, nlri) = (&neighbor(2, 65001), rule(Flow4, NARROW));
    let route_server = &neighbor(2, 65001).with(|settings| settings.enforce_first_as = false);
    expect("active", from, &nlri, &attributes(&[65001, 7], &[]));
    for path in [attributes(&[7, 65001], &[]), attributes(&[], &[])] {
        expect("invalid: its AS path does not begin", from, &nlri, &path);
        expect("active", route_server, &nlri, &path);
    }
}

#[test]
fn validation_modes_with_no_unicast_route() {
    const ONE: &str = "invalid: validation clause 1";
    const TWO: &str = "invalid: validation clause 2";
    let (narrow, portwise) = (rule(Flow4, NARROW), rule(Flow4, "06817b"));
    let offset = rule(Flow6, "014020aabbccdd");
    let vpn = rule(VpnFlow4, &format!("0000fde800000001{NARROW}"));
    let cases: [(u32, &[u32], &Nlri, [&str; 3]); 9] = [
        (OUR_AS, &[], &narrow, ["active", "active", "active"]),
        (OUR_AS, &[], &portwise, [ONE, "active", "active"]),
        (OUR_AS, &[], &offset, [ONE, "active", "active"]),
        (OUR_AS, &[7], &narrow, [TWO, TWO, "active"]),
        (OUR_AS, &[7], &vpn, ["active", "active", "active"]),
        (7, &[7], &narrow, [TWO, TWO, "active"]),
        (7, &[], &narrow, [TWO, TWO, "active"]),
        (7, &[7], &portwise, [ONE, "active", "active"]),
        (7, &[7], &vpn, [TWO, TWO, "active"]),
    ];
    for (asn, as_path, nlri, statuses) in cases {
        for (validation, status) in [Strict, Relaxed, Off].into_iter().zip(statuses) {
            let from = &neighbor(2, asn).with(|settings| {
                (settings.validation, settings.enforce_first_as) = (validation, false)
            });
            expect(status, from, nlri, &attributes(as_path, &[]));
        }
    }
    let mut path = attributes(&[], &[]);
    path.as_path.segments.push(AsPathSegment {
        kind: SegmentKind::ConfederationSequence,
        asns: vec![64512],
    });
    let from = &neighbor(2, OUR_AS).with(|settings| settings.validation = Strict);
    expect("active", from, &narrow, &path);
}

#[test]
fn the_guard_refuses_what_nothing_narrows() {
    let cases = [
        (Flow4, "038106", true),
        (Flow4, "01070a", true),
        (Flow4, "01080a", false),
        (Flow4, "010002080a", false),
        (Flow6, "010f002000", true),
        (Flow6, "0110002001", false),
        (Flow6, "0180400000000000000001", true),
        (Flow4, "05940400", false),     // dport <1024
        (Flow4, "05950400", true),      // dport <=1024
        (Flow4, "048635", true),        // port !=53
        (Flow4, "05863506817b", false), // dport !=53 sport 123
    ];
    let from = &neighbor(2, OUR_AS);
    for (family, components, broad) in cases {
        let nlri = rule(family, components);
        for action in [DROP, LIMIT, PACKET_LIMIT, REDIRECT] {
            let path = attributes(&[], &[action]);
            let expected = match broad {
                true => "refused: it is broad",
                false => "active",
            };
            expect(expected, from, &nlri, &path);
            assert_eq!(status(true, from, &nlri, &path), "active: ");
        }
        expect("active", from, &nlri, &attributes(&[], &[MARK]));
    }
}

#[test]
fn some_actions_are_not_taken() {
    let (inside, outside, nlri) = (&neighbor(2, OUR_AS), &neighbor(2, 7), rule(Flow4, NARROW));
    let interfering = attributes(&[], &[DROP, LIMIT]);
    expect(
        "refused: its actions interfere",
        inside,
        &nlri,
        &interfering,
    );
    let not_a_number = attributes(&[], &["800600007fc00000"]);
    expect("invalid: a rate is not", inside, &nlri, &not_a_number);
    for action in [MARK, REDIRECT, "010cc00002090001"] {
        let path = attributes(&[7], &[action]);
        expect("active", inside, &nlri, &path);
        expect("refused: an external", outside, &nlri, &path);
    }
    expect("active", outside, &nlri, &attributes(&[7], &[DROP]));
}

#[test]
fn a_rule_that_matches_nothing_is_active_with_a_warning() {
    let icmp_with_port = rule(Flow4, &format!("{NARROW}038101058135"));
    let (from, path) = (&neighbor(2, OUR_AS), attributes(&[], &[DROP]));
    let warning = "active: warning: it can match no";
    expect(warning, from, &icmp_with_port, &path);
}

#[test]
fn pick_takes_the_lowest_rate_and_passes_the_rule_on_unchanged() {
    let picking = client(2).with(|settings| settings.pick_on_conflict = true);
    let (mut test, nlri) = (Harness::new(&[picking, client(3)]), rule(Flow4, NARROW));
    let path = attributes(&[], &["8006000044fa0000", LIMIT]);
    test.announce(2, &nlri, &path);
    assert_eq!(test.filter.rules[&nlri].byte_rate, Some(1000.0));
    assert_eq!(test.received(3).rules[&nlri].rule, path.rule);
}

#[test]
fn an_import_policy_takes_the_place_of_the_default_but_not_of_the_guard() {
    let policed =
        |actions| neighbor(2, 7).with(|settings| settings.import = accepting(&[Flow4], actions));
    let (narrow, marking) = (rule(Flow4, NARROW), attributes(&[7], &[MARK]));
    let (plain, dropping) = (&policed(None), &policed(Some("drop")));
    let (ipv6, broad) = (matching("dst 2001:db8::/32"), matching("proto tcp"));
    expect("active", plain, &narrow, &marking);
    expect("refused: no term of policy test", plain, &ipv6, &marking);
    expect("refused: it is broad", dropping, &broad, &marking);
}

#[test]
fn a_refused_local_rule_leaves_the_earlier_one() {
    let (mut test, broad) = (Harness::new(&[client(2)]), matching("proto tcp"));
    test.add("proto tcp then mark 8", false).unwrap();
    let refusal = |test: &mut Harness, text| test.add(text, false).unwrap_err().to_string();
    assert!(refusal(&mut test, "proto tcp then drop").contains("--force"));
    let interfering =
        format!("proto tcp then extended-community {DROP} extended-community {LIMIT}");
    assert!(refusal(&mut test, &interfering).contains("interfere"));
    assert!(
        refusal(&mut test, "ipv4 nlri 080118c0000203c106 then drop").contains("give it in words")
    );
    assert_eq!(test.filter.rules.len(), 1);
    assert_eq!(test.filter.rules[&broad].mark, Some(8));
    test.add("proto tcp then drop", true).unwrap();
    assert!(test.filter.rules[&broad].drop);
    assert_eq!(test.holders(&broad), [2]);
}

#[test]
fn a_rule_for_a_set_of_interfaces_is_passed_on_but_not_enforced_on_all() {
    let (mut test, nlri) = (Harness::new(&[client(2), client(3)]), rule(Flow4, NARROW));
    for community in ["07020000fde84001", "47020000fde84001"] {
        test.announce(2, &nlri, &attributes(&[], &[DROP, community]));
        test.expect(&nlri, "unenforced: it is only for a set of interfaces");
        assert_eq!(test.holders(&nlri), [3]);
    }
}

#[test]
fn a_rule_for_a_set_of_interfaces_is_enforced_while_one_here_is_in_it() {
    let (mut test, nlri) = (Harness::new(&[client(2), client(3)]), rule(Flow4, NARROW));
    let set = format!("0702{OUR_AS:08x}4001");
    test.announce(2, &nlri, &attributes(&[], &[DROP, &set]));
    for (groups, is_enforced) in [([1, 2], true), ([2, 3], false), ([0, 1], true)] {
        test.reload(|settings| settings.interface_groups.groups = groups.into());
        test.expect(&nlri, if is_enforced { "active" } else { "unenforced" });
        assert_eq!(test.filter.rules.contains_key(&nlri), is_enforced);
        assert_eq!(test.holders(&nlri), [3]);
    }
}

#[test]
fn a_rule_never_leaves_the_as_without_its_interface_sets() {
    let (mut test, nlri) = (
        Harness::new(&[client(2), neighbor(3, 65003)]),
        rule(Flow4, NARROW),
    );
    for (sets, holders) in [
        ("1:1", &[2, 3][..]),
        ("non-transitive:1:1", &[2]),
        ("non-transitive:1:1,65003:2", &[2, 3]),
    ] {
        let text = format!(
            "{} then drop interface-set {sets}",
            floodwall_syntax::print_match(&nlri)
        );
        test.add(&text, false).unwrap();
        assert_eq!(test.holders(&nlri), holders, "{sets}");
    }
    let text = "dst 192.0.2.1 then drop extended-community 0702000000010001";
    let error = test.add(text, false).unwrap_err().to_string();
    assert!(error.contains("neither inbound nor outbound"), "{error}");
}
