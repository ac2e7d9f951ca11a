//! Deletes all the holds of an owner, a customer or a file, in one transaction.

use super::{HoldChange, StoreHandle, audit, change};
use crate::model::text::printable;
use crate::model::{Actor, AuditEntry, HoldFilter, LogCategory, LogEvent, RequestError};

/// The holds that were deleted, or that a dry run found.
pub struct BulkDeletion {
    pub changes: Vec<HoldChange>,
    /// How many of their rules stay, because others hold them too.
    pub still_held: usize,
}

impl StoreHandle {
    /// Deletes the holds that pass `filter`. Returns once the change is on disk and in the kernel.
    pub async fn delete_selected(
        &self,
        actor: &Actor,
        filter: HoldFilter,
        dry_run: bool,
    ) -> Result<BulkDeletion, RequestError> {
        let actor = actor.clone();
        self.ask(move |thread| {
            let rules = &thread.index.rules;
            let holds = rules.select(|_, hold| filter.admits(hold));
            if holds.is_empty() {
                let filter = printable(&filter.to_string());
                return Err(RequestError::NotFound(format!(
                    "no local rule has {filter}"
                )));
            }
            let mut changes = Vec::from_iter(holds.into_iter().map(HoldChange::delete));
            change::sort(&mut changes);
            let still_held = (changes.chunk_by(|one, other| one.nlri == other.nlri))
                .filter(|going| rules.holds(&going[0].nlri).iter().len() > going.len())
                .count();
            if !dry_run {
                let summary =
                    AuditEntry::new(LogCategory::Operators, &actor.name, LogEvent::Deleted)
                        .with_detail(format!("the rules with {filter}: {}", changes.len()));
                let entries =
                    audit::bulk_change(&actor, &changes, summary, &thread.settings.vocabulary);
                thread.commit(&change::writes(&changes), entries)?;
                thread.note_deletions(&actor, &changes);
                thread.put_into_effect(&changes, Vec::new())?;
            }
            Ok(BulkDeletion {
                changes,
                still_held,
            })
        })
        .await
    }
}
