//! Queries give the answers of a table scan, and do not make one.

use floodwall_api_types::{ApplyOptions, CheckRequest, ExplainRequest, RuleQuery};
use serde_json::to_value;

use super::*;

async fn apply(daemon: &TestDaemon, name: &str, rules: impl Iterator<Item = String>) {
    let options = ApplyOptions {
        name: name.into(),
        ..ApplyOptions::default()
    };
    let file = String::from_iter(rules.map(|rule| rule + "\n")).into();
    (daemon.service.apply(&daemon.operator, options, file).await).unwrap();
}

fn packet(addresses: &str) -> ExplainRequest {
    let packet = format!("{addresses} proto udp sport 53 dport 7");
    ExplainRequest {
        packet,
        vrf: None,
        interface: None,
    }
}

#[tokio::test]
async fn explain_says_what_it_would_from_every_rule() {
    let daemon = TestDaemon::new("").await;
    let sides = |word| {
        [
            "10.0.0.0/8",
            "10.0.0.0/31",
            "10.0.0.1",
            "10.0.0.2",
            "11.0.0.1",
        ]
        .map(|it| format!("{word} {it}"))
    };
    let mut rules = Vec::new();
    for to in sides("dst").into_iter().chain([String::new()]) {
        for from in sides("src").into_iter().chain([String::new()]) {
            let tests = [
                "sport 53",
                "sport 54",
                "sport 53 dport 7",
                "sport 54 dport 8",
            ];
            rules.extend(tests.map(|test| format!("{to} {from} {test} then sample continue")));
        }
    }
    apply(&daemon, "rules", rules.into_iter()).await;
    let (service, customer) = (
        &daemon.service,
        daemon.token("customer", &["10.0.0.0/30"]).await,
    );
    for addresses in [
        "dst 10.0.0.1 src 10.0.0.2",
        "dst 10.0.0.0 src 12.0.0.1",
        "dst 10.0.0.3 src 11.0.0.1",
        "dst 10.0.0.1",
    ] {
        for actor in [daemon.operator.clone(), customer.clone()] {
            let found = service
                .explain(actor.clone(), packet(addresses))
                .await
                .unwrap();
            let parsed = service
                .vocabulary()
                .await
                .parse_packet(&packet(addresses).packet)
                .unwrap();
            let keys = service
                .engine
                .keys(RuleSearch::all(), |_| true)
                .await
                .unwrap();
            let expected = service.with_rule_set(
                (keys, Vec::new()),
                Default::default(),
                actor.clone(),
                move |rules| rules.explain_restricted(&parsed),
            );
            assert!(!found.rules.is_empty() || !found.near_misses.is_empty());
            assert_eq!(
                to_value(found).unwrap(),
                to_value(expected.await.unwrap()).unwrap()
            );
        }
    }
}

#[tokio::test]
async fn no_query_about_a_few_rules_works_through_the_others() {
    let daemon = TestDaemon::new("").await;
    let (service, operator) = (&daemon.service, &daemon.operator);
    let prefixes = Vec::from_iter((0..1000).map(|n| format!("10.{}.{}.0/24", n / 256, n % 256)));
    let customer = daemon
        .token(
            "customer",
            &Vec::from_iter(prefixes.iter().map(String::as_str)),
        )
        .await;
    let id = daemon
        .add(&customer, "dst 10.0.0.1 then drop")
        .await
        .unwrap()
        .rule
        .id;
    let ask = async || {
        let before = service.engine.rules_visited().await;
        for actor in [&customer, operator] {
            service.rule(actor, id.parse().unwrap()).await.unwrap();
            service.status(actor).await.unwrap();
            let query: RuleQuery = serde_urlencoded::from_str("address=10.0.0.0/24").unwrap();
            let page = service.clone().list_rules(actor.clone(), &query).await;
            assert_eq!(page.unwrap().total, 1);
            assert!(daemon.delete(actor, "dst 10.0.0.2").await.is_err());
        }
        let rule = Some("dst 10.0.0.0/25 then drop".into());
        let checked = service.check(
            &customer,
            CheckRequest {
                rule,
                neighbor: None,
            },
        );
        assert_eq!(checked.await.unwrap().findings.len(), 1);
        service.metrics(customer.clone()).await.unwrap();
        let explained = service.explain(customer.clone(), packet("dst 10.0.0.1 src 12.0.0.1"));
        assert_eq!(explained.await.unwrap().verdict, "drop");
        service.engine.rules_visited().await - before
    };
    let alone = ask().await;
    let list =
        |side| (0..4000).map(move |n| format!("{side} 100.64.{}.{} then drop", n / 256, n % 256));
    apply(&daemon, "others", list("dst").chain(list("src"))).await;
    assert!(alone > 0 && ask().await == alone);

    // An operator's near misses are nearly the whole table, so their search is cut short.
    let explained = service.explain(operator.clone(), packet("dst 10.0.0.1 src 100.64.15.9"));
    let explained = explained.await.unwrap();
    assert!(explained.near_misses_partial && (1000..4000).contains(&explained.more_near_misses));
    assert_eq!(explained.rules.len(), 2);

    // Without a source, an operator is told that it may matter. A token learns nothing of the list.
    for (actor, fields, verdicts) in [(operator, vec!["src"], 0), (&customer, vec![], 1)] {
        let explained = service.explain(actor.clone(), packet("dst 10.0.0.2"));
        let explained = explained.await.unwrap();
        assert_eq!(explained.depends_on, fields);
        assert_eq!(explained.possible_verdicts.len(), verdicts);
    }
}

#[tokio::test]
async fn a_token_pages_through_its_own_entries_as_the_log_grows_and_is_cut() {
    let daemon = TestDaemon::new("[limits]\nlog-entries = 900").await;
    let customer = daemon.token("customer", &["10.0.0.0/24"]).await;
    for round in 0..3 {
        let rules = (0..600).map(|n| format!("dst 10.0.{}.{round} dport {n} then drop", n % 2));
        apply(&daemon, &format!("file{round}"), rules).await;
        let mut expected = daemon.entries(&daemon.operator).await;
        expected.retain(|it| {
            it.rule
                .as_ref()
                .is_some_and(|it| it.starts_with("dst 10.0.0."))
        });
        let expected = Vec::from_iter(expected.iter().map(|entry| entry.id));
        assert!(expected.len() >= 300);
        for after in [Some(0), None] {
            let (mut ids, limit) = (Vec::new(), Some(290));
            let mut next = Some(LogQuery {
                after,
                limit,
                ..LogQuery::default()
            });
            while let Some(query) = next {
                let page;
                (page, next) = daemon.service.log(&customer, query).await.unwrap();
                ids.extend(page.iter().map(|entry| entry.id));
            }
            if after.is_none() {
                ids.reverse();
            }
            assert_eq!(ids, expected);
        }
    }
}
