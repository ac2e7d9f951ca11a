//! Tests that a real BIRD announces the rules that `convert --to bird` writes.

use floodwall_dialects::{Dialect, read_rules, write_rules};
use floodwall_flowspec::Rule;
use floodwall_syntax::{parse_actions, print_rule};
use floodwall_testkit::RuleGenerator;
use floodwall_testkit::e2e::ASN;
use floodwall_testkit::host::isolate;

use crate::bird::COMMAND;
use crate::peering::{self, TRUSTED};

const ACTIONS: [&str; 4] = [
    "accept",
    "drop community 65000:1 large-community 1:2:3",
    "limit 1.5B/s limit 7pps mark 46 sample continue",
    "redirect-vrf 192.0.2.1:7 route-target 65546:1",
];

fn write_dialect(rules: &[Rule]) -> Option<String> {
    let mut text = Vec::new();
    write_rules(rules, Dialect::Bird, &mut text).ok()?;
    String::from_utf8(text).ok()
}

#[test]
fn bird_announces_what_we_read_in_what_we_wrote() {
    if !isolate() {
        return;
    }
    let mut rules = Vec::new();
    for mut tangle in RuleGenerator::all() {
        for _ in 0..40 {
            let attributes = parse_actions(tangle.rng.choice(ACTIONS).unwrap()).unwrap();
            let nlri = tangle.nlri();
            // The longest rules leave no room in an UPDATE for their communities.
            let fits = nlri.as_bytes().len() < 1000;
            rules.push(Rule { nlri, attributes });
            if !fits || write_dialect(&rules).is_none() {
                rules.pop();
            }
        }
    }
    let routes = write_dialect(&rules).unwrap();
    let config = format!(
        "log stderr all; router id 192.0.2.2; protocol device {{}}
        {routes}
        protocol bgp {{
            local 127.0.0.2 as {ASN}; neighbor 127.0.0.1 as {ASN}; strict bind; passive;
            flow4 {{ import none; export all; }}; flow6 {{ import none; export all; }};
        }}"
    );
    let ours = read_rules(config.as_bytes(), None).unwrap();
    let print = |rule: &Rule| print_rule(&rule.nlri, &rule.attributes);
    let ours =
        std::collections::BTreeMap::from_iter(ours.iter().map(|rule| (&rule.nlri, print(rule))));
    assert!(ours.len() > 200, "only {} rules were written", ours.len());
    let _bird = peering::start_peer(COMMAND, &[("config", &config)]);
    let daemon = peering::connect(ASN, &format!("{TRUSTED}[guard]\nallow-broad = true\n"));
    peering::expect_imported(&daemon, &Vec::from_iter(ours.values().map(String::as_str)));
    peering::assert_never_down(&daemon);
}
