//! Writes changes of holds to the store, and gives the engine each rule's best hold.

use std::sync::Arc;

use floodwall_flowspec::Nlri;

use super::StoreThread;
use crate::engine::RuleReport;
use crate::model::{Holds, LogEvent, RequestError, RuleMetadata};
use crate::store::Write;

/// One hold that is added, replaced or deleted.
#[derive(Clone)]
pub struct HoldChange {
    pub nlri: Nlri,
    pub old: Option<Arc<RuleMetadata>>,
    pub new: Option<Arc<RuleMetadata>>,
    /// The line of the file that the new hold is from.
    pub line: Option<usize>,
}

impl HoldChange {
    pub fn put(nlri: Nlri, old: Option<Arc<RuleMetadata>>, new: Arc<RuleMetadata>) -> Self {
        Self {
            nlri,
            old,
            new: Some(new),
            line: None,
        }
    }

    pub fn delete((nlri, old): (Nlri, Arc<RuleMetadata>)) -> Self {
        Self {
            nlri,
            old: Some(old),
            new: None,
            line: None,
        }
    }

    pub fn event(&self) -> LogEvent {
        match (&self.old, &self.new) {
            (None, _) => LogEvent::Added,
            (_, None) => LogEvent::Deleted,
            _ => LogEvent::Replaced,
        }
    }

    /// Returns the new hold, or the old one if it is deleted.
    pub fn hold(&self) -> Option<&Arc<RuleMetadata>> {
        self.new.as_ref().or(self.old.as_ref())
    }

    fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        let (old, new) = (self.old.as_deref(), self.new.as_deref());
        let released = (old.map(RuleMetadata::holder))
            .filter(|&holder| Some(holder) != new.map(RuleMetadata::holder));
        let delete = released.map(|holder| Write::DeleteRule(&self.nlri, holder));
        let put = new.filter(|_| old != new);
        (delete.into_iter()).chain(put.map(|hold| Write::PutRule(&self.nlri, hold)))
    }
}

/// Sorts changes so that those of one match are next to each other.
pub(super) fn sort(changes: &mut [HoldChange]) {
    changes.sort_by(
        |HoldChange { nlri: one, .. }, HoldChange { nlri: other, .. }| {
            (one.family(), one.as_bytes()).cmp(&(other.family(), other.as_bytes()))
        },
    );
}

/// Returns the writes for `changes` in the order of the table's key, which touches each page once.
pub(super) fn writes<'a>(changes: impl IntoIterator<Item = &'a HoldChange>) -> Vec<Write<'a>> {
    let mut sorted = Vec::from_iter(changes);
    sorted.sort_by_cached_key(|each| {
        // The first octets settle most comparisons, with no cache miss.
        let (family, bytes) = (each.nlri.family(), each.nlri.as_bytes());
        let octet = |at| bytes.get(at).copied().unwrap_or(0);
        let first_octets = u128::from_be_bytes(std::array::from_fn(octet));
        (family, first_octets, bytes)
    });
    sorted.into_iter().flat_map(HoldChange::writes).collect()
}

impl StoreThread {
    /// Makes `changes` in memory and in the kernel, and reports on the rules in `wanted`.
    ///
    /// The changes of one match must be next to each other, so that the engine sees only their sum.
    pub(super) fn put_into_effect(
        &mut self,
        changes: &[HoldChange],
        wanted: Vec<Nlri>,
    ) -> Result<Vec<Option<RuleReport>>, RequestError> {
        let (mut changed, mut gone) = (Vec::new(), Vec::new());
        for changes in changes.chunk_by(|one, other| one.nlri == other.nlri) {
            let nlri = &changes[0].nlri;
            let mut holds = self.index.rules.holds(nlri);
            let before = holds.best().cloned();
            (changes.iter().flat_map(|each| &each.old)).for_each(|old| holds.release(old.holder()));
            (changes.iter().flat_map(|each| &each.new)).for_each(|new| holds.put(new.clone()));
            let Some(best) = holds.best() else {
                gone.push(nlri.clone());
                continue;
            };
            if !before.is_some_and(|before| before.has_same_effect(best)) {
                changed.push(self.settings.stored_rule(nlri.clone(), best.clone()));
            }
            self.index.set(nlri, &holds);
        }
        // New rules go in first, so traffic that an old and a new rule both drop never passes.
        let reports = match changed.is_empty() && wanted.is_empty() {
            true => Vec::new(),
            false => self.wait(self.engine.originate(changed, wanted))?,
        };
        if !gone.is_empty() {
            self.wait(self.engine.withdraw(gone.clone()))?;
            (gone.iter()).for_each(|nlri| self.index.set(nlri, &Holds::default()));
        }
        Ok(reports)
    }
}
