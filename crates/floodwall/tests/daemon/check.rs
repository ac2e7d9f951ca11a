//! Tests `check`, on files and on the daemon, and the findings of `rule add`.

use std::fs;
use std::process::Output;

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use serde_json::{Value, json};

use crate::{DRAFTS, expect_failure, expect_warning};

/// Returns the output of a command that must exit with status 1, which means findings.
#[track_caller]
fn findings_output(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command, and returns the kind and the rule of each finding.
#[track_caller]
fn findings(daemon: &Daemon, words: &str) -> Vec<String> {
    let report: Value =
        serde_json::from_str(&findings_output(daemon.command(&format!("{words} --json")))).unwrap();
    let describe = |it: &Value| format!("{}: {}", it["kind"], it["rule"]).replace('"', "");
    Vec::from_iter(report["findings"].as_array().unwrap().iter().map(describe))
}

#[test]
fn a_file_is_checked() {
    let daemon = Daemon::start(DRAFTS);
    let file = |text: &str| {
        fs::write(daemon.path("rules"), text).unwrap();
        format!("check {}", daemon.path("rules").display())
    };
    assert_eq!(
        daemon.text(&file("dst 192.0.2.1 then drop")),
        "No findings.\n"
    );
    expect_failure(daemon.command(&file("dst 192.0.2.1 then dorp")), 2, "dorp");
    let declared = file("dst 192.0.2.1 dns-flags 1 fragment later then drop");
    assert_eq!(
        findings(
            &daemon,
            &format!("{declared} -c {}", daemon.config_file().display())
        ),
        ["unmatchable: dst 192.0.2.1 fragment later dns-flags 1 then drop"]
    );
}

#[test]
fn rule_add_reports_the_findings_that_the_rule_causes() {
    const NARROW: &str = "dst 192.0.2.1 proto udp then drop";
    const WIDE: &str = "rule add dst 192.0.2.0/24 then drop";
    let daemon = Daemon::start("");
    daemon.text(&format!("rule add {NARROW}"));
    daemon.text("rule add dst 192.0.2.0/25 then drop --observe");
    let redundant = [format!("redundant: {NARROW}")];
    assert_eq!(findings(&daemon, &format!("{WIDE} --dry-run")), redundant);
    assert_eq!(
        daemon.json("check"),
        json!({"findings": [], "unfinished": [], "warnings": []})
    );
    expect_warning(daemon.command(WIDE), "redundant: it changes nothing");
    assert_eq!(findings(&daemon, "check"), redundant);
    let added = daemon.json("rule add dst 192.0.2.0/23 then accept");
    assert_eq!(
        (&added["state"], &added["findings"]),
        (&json!("active"), &json!([]))
    );
}

#[test]
fn rules_that_a_neighbour_is_not_sent_are_lost_intent() {
    const CHECK: &str = "check --neighbor 127.0.0.2";
    let policy = "accepts = [1, 3]\nexport = 'out'\n\
        [[policy.out]]\ndst-within = ['192.0.2.0/24']\nthen = 'accept'\n";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + policy));
    expect_failure(daemon.command(CHECK), 1, "is not up");
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    for rule in [
        "dst 10.0.0.1 then drop",
        "dst 192.0.2.0/24 proto udp then drop",
        "dst 192.0.2.1 proto udp dport 53 then accept",
        "dst 192.0.2.2 proto udp dport 53 then drop",
    ] {
        daemon.text(&format!("rule add {rule}"));
    }
    let example = "src 198.51.100.7 dst 192.0.2.1 proto udp sport 1024 dport 53 length 100";
    let lost = json!([{"witness": example}, {"kind": "lost-intent"}]);
    daemon.expect(
        "neighbor show 127.0.0.2",
        json!({"sent": 1, "queued": 0, "lost_intent": {"findings": lost}}),
    );
    assert_eq!(
        findings(&daemon, CHECK),
        [
            "lost-exception: dst 192.0.2.1 proto udp dport 53 then accept",
            "lost-intent: dst 10.0.0.1 then drop"
        ]
    );
    let shown = daemon.text("neighbor show 127.0.0.2");
    assert!(shown.contains("passed here is dropped there"), "{shown}");
}

#[test]
fn actions_that_an_export_policy_changes_are_lost_intent() {
    let term = |host, edit| {
        format!("[[policy.out]]\ndst-within = ['192.0.2.{host}/32']\n{edit}\nthen = 'accept'\n")
    };
    let policy = [
        term(1, "set-actions = 'drop'"),
        term(2, "set-actions = 'limit 5pps'"),
        term(3, "allow-actions = ['limit']"),
        term(4, "set-actions = 'drop'"),
    ];
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "export = 'out'\n" + &policy.concat()));
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    for (host, actions) in (1..).zip(["accept", "limit 9pps", "drop", "drop"]) {
        daemon.text(&format!("rule add dst 192.0.2.{host} then {actions}"));
    }
    let finding = |kind, cause, verdicts| json!({"kind": kind, "message": format!("{cause}, traffic that is {verdicts} there")});
    let edited = "with the actions that the export policy gives it";
    let lost = [
        finding("lost-exception", edited, "passed here is dropped"),
        finding(
            "lost-intent",
            edited,
            "limited here is limited in another way",
        ),
        finding("lost-intent", "without it", "dropped here is passed"),
    ];
    daemon.expect(
        "neighbor show 127.0.0.2",
        json!({"sent": 3, "lost_intent": {"findings": lost}}),
    );
}

#[test]
fn a_file_has_the_same_findings_in_every_dialect() {
    let daemon = Daemon::start("");
    let path = daemon.path("rules");
    let rules = "dst 192.0.2.0/24 proto udp then drop\ndst 192.0.2.1 proto udp then drop";
    for dialect in ["json", "gobgp", "exabgp", "bird", "junos", "fastnetmon"] {
        fs::write(&path, rules).unwrap();
        let written = daemon.text(&format!("convert {} --to {dialect}", path.display()));
        fs::write(&path, written).unwrap();
        assert_eq!(
            findings(&daemon, &format!("check {}", path.display())),
            ["redundant: dst 192.0.2.1 proto udp then drop"],
            "{dialect}"
        );
    }
    fs::write(&path, "").unwrap();
    expect_warning(
        daemon.command(&format!("check {}", path.display())),
        "has no rules",
    );
}

#[test]
fn rules_on_one_line_are_told_apart_by_their_columns() {
    let daemon = Daemon::start("");
    let path = daemon.path("rules");
    let rules = ["accept", "drop"].map(|it| json!({"rule": format!("dst 192.0.2.1 then {it}")}));
    fs::write(&path, json!(rules).to_string()).unwrap();
    let (first, second, path) = ("line 1, column 2", "line 1, column 39", path.display());

    let text = findings_output(daemon.command(&format!("check {path}")));
    let headline = text.lines().next().unwrap();
    assert!(
        headline.starts_with(&format!("{first}: shadowed")) && headline.contains(second),
        "{text}"
    );
    let report = findings_output(daemon.command(&format!("check {path} --json")));
    let finding = &serde_json::from_str::<Value>(&report).unwrap()["findings"][0];
    assert_eq!(
        [
            &finding["line"],
            &finding["column"],
            &finding["others"][0]["column"]
        ],
        [1, 2, 39]
    );

    let packet = "src 198.51.100.7 dst 192.0.2.1 proto udp sport 1 dport 2 length 100";
    let text = daemon.text(&format!("explain --rules {path} {packet}"));
    assert!(text.contains(first) && text.contains(second), "{text}");
    let refusal = format!("{second}: {first} has the same match");
    expect_failure(daemon.command(&format!("rule apply {path}")), 2, &refusal);
}
