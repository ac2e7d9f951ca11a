//! Tests policies, `explain`, `replay` and `check` on rules with interface sets.

use floodwall_testkit::e2e::capture::normal_traffic;
use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use floodwall_testkit::host::{add_device, isolate};
use serde_json::json;

use crate::expect_failure;

const RULES: &str = "dst 192.0.2.0/24 then drop interface-set 65000:1
dst 192.0.2.0/25 proto icmp then drop interface-set 65000:2";
const PACKET: &str = "src 198.51.100.7 dst 192.0.2.1 proto udp sport 53 dport 9";
const INTERFACES: &str = "[[interface]]\nname = 'lo'\nhook = 'tc'\n\
    [[interface]]\nname = 'near'\nhook = 'tc'\ngroups = [1, 2]\n\
    [[interface]]\nname = 'far'\nhook = 'tc'\ngroups = [1]\nmode = 'observe'\n";

#[test]
fn the_analysis_commands_know_which_interface_a_rule_applies_on() {
    if !isolate() || !add_device("near", "veth peer name far") {
        return;
    }
    let daemon = Daemon::start(INTERFACES);
    let [rules, capture, config] = ["rules", "capture", "config"].map(|name| daemon.path(name));
    std::fs::write(&rules, RULES).unwrap();
    std::fs::write(&capture, normal_traffic()).unwrap();
    let [rules, capture, config] = [rules, capture, config].map(|it| it.display().to_string());
    daemon.text(&format!("rule apply {rules}"));
    let file = format!(" -c {config} {rules}");
    for (explain, replay) in [
        (String::new(), ""),
        (format!(" -c {config} --rules {rules}"), &file),
    ] {
        for (place, drops, observed) in [
            ("", false, false),
            (" --interface lo", false, false),
            (" --interface near", true, false),
            (" --interface far", true, true),
        ] {
            let (verdict, inactive) = match drops {
                true => ("drop", json!([])),
                false => ("pass", json!([{"state": "elsewhere"}])),
            };
            let expected = json!({"verdict": verdict, "inactive": inactive, "observed": observed});
            daemon.expect(&format!("explain{explain}{place} {PACKET}"), expected);
            let expected = json!({"dropped": if drops { 1000 } else { 0 }, "observed": observed});
            daemon.expect(&format!("replay{replay} {capture}{place}"), expected);
        }
        let unknown = daemon.command(&format!("explain{explain} --interface none {PACKET}"));
        expect_failure(unknown, 2, "no [[interface]] is named \"none\"");
    }
    let no_config = format!("explain --rules {rules} --interface near {PACKET}");
    expect_failure(daemon.command(&no_config), 2, "--interface needs -c FILE");

    // Only the configuration says that all of group 2 is also in group 1.
    assert!(daemon.command(&format!("check {rules}")).status.success());
    for words in ["check".into(), format!("check{file}")] {
        let printed = String::from_utf8(daemon.command(&words).stdout).unwrap();
        assert!(printed.contains("redundant"), "{printed}");
    }
}

#[test]
fn a_policy_keeps_replaces_or_rejects_a_neighbours_interface_sets() {
    let policy = "import = 'in'\n\
        [[policy.in]]\ndst-within = '192.0.2.1'\nset-actions = 'mark 8'\nthen = 'accept'\n\
        [[policy.in]]\ndst-within = '192.0.2.2'\nremove-community = 'interface-set *'\n\
        add-community = 'interface-set 65000:7'\nthen = 'accept'\n\
        [[policy.in]]\ncommunity = 'interface-set *'\nthen = 'reject'\n\
        [[policy.in]]\nthen = 'accept'";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + policy));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    let other = "extended-community 0303000000000007";
    for host in 1..=3 {
        neighbor.announce(&format!(
            "dst 192.0.2.{host} then drop interface-set 65000:1 {other}"
        ));
    }
    neighbor.announce(&format!("dst 192.0.2.4 then drop {other}"));
    daemon.expect_rules(&[
        &format!("unenforced 127.0.0.2 dst 192.0.2.1 then mark 8 {other} interface-set 65000:1"),
        &format!("unenforced 127.0.0.2 dst 192.0.2.2 then drop {other} interface-set 65000:7"),
        &format!("refused 127.0.0.2 dst 192.0.2.3 then drop {other} interface-set 65000:1"),
        &format!("active 127.0.0.2 dst 192.0.2.4 then drop {other}"),
    ]);
}
