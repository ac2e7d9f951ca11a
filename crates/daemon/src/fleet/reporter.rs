//! Works out the lines of one stream of changes, by comparing the rules with what it last sent.
//!
//! A comparison misses no cause of a change, and queues nothing for a follower that is slow.

use std::hash::BuildHasher;
use std::time::Duration;

use floodwall_api_types::{AttackRate, RuleChanges, RuleCount, RuleGroup, RuleKey};
use floodwall_dataplane::Counter;
use floodwall_flowspec::{Actions, Nlri};
use floodwall_rib::PathState;
use foldhash::HashMap;
use foldhash::quality::RandomState;

use crate::engine::RuleStatus;

/// What one follower has been told.
#[derive(Default)]
pub struct Reporter {
    rules: HashMap<Nlri, Reported>,
    /// The counters that are not zero, and whether their rates were above zero too.
    counters: HashMap<Nlri, (Counter, bool)>,
    hasher: RandomState,
    /// Counts the passes over the table.
    pass: u32,
}

struct Reported {
    /// A hash of all that a [`RuleGroup`] says of the rule.
    hash: u64,
    /// The last pass that found the rule.
    pass: u32,
}

impl Reporter {
    /// Returns the changes in a part of the table.
    ///
    /// If the statuses have counters, `period` is the time since the last ones, or zero for the first.
    pub fn compare(&mut self, statuses: &[RuleStatus], period: Option<Duration>) -> RuleChanges {
        let (mut changes, mut groups) = (RuleChanges::default(), HashMap::default());
        for status in statuses {
            let (hash, pass) = (self.hash(status), self.pass);
            let old = (self.rules).insert(status.nlri.clone(), Reported { hash, pass });
            if old.is_none_or(|old| old.hash != hash) {
                let at = *groups.entry(hash).or_insert_with(|| {
                    changes.changed.push(empty_group(status));
                    changes.changed.len() - 1
                });
                changes.changed[at]
                    .nlri
                    .push(to_hex(status.nlri.as_bytes()));
            }
            (changes.traffic).extend(period.and_then(|period| self.count(status, period)));
        }
        changes
    }

    /// Ends a pass over the whole table, and returns the rules that it did not find.
    pub fn end_pass(&mut self) -> Vec<RuleKey> {
        let gone = self.rules.extract_if(|_, rule| rule.pass != self.pass);
        let gone = Vec::from_iter(gone.map(|(nlri, _)| {
            self.counters.remove(&nlri);
            RuleKey {
                family: nlri.family().name().into(),
                nlri: to_hex(nlri.as_bytes()),
            }
        }));
        self.rules.shrink_to(self.rules.len() * 4);
        self.counters.shrink_to(self.counters.len() * 4);
        self.pass = self.pass.wrapping_add(1);
        gone
    }

    /// Whether some rule's last rate was above zero, and so must be reported again.
    pub fn has_rates(&self) -> bool {
        self.counters.values().any(|&(_, has_rate)| has_rate)
    }

    fn hash(&self, status: &RuleStatus) -> u64 {
        let RuleStatus { nlri, path, .. } = status;
        let (attributes, is_local) = (&path.attributes().rule, path.neighbor().is_none());
        let state = (status.state as u8, &status.reason);
        (self.hasher).hash_one((nlri.family() as u8, attributes, is_local, state))
    }

    fn count(&mut self, status: &RuleStatus, period: Duration) -> Option<RuleCount> {
        let RuleStatus { nlri, counter, .. } = status;
        let (old, had_rate) = self.counters.get(nlri).copied().unwrap_or_default();
        if old == *counter && !had_rate {
            return None;
        }
        let matched = rate_between(old, *counter, period);
        (self.counters).insert(nlri.clone(), (*counter, matched != AttackRate::default()));
        let actions = status.path.attributes().rule.resolved_actions().ok();
        let enforced = actions.filter(|_| status.state == PathState::Active);
        Some(RuleCount {
            family: nlri.family().name().into(),
            nlri: to_hex(nlri.as_bytes()),
            packets: counter.packets,
            bytes: counter.bytes,
            matched,
            dropped: enforced.map_or_else(AttackRate::default, |it| dropped_by(&it, matched)),
        })
    }
}

/// Returns the rate at which a counter rose. It is zero for a `period` of zero.
pub fn rate_between(old: Counter, new: Counter, period: Duration) -> AttackRate {
    // Rounding up keeps a few packets from showing as none.
    let rate = |rise: u64| match period.is_zero() {
        true => 0,
        false => (rise as f64 / period.as_secs_f64()).ceil() as u64,
    };
    AttackRate {
        packets: rate(new.packets.saturating_sub(old.packets)),
        bits: rate(new.bytes.saturating_sub(old.bytes).saturating_mul(8)),
    }
}

/// The filter does not count what each limit drops, so that is taken to be the excess.
fn dropped_by(actions: &Actions, AttackRate { packets, bits }: AttackRate) -> AttackRate {
    let allowed = [
        actions.drop.then_some(0.0),
        (actions.packet_rate).map(|limit| f64::from(limit) / packets as f64),
        (actions.byte_rate).map(|limit| f64::from(limit) * 8.0 / bits as f64),
    ];
    let share = 1.0 - allowed.into_iter().flatten().fold(1.0, f64::min);
    AttackRate {
        packets: (packets as f64 * share).round() as u64,
        bits: (bits as f64 * share).round() as u64,
    }
}

fn empty_group(status: &RuleStatus) -> RuleGroup {
    let attributes = &status.path.attributes().rule;
    let communities = attributes.extended_communities.iter();
    RuleGroup {
        family: status.nlri.family().name().into(),
        nlri: Vec::new(),
        communities: communities.map(|it| to_hex(it.as_bytes())).collect(),
        next_hop: attributes.next_hop.filter(|_| attributes.uses_next_hop()),
        redirect_attribute: (attributes.redirect_attribute).map(|it| to_hex(&it.encode())),
        local: status.path.neighbor().is_none(),
        state: status.state.to_string(),
        reason: status.reason.clone(),
    }
}

/// As `hex::encode`, which pushes one character at a time and so takes several times as long.
fn to_hex(octets: &[u8]) -> String {
    let mut text = vec![0; octets.len() * 2];
    _ = hex::encode_to_slice(octets, &mut text);
    String::from_utf8(text).unwrap_or_default()
}
