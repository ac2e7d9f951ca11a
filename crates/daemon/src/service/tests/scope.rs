//! What a token with prefixes, or one that is read-only, can do and see.

use floodwall_api_types::ApplyOptions;
use floodwall_rib::RuleId;

use super::super::log::as_seen_by;
use super::*;

const PREFIXES: &[&str] = &["192.0.2.0/25", "2001:db8::/32"];
const RULE: &str = "dst 192.0.2.1 then drop";

#[track_caller]
fn forbidden<T>(outcome: Result<T>) -> String {
    match outcome.err() {
        Some(RequestError::Forbidden(cause)) => cause,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_scoped_token_may_only_filter_what_goes_to_its_prefixes() {
    let daemon = TestDaemon::new("").await;
    let customer = daemon.token("customer", PREFIXES).await;
    let ports = Vec::from_iter((0..100).map(|n| (1000 + 2 * n).to_string())).join(",");
    for rule in [
        "dst 192.0.2.128 then drop",
        "dst 192.0.2.0/24 then drop",
        "src 192.0.2.1 then drop",
        "dst c000:201::/32 then drop",
        "dst 32.1.13.184 then drop",
        "dst 2001:db8::/2-32 then drop",
        "rd 1:1 dst 192.0.2.1 then drop",
        "dst 192.0.2.1 then mark 8",
        "dst 192.0.2.1 then redirect-vrf 1:1",
        "dst 192.0.2.1 then redirect-ip 192.0.2.9",
        "dst 192.0.2.1 then redirect-ip 192.0.2.9 as 1",
        "dst 192.0.2.1 then mirror-ip 2001:db8::9",
        "dst 192.0.2.1 then drop community 1:1",
        "dst 192.0.2.1 then drop large-community 1:1:1",
        "dst 192.0.2.1 then drop route-target 1:1",
        "dst 192.0.2.1 then drop interface-set 65000:1",
        "dst 192.0.2.1 then extended-community 8009000000000008",
        "dst 192.0.2.1 then extended-community 4300000000000001",
        "dst 192.0.2.1 then extended-community 8006fde800000000",
        "nlri 0c0120c000020105a100000035 then drop",
        &format!("dst 192.0.2.1 dport {ports} then drop"),
    ] {
        let outcome = daemon.add(&customer, rule).await;
        assert!(matches!(outcome, Err(RequestError::Forbidden(_))), "{rule}");
        let dry_run = AddRule {
            dry_run: true,
            ..add_request(rule)
        };
        forbidden(daemon.service.add_rule(&customer, dry_run).await);
    }
    let forced = AddRule {
        force: true,
        ..add_request("dst 192.0.2.1 then drop")
    };
    forbidden(daemon.service.add_rule(&customer, forced).await);
    let allowed = [
        "dst 192.0.2.1 then accept",
        "dst 192.0.2.0/25 then drop",
        "dst 2001:db8:1::/48 then limit 10kpps sample continue",
    ];
    for rule in allowed {
        daemon.add(&customer, rule).await.unwrap();
    }
    assert_eq!(daemon.rules().await, allowed);
}

#[tokio::test]
async fn only_an_operator_applies_files_and_manages_tokens() {
    let daemon = TestDaemon::new("").await;
    let service = &daemon.service;
    let secret = daemon.secret("reader", &[], true).await.unwrap();
    let reader = daemon.authenticate(&secret).unwrap();
    daemon.add(&daemon.operator, RULE).await.unwrap();
    forbidden(daemon.add(&reader, "dst 192.0.2.2 then drop").await);
    forbidden(daemon.delete(&reader, "dst 192.0.2.1").await);
    for actor in [&reader, &daemon.token("customer", PREFIXES).await] {
        let options = ApplyOptions {
            name: "file".into(),
            dry_run: true,
            ..ApplyOptions::default()
        };
        forbidden(service.apply(actor, options, "".into()).await);
        forbidden(
            service
                .add_token(actor, token_request("x", &[], false))
                .await,
        );
        forbidden((service.clone().delete_token(actor.clone(), "reader".into())).await);
        forbidden(service.tokens(actor));
        forbidden(service.reload(actor, false).await);
        forbidden(service.reload(actor, true).await);
        forbidden(service.stop(actor, None).await);
        forbidden(service.refresh_neighbor(actor, [192, 0, 2, 9].into()).await);
    }
}

#[tokio::test]
async fn a_scoped_token_may_not_read_the_neighbours_or_the_whole_table() {
    let daemon = TestDaemon::new("[[neighbor]]\naddress = '192.0.2.9'\nasn = 2").await;
    let (service, customer) = (&daemon.service, daemon.token("customer", PREFIXES).await);
    forbidden(service.neighbors(&customer).await);
    forbidden(
        service
            .neighbor(&customer, [192, 0, 2, 9].into(), None)
            .await,
    );
    forbidden(service.rule_set(&customer, Default::default()).await);
    forbidden(service.check(&customer, Default::default()).await);
    assert!(service.metrics(customer).await.unwrap().daemon.is_none());
}

#[tokio::test]
async fn a_scoped_token_may_not_change_the_operators_rules_and_has_a_quota() {
    let limits = "[limits]\ntoken-rules = 2";
    let daemon = TestDaemon::new(limits).await;
    let old = daemon.token("old", PREFIXES).await;
    let new = daemon.token("new", PREFIXES).await;
    let rule = |host: u8| format!("dst 192.0.2.{host} then drop");
    for (actor, host) in [(&old, 1), (&daemon.operator, 1), (&old, 2), (&old, 3)] {
        daemon.add(actor, &rule(host)).await.unwrap();
    }
    let daemon = daemon.restart(limits).await;
    forbidden(daemon.add(&old, "dst 192.0.2.1 then accept").await);
    forbidden(daemon.add(&old, &rule(1)).await);
    forbidden(daemon.delete(&old, &rule(1)).await);
    assert!(matches!(
        daemon.add(&old, &rule(4)).await,
        Err(RequestError::Refused(_))
    ));
    assert!(daemon.add(&old, &rule(3)).await.unwrap().renewed);
    // Another token with the same prefixes can take a rule over.
    daemon.add(&new, &rule(3)).await.unwrap();
    daemon.add(&old, &rule(4)).await.unwrap();
    daemon.delete(&new, &rule(2)).await.unwrap();
    daemon.add(&old, &rule(5)).await.unwrap();
    assert_eq!(daemon.rules().await, [1, 3, 4, 5].map(rule));
}

#[tokio::test]
async fn a_scoped_token_learns_nothing_of_what_is_outside() {
    const THEIRS: &str = "dst 198.51.100.1 then drop";
    let daemon = TestDaemon::new("[limits]\nrules = 2").await;
    let customer = daemon.token("customer", PREFIXES).await;
    let other = daemon.token("other", &["198.51.100.0/24"]).await;
    let mut subscription = daemon.service.store.subscribe();
    let id = RuleId::of(&parse_match(THEIRS).unwrap()).to_string();
    let service = &daemon.service;
    let probe = async || {
        [
            daemon.add(&customer, THEIRS).await.err(),
            daemon.delete(&customer, THEIRS).await.err(),
            (service
                .delete_by_id(&customer, id.parse().unwrap(), false)
                .await)
                .err(),
            (service.rule(&customer, id[..1].parse().unwrap()).await).err(),
        ]
        .map(Option::unwrap)
    };
    let before = probe().await;
    daemon.add(&other, THEIRS).await.unwrap();
    assert_eq!(probe().await, before);

    forbidden(daemon.add(&other, "dst 192.0.2.2 then drop").await);
    daemon.add(&daemon.operator, RULE).await.unwrap();
    let full = daemon.add(&customer, "dst 192.0.2.3 then drop").await;
    assert_eq!(
        full.err().unwrap().to_string(),
        "the rule is refused: the table is full"
    );
    assert_eq!(
        daemon.log(&customer).await,
        [
            "someone else added dst 192.0.2.1 then drop",
            "token customer refused dst 192.0.2.3 then drop"
        ]
    );
    let received = std::iter::from_fn(|| subscription.try_recv().ok())
        .find_map(|entry| as_seen_by(&customer, *entry))
        .unwrap();
    assert_eq!(received.rule.unwrap(), "dst 192.0.2.1 then drop");
    let everything = daemon.log(&daemon.operator).await;
    assert!(everything.contains(&"token other refused dst 192.0.2.2 then drop".into()));
}

#[tokio::test]
async fn taking_over_a_rule_does_not_reveal_its_comment() {
    let daemon = TestDaemon::new("").await;
    let old = daemon.token("old", PREFIXES).await;
    let new = daemon.token("new", PREFIXES).await;
    let commented = || AddRule {
        comment: Some("private".into()),
        ..add_request(RULE)
    };
    daemon.service.add_rule(&old, commented()).await.unwrap();
    assert_eq!(daemon.add(&new, RULE).await.unwrap().rule.comment, None);
    assert_eq!(daemon.metadata(RULE).await.comment, None);
    daemon.service.add_rule(&old, commented()).await.unwrap();
    daemon.delete(&new, RULE).await.unwrap();
    let log = daemon.entries(&new).await;
    assert!(log.len() == 4 && log.iter().all(|entry| entry.detail.is_none()));
}
