//! Tests that apply to both the GoBGP and the ExaBGP dialect.

mod exabgp;
mod gobgp;
mod properties;

use floodwall_dialects::{Dialect, read_rules, write_rules};
use floodwall_flowspec::Rule;
use floodwall_syntax::parse_rule;

use crate::{convert, read, text, texts, write};

#[track_caller]
fn assert_refused(file: &str, cause: &str) {
    let errors = read_rules(file.as_bytes(), None).expect_err(file);
    assert!(errors.as_slice()[0].message().contains(cause), "{errors}");
}

#[track_caller]
fn assert_warned(file: &str, rule: &str, cause: &str) {
    assert_eq!(texts(file), [rule]);
    let warnings = read(file).warnings;
    let mut messages = warnings.as_slice().iter().map(|each| each.message());
    assert!(messages.any(|it| it.contains(cause)), "{file}: {warnings}");
}

#[track_caller]
fn assert_inexpressible(rule: &str, dialect: Dialect, what: &str) {
    let rules = ["dst 192.0.2.9 then drop", rule].map(|text| parse_rule(text).unwrap());
    let mut file = Vec::new();
    let error = write_rules(&rules, dialect, &mut file)
        .unwrap_err()
        .to_string();
    assert!(error.contains(what) && file.is_empty(), "{error}");
}

#[test]
fn rules_are_the_bytes_that_their_programs_send() {
    for line in include_str!("cases.jsonl").lines() {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let source = case["text"].as_str().unwrap();
        let parsed = read(source);
        assert_eq!(parsed.rules.len(), 1, "{source}");
        assert_eq!(parsed.dialect.name(), case["dialect"]);
        let Rule { nlri, attributes } = &parsed.rules[0].rule;
        let record = serde_json::json!(floodwall_syntax::RuleRecord::new(nlri, attributes));
        for field in ["family", "nlri", "communities"] {
            assert_eq!(record[field], case[field], "{source}");
        }
    }
}

#[test]
fn files_are_read_however_they_were_saved() {
    for file in [
        "# Zürich\ngobgp global rib -a flow6 add match destination 2001:db8::a \\\n port 53,80 '>=90&<=99' then discard\n",
        "# Zürich\nneighbor 192.0.2.1 {\n description 'a } b';\n flow { route {\n match { destination 2001:db8::a/128;\n port [ 53,80 >=90&<=99 ]; }\n then { discard; } } } }\n",
    ] {
        let forms = [
            format!("\u{feff}{file}").into_bytes(),
            format!("\u{feff}{file}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
            file.chars().map(|each| each as u8).collect(),
            file.replace('\n', " \r\n").into(),
            file.replace(' ', "\t").into(),
            file.replace(' ', "\u{a0}").into(),
            file.replacen('\'', "‘", 1).replace('\'', "’").into(),
            file.replace(',', ", ").into(),
            file.to_uppercase().into(),
            file.trim_end().into(),
        ];
        for form in forms {
            assert_eq!(texts(form), ["dst 2001:db8::a port 53,80,90-99 then drop"]);
        }
    }
}

#[test]
fn errors_come_together_and_are_bounded() {
    for line in [
        "gobgp global rib -a flow4 add match prot 6\n",
        "announce flow route prot 6\n",
        "announce flow route { match { prot 6; } then { discard; } }\n",
        "flow { route { match { port [ 6; } } }\n",
    ] {
        let errors = read_rules(line.repeat(500).as_bytes(), None).unwrap_err();
        let lines = errors.as_slice().iter().map(|error| error.line());
        assert!(lines.eq(1..=100), "{errors}");
    }
    let file = "announce flow route source 192.0.2.1/24 discard\n".repeat(500);
    assert!(
        read(file)
            .warnings
            .to_string()
            .ends_with("and 400 more warnings")
    );
}

#[test]
fn errors_name_the_limit_that_was_passed() {
    let many = |part: &str| part.repeat(600_000);
    assert_refused(&format!("peer-as 1 {{ {}", many("a { ] ")), "limit of 64");
    assert_refused(
        &format!("announce flow route port [ {}]", many("1 ")),
        "1 MiB",
    );
    assert_refused(&format!("gobgp global rib add {}", many("1 ")), "1 MiB");
    assert_refused(
        &format!("announce flow route port [ {}]", "1 ".repeat(3000)),
        "4095",
    );
}

#[test]
fn rules_that_would_swap_order_are_refused() {
    for pair in [
        [
            "dst ::/0 port >=0 then drop",
            "dst ::/0 port true then accept",
        ],
        [
            "dst ::/0 flow-label >5 then drop",
            "dst ::/0 flow-label 70000 then accept",
        ],
    ] {
        for dialect in [Dialect::Gobgp, Dialect::Exabgp] {
            let error = convert(dialect, &pair).unwrap_err();
            assert!(error.contains("precedence"), "{error}");
        }
    }
}
