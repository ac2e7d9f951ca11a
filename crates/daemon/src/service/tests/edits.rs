//! An edit changes what it names, and nothing else.

use floodwall_api_types::AddResult;

use super::holders::{ACME, DROP, LIMIT};
use super::*;
use crate::model::RuleMetadata;

impl TestDaemon {
    async fn edit(&self, actor: &Actor, id: &str, json: &str) -> Result<AddResult> {
        let (id, request) = (id.parse().unwrap(), serde_json::from_str(json).unwrap());
        match self.service.edit_rule(actor, id, request).await? {
            AddAnswer::Added(added) => Ok(added),
            AddAnswer::DryRun(_) => unreachable!(),
        }
    }
}

#[tokio::test]
async fn an_edit_keeps_every_part_that_it_does_not_name() {
    const BROAD: &str = "nlri 0403910006 then limit 1Mbit/s community 65000:1";
    let neighbor = "[[neighbor]]\naddress = '127.0.0.2'\nasn = 65000\npassive = true";
    let daemon = TestDaemon::new(neighbor).await;
    let operator = &daemon.operator;
    let fields =
        r#""for": "7d", "comment": "why", "force": true, "observe": true, "to": ["127.0.0.2"]"#;
    let id = daemon.add_with(operator, BROAD, fields).await.rule.id;
    let mut expected = RuleMetadata::clone(&*daemon.metadata(BROAD).await);

    let faster = BROAD.replace("1Mbit", "2Mbit");
    let json = format!(r#"{{"rule": "{faster}"}}"#);
    daemon.edit(operator, &id, &json).await.unwrap();
    expected.attributes = floodwall_syntax::parse_rule(&faster).unwrap().attributes;
    assert_eq!(*daemon.metadata(BROAD).await, expected);

    let json = r#"{"for": "+1h"}"#;
    daemon.edit(operator, &id, json).await.unwrap();
    expected.expires = expected.expires.map(|time| time.shifted(3_600_000));
    assert_eq!(*daemon.metadata(BROAD).await, expected);

    // Another match is a new rule, which the guard judges afresh.
    let json = r#"{"rule": "proto udp then drop"}"#;
    let refused = daemon.edit(operator, &id, json).await;
    assert!(matches!(refused, Err(RequestError::Refused(_))));
    let json = format!(r#"{{"rule": "{DROP}"}}"#);
    daemon.edit(operator, &id, &json).await.unwrap();
    let copy = RuleMetadata {
        attributes: floodwall_syntax::parse_rule(DROP).unwrap().attributes,
        forced: false,
        ..expected.clone()
    };
    assert_eq!(*daemon.metadata(DROP).await, copy);

    (expected.expires, expected.comment) = (None, None);
    for json in [r#"{"for": "never", "comment": ""}"#, r#"{"for": "+1h"}"#] {
        daemon.edit(operator, &id, json).await.unwrap();
        assert_eq!(*daemon.metadata(BROAD).await, expected);
    }
    for span in ["11y", "0s", "+", "soon"] {
        let json = format!(r#"{{"for": "{span}"}}"#);
        let refused = daemon.edit(operator, &id, &json).await;
        assert!(matches!(refused, Err(RequestError::Invalid(_))), "{span}");
    }
}

#[tokio::test]
async fn an_edit_onto_another_rules_match_warns_that_its_expiry_changes() {
    let daemon = TestDaemon::new("").await;
    let operator = &daemon.operator;
    daemon
        .add_with(operator, DROP, r#""comment": "for good""#)
        .await;
    let brief = daemon
        .add_with(operator, "dst 203.0.113.9 then drop", r#""for": "5m""#)
        .await;
    let json = format!(r#"{{"rule": "{DROP}"}}"#);
    let edited = daemon.edit(operator, &brief.rule.id, &json).await.unwrap();
    assert!(edited.replaced && edited.warnings[0].contains("had no expiry, and now ends"));
}

#[tokio::test]
async fn an_operators_edit_changes_the_holder_only_beyond_the_expiry_and_says_so() {
    let daemon = TestDaemon::new(ACME).await;
    let token = daemon.token("ids", &["192.0.2.0/24"]).await;
    for (actor, holder, holders_after) in [
        (&token, "token ids", &["operator"][..]),
        (
            &daemon.acme("portal").await,
            "customer acme",
            &["operator", "customer acme"],
        ),
    ] {
        let id = daemon.add_with(actor, DROP, r#""for": "1h""#).await.rule.id;
        let extended = daemon.edit(&daemon.operator, &id, r#"{"for": "never"}"#);
        let extended = extended.await.unwrap().rule;
        assert_eq!(extended.holders, [holder]);
        assert_eq!(extended.expires, None);

        let json = format!(r#"{{"rule": "{LIMIT}"}}"#);
        let edited = daemon.edit(&daemon.operator, &id, &json).await.unwrap();
        assert_eq!(edited.rule.holders, holders_after);
        let continues = edited.rule.record.rule.ends_with("continue");
        assert_eq!(continues, actor.customer.is_some());
        let warning = format!("the edited rule is held by the operator, and not by {holder}");
        assert!(edited.warnings.contains(&warning), "{:?}", edited.warnings);

        // A token can neither change the operator's hold, nor copy what it says.
        for json in ["{}", r#"{"rule": "dst 192.0.2.2 then drop"}"#] {
            let refused = daemon.edit(&token, &id, json).await;
            assert!(matches!(refused, Err(RequestError::Conflict(_))));
        }
        daemon.delete(&daemon.operator, DROP).await.unwrap();
    }
}
