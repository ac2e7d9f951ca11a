//! The stored blackholes in memory.

use std::collections::BTreeMap;

use crate::model::{BlackholeKey, StoredBlackhole};

/// Every stored blackhole.
pub struct BlackholeIndex(BTreeMap<BlackholeKey, StoredBlackhole>);

impl BlackholeIndex {
    /// Indexes the blackholes that an earlier run stored.
    pub fn carry_over(stored: Vec<StoredBlackhole>) -> Self {
        Self(stored.into_iter().map(|each| (each.key(), each)).collect())
    }

    pub fn all(&self) -> impl Iterator<Item = &StoredBlackhole> + Clone {
        self.0.values()
    }
}
