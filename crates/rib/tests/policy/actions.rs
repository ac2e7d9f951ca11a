//! Tests that a policy recognises every action, however it is encoded.

use floodwall_rib::policy::{ActionKind, CommunityPattern};

use super::*;

const NO_BYTE_LIMIT: &str = "800600007f800000";

/// Returns the names of the action kinds that a term's `action` condition finds in `path`.
fn kinds(path: &Arc<PathAttributes>) -> String {
    let holds = |kind: &ActionKind| {
        let policy = policy([accept(|when| {
            when.action = Some([*kind].into_iter().collect())
        })]);
        run(&policy, HOST, path).is_ok()
    };
    Vec::from_iter(
        ActionKind::ALL
            .into_iter()
            .filter(holds)
            .map(ActionKind::name),
    )
    .join(" ")
}

#[test]
fn every_action_counts_and_only_all_of_them_allow_a_rule() {
    let raw = |communities: &str| format!("extended-community {communities}");
    let cases = [
        ("accept community 1:1 route-target 1:1".into(), "accept"),
        ("drop sample".into(), "drop sample"),
        ("limit 1kpps mark 8 continue".into(), "limit mark continue"),
        ("mark 8".into(), "mark"),
        ("redirect-vrf [2001:db8::1]:1".into(), "redirect-vrf"),
        (
            "redirect-ip 192.0.2.9 mirror-ip 2001:db8::9".into(),
            "redirect-ip mirror-ip",
        ),
        ("redirect-ip 192.0.2.9 as 65001".into(), "redirect-ip"),
        (raw("0800000000000001"), "mirror-ip"),
        // A negative rate, and one that is not a number.
        (raw("80060000bf800000"), "drop"),
        (raw("800c00007fc00000"), "limit"),
        // Ways to exempt traffic without saying `accept`.
        ("sample".into(), "accept sample"),
        (raw(NO_BYTE_LIMIT), "accept"),
        (raw("8007000000000000"), "accept"),
        // These exempt no traffic.
        ("sample continue".into(), "sample continue"),
        (raw(&format!("{NO_BYTE_LIMIT},800c000000000000")), "drop"),
        // These actions interfere.
        (raw("8006000000000000,8006000047000000"), "drop limit"),
        (
            raw(&format!("8006000000000000,{NO_BYTE_LIMIT}")),
            "accept drop",
        ),
        (raw("8007000000000001,8007000000000000"), "accept continue"),
        (
            raw("8008fde800000001,010cc00002090000"),
            "redirect-vrf redirect-ip",
        ),
    ];
    for (text, expected) in cases {
        let path = path(&text);
        assert_eq!(kinds(&path), expected, "{text}");
        for banned in ActionKind::ALL {
            let policy = policy([PolicyTerm {
                allow_actions: Some(
                    ActionKind::ALL
                        .into_iter()
                        .filter(|&each| each != banned)
                        .collect(),
                ),
                ..accept(|_| ())
            }]);
            let refusal = (expected.split(' ').find(|&name| name == banned.name()))
                .map(|name| format!("term 1 of policy test does not allow the action {name}"));
            assert_eq!(run(&policy, HOST, &path).err(), refusal, "{text}");
        }
    }
}

#[test]
fn a_redirect_that_the_attribute_overrides_still_counts() {
    let mut path = path("redirect-ip 192.0.2.9 as 0");
    Arc::make_mut(&mut path).rule.extended_communities =
        actions("redirect-vrf 1:1").extended_communities;
    assert_eq!(kinds(&path), "redirect-vrf redirect-ip");
}

#[test]
fn set_actions_replaces_every_action_and_keeps_every_tag() {
    let tags =
        "community 1:1 large-community 1:2:3 route-target 1:1 extended-community 0303000000000007";
    let olds = [
        "drop sample continue mark 8",
        "redirect-ip 192.0.2.9 as 65001",
        "mirror-ip 2001:db8::9",
        "extended-community 0800000000000000 next-hop 192.0.2.9",
        "extended-community 8006000000000000,8006000047000000",
    ];
    for new in ["accept", "limit 1Mbit/s", "redirect-ip 192.0.2.7 as 65002"] {
        let policy = policy([term(Some(TermDecision::Accept), |_, edits| {
            edits.set_actions = Some(actions(new))
        })]);
        for old in olds {
            let mut edited = run(&policy, HOST, &path(&format!("{old} {tags}")))
                .unwrap()
                .rule
                .clone();
            edited.extended_communities.sort();
            assert_eq!(edited, actions(&format!("{new} {tags}")), "{old}");
        }
    }
}

#[test]
fn no_wildcard_removes_an_action() {
    let policy = policy([term(Some(TermDecision::Accept), |_, edits| {
        edits.remove_communities = vec![
            CommunityPattern::Standard([None; 2]),
            CommunityPattern::Large([None; 3]),
            CommunityPattern::RouteTargets(None),
            CommunityPattern::OtherExtended,
        ]
    })]);
    let kept = "limit 1kpps sample mark 8 redirect-vrf 1:1";
    let tags =
        "community 1:1 large-community 1:2:3 route-target 1:1 extended-community 0303000000000007";
    assert_eq!(
        run(&policy, HOST, &path(&format!("{kept} {tags}"))),
        Ok(path(kept))
    );
}
