//! Stores which neighbours are disabled, and logs what operators do to sessions.

use std::net::IpAddr;

use super::{StoreHandle, audit};
use crate::model::{
    Actor, AuditEntry, DisabledNeighbor, DisabledNeighbors, LogCategory, LogEvent, RequestError,
    Time,
};
use crate::store::Write;

impl StoreHandle {
    pub fn disabled_neighbors(&self) -> DisabledNeighbors {
        self.disabled.clone()
    }

    /// Stores that these neighbours are disabled, and returns those that were not already.
    pub async fn disable_neighbors(
        &self,
        actor: Actor,
        mut addresses: Vec<IpAddr>,
        message: Option<String>,
    ) -> Result<Vec<IpAddr>, RequestError> {
        self.ask(move |thread| {
            addresses.retain(|&address| thread.disabled.get(address).is_none());
            let records = Vec::from_iter(addresses.iter().map(|&address| DisabledNeighbor {
                address,
                since: Time::now(),
                actor: actor.name.clone(),
                message: message.clone(),
            }));
            let writes = Vec::from_iter(records.iter().map(Write::DisableNeighbor));
            let entries = entries(&actor, LogEvent::NeighborDisabled, &addresses, message);
            thread.commit(&writes, entries)?;
            (records.into_iter()).for_each(|record| thread.disabled.insert(record));
            Ok(addresses)
        })
        .await
    }

    /// Stores that these neighbours are enabled, and returns those that were disabled.
    pub async fn enable_neighbors(
        &self,
        actor: Actor,
        mut addresses: Vec<IpAddr>,
    ) -> Result<Vec<IpAddr>, RequestError> {
        self.ask(move |thread| {
            addresses.retain(|&address| thread.disabled.get(address).is_some());
            let writes = Vec::from_iter(addresses.iter().map(Write::EnableNeighbor));
            let entries = entries(&actor, LogEvent::NeighborEnabled, &addresses, None);
            thread.commit(&writes, entries)?;
            (addresses.iter()).for_each(|&address| thread.disabled.remove(address));
            Ok(addresses)
        })
        .await
    }

    /// Logs that sessions are cleared. Nothing else is stored, so a full disk does not prevent it.
    pub async fn log_clearing(
        &self,
        actor: &Actor,
        addresses: &[IpAddr],
        remark: Option<String>,
    ) -> Result<(), RequestError> {
        let entries = entries(actor, LogEvent::NeighborCleared, addresses, remark);
        self.ask(|thread| {
            entries.iter().for_each(audit::echo);
            (entries.into_iter()).for_each(|entry| thread.pending.push(entry));
            Ok(())
        })
        .await
    }
}

/// Returns an entry for each neighbour. The log finds it by the address that begins its detail.
fn entries(
    actor: &Actor,
    event: LogEvent,
    addresses: &[IpAddr],
    remark: Option<String>,
) -> Vec<AuditEntry> {
    let remark = remark.map(|text| format!(", {text}")).unwrap_or_default();
    let entry = |address| {
        AuditEntry::new(LogCategory::Operators, &actor.name, event)
            .with_detail(format!("{address}{remark}"))
    };
    addresses.iter().map(entry).collect()
}
