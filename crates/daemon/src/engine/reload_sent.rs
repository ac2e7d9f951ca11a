//! Counts what each neighbour is sent before and after a reload, on copies of the RIB.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use floodwall_api_types::SentChange;
use floodwall_flowspec::Nlri;
use floodwall_rib::{Path, Rib, SendQueues, WithheldReason};

/// How long one count may take. A million rules for each of a thousand neighbours would take minutes.
const MAX_COUNT_TIME: Duration = Duration::from_secs(5);

/// The numbers of rules and of blackholes that each neighbour with a session is sent.
pub(super) struct SentCounts(BTreeMap<IpAddr, [usize; 2]>);

/// Queues that always have room.
struct Discard;

impl SendQueues for Discard {
    fn has_room(&self, _: IpAddr) -> bool {
        true
    }

    fn send(&mut self, _: IpAddr, _: Bytes) {}

    fn report_withheld(&mut self, _: IpAddr, _: &Nlri, _: &Path, _: WithheldReason) {}
}

impl SentCounts {
    /// Exports all that is pending in a copy of the RIB, and counts. `None` if that takes too long.
    pub fn of(copy: &mut Rib) -> Option<Self> {
        let deadline = Instant::now() + MAX_COUNT_TIME;
        while copy.export(&mut Discard) {
            if Instant::now() > deadline {
                return None;
            }
        }
        let counts = copy.neighbors_with_session().map(|address| {
            let counts = copy.neighbor_counts(address);
            (address, [counts.sent, counts.blackholes_sent])
        });
        Some(Self(counts.collect()))
    }

    /// Returns the differences, the largest first. A session that is `reset` is left out, since what
    /// its next session is sent depends on what that one negotiates.
    pub fn changes_to(&self, after: &Self, reset: &[IpAddr]) -> Vec<SentChange> {
        let changes = self.0.iter().filter_map(|(&neighbor, &old)| {
            let new = after.0.get(&neighbor).copied().unwrap_or_default();
            (old != new && !reset.contains(&neighbor)).then_some(SentChange {
                neighbor,
                old_rules: old[0],
                new_rules: new[0],
                old_blackholes: old[1],
                new_blackholes: new[1],
            })
        });
        let mut changes = Vec::from_iter(changes);
        changes.sort_by_key(|it| {
            let blackholes = it.old_blackholes.abs_diff(it.new_blackholes);
            Reverse(it.old_rules.abs_diff(it.new_rules) + blackholes)
        });
        changes
    }
}
