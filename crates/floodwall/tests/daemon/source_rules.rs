//! Tests the warnings about source blocks: exemptions from them, and neighbours that reject them.

use std::fs;
use std::process::Output;

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, passive_neighbor};
use serde_json::json;

use crate::expect_warning;

const LIMIT: &str = "dst 192.0.2.1 then limit 1Mbit/s";
const BLOCK: &str = "src 100.64.9.9 then drop";
const EXEMPTS: &str = "exempts its traffic from the source blocks";
const REJECTS: &str = "fails strict validation, so 127.0.0.2 may reject it";

fn errors(output: Output) -> String {
    String::from_utf8(output.stderr).unwrap()
}

fn apply(daemon: &Daemon, name: &str, text: &str, flags: &str) -> Output {
    fs::write(daemon.path(name), text).unwrap();
    daemon.command(&format!(
        "rule apply {}{flags}",
        daemon.path(name).display()
    ))
}

#[test]
fn rule_add_and_check_warn_whichever_rule_came_first_until_continue_mends_it() {
    for [first, second] in [[LIMIT, BLOCK], [BLOCK, LIMIT]] {
        let daemon = Daemon::start("");
        assert_eq!(errors(daemon.command(&format!("rule add {first}"))), "");
        let tried = errors(daemon.command(&format!("rule add {second} --dry-run")));
        assert!(
            [EXEMPTS, LIMIT, BLOCK, "add `continue`"]
                .iter()
                .all(|it| tried.contains(it)),
            "{tried}"
        );
        expect_warning(daemon.command(&format!("rule add {second}")), EXEMPTS);
        let again = daemon.json(&format!("rule add {second}"));
        assert!(again["warnings"][0].as_str().unwrap().contains(EXEMPTS));
        assert!(errors(daemon.command("check")).contains(EXEMPTS));
        let packet = "explain src 100.64.9.9 dst 192.0.2.1 proto tcp";
        assert_eq!(daemon.json(packet)["verdict"], "limit");

        assert_eq!(
            errors(daemon.command(&format!("rule add {LIMIT} continue"))),
            ""
        );
        assert_eq!(daemon.json("check")["warnings"], json!([]));
        assert_eq!(daemon.json(packet)["verdict"], "drop");
    }
}

#[test]
fn an_exception_that_a_file_puts_first_is_a_warning_and_no_finding() {
    let daemon = Daemon::start("");
    fs::write(daemon.path("rules"), format!("{LIMIT}\n{BLOCK}\n")).unwrap();
    let output = daemon.command(&format!("check {}", daemon.path("rules").display()));
    expect_warning(
        output,
        &format!("line 1 ({LIMIT}) {EXEMPTS}, such as line 2 ({BLOCK})"),
    );
}

#[test]
fn rule_apply_warns_for_a_list_and_for_the_rules_that_come_after_one() {
    let daemon = Daemon::start("");
    let list = String::from_iter(
        (0..2000).map(|n| format!("src 100.64.{}.{} then drop\n", n / 256, n % 256)),
    );
    daemon.text(&format!("rule add {LIMIT}"));
    for flags in [" --dry-run", ""] {
        let warned = errors(apply(&daemon, "list", &list, flags));
        assert!(
            warned.lines().count() == 1 && warned.contains(&format!("({LIMIT}) {EXEMPTS}")),
            "{warned}"
        );
    }
    assert_eq!(errors(apply(&daemon, "list", &list, "")), "");

    let rules = "dst 192.0.2.2 then drop\ndst 192.0.2.3 then accept\n";
    let warned = errors(apply(&daemon, "rules", rules, ""));
    assert!(
        warned.lines().count() == 1 && warned.starts_with("warning: line 2 (dst 192.0.2.3 "),
        "{warned}"
    );
    // A rule that the same change deletes exempts nothing.
    daemon.text("rule del dst 192.0.2.1");
    assert_eq!(errors(apply(&daemon, "rules", BLOCK, " --dry-run")), "");
}

#[test]
fn a_list_of_addresses_warns_like_a_file_of_rules() {
    let daemon = Daemon::start("");
    daemon.text(&format!("rule add {LIMIT}"));
    let applied = crate::lists::apply(&daemon, "list", "100.64.9.9\n", "src {} then drop", "");
    expect_warning(applied, EXEMPTS);
}

#[test]
fn a_rule_with_no_destination_warns_of_the_neighbours_that_are_strict() {
    let relaxed = passive_neighbor(3, ASN) + "validation = 'relaxed'";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + &relaxed));
    let _neighbors = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    daemon.expect("status", json!({"neighbors": {"established": 2}}));
    for flags in [" --dry-run", ""] {
        expect_warning(daemon.command(&format!("rule add {BLOCK}{flags}")), REJECTS);
        expect_warning(
            apply(&daemon, "list", "src 100.64.0.1 then drop", flags),
            REJECTS,
        );
    }
    for words in [
        "dst 192.0.2.1 then drop",
        "src 100.64.0.2 then drop --to 127.0.0.3",
    ] {
        assert_eq!(errors(daemon.command(&format!("rule add {words}"))), "");
    }
}
