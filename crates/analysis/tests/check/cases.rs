//! Cases for `check` that the small space of the brute-force test leaves out.

use std::time::Duration;

use floodwall_analysis::check::{Checker, Findings, InputRule};
use floodwall_flowspec::InterfaceGroups;
use floodwall_syntax::parse_route_target;

use crate::numbered;

/// Formats each finding as its kind, its line and the lines of the other rules.
fn summary(findings: Findings) -> String {
    assert_eq!(findings.unfinished, [0; 0]);
    let each = findings.found.iter().map(|it| {
        let others = String::from_iter(it.others.iter().map(|at| format!(" {}", at + 1)));
        format!("{} {}{others}", it.kind.name(), it.rule + 1)
    });
    Vec::from_iter(each).join(", ")
}

fn check(rules: &[InputRule]) -> String {
    summary(Checker::default().check(rules))
}

/// Parses rules separated by `; `. `D` stands for one destination host.
fn rules(text: &str) -> Vec<InputRule> {
    let text = text.replace('D', "dst 192.0.2.1");
    numbered(&Vec::from_iter(text.split("; ")))
}

#[test]
fn rules_on_one_line_keep_their_written_order() {
    let on_one_line = |text| {
        let mut rules = rules(text);
        (rules.iter_mut()).for_each(|rule| rule.location = Some(1.into()));
        check(&rules)
    };
    assert_eq!(on_one_line("D then accept; dst 192.0.2.0/24 then drop"), "");
    assert_eq!(
        on_one_line("dst 192.0.2.0/24 then drop; D then accept"),
        "conflict 1 2"
    );
}

#[test]
fn each_kind_is_found_and_a_correct_set_has_none() {
    for (text, expected) in [
        ("D dport 53 then accept; dst 192.0.2.0/24 then drop", ""),
        (
            "dst 192.0.2.0/24 then drop; D dport 53 then accept",
            "conflict 1 2",
        ),
        (
            "D dport >=1024 then accept; D port 1024- then drop",
            "shadowed 1 2",
        ),
        ("D then drop; D then accept", "shadowed 1 2"),
        (
            "D proto udp then drop extended-community 0702000000014001; D proto udp dport 53 then drop",
            "",
        ),
        (
            "D proto udp then drop; dst 192.0.2.0/24 then drop",
            "redundant 1 2",
        ),
        ("D then limit 1kpps; dst 192.0.2.0/24 then limit 1kpps", ""),
        ("proto tcp then drop", "broad 1"),
        ("D dport 80 icmp-type 8 then drop", "unmatchable 1"),
        ("D sport 53 fragment later then drop", "unmatchable 1"),
        ("D tcp-flags syn length <40 then drop", "unmatchable 1"),
        ("D port 1 sport 2 dport 3 then drop", "unmatchable 1"),
        ("dst 2001:db8::1 proto 44 then drop", "unmatchable 1"),
        ("dst 2001:db8::1 length <40 then drop", "unmatchable 1"),
        (
            "D proto tcp dport true then accept; D proto tcp then drop",
            "",
        ),
        (
            "dst 2001:db8::1 proto true then accept; dst 2001:db8::1 then drop",
            "",
        ),
        ("D proto true then accept; D then drop", "shadowed 2 1"),
        ("nlri 080118c0000203c106 then drop", "refused 1"),
    ] {
        assert_eq!(check(&rules(text)), expected, "{text}");
    }
}

#[test]
fn vpn_rules_meet_where_their_targets_are_imported() {
    let both = ["1:1", "1:2"].map(|text| parse_route_target(text).unwrap());
    for (first, second, vrfs, expected) in [
        ("1:1", "1:1", vec![], "shadowed 2 1"),
        ("1:1", "1:2", vec![], ""),
        ("1:1", "1:1 route-target 1:2", vec![], ""),
        ("1:1", "1:2", vec![both.to_vec()], "shadowed 2 1"),
    ] {
        let rules = rules(&format!(
            "rd 1:1 D proto true then accept route-target {first}; \
             rd 2:2 D then drop route-target {second}; D then drop"
        ));
        let checker = Checker {
            vrfs,
            ..Checker::default()
        };
        let found = summary(checker.check(&rules));
        assert_eq!(found, expected, "{first}, {second}");
    }
}

#[test]
fn with_no_lines_a_plain_exception_is_no_conflict() {
    for (text, expected) in [
        ("dst 192.0.2.0/24 then drop; D dport 22 then accept", ""),
        (
            "dst 192.0.2.0/24 dport 22 then accept; D then drop",
            "conflict 1 2",
        ),
    ] {
        let mut rules = rules(text);
        rules.iter_mut().for_each(|rule| rule.location = None);
        assert_eq!(check(&rules), expected);
        assert_eq!(summary(Checker::default().caused_by(&rules)), expected);
    }
}

#[test]
fn a_new_rule_is_blamed_only_for_what_it_causes() {
    let old = "D proto udp then drop; D then drop; dst 192.0.2.0 then accept";
    for (new, expected) in [
        ("dst 192.0.2.0/24 then drop", "redundant 2 4"),
        ("dst 192.0.2.0/31 then mark 1", "shadowed 4 3 2"),
        ("dst 192.0.2.9 then drop", ""),
    ] {
        let caused = Checker::default().caused_by(&rules(&format!("{old}; {new}")));

        assert_eq!(summary(caused), expected, "{new}");
    }
}

#[test]
fn many_rules_shadow_one_until_one_of_them_goes() {
    let hosts = (0..=255).map(|host| format!("dst 192.0.2.{host} then accept"));
    let mut rules = numbered(&Vec::from_iter(
        hosts.chain(["dst 192.0.2.0/24 then drop".into()]),
    ));
    let found = Checker::default().check(&rules).found;
    assert_eq!(
        (found.len(), found[0].rule, found[0].others.len()),
        (1, 256, 256)
    );
    let (mut short, mut late) = (Checker::default(), Checker::default());
    (short.step_limit, late.time_limit) = (2000, Duration::ZERO);
    let (short, late) = (short.check(&rules), late.check(&rules));
    assert_eq!((short.found, short.unfinished), (vec![], vec![256]));
    assert_eq!(late.unfinished.len(), rules.len());
    rules.remove(77);
    assert_eq!(check(&rules), "");
}

#[test]
fn rules_with_interface_sets_meet_on_the_interfaces_that_they_share() {
    let in_both = InterfaceGroups {
        asn: 1,
        groups: [1, 2].into(),
    };
    for (first, second, is_known, expected) in [
        ("", "1:1", false, "shadowed 2 1"),
        ("1:1", "", false, ""),
        ("1:1", "1:1", false, "shadowed 2 1"),
        ("1:1,1:2", "1:2", false, "shadowed 2 1"),
        ("1:1", "1:1,1:2", false, ""),
        ("1:1", "2:1", false, ""),
        ("1:1", "1:2", false, ""),
        ("1:1", "1:2", true, "shadowed 2 1"),
        ("", "output:1:1", false, ""),
        ("1:1", "input-output:1:1", false, ""),
    ] {
        let [first, second] = [first, second].map(|sets| match sets {
            "" => String::new(),
            _ => format!("interface-set {sets}"),
        });
        let text = format!("D proto true then accept {first}; D then drop {second}");
        let checker = Checker {
            interfaces: Vec::from_iter(is_known.then(|| in_both.clone())),
            ..Checker::default()
        };
        assert_eq!(summary(checker.check(&rules(&text))), expected, "{text}");
    }
    for (text, expected) in [
        (
            "D then drop interface-set 1:1; dst 192.0.2.0/24 then drop",
            "redundant 1 2",
        ),
        (
            "dst 192.0.2.0/24 then drop; D then accept interface-set 1:1",
            "conflict 1 2",
        ),
        // Without the first rule, the second would let its packets through on group 1.
        (
            "D then drop; dst 192.0.2.0/25 then accept interface-set 1:1; dst 192.0.2.0/24 then drop",
            "",
        ),
    ] {
        assert_eq!(check(&rules(text)), expected, "{text}");
    }
}
