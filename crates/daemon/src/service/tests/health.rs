//! Health while a thread is stuck.

use std::time::{Duration, Instant};

use super::*;
use crate::engine::Message;

/// Waits until the health a minute from now would be `expected`, if no answer came until then.
async fn expect_health(daemon: &TestDaemon, expected: &str) {
    let health = || (daemon.service.probes).check(Instant::now() + Duration::from_secs(60));
    let has_expected = async {
        while !format!("{:?}", health()).contains(expected) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let waited = tokio::time::timeout(Duration::from_secs(30), has_expected).await;
    assert!(waited.is_ok(), "{:?}", health());
}

#[tokio::test]
async fn health_names_the_thread_that_is_stuck_until_it_answers() {
    let daemon = TestDaemon::new("").await;
    expect_health(&daemon, "Ok").await;
    let paused = daemon.service.store.pause().await;
    expect_health(&daemon, "the store has not answered for 60 seconds").await;
    assert_eq!(daemon.service.health(), Ok(()));

    let (release, released) = oneshot::channel();
    let job = Message::Job(Box::new(|_| Ok(released.blocking_recv()?)));
    assert!(daemon.service.engine.queue().send(job).await.is_ok());
    expect_health(&daemon, "the rules has not answered").await;

    release.send(()).unwrap();
    drop(paused);
    expect_health(&daemon, "Ok").await;
    assert!(daemon.service.store.stop().await);
    expect_health(&daemon, "Stopping").await;
}
