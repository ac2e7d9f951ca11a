//! The records of attacks in a store that is damaged or cannot be written.

use std::fs;

use floodwall_api_types::EndCause;

use super::attacks::{SECOND, attack, ended};
use super::*;

/// Crashes a daemon with the past attack 1, and with 2 and 3 under way, and runs `damage` on its
/// database before the next start.
async fn after_damage(damage: &str) -> TestDaemon {
    let daemon = TestDaemon::new("").await;
    for id in 1..=3 {
        daemon.report(attack(id, "192.0.2.7"));
        (daemon.service.attacks).offer_packet(id, SECOND, &[0x45; 20], 20);
    }
    daemon.report(ended(attack(1, "192.0.2.7")));
    daemon.attack_log(&daemon.operator, 4).await;
    daemon.until_stored(3).await;
    assert!(daemon.service.store.stop().await);
    let database = rusqlite::Connection::open(daemon.folder.path().join("floodwall.db"));
    database.unwrap().execute_batch(damage).unwrap();
    TestDaemon::start(daemon.folder, "").await
}

#[tokio::test(flavor = "multi_thread")]
async fn one_unreadable_row_costs_neither_the_ids_nor_the_other_attacks() {
    let daemon = after_damage("UPDATE attack SET victim = 'x' WHERE id = 3").await;
    assert_eq!(daemon.service.attacks.next_id(), 4);
    assert_eq!(daemon.attack_ids(&daemon.operator, "").await, [2, 1]);
    let end = daemon.attack_log(&daemon.operator, 5).await.remove(4);
    assert_eq!(end.rule.unwrap(), "attack 2 on 192.0.2.7");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_attack_never_has_the_packets_of_another_with_its_id() {
    let daemon = after_damage("UPDATE attack_capture SET id = 4 WHERE id = 3").await;
    daemon.report(attack(4, "192.0.2.200"));
    daemon.service.attacks.stop().await;
    assert!(
        daemon
            .service
            .attack_capture(&daemon.operator, 4)
            .await
            .is_err()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_record_of_an_open_attack_is_kept_and_its_end_is_logged() {
    let daemon = after_damage("UPDATE attack_record SET content = x'7b' WHERE id = 3").await;
    let end = daemon.attack_log(&daemon.operator, 6).await.remove(5);
    assert!(end.detail.unwrap().contains("its record is damaged"));
    let record = (daemon.service.store).read_attacks(|store| store.attack_record(3));
    assert_eq!(record.await.unwrap().unwrap(), b"{");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stop_tries_a_failed_store_once_more_and_counts_what_is_lost() {
    for is_mended in [true, false] {
        let (daemon, elsewhere) = (TestDaemon::new("").await, TempDir::new().unwrap());
        let moved = elsewhere.path().join("moved");
        fs::rename(&daemon.folder, &moved).unwrap();
        daemon.report(attack(1, "192.0.2.7"));
        // The first write fails in this time, and the next is not yet due.
        tokio::time::sleep(SECOND / 2).await;
        if !is_mended {
            assert_eq!(daemon.service.attacks.stop().await, 1);
            continue;
        }
        fs::rename(&moved, &daemon.folder).unwrap();
        assert_eq!(daemon.service.attacks.stop().await, 0);
        let attack = daemon.restart("").await.show(1).await.attack;
        assert_eq!(attack.end_cause, Some(EndCause::Stopped));
    }
}
