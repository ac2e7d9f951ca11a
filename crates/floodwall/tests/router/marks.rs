//! Tests DSCP marking, and how the actions of rules with `continue` combine.

use crate::network::{on_both_hooks, on_hooks};
use crate::rules::DualStackRules;

#[test]
fn a_mark_keeps_ecn_and_updates_the_checksum() {
    on_hooks(&["xdp", "xdp-generic", "tc"], |router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.1 then mark 46");
        daemon.add("dst @victim.2 then mark 0");
        let shapes = [
            "ecn=0",
            "ecn=1 label=fffff",
            "ecn=2 dscp=63",
            "ecn=3 dscp=46",
            "options",
            "tcp=S",
            "first",
            "last",
        ];
        for shape in shapes {
            probe.expect(&format!("@victim.1 {shape}"), &["normal dscp=46"]);
            probe.expect(&format!("@victim.2 {shape}"), &["normal dscp=0"]);
            probe.expect(&format!("@victim.3 {shape}"), &["normal"]);
        }
        daemon.expect_count("dst @victim.1", shapes.len() as u64);
    });
}

#[test]
fn rules_that_continue_add_up_the_first_of_a_kind_wins_and_drop_wins_over_all() {
    const RULES: [(&str, u64); 7] = [
        ("dst @victim.1 dport 1 then mark 10 continue", 1),
        ("dst @victim.1 dport 2 then redirect-ip @far.2 continue", 1),
        ("dst @victim.1 dport 3 then limit 0.1B/s continue", 2),
        ("dst @victim.1 dport 4 then accept", 1),
        ("dst @victim.0/25 dport 5 then drop", 1),
        ("dst @victim.0/25 then mark 20 continue", 5),
        ("dst @victim.0/24 then redirect-ip @far.1", 5),
    ];
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        RULES.iter().for_each(|(rule, _)| daemon.add(rule));
        daemon.add("dst @victim.1 dport 5 then mark 10 mirror-ip @far.2 continue");
        probe.expect("@victim.1", &["scrubber dscp=20"]);
        probe.expect("@victim.1 dport=1", &["scrubber dscp=10"]);
        probe.expect("@victim.1 dport=2", &["spare dscp=20"]);
        probe.expect("@victim.1 dport=3", &["scrubber dscp=20"]);
        probe.expect("@victim.1 dport=3", &[]);
        probe.expect("@victim.1 dport=4", &["normal"]);
        probe.expect("@victim.1 dport=5", &[]);
        for (rule, packets) in RULES {
            daemon.expect_count(rule, packets);
        }
    });
}

#[test]
fn later_rules_see_the_dscp_that_a_packet_came_with() {
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.0/25 then mark 46 continue");
        daemon.add("dst @victim.0/24 dscp 46 then drop");
        probe.expect("@victim.1", &["normal dscp=46"]);
        probe.expect("@victim.1 dscp=46", &[]);

        // With a redirect in the table, tc looks the packet up again after XDP.
        daemon.add("dst @victim.0/24 dscp 46 then redirect-ip @far.1");
        daemon.add("dst @victim.0/24 dscp 8 then redirect-ip @far.2");
        probe.expect("@victim.1", &["normal dscp=46"]);
        probe.expect("@victim.1 dscp=46", &["scrubber"]);
        probe.expect("@victim.1 dscp=8", &["spare dscp=46"]);
        daemon.expect_count("dst @victim.0/24 dscp 46", 2);
    });
}
