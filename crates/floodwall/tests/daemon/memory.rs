//! Tests that the daemon's memory shrinks when its rules go.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, eventually, passive_neighbor};
use serde_json::json;

#[test]
fn the_memory_of_a_lost_table_goes_back_to_the_system() {
    const RULES: u32 = 100_000;
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let idle = daemon.memory();
    // Runs twice, as an allocator left to itself keeps more memory the second time.
    for _ in 0..2 {
        let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
        neighbor.announce_hosts(0..RULES, "");
        daemon.expect("neighbor list", json!([{"rules": RULES}]));
        let taken = daemon.memory() - idle;
        drop(neighbor);
        eventually(|| match daemon.memory().saturating_sub(idle) {
            kept if kept < taken / 3 => Ok(()),
            kept => Err(format!("{kept} KiB of {taken} are kept")),
        });
    }
}
