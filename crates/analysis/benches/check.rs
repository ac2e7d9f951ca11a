//! Times the check of a whole rule set, and of one added rule.

use std::time::Instant;

use floodwall_analysis::check::{Checker, InputRule};
use floodwall_flowspec::{IpVersion, Rule};
use floodwall_syntax::parse_rule;
use floodwall_testkit::workloads::{Workload, botnet, signatures, victims};

/// One rule in ten accepts, and the first rule drops a whole network.
fn numbered(workload: Workload, network: &str) -> Vec<InputRule> {
    let [wide, accept] = ["drop", "accept"]
        .map(|action| parse_rule(&format!("dst {network} proto udp then {action}")).unwrap());
    let rules = workload.into_iter().enumerate().map(|(at, (nlri, _))| {
        let model = if at % 10 == 0 { &accept } else { &wide };
        let attributes = model.attributes.clone();
        Rule { nlri, attributes }
    });
    let lines = std::iter::once(wide.clone()).chain(rules).zip(1..);
    Vec::from_iter(lines.map(|(rule, line)| InputRule {
        rule,
        location: Some(line.into()),
    }))
}

fn main() {
    println!(
        "| Shape | Rules | Findings | Unfinished | Whole set | One more |\n|---|--:|--:|--:|--:|--:|"
    );
    for count in [10_000, 100_000] {
        for (shape, workload, network) in [
            ("victims", victims(count, IpVersion::V4), "10.0.0.0/24"),
            ("victims6", victims(count, IpVersion::V6), "10.0.0.0/24"),
            ("botnet", botnet(count), "10.0.0.0/24"),
            ("signatures", signatures(count), "10.0.0.0/24"),
            (
                "victims, all under one wide rule",
                victims(count, IpVersion::V4),
                "10.0.0.0/8",
            ),
        ] {
            let (rules, checker) = (numbered(workload, network), Checker::default());
            let start = Instant::now();
            let findings = checker.check(&rules);
            let whole = start.elapsed();
            std::hint::black_box(checker.caused_by(&rules));
            let one = start.elapsed() - whole;
            let (found, unfinished) = (findings.found.len(), findings.unfinished.len());
            println!("| {shape} | {count} | {found} | {unfinished} | {whole:.1?} | {one:.1?} |");
        }
    }
}
