//! The neighbours that an operator has disabled.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, PoisonError, RwLock};

use super::Time;

/// That a neighbour is disabled, and by whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DisabledNeighbor {
    pub address: IpAddr,
    pub since: Time,
    /// The name of the actor who disabled it.
    pub actor: String,
    /// The text for the NOTIFICATION (RFC 9003).
    pub message: Option<String>,
}

/// Every disabled address, even if the configuration no longer has it. The store thread writes
/// this, and the neighbours' tasks read it.
#[derive(Clone, Default)]
pub struct DisabledNeighbors(Arc<RwLock<BTreeMap<IpAddr, DisabledNeighbor>>>);

impl DisabledNeighbors {
    pub fn get(&self, address: IpAddr) -> Option<DisabledNeighbor> {
        let all = self.0.read().unwrap_or_else(PoisonError::into_inner);
        all.get(&address).cloned()
    }

    pub fn all(&self) -> Vec<DisabledNeighbor> {
        let all = self.0.read().unwrap_or_else(PoisonError::into_inner);
        all.values().cloned().collect()
    }

    pub fn insert(&self, disabled: DisabledNeighbor) {
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        all.insert(disabled.address, disabled);
    }

    pub fn remove(&self, address: IpAddr) {
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        all.remove(&address);
    }
}

impl FromIterator<DisabledNeighbor> for DisabledNeighbors {
    fn from_iter<T: IntoIterator<Item = DisabledNeighbor>>(stored: T) -> Self {
        let by_address = stored.into_iter().map(|each| (each.address, each));
        Self(Arc::new(RwLock::new(by_address.collect())))
    }
}
