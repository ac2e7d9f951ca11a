//! Tests that the daemon's memory shrinks when its rules go.

use floodwall_flowspec::Family;
use serde_json::json;

use crate::support::daemon::{ASN, Daemon, passive_neighbor};
use crate::support::eventually;
use crate::support::neighbor::Neighbor;

#[test]
fn the_memory_of_a_lost_table_goes_back_to_the_system() {
    const RULES: u32 = 100_000;
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let idle = daemon.memory();
    let rules = (0..RULES).map(u32::to_be_bytes);
    let rules = Vec::from_iter(rules.map(|[_, b, c, d]| [6, 1, 32, 10, b, c, d]));
    // Runs twice, as an allocator left to itself keeps more memory the second time.
    for _ in 0..2 {
        let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
        for some in rules.chunks(500) {
            neighbor.announce_bytes(Family::Flow4, some.as_flattened(), &[]);
        }
        daemon.expect("neighbor list", json!([{"rules": RULES}]));
        let taken = daemon.memory() - idle;
        drop(neighbor);
        eventually(|| match daemon.memory().saturating_sub(idle) {
            kept if kept < taken / 3 => Ok(()),
            kept => Err(format!("{kept} KiB of {taken} are kept")),
        });
    }
}
