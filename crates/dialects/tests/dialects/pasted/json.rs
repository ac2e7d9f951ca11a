//! FastNetMon's listings, and keys that are left out of a rule in JSON.

use floodwall_dialects::Dialect::{Fastnetmon, Json};

use super::assert_refused;
use crate::{assert_reads, read};

const RULE: &str = r#"{"source_ports": [53], "action_type": "discard", "action": {}}"#;
const UUID: &str = "00000000-0000-4000-8000-000000000001";

#[test]
fn fastnetmons_listings_are_read() {
    let entry = format!(r#"{{"uuid": "{UUID}", "announce": {RULE}}}"#);
    let answer = format!(r#"{{"success": true, "error_text": "", "values": [{entry}]}}"#);
    assert_eq!(read(&answer).rules[0].comment.as_deref(), Some(UUID));
    for source in [
        format!("[{entry}]"),
        format!("noc@fnm:~$ curl -u admin http://127.0.0.1:10007/flowspec\n{answer}noc@fnm:~$ "),
        format!("$ sudo fcli show flowspec\n{RULE} {UUID}"),
        format!("sudo fcli set flowspec '{RULE}'"),
    ] {
        assert_reads(Fastnetmon, &source, &["sport 53 then drop"], &[]);
    }
    assert_refused(r#"{"success": false, "error_text": "no"}"#, "a failure");
    assert_refused(r#"{"success": true, "values": []}"#, "no flow rule");
}

#[test]
fn a_key_that_is_left_out_gets_a_warning() {
    let rule = ["sport 53 then drop"];
    let source = format!(r#"{{"announce": {RULE}, "ports": [1]}}"#);
    assert_reads(Fastnetmon, &source, &rule, &["`ports`"]);
    assert_reads(
        Fastnetmon,
        &RULE.replace("{}", r#"{"rate": 9}"#),
        &rule,
        &["`rate`"],
    );
    let source = r#"{"rule": "sport 53 then drop", "dst": "192.0.2.1"}"#;
    assert_reads(Json, source, &rule, &["`dst`"]);
}
