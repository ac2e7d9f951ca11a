//! Lends the store thread to the records of attacks, in jobs that are short enough to hold up no
//! rule.

use super::StoreHandle;
use crate::model::{AuditEntry, RequestError};
use crate::store::{Store, StoredAttack};

impl StoreHandle {
    /// Writes `attacks` in a commit of their own. `entries` join the audit log even if that fails.
    pub async fn write_attacks(
        &self,
        attacks: Vec<StoredAttack>,
        entries: Vec<AuditEntry>,
    ) -> Result<(), RequestError> {
        let job = self.ask(move |thread| {
            for entry in entries {
                thread.pending.push(entry);
            }
            let written = thread.store.write_attacks(&attacks);
            written.map_err(|cause| RequestError::Storage(format!("{cause:#}")))
        });
        job.await
    }

    /// Writes the database anew now, if a read has found it damaged.
    pub async fn rebuild_if_damaged(&self) -> Result<(), RequestError> {
        self.ask(|thread| thread.commit(&[], Vec::new())).await
    }

    /// Runs a query of the attacks' tables.
    pub async fn read_attacks<T: Send + 'static, E: std::fmt::Display>(
        &self,
        query: impl FnOnce(&mut Store) -> Result<T, E> + Send + 'static,
    ) -> Result<T, RequestError> {
        let unreadable = |error| RequestError::Storage(format!("attacks cannot be read: {error}"));
        (self.ask(move |thread| query(&mut thread.store).map_err(unreadable))).await
    }
}
