//! Rules as people copy them from terminals, and the parts of a paste that must not be skipped.

mod bird;
mod exabgp;
mod gobgp;
mod json;
mod junos;

use floodwall_dialects::{Dialect, read_rules};
use floodwall_syntax::RuleRecord;
use serde_json::{Value, json};

use crate::{assert_reads, read, texts};

/// Checks that `source` fails when its dialect is detected, with `cause` in its first error.
#[track_caller]
fn assert_refused(source: &str, cause: &str) {
    let errors = read_rules(source.as_bytes(), None).expect_err(source);
    assert!(errors.as_slice()[0].message().contains(cause), "{errors}");
}

#[test]
fn pasted_rules_are_the_bytes_that_their_programs_send() {
    for line in include_str!("cases.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let parsed = read(case["text"].as_str().unwrap());
        assert_eq!(parsed.dialect.name(), case["dialect"], "{line}");
        let [rule] = &parsed.into_rules()[..] else {
            panic!("{line}");
        };
        let record = RuleRecord::new(&rule.nlri, &rule.attributes);
        assert_eq!(
            json!([record.family, record.nlri, record.communities]),
            json!([case["family"], case["nlri"], case["communities"]]),
            "{line}"
        );
    }
}

#[test]
fn any_prompt_may_precede_a_command_of_any_dialect() {
    for prompt in [
        "$ ",
        "% ",
        "\u{1b}[?2004h\u{1b}[01;32mnoc@ctl\u{1b}[00m:\u{1b}[01;34m~\u{1b}[00m$ ",
        "❯ ",
        "noc@ctl:~$ ",
        "root@ctl:/etc/bgp# ",
        "[root@ctl ~]# ",
        "root@ctl ~ # ",
        "noc@laptop rules % ",
        "(venv) noc@ctl:~/zürich$ ",
        "ctl:~ # ",
        "/ # ",
        "bash-5.1# ",
        "PS C:\\bgp> ",
    ] {
        for command in [
            "gobgp global rib -a flow4 add match dscp 1 then discard",
            "sudo gobgp global rib -a flow4 add match \\\n> dscp 1 then discard",
            "exabgpcli announce flow route \\\n> dscp 1 discard",
            "set routing-options flow route a match dscp 1 then discard",
            "cat rules.txt\ndscp 1 then drop",
            "cat rules.json\n[{\"rule\": \"dscp 1 then drop\"}]",
            "cat bird.conf\nroute flow4 { dscp 1; } { bgp_ext_community.add((generic, 0x80060000, 0)); };",
            "sudo cat exabgp.conf\nflow { route { match { dscp 1; } then { discard; } } }",
        ] {
            let source = format!("{prompt}{command}\n{prompt}");
            assert_eq!(texts(&source), ["dscp 1 then drop"], "{source}");
            assert!(read(&source).warnings.is_empty(), "{source}");
        }
    }
}

#[test]
fn a_prompt_does_not_move_an_error() {
    let source = "noc@zürich:~$ gobgp global rib -a flow4 add match dscp x";
    let errors = read_rules(source.as_bytes(), None).unwrap_err();
    assert_eq!(errors.as_slice()[0].column(), source.chars().count());
}

#[test]
fn operators_and_comments_are_not_taken_for_prompts() {
    let source = "route flow4 {\nlength > 100;\ndport\n> 5;\ndst\n192.0.2.0/24 # set aside\n; };";
    let rule = "dst 192.0.2.0/24 dport >5 length >100 then accept";
    assert_reads(Dialect::Bird, source, &[rule], &[]);
    let source = "ssh \\\nnoc@ctl gobgp global rib -a flow4 add match dscp 1 # note";
    assert_reads(Dialect::Gobgp, source, &["dscp 1 then accept"], &[]);
}

#[test]
fn a_lone_hash_is_never_silently_a_comment_or_a_prompt() {
    for (dialect, command) in [
        (Dialect::Gobgp, "gobgp g r a -a flow4 match dscp N"),
        (Dialect::Exabgp, "exabgpcli announce flow route dscp N"),
        (
            Dialect::Junos,
            "set routing-options flow route rN match dscp N",
        ),
    ] {
        let [live, hidden] = ["1", "2"].map(|number| command.replace('N', number));
        assert_refused(&format!("# {hidden}"), "if the `#` is a prompt");
        let rules = ["dscp 1 then accept"];
        assert_reads(dialect, &format!("{live}\n# {hidden}"), &rules, &["`#`"]);
        assert_reads(dialect, &format!("{live}\n#{hidden}"), &rules, &[]);
        assert_reads(
            Dialect::Text,
            &format!("# {hidden}\n{}", rules[0]),
            &rules,
            &[],
        );
        assert_reads(Dialect::Text, &format!("#!/bin/sh\n# {hidden}"), &[], &[]);
    }
}

#[test]
fn a_markdown_fence_is_no_part_of_the_rules() {
    for text in [
        "dscp 1 then drop",
        r#"{"rule": "dscp 1 then drop"}"#,
        "> gobgp g r a -a flow4 match dscp 1 then discard",
    ] {
        assert_eq!(
            texts(format!("```text\n{text}\n```\n")),
            ["dscp 1 then drop"]
        );
    }
}

#[test]
fn a_rate_that_junos_and_exabgp_read_differently_gets_a_warning() {
    let source = "flow { route a { match { dscp 1; } then { rate-limit 8000; } } }";
    assert_reads(
        Dialect::Exabgp,
        source,
        &["dscp 1 then limit 64kbit/s"],
        &["--from junos"],
    );
    assert_reads(
        Dialect::Junos,
        &format!("{source}\n[edit]"),
        &["dscp 1 then limit 8kbit/s"],
        &[],
    );
}
