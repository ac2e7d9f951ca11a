use floodwall_bgp::{AsPath, PathAttributes};

use super::*;

const DECLARED: &str = "[experimental]\ncapability-bits = 239\n\
    [[experimental.component]]\ntype = 200\nname = 'dns-flags'\nat = 'payload+2'\nsize = 2";

/// Applies a policy of one accepting term to a rule from 192.0.2.2 in AS 65001.
fn outcome(keys: &str, rule: &str) -> Option<Arc<PathAttributes>> {
    let file = format!("HNimport = 'p'\n[[policy.p]]\n{keys}\nthen = 'accept'\n{DECLARED}");
    let config = parse(&file).unwrap();
    let rule = config.vocabulary().parse_rule(rule).unwrap();
    let path = Arc::new(PathAttributes {
        rule: rule.attributes,
        as_path: AsPath::sequence([65001]),
        ..PathAttributes::default()
    });
    let neighbor = config.rib_settings().neighbors.remove(0);
    let import = neighbor.import.unwrap();
    let mut prepared = import.prepare(Some(neighbor.address), &path);
    prepared.apply(&rule.nlri).ok()
}

#[test]
fn each_condition_takes_one_value_or_a_list() {
    let rule = "dst 10.1.0.0/16 src 10.2.0.0/16 dns-flags 1 then drop community 65000:80,no-export \
        large-community 1:2:3 route-target 65000:1,192.0.2.1:5 extended-community 0303000000000007";
    let cases = [
        ("community", "'65000:80'", "'65000:81'"),
        ("community", "'no-export'", "'no-advertise'"),
        ("community", "'65000:*'", "'0:*'"),
        ("community", "'*:80'", "'*:1'"),
        ("community", "'1:2:3'", "'1:2:4'"),
        ("community", "'1:*:3'", "'*:3:*'"),
        ("community", "'route-target 65000:1'", "'65000:1'"),
        (
            "community",
            "'route-target 65000:*'",
            "'route-target 65001:*'",
        ),
        (
            "community",
            "'route-target 192.0.2.1:*'",
            "'route-target 192.0.2.2:*'",
        ),
        ("community", "'0303000000000007'", "'0303000000000008'"),
        ("dst-within", "'10.1.0.0/16'", "'10.2.0.0/16'"),
        ("src-within", "'10.2.0.0/16'", "'10.1.0.0/16'"),
        ("dst-length", "16", "17"),
        ("dst-length", "'8-16'", "'17-'"),
        ("action", "'drop'", "'limit'"),
        ("component", "'src'", "'proto'"),
        ("component", "'dns-flags'", "201"),
        ("component", "200", "3"),
        ("as-path", "'^65001$'", "'^$'"),
        ("from", "'192.0.2.2'", "'local'"),
        ("from", "'192.0.2.0/24'", "'192.0.2.3'"),
        ("family", "'flow4'", "'vpnflow4'"),
        ("allow-actions", "'drop'", "'accept'"),
    ];
    for (key, yes, no) in cases {
        let values = [
            yes.into(),
            no.into(),
            format!("[{no}, {yes}]"),
            format!("[{no}]"),
        ];
        let passes =
            values.map(|value: String| outcome(&format!("{key} = {value}"), rule).is_some());
        assert_eq!(passes, [true, false, true, false], "{key} {yes} {no}");
    }
}

#[test]
fn each_edit_is_made() {
    let keys = "set-actions = 'limit 1Mbit/s'\nlocal-pref = 0\n\
        remove-community = ['1:*', 'route-target *', 'extended-community *']\n\
        add-community = ['1:5', '1:2:3', 'route-target 7:7']";
    let rule = "dst 10.0.0.1 then drop community 1:1,2:2 route-target 1:1 extended-community 0303000000000007";
    let edited = outcome(keys, rule).unwrap();
    let mut attributes = edited.rule.clone();
    attributes.extended_communities.sort();
    let expected = "limit 1Mbit/s community 2:2,1:5 large-community 1:2:3 route-target 7:7";
    assert_eq!(
        attributes,
        floodwall_syntax::parse_actions(expected).unwrap()
    );
    assert_eq!(edited.local_pref, Some(0));
}

#[test]
fn an_error_in_a_term_names_its_line_and_key() {
    let cases = [
        ("comunity = '1:1'", "unknown key; did you mean `community`?"),
        ("community = []", "the list is empty"),
        (
            "community = [\n'1:1',\n'1:65536']",
            "`65536` is out of range",
        ),
        ("community = [['1:1']]", "a list cannot hold"),
        ("community = true", "invalid type"),
        ("community = '650*:1'", "\"650*:1\" is not a wildcard"),
        (
            "community = 'route-target *:1'",
            "\"route-target *:1\" is not",
        ),
        ("dst-within = '10.0.0.1/8'", "`10.0.0.1/8` has host bits"),
        ("src-within = '::1/64-128'", "::1/64-128 has an offset"),
        ("dst-length = '24-8'", "expected a length"),
        ("dst-length = 129", "expected a length"),
        (
            "action = 'redirect-vfr'",
            "unknown value \"redirect-vfr\"; did you mean `redirect-vrf`?",
        ),
        (
            "component = 'dprot'",
            "unknown component \"dprot\"; did you mean `dport`?",
        ),
        ("component = [1,\n0]", "expected a type"),
        ("as-path = '6500.'", "AS numbers are matched whole"),
        ("from = 'here'", "expected \"local\""),
        ("from = '::ffff:192.0.2.2'", "write 192.0.2.2 as"),
        ("family = 'ipv4'", "unknown value"),
        ("set-actions = 'dorp'", "`dorp`"),
        ("set-actions = 'community 1:1'", "it takes only actions"),
        (
            "set-actions = 'extended-community 8009000000000001,8009000000000002'",
            "no rule could",
        ),
        (
            "set-actions = 'redirect-ip 192.0.2.9 as 1'",
            "`redirect-ip ADDR as ASN` needs",
        ),
        ("add-community = '1:*'", "a wildcard cannot"),
        (
            "add-community = '8006000000000000'",
            "8006000000000000 is an action",
        ),
        (
            "remove-community = '8006000000000000'",
            "8006000000000000 is an action",
        ),
        ("local-pref = -1", "expected a number"),
    ];
    assert_bad_values("H[[policy.p]]\nthen = 'accept'\n", 4, "policy.p", &cases);
}

#[test]
fn a_policy_that_cannot_work_is_refused() {
    assert_errors(&[
        (
            "HNimport = 'x'",
            "f:6: neighbor.import: there is no policy \"x\"; write its terms",
        ),
        (
            "HNexport = 'custmer'\n[[policy.Customer]]\nthen = 'accept'",
            "f:6: neighbor.export: there is no policy \"custmer\"; did you mean `Customer`?",
        ),
        (
            "H[policy.p]\nthen = 'accept'",
            "f:3: policy.p: write its heading as [[...]]",
        ),
        (
            "H[[policy]]\nthen = 'accept'",
            "f:3: policy: write its heading as [[policy.NAME]]",
        ),
        ("H[policy]\np = []", "f:4: policy.p: a policy needs"),
        (
            "H[[policy.p]]\nfamily = 'flow6'\ndst-within = '10.0.0.0/8'\nthen = 'accept'",
            "f:3: policy.p: no rule can meet",
        ),
        (
            "H[[policy.'']]\nthen = 'accept'",
            "f:3: policy.: expected a name",
        ),
        (
            "H[[policy.p]]\nthen = 'permit'",
            "f:4: policy.p.then: unknown value",
        ),
        (
            "H[[policy.p]]\naction = 'drop'",
            "f:3: policy.p: this term does nothing: it has no",
        ),
        (
            "H[[policy.p]]\nlocal-pref = 1",
            "f:3: policy.p: this term does nothing: no later",
        ),
        (
            "H[[policy.p]]\nlocal-pref = 1\nthen = 'reject'",
            "f:3: policy.p: this term rejects, so",
        ),
        (
            "H[[policy.p]]\nthen = 'accept'\n[[policy.p]]\nthen = 'reject'",
            "f:5: policy.p: this term is never reached: term 1 ",
        ),
    ]);
}
