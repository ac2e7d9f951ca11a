//! The stored blackholes in memory, indexed by expiry and by party.

use std::collections::{BTreeMap, BTreeSet};

use floodwall_rib::BlackholeParty;
use foldhash::{HashMap, HashSet};

use crate::model::{BlackholeKey, StoredBlackhole, Time};

/// Every stored blackhole. Every change goes through here, to keep the indexes in step.
#[derive(Default)]
pub struct BlackholeIndex {
    all: BTreeMap<BlackholeKey, StoredBlackhole>,
    expiries: BTreeSet<(Time, BlackholeKey)>,
    /// The blackholes whose expiry was set by an earlier run.
    carried_over: HashSet<BlackholeKey>,
    counts: HashMap<BlackholeParty, usize>,
}

impl BlackholeIndex {
    /// Indexes the blackholes that an earlier run stored.
    pub fn carry_over(stored: Vec<StoredBlackhole>) -> Self {
        let mut index = Self::default();
        (stored.into_iter()).for_each(|blackhole| index.insert_carried_over(blackhole));
        index
    }

    /// Inserts a blackhole whose expiry an earlier run set.
    pub fn insert_carried_over(&mut self, blackhole: StoredBlackhole) {
        let key = blackhole.expires.map(|_| blackhole.key());
        self.insert(blackhole);
        self.carried_over.extend(key);
    }

    pub fn all(&self) -> impl Iterator<Item = &StoredBlackhole> + Clone {
        self.all.values()
    }

    pub fn get(&self, key: &BlackholeKey) -> Option<&StoredBlackhole> {
        self.all.get(key)
    }

    pub fn count(&self, party: &BlackholeParty) -> usize {
        self.counts.get(party).copied().unwrap_or(0)
    }

    pub fn insert(&mut self, blackhole: StoredBlackhole) {
        let key = blackhole.key();
        self.remove(&key);
        (self.expiries).extend(blackhole.expires.map(|time| (time, key.clone())));
        *self.counts.entry(key.1.party.clone()).or_default() += 1;
        self.all.insert(key, blackhole);
    }

    pub fn remove(&mut self, key: &BlackholeKey) {
        let Some(old) = self.all.remove(key) else {
            return;
        };
        if let Some(time) = old.expires {
            self.expiries.remove(&(time, key.clone()));
            self.carried_over.remove(key);
        }
        (self.counts.entry(old.holder.party)).and_modify(|count| *count -= 1);
    }

    pub fn expired(&self, now: Time) -> Vec<StoredBlackhole> {
        let expired = self.expiries.iter().take_while(|(time, _)| *time <= now);
        expired.map(|(_, key)| self.all[key].clone()).collect()
    }

    /// Moves the expiries with a clock that was set by `step` milliseconds, as rules' move.
    /// Returns the blackholes that have changed.
    pub fn shift_expiries(&mut self, step: i64) -> Vec<StoredBlackhole> {
        let carried_over = self.carried_over.clone();
        let moving =
            (self.expiries.iter()).filter(|(_, key)| step < 0 || !carried_over.contains(key));
        let moved = Vec::from_iter(moving.map(|(time, key)| StoredBlackhole {
            expires: Some(time.shifted(step)),
            ..self.all[key].clone()
        }));
        moved.iter().for_each(|each| self.insert(each.clone()));
        moved
    }
}
