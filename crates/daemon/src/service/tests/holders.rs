//! The operator, customers and tokens with prefixes as holders of one match.

use floodwall_api_types::{AddResult, ApplyOptions, Rule, RuleQuery};
use futures_util::TryStreamExt;

use super::*;

pub(super) const ACME: &str = "[[customer]]\nname = 'acme'\nprefixes = ['192.0.2.0/24']\n";
pub(super) const DROP: &str = "dst 192.0.2.1 then drop";
pub(super) const LIMIT: &str = "dst 192.0.2.1 then limit 1Mbit/s";

impl TestDaemon {
    pub(super) async fn acme(&self, name: &str) -> Actor {
        let request = AddToken {
            customer: Some("acme".into()),
            ..token_request(name, &[], false)
        };
        let token = self.service.add_token(&self.operator, request).await;
        self.authenticate(&token.unwrap().secret).unwrap()
    }

    pub(super) async fn listing(&self, actor: &Actor, query: &str) -> Vec<Rule> {
        let query: RuleQuery = serde_urlencoded::from_str(query).unwrap();
        let page = self.service.clone().list_rules(actor.clone(), &query).await;
        let page = page.unwrap();
        let rows: Vec<_> = page.batches.try_concat().await.unwrap();
        assert_eq!(rows.len(), page.total);
        rows
    }

    /// Adds a rule with the other fields of the request given as JSON.
    pub(super) async fn add_with(&self, actor: &Actor, rule: &str, fields: &str) -> AddResult {
        let request = serde_json::from_str(&format!(r#"{{"rule": "{rule}", {fields}}}"#));
        match self.service.add_rule(actor, request.unwrap()).await {
            Ok(AddAnswer::Added(added)) => added,
            other => panic!("{rule} was not added: {:?}", other.err()),
        }
    }

    /// Returns the holders of the only rule.
    pub(super) async fn holders(&self) -> Vec<String> {
        let rows = self.listing(&self.operator, "").await;
        rows.into_iter().flat_map(|row| row.holders).collect()
    }
}

#[tokio::test]
async fn a_customers_rule_belongs_to_all_its_tokens_and_outlasts_them() {
    let daemon = TestDaemon::new(&format!("{ACME}max-rules = 1")).await;
    let (old, new) = (daemon.acme("old").await, daemon.acme("new").await);
    daemon.add_with(&old, DROP, r#""comment": "ours""#).await;
    let (service, operator) = (daemon.service.clone(), daemon.operator.clone());
    service.delete_token(operator, "old".into()).await.unwrap();
    let replaced = daemon.add(&new, LIMIT).await.unwrap();
    assert!(replaced.replaced && replaced.rule.comment.as_deref() == Some("ours"));
    let daemon = daemon.restart(&format!("{ACME}max-rules = 1")).await;
    let (third, other) = (daemon.acme("third").await, "dst 192.0.2.2 then drop");
    assert!(matches!(
        daemon.add(&third, other).await,
        Err(RequestError::Refused(_))
    ));
    let stranger = daemon.token("stranger", &["192.0.2.0/24"]).await;
    assert!(matches!(
        daemon.delete(&stranger, DROP).await,
        Err(RequestError::Forbidden(_))
    ));
    daemon.delete(&third, DROP).await.unwrap();
    daemon.add(&third, other).await.unwrap();
}

#[tokio::test]
async fn a_customer_neither_changes_nor_sees_the_operators_hold() {
    let daemon = TestDaemon::new(ACME).await;
    let (acme, operator) = (daemon.acme("portal").await, daemon.operator.clone());
    let absent = daemon.delete(&acme, DROP).await.err();
    daemon
        .add_with(&operator, DROP, r#""comment": "court order""#)
        .await;
    assert_eq!(daemon.delete(&acme, DROP).await.err(), absent);
    assert!(daemon.listing(&acme, "").await.is_empty());

    let added = daemon.add(&acme, LIMIT).await.unwrap();
    assert!(!added.replaced);
    let shown = daemon
        .service
        .rule(&acme, added.rule.id.parse().unwrap())
        .await;
    let listed = daemon.listing(&acme, "state=backup").await;
    assert_eq!(
        (&*listed[0].record.rule, &*added.rule.state),
        (LIMIT, "backup")
    );
    let seen = serde_json::to_string(&(added, shown.unwrap(), listed)).unwrap();
    assert!(
        !["drop", "court", "operator"]
            .iter()
            .any(|word| seen.contains(word)),
        "{seen}"
    );

    let daemon = daemon.restart(ACME).await;
    assert_eq!(daemon.holders().await, ["operator", "customer acme"]);
    let deleted = daemon.delete(&acme, DROP).await.unwrap();
    assert!(deleted.holders.is_empty() && deleted.warnings.is_empty());
    assert_eq!(daemon.rules().await, [DROP]);
}

#[tokio::test]
async fn the_operator_deletes_its_own_hold_or_everyones() {
    let daemon = TestDaemon::new(ACME).await;
    let (acme, operator) = (daemon.acme("portal").await, &daemon.operator);
    daemon.add(&acme, LIMIT).await.unwrap();
    let observed = daemon.add_with(operator, DROP, r#""observe": true"#).await;
    assert!(observed.warnings[0].contains("customer acme, and so stays enforced"));
    assert_eq!(daemon.holders().await, ["customer acme", "operator"]);
    let id = observed.rule.id.parse().unwrap();
    daemon.service.enforce_rule(operator, id).await.unwrap();
    assert_eq!(
        daemon.listing(operator, "state=active").await[0]
            .record
            .rule,
        DROP
    );

    let deleted = daemon.delete(operator, DROP).await.unwrap();
    assert_eq!(deleted.holders, ["customer acme"]);
    let withdrawal = "withdraw flow route { match { destination 192.0.2.1/32; } }";
    daemon
        .service
        .exabgp(operator, withdrawal, None)
        .await
        .unwrap();
    let left = daemon.listing(operator, "state=active").await;
    assert!(left[0].record.rule.starts_with(LIMIT));
    assert!(
        daemon
            .delete_for_all(operator, DROP)
            .await
            .unwrap()
            .holders
            .is_empty()
    );
    assert!(daemon.restart(ACME).await.rules().await.is_empty());
}

#[tokio::test]
async fn only_a_later_expiry_with_the_same_actions_extends_a_customers_rule() {
    let daemon = TestDaemon::new(ACME).await;
    let (acme, operator) = (daemon.acme("portal").await, &daemon.operator);
    let first = (daemon.add_with(&acme, DROP, r#""for": "1h", "comment": "ours""#)).await;
    for (rule, fields) in [
        (LIMIT, r#""for": "2h""#),
        (DROP, r#""for": "1m""#),
        (DROP, r#""for": null"#),
        (DROP, r#""for": "2h", "own": true"#),
        (DROP, r#""for": "2h", "comment": "takedown""#),
    ] {
        daemon.add_with(operator, rule, fields).await;
        assert_eq!(
            daemon.holders().await,
            ["operator", "customer acme"],
            "{fields}"
        );
        daemon.delete(operator, DROP).await.unwrap();
        assert_eq!(
            daemon.listing(&acme, "").await[0].expires,
            first.rule.expires
        );
    }
    let fields = r#""for": "2h", "comment": "ours""#;
    let extended = (daemon.add_with(operator, &format!("{DROP} continue"), fields)).await;
    assert!(extended.renewed && extended.warnings[0].contains("--own"));
    assert_eq!(daemon.holders().await, ["customer acme"]);
    let seen = daemon.listing(&acme, "").await.remove(0);
    assert!(seen.expires > first.rule.expires && seen.comment == first.rule.comment);
    assert!(
        daemon
            .log(operator)
            .await
            .contains(&format!("operator replaced {DROP}"))
    );
    daemon.delete(&acme, DROP).await.unwrap();
    assert!(daemon.rules().await.is_empty());
}

#[tokio::test]
async fn the_next_hold_takes_effect_when_the_best_expires() {
    let daemon = TestDaemon::new(ACME).await;
    daemon
        .add(&daemon.acme("portal").await, LIMIT)
        .await
        .unwrap();
    let mut log = daemon.service.store.subscribe();
    daemon
        .add_with(&daemon.operator, DROP, r#""for": "1s""#)
        .await;
    while log.recv().await.unwrap().event != crate::model::LogEvent::Expired {}
    let left = daemon.listing(&daemon.operator, "state=active").await;
    assert!(left[0].record.rule.starts_with(LIMIT));
    assert_eq!(
        daemon.restart(ACME).await.holders().await,
        ["customer acme"]
    );
}

#[tokio::test]
async fn a_former_customers_hold_gives_way_to_that_of_the_prefixs_new_owner() {
    let daemon = TestDaemon::new(&ACME.replace("acme", "old")).await;
    let request = AddToken {
        customer: Some("old".into()),
        ..token_request("old", &[], false)
    };
    let token = daemon.service.add_token(&daemon.operator, request).await;
    let old = daemon.authenticate(&token.unwrap().secret).unwrap();
    daemon.add(&old, DROP).await.unwrap();
    let daemon = daemon.restart(ACME).await;
    let acme = daemon.acme("portal").await;
    let added = daemon.add(&acme, LIMIT).await.unwrap();
    assert!(added.rule.state == "active" && !added.replaced);
    assert_eq!(daemon.log(&acme).await.len(), 1);
    assert!(
        daemon
            .log(&daemon.operator)
            .await
            .contains(&format!("token portal deleted {DROP}"))
    );
    // A request of the former customer's that was under way cannot take the match back.
    assert!(daemon.add(&old, DROP).await.is_err());
    assert_eq!(
        daemon.restart(ACME).await.holders().await,
        ["customer acme"]
    );
}

/// Each holder limits to a rate of its own, so the rule's text tells whose hold the RIB has.
#[tokio::test]
async fn the_rib_and_the_store_have_the_best_hold_after_any_sequence_of_changes() {
    const HOLDERS: [&str; 4] = ["operator", "list a", "list b", "customer acme"];
    let mut daemon = TestDaemon::new(ACME).await;
    let (acme, operator) = (daemon.acme("portal").await, daemon.operator.clone());
    let rule = |address: &str, holder: usize| format!("dst {address} then limit {}pps", holder + 1);
    // Whether each holder's hold, if it has one, is observed.
    let (mut model, mut random) = ([None::<bool>; 4], fastrand::Rng::with_seed(1));
    for step in 0..200 {
        let (holder, observe) = (random.usize(..4), random.u8(..3) == 0);
        let is_added = model[holder].is_none() || model[holder] == Some(true) && random.bool();
        let (actor, text) = (
            if holder == 3 { &acme } else { &operator },
            rule("192.0.2.1", holder),
        );
        if let Some(name) = HOLDERS[holder].strip_prefix("list ") {
            let options = ApplyOptions {
                name: name.into(),
                each: Some(rule("{}", holder)),
                force: true,
                observe,
                ..ApplyOptions::default()
            };
            let list = if is_added { "192.0.2.1" } else { "" };
            (daemon.service.apply(actor, options, list.into()).await).unwrap();
        } else if is_added {
            (daemon.add_with(actor, &text, &format!(r#""observe": {observe}"#))).await;
        } else {
            daemon.delete(actor, &text).await.unwrap();
        }
        model[holder] = is_added.then_some(observe);
        if step % 25 == 0 {
            daemon = daemon.restart(ACME).await;
        }
        let mut held = Vec::from_iter((0..4).filter_map(|holder| Some((model[holder]?, holder))));
        held.sort();
        assert_eq!(
            daemon.holders().await,
            Vec::from_iter(held.iter().map(|it| HOLDERS[it.1]))
        );
        let report = daemon.service.engine.rule(parse_match(DROP).unwrap()).await;
        let in_rib = report.flatten().map(|report| {
            let (path, _) = report.rule.snapshot.statuses(None).remove(0);
            let rate = path.attributes().rule.actions().unwrap().packet_rate;
            (path.is_observed(), rate.unwrap() as usize - 1)
        });
        assert_eq!(in_rib, held.first().copied(), "step {step}");
    }
}
