//! Tests that `OverlapBounds` leaves out no rule that matters to the check of a new one.

use floodwall_analysis::check::OverlapBounds;
use floodwall_flowspec::{Nlri, reference};
use floodwall_syntax::parse_rule;
use floodwall_testkit::RuleGenerator;

#[test]
fn rules_that_share_a_packet_are_in_each_others_bounds() {
    let mut pairs = 0;
    for mut generator in RuleGenerator::all() {
        let rules = Vec::from_iter((0..200).map(|_| generator.nlri()));
        let flows = Vec::from_iter(rules.iter().map(Nlri::to_flow));
        for _ in 0..300 {
            let packet = generator.packet();
            let matching = (0..rules.len()).filter(|&at| reference::matches(&flows[at], &packet));
            for pair in Vec::from_iter(matching).windows(2) {
                let (one, other) = (&rules[pair[0]], &rules[pair[1]]);
                assert!(
                    OverlapBounds::around(one).includes(other),
                    "{one:?} and {other:?}"
                );
                pairs += 1;
            }
        }
    }
    assert!(pairs > 1000, "{pairs}");
}

#[test]
fn a_rule_for_other_ports_is_near_only_through_one_that_overlaps_both() {
    let nlri = |ports| {
        let text = format!("dst 192.0.2.1 dport {ports} then drop");
        parse_rule(&text).unwrap().nlri
    };
    let mut bounds = OverlapBounds::around(&nlri("80"));
    assert!(!bounds.includes(&nlri("443")));
    bounds.extend(&nlri("1-1023"));
    assert!(bounds.includes(&nlri("443")) && !bounds.includes(&nlri("8080")));
}
