//! One token's requests and log entries leave room for everybody else's.

use std::pin::pin;

use floodwall_api_types::ApplyOptions;
use futures_util::FutureExt;

use super::super::shares::Lane;
use super::*;

fn rule(host: usize) -> String {
    format!("dst 192.0.2.{host} then drop")
}

#[tokio::test]
async fn a_tokens_queries_wait_only_for_its_own() {
    let daemon = TestDaemon::new("").await;
    let (busy, other) = (
        daemon.token("busy", &[]).await,
        daemon.token("other", &[]).await,
    );
    let service = &daemon.service;
    let turn = service.shares.turn(&busy, Lane::Query).await;
    let mut next = pin!(service.status(&busy));
    assert!((&mut next).now_or_never().is_none());
    // The engine answers in order, so it would have answered the first query before these.
    service.status(&other).await.unwrap();
    service.status(&daemon.operator).await.unwrap();
    daemon.add(&busy, &rule(1)).await.unwrap();
    assert!((&mut next).now_or_never().is_none());
    drop(turn);
    next.await.unwrap();
}

#[tokio::test]
async fn an_operators_change_waits_for_few_of_a_tokens() {
    let daemon = TestDaemon::new("").await;
    let busy = daemon.token("busy", &[]).await;
    let pause = daemon.service.store.pause().await;
    let adds = Vec::from_iter((0..=100).map(|host| {
        let actor = if host < 100 { &busy } else { &daemon.operator };
        let (service, actor) = (daemon.service.clone(), actor.clone());
        tokio::spawn(async move {
            service
                .add_rule(&actor, add_request(&rule(host)))
                .await
                .is_ok()
        })
    }));
    // This runtime has one thread, so each add is waiting once the task after it has run.
    tokio::spawn(async {}).await.unwrap();
    drop(pause);
    for add in adds {
        assert!(add.await.unwrap());
    }
    let log = daemon.log(&daemon.operator).await;
    let mut added = log.iter().filter(|entry| entry.contains(" added "));
    assert_eq!(
        added.position(|entry| entry.starts_with("operator")),
        Some(16)
    );
}

/// Tries every operation that changes something, but ExaBGP's, and returns the errors.
async fn try_changes(daemon: &TestDaemon, actor: &Actor, id: &str) -> [Option<RequestError>; 6] {
    let (service, id) = (&daemon.service, || id.parse().unwrap());
    [
        daemon.add(actor, &rule(2)).await.err(),
        service.enforce_rule(actor, id()).await.err(),
        service.delete_by_id(actor, id(), false).await.err(),
        daemon.delete(actor, &rule(1)).await.err(),
        (service
            .apply(actor, ApplyOptions::default(), "".into())
            .await)
            .err(),
        (service.refresh_neighbor(actor, [192, 0, 2, 9].into()).await).err(),
    ]
}

const ANNOUNCE: &str =
    "announce flow route { match { destination 192.0.2.3/32; } then { discard; } }";

#[tokio::test]
async fn the_service_itself_refuses_every_change_to_a_read_only_token() {
    let daemon = TestDaemon::new("").await;
    let secret = daemon.secret("reader", &[], true).await.unwrap();
    let reader = daemon.authenticate(&secret).unwrap();
    let id = daemon
        .add(&daemon.operator, &rule(1))
        .await
        .unwrap()
        .rule
        .id;
    let mut errors = Vec::from(try_changes(&daemon, &reader, &id).await);
    for command in [ANNOUNCE, &ANNOUNCE.replace("announce", "withdraw")] {
        errors.push(daemon.service.exabgp(&reader, command, None).await.err());
    }
    let is_forbidden = |error| matches!(error, &Some(RequestError::Forbidden(_)));
    assert!(errors.iter().all(is_forbidden), "{errors:?}");
    assert_eq!(daemon.rules().await, [rule(1)]);
}

#[tokio::test]
async fn every_change_counts_towards_the_quota_and_exabgp_waits_for_it() {
    let daemon = TestDaemon::new("[limits]\ntoken-changes = 1").await;
    let (service, busy) = (&daemon.service, daemon.token("busy", &[]).await);
    let id = daemon.add(&busy, &rule(1)).await.unwrap().rule.id;
    let errors = try_changes(&daemon, &busy, &id).await;
    let is_over = |error| matches!(error, &Some(RequestError::OverQuota { .. }));
    assert!(errors.iter().all(is_over), "{errors:?}");

    let mut command = pin!(service.exabgp(&busy, ANNOUNCE, None));
    assert!((&mut command).now_or_never().is_none());
    daemon.add(&daemon.operator, &rule(4)).await.unwrap();
    assert!((&mut command).now_or_never().is_none());
    assert_eq!(daemon.rules().await, [rule(1), rule(4)]);
}

#[tokio::test]
async fn a_token_pushes_only_its_own_entries_out_of_the_log() {
    let limits = "[limits]\nlog-entries = 3";
    let mut daemon = TestDaemon::new(limits).await;
    let quiet = daemon.token("quiet", &["192.0.2.0/24"]).await;
    let scoped = daemon.token("scoped", &["192.0.2.0/24"]).await;
    let unscoped = daemon.token("unscoped", &[]).await;
    let act = async |daemon: &TestDaemon, actor, host| {
        daemon.add(actor, &rule(host)).await.unwrap();
        assert!(daemon.add(actor, "proto udp then drop").await.is_err());
    };
    let operator = daemon.operator.clone();
    act(&daemon, &operator, 1).await;
    act(&daemon, &quiet, 2).await;
    for host in 10..15 {
        act(&daemon, &scoped, host).await;
        act(&daemon, &unscoped, host + 10).await;
    }
    let counts = async |daemon: &TestDaemon| {
        let log = daemon.log(&operator).await;
        ["operator", "token quiet", "token scoped", "token unscoped"].map(|actor| {
            let count = |event| {
                log.iter()
                    .filter(|it| it.starts_with(&format!("{actor} {event} ")))
                    .count()
            };
            ["added", "refused"].map(count)
        })
    };
    assert_eq!(counts(&daemon).await, [[1, 1], [1, 1], [3, 3], [3, 3]]);
    daemon = daemon.restart(limits).await;
    act(&daemon, &scoped, 15).await;
    assert_eq!(counts(&daemon).await[1..], [[1, 1], [3, 3], [3, 3]]);

    // Deleted tokens share one part, so that new tokens cannot make the log grow without end.
    for name in ["scoped", "unscoped"] {
        let deletion = (daemon.service.clone()).delete_token(operator.clone(), name.into());
        deletion.await.unwrap();
    }
    let counts = counts(&daemon).await;
    assert_eq!(counts[1], [1, 1]);
    assert_eq!(counts[2..].as_flattened().iter().sum::<usize>(), 3);
}
