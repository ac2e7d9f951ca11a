//! Files in our own dialects: character encodings, JSON records, and oversized input.

use floodwall_dialects::read_rules;
use floodwall_syntax::{RuleRecord, parse_rule};

use crate::read;

const FIRST: &str = "dst 192.0.2.1 proto udp sport 53,123 then drop";
const SECOND: &str = "dst 2001:db8::a tcp-flags syn then limit 5Mbit/s";

fn error_text(file: impl AsRef<[u8]>) -> String {
    read_rules(file.as_ref(), None).unwrap_err().to_string()
}

#[test]
fn a_file_gives_the_same_rules_however_it_was_saved() {
    let text = format!("# Zürich\n{FIRST}\n{SECOND}\n");
    let latin1 = |text: &str| {
        text.chars()
            .map(|character| character as u8)
            .collect::<Vec<_>>()
    };
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let (marked, no_break) = (format!("\u{feff}{text}"), text.replace(' ', "\u{a0}"));
    let json = format!("\u{feff}[{{\"rule\": \"{FIRST}\"}},\r\n{{\"rule\": \"{SECOND}\"}}]");
    let files: [Vec<u8>; _] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        utf16(&json, u16::to_le_bytes),
        latin1(&no_break),
        [&latin1("# é\n"), no_break.as_bytes()].concat(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "\n\u{feff}").into(),
        text.replace(' ', "\t").replace('\n', " \n\n").into(),
        text.replace(',', ", ").into(),
        text.to_uppercase().trim().into(),
        marked.into(),
        json.into(),
    ];
    let expected = [FIRST, SECOND].map(|rule| parse_rule(rule).unwrap());
    for file in files {
        assert_eq!(
            read_rules(&file, None).unwrap(),
            expected,
            "{}",
            file.escape_ascii()
        );
    }
    assert!(error_text(b"\xff\xfe\0\0#\0\0\0").contains("UTF-32"));
}

#[test]
fn every_invalid_line_is_reported() {
    let errors = read_rules(
        format!("dport x then drop\r\n\r\n{FIRST}\r\n\u{a0}oops").as_bytes(),
        None,
    )
    .unwrap_err();
    let positions: Vec<_> = errors
        .as_slice()
        .iter()
        .map(|error| (error.line(), error.column()))
        .collect();
    assert_eq!(positions, [(1, 7), (4, 2)]);
    for file in [
        "x\n".repeat(1000),
        "{}".repeat(1000),
        format!("[{}1]", "{},".repeat(1000)),
    ] {
        assert!(error_text(file).starts_with("stopped after 100 errors"));
    }
}

#[test]
fn errors_are_short_and_harmless() {
    let long = "1".repeat(5_000_000);
    for (file, cause) in [
        (format!("dst {long}"), "limit of 1 MiB"),
        (
            format!("dport {} then drop", &long[..500_000]),
            "out of range",
        ),
        ("[".repeat(200_000), "bad JSON"),
        (
            format!("[{}{}]", "[".repeat(200_000), "]".repeat(200_000)),
            "is an object",
        ),
        (format!(r#"[{{"communities": "{long}"}}]"#), "invalid type"),
        ("\u{1b}[2J\u{202e} then drop".into(), r"\u{1b}[2J\u{202e}"),
        (r#"{"rule": "\u001b[2J"}"#.into(), r"\u{1b}[2J"),
    ] {
        let shown = error_text(file);
        assert!(shown.contains(cause) && shown.len() < 1000, "{shown}");
        assert!(shown.is_ascii() && !shown.contains('\u{1b}'), "{shown:?}");
    }
}

const BYTES: &str = r#""family": "flow4", "nlri": "03038106", "communities": ["8006000000000000"]"#;

#[test]
fn a_record_is_its_text_or_its_bytes_or_both() {
    let text = r#""rule": "proto 6 then drop""#;
    let file = format!(r#"{{{text}}} {{{BYTES}}} {{{BYTES}, {text}, "state": "active"}}"#);
    assert_eq!(
        read_rules(file.as_bytes(), None).unwrap(),
        vec![parse_rule("proto tcp then drop").unwrap(); 3]
    );
}

#[test]
fn inconsistent_or_incomplete_records_are_refused() {
    for (fields, cause) in [
        (
            format!(r#"{BYTES}, "rule": "proto udp then drop""#),
            "say `proto tcp then drop`",
        ),
        (
            format!(r#"{BYTES}, "rule": "proto tcp then accept""#),
            "disagrees",
        ),
        (
            format!(r#"{BYTES}, "rule": "ipv6 proto tcp then drop""#),
            "which is flow6",
        ),
        (format!(r#"{BYTES}, "nlri": "03038111""#), "duplicate field"),
        (BYTES.replace("communities", "comunities"), "all of"),
        (BYTES.replace("family", "afi"), "all of"),
        (BYTES.replace("flow4", "flw4"), "did you mean `flow4`"),
        (BYTES.replace("8106", "0106"), "past the end"),
        (
            r#""rule": "proto upd then drop""#.into(),
            "line 2, column 17: `upd`",
        ),
    ] {
        let shown = error_text(format!("[\n{{{fields}}}]"));
        assert!(shown.contains(cause), "{shown}");
    }
}

#[test]
fn valid_records_in_broken_json_are_not_read() {
    for file in ["[R", "[R,]", "[R] [R]", "R {", "[R R]"] {
        let shown = error_text(file.replace('R', &format!("{{{BYTES}}}")));
        assert!(shown.contains("bad JSON"), "{shown}");
    }
}

#[test]
fn only_rules_that_share_a_line_have_columns() {
    let rule = r#"{"rule":"dst 192.0.2.1 then drop","é":1}"#;
    let file = format!("[{rule},{rule},\r\n {rule},\n{rule}, {rule}]");
    let positions = (read(file).rules.into_iter()).map(|entry| entry.location().to_string());
    assert_eq!(
        Vec::from_iter(positions).join("; "),
        "line 1, column 2; line 1, column 43; line 2; line 3, column 1; line 3, column 43"
    );
}

#[test]
fn a_rule_listed_as_not_enforced_is_read_with_a_warning() {
    let states = [
        r#""active""#,
        r#""observed""#,
        "7",
        r#""refused""#,
        r#""invalid""#,
    ];
    let file = states.map(|state| format!(r#"{{"rule": "{FIRST}", "state": {state}}}"#));
    let warnings = read(file.join("\n")).warnings;
    let warnings = warnings.as_slice();
    assert_eq!(
        Vec::from_iter(warnings.iter().map(|each| each.line())),
        [2, 4, 5]
    );
    assert!(warnings[0].message().contains("listed as observed"));
}

#[test]
fn hex_of_the_wrong_family_is_not_taken_for_opaque() {
    let record = br#"{"family": "flow4", "nlri": "0701200020010db8", "communities": []}"#;
    assert!(read_rules(record, None).is_err());
}

#[test]
fn the_redirect_attribute_is_redirect_ip_with_an_as() {
    for (actions, digits) in [
        ("redirect-ip 198.51.100.9 as 64500", "010a0000fbf4c6336409"),
        (
            "limit 1kpps redirect-ip 2001:db8::1 as 0 mark 8",
            "02160000000020010db8000000000000000000000001",
        ),
        (
            "redirect-ip 198.51.100.9 as 1 extended-community 010cc63364090000",
            "010a00000001c6336409",
        ),
    ] {
        let text = format!("dscp 1 then {actions}");
        let rule = parse_rule(&text).unwrap();
        let record = RuleRecord::new(&rule.nlri, &rule.attributes);
        assert_eq!(
            (&record.rule, record.redirect_attribute.as_deref()),
            (&text, Some(digits))
        );
        let mut json = serde_json::to_value(record).unwrap();
        json.as_object_mut().unwrap().remove("rule");
        let again = read_rules(json.to_string().as_bytes(), None).unwrap();
        assert_eq!(again, [rule]);
    }
}

#[test]
fn an_invalid_redirect_attribute_in_a_record_is_refused() {
    for (digits, cause) in [
        ("010a00", "cut short"),
        ("010a00000002c0000201", "disagrees"),
    ] {
        let json = serde_json::json!({"rule": "dscp 1 then redirect-ip 192.0.2.1 as 1", "redirect_attribute": digits});
        let errors = read_rules(json.to_string().as_bytes(), None).unwrap_err();
        assert!(errors.to_string().contains(cause), "{errors}");
    }
}
