//! Tests `rule apply`.

use std::fs;
use std::process::Output;

use floodwall_testkit::e2e::Daemon;
use serde_json::json;

use crate::storage::kill_and_restart;
use crate::{expect_failure, expect_warning};

const ONE: &str = "dst 192.0.2.1 then drop";
const TWO: &str = "dst 192.0.2.2 then drop";

fn apply(daemon: &Daemon, name: &str, lines: &[&str], flags: &str) -> Output {
    fs::write(daemon.path(name), lines.join("\n")).unwrap();
    daemon.command(&format!(
        "rule apply {}{flags}",
        daemon.path(name).display()
    ))
}

#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn apply_syncs_a_files_rules_and_leaves_others_alone() {
    let mut daemon = Daemon::start("");
    daemon.text("rule add dst 192.0.2.9 then drop");
    let broad = "proto udp then drop";
    printed(apply(&daemon, "edge", &[ONE, TWO, broad], " --force"));
    kill_and_restart(&mut daemon, "");

    let edited = [
        "dst 192.0.2.2 then accept",
        "dst 192.0.2.3 then drop # new",
        broad,
    ];
    let difference = format!(
        "- {TWO}\n+ dst 192.0.2.2 then accept\n+ dst 192.0.2.3 then drop  # new\n- {ONE}\n\
         Applied {}: 1 added, 1 replaced, 1 deleted, 1 unchanged.\n",
        daemon.path("edge").display()
    );
    let before = daemon.json("rule list");
    let tried = printed(apply(&daemon, "edge", &edited, " --dry-run"));
    assert_eq!(tried, difference.replace("Applied", "Would apply"));
    assert_eq!(daemon.json("rule list"), before);
    assert_eq!(
        printed(apply(&daemon, "run/../edge", &edited, "")),
        difference
    );
    kill_and_restart(&mut daemon, "");
    let listing = daemon.expect_rules(&[
        "active local dst 192.0.2.2 then accept",
        "active local dst 192.0.2.3 then drop",
        "active local dst 192.0.2.9 then drop",
        "active local proto udp then drop",
    ]);
    assert_eq!(listing[1]["comment"], "new");
    assert_eq!(listing[1]["file"], json!(daemon.path("edge")));

    printed(apply(&daemon, "edge", &[], " --from bird"));
    daemon.expect_rules(&["active local dst 192.0.2.9 then drop"]);
    expect_warning(apply(&daemon, "edge", &[], ""), "no rule came from");
}

#[test]
fn a_bad_file_has_all_its_errors_reported_and_changes_nothing() {
    let daemon = Daemon::start("[limits]\nrules = 2");
    printed(apply(&daemon, "edge", &[ONE], ""));
    let cases: [(&[&str], _, &[&str]); 4] = [
        (
            &[TWO, "prot udp then drop", "dst x then drop"],
            2,
            &["line 2,", "line 3,"],
        ),
        (
            &["proto udp then drop", TWO, "proto tcp then drop"],
            1,
            &["line 1: ", "line 3: "],
        ),
        (
            &[TWO, "dst 192.0.2.2 then accept"],
            2,
            &["line 2: line 1 has the same match"],
        ),
        (&[TWO, "dst 192.0.2.3 then drop"], 1, &["leaves room for 1"]),
    ];
    for (lines, status, causes) in cases {
        for cause in causes {
            expect_failure(apply(&daemon, "edge", lines, ""), status, cause);
        }
    }
    expect_failure(daemon.command("rule apply -"), 2, "--name");
    expect_failure(daemon.command("rule apply /nonexistent"), 2, "cannot read");
    daemon.expect_rules(&[&format!("active local {ONE}")]);
}

#[test]
fn taking_over_another_sources_match_warns_or_needs_force() {
    let daemon = Daemon::start("");
    daemon.text(&format!("rule add {ONE} --for 1h"));
    expect_warning(
        apply(&daemon, "first", &[ONE], ""),
        "line 1: it takes over the rule",
    );
    daemon.expect("rule list", json!([{"expires": null}]));
    expect_failure(
        apply(&daemon, "second", &[ONE], ""),
        1,
        "first: remove it there",
    );
    expect_warning(
        apply(&daemon, "second", &[ONE, ONE], " --force"),
        "it repeats line 1",
    );
    printed(apply(&daemon, "first", &[], ""));
    expect_warning(
        daemon.command(&format!("rule add {ONE}")),
        "second, and applying",
    );
    printed(apply(&daemon, "second", &[], ""));
    daemon.expect_rules(&[&format!("active local {ONE}")]);
}

#[test]
fn the_name_option_identifies_a_file_across_paths_and_dialects() {
    let daemon = Daemon::start("");
    printed(apply(&daemon, "text", &[ONE, TWO], " --name a&b"));
    for dialect in ["json", "bird", "junos"] {
        let file = daemon.text(&format!(
            "convert {} --to {dialect}",
            daemon.path("text").display()
        ));
        let output = printed(apply(&daemon, dialect, &[&file], " --name a&b"));
        assert!(
            output.contains("a&b: 0 added, ") && output.contains(" 0 deleted"),
            "{output}"
        );
    }
}

#[test]
fn a_line_break_in_a_name_is_never_printed() {
    let daemon = Daemon::start("");
    let name = " --name first\nforged";
    let outputs = [
        apply(&daemon, "edge", &[], name),
        apply(&daemon, "edge", &[ONE, TWO], name),
        apply(&daemon, "other", &[ONE], ""),
        apply(&daemon, "other", &[ONE], " --force"),
        daemon.command(&format!("rule add {TWO}")),
        daemon.command("log"),
    ];
    let texts = outputs.map(|output| String::from_utf8([output.stdout, output.stderr].concat()));
    for text in texts.map(Result::unwrap).into_iter().chain([daemon.log()]) {
        assert!(
            text.contains("first\\nforged") && !text.contains("\nforged"),
            "{text}"
        );
    }
}
