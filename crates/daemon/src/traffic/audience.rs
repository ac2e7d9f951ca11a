//! What is recorded for the tokens that are confined to prefixes.

use std::collections::{BTreeSet, VecDeque};

use floodwall_api_types::MAX_BUSIEST;
use floodwall_flowspec::{Nlri, Prefix};
use foldhash::HashMap;

use super::meters::{BY_RATE, Leaders, Reading};
use super::{HOUR, Rate};
use crate::model::Actor;

/// The traffic of the rules within one list of prefixes.
pub struct Scope {
    viewer: Actor,
    /// The first second that it has a point for.
    pub since: u32,
    rate: Rate,
    /// Each change of the rate, with its second. So a quiet customer costs next to nothing.
    changes: VecDeque<(u32, Rate)>,
}

/// A scope for each list of prefixes that some token has.
#[derive(Default)]
pub struct Audience {
    scopes: Vec<Scope>,
    /// The scopes that have each prefix, and the lengths of all those.
    holders: HashMap<Prefix, Vec<usize>>,
    lengths: BTreeSet<u8>,
    /// The lists that it was last told of.
    lists: Vec<Vec<Prefix>>,
}

impl Scope {
    pub fn rate_at(&self, second: u32) -> Rate {
        let passed = self.changes.partition_point(|change| change.0 <= second);
        (passed.checked_sub(1)).map_or_else(Rate::default, |last| self.changes[last].1)
    }
}

impl Audience {
    /// Keeps to these lists from now on. Those that it had before keep their past.
    pub fn follow(&mut self, lists: Vec<Vec<Prefix>>) {
        if lists == self.lists {
            return;
        }
        let keyed = |scope: Scope| (scope.viewer.prefixes.clone(), scope);
        let mut earlier = HashMap::from_iter(self.scopes.drain(..).map(keyed));
        self.holders.clear();
        for list in foldhash::HashSet::from_iter(&lists) {
            for &prefix in list {
                (self.holders.entry(prefix).or_default()).push(self.scopes.len());
            }
            let prefixes = Some(list.clone());
            let scope = earlier.remove(&prefixes).unwrap_or_else(|| Scope {
                viewer: Actor {
                    name: String::new(),
                    is_token: true,
                    read_only: true,
                    prefixes,
                },
                since: u32::MAX,
                rate: Rate::default(),
                changes: VecDeque::new(),
            });
            self.scopes.push(scope);
        }
        self.lengths = self.holders.keys().map(Prefix::length).collect();
        self.lists = lists;
    }

    pub fn scope_of(&self, viewer: &Actor) -> Option<&Scope> {
        (self.scopes.iter()).find(|scope| scope.viewer.prefixes == viewer.prefixes)
    }

    /// Works out each scope's rate as of `second`, and gives the busiest rules of every scope.
    pub fn sum_up<'a>(
        &mut self,
        second: u32,
        readings: impl Iterator<Item = Reading<'a>>,
    ) -> Vec<Reading<'a>> {
        if self.scopes.is_empty() {
            return Vec::new();
        }
        let blank = |_| (0.0, 0.0, Leaders::new(MAX_BUSIEST, BY_RATE));
        let (mut sums, mut found) = (Vec::from_iter(self.scopes.iter().map(blank)), Vec::new());
        for reading in readings {
            self.find(reading.nlri, &mut found);
            for &scope in &found {
                let (packets, bits, leaders) = &mut sums[scope];
                *packets += f64::from(reading.rate.packets);
                *bits += f64::from(reading.rate.bits);
                leaders.offer(reading);
            }
        }
        let each = self.scopes.iter_mut().zip(sums);
        each.flat_map(|(scope, (packets, bits, leaders))| {
            scope.since = scope.since.min(second);
            (scope.rate.packets, scope.rate.bits) = (packets as f32, bits as f32);
            leaders.finish()
        })
        .collect()
    }

    /// Notes each scope's rate as that of the point at `second`.
    pub fn mark(&mut self, second: u32) {
        let is_old = |change: &(u32, Rate)| u64::from(second - change.0) >= HOUR.as_secs();
        for scope in &mut self.scopes {
            while scope.changes.get(1).is_some_and(is_old) {
                scope.changes.pop_front();
            }
            if scope.rate_at(second) != scope.rate {
                scope.changes.push_back((second, scope.rate));
            }
        }
    }

    /// Leaves in `found` each scope that may see this rule, once.
    fn find(&self, nlri: &Nlri, found: &mut Vec<usize>) {
        found.clear();
        let Some(inner) = nlri.destination() else {
            return;
        };
        let lengths = self.lengths.range(..=inner.length());
        let outers = lengths.filter_map(|&length| Prefix::new(inner.address(), 0, length).ok());
        found.extend(
            outers
                .filter_map(|outer| self.holders.get(&outer))
                .flatten(),
        );
        found.sort_unstable();
        found.dedup();
        found.retain(|&scope| self.scopes[scope].viewer.may_see(nlri));
    }
}
