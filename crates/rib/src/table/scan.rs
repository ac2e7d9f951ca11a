//! Scans or searches the RIB a few rules at a time, without copying.

use std::ops::Range;

use floodwall_flowspec::Nlri;

use super::Rib;
use crate::rule_store::{RuleIndex, StoredRule};
use crate::{Path, PathState, RuleSearch};

/// A borrowed view of one rule in the RIB.
pub struct RuleRef<'a> {
    /// The rule's NLRI.
    pub nlri: &'a Nlri,
    stored: &'a StoredRule,
}

impl<'a> RuleRef<'a> {
    pub(super) fn of(stored: &'a StoredRule) -> Self {
        let nlri = &stored.nlri;
        Self { nlri, stored }
    }

    /// Returns the best path, if the rule belongs in the filter.
    pub fn enforceable(&self) -> Option<&'a Path> {
        self.stored.enforceable().map(|(path, _)| path)
    }

    /// Returns whether the rule that belongs in the filter is a customer's.
    pub fn is_customers(&self) -> bool {
        (self.enforceable()).is_some_and(|path| path.class().customer().is_some())
    }

    /// Returns the best path, if the rule may be advertised.
    pub fn exportable(&self) -> Option<&'a Path> {
        self.stored.exportable()
    }

    /// Returns each path and its state. The filter may still refuse an active path.
    pub fn paths(&self) -> impl Iterator<Item = (&'a Path, PathState)> + use<'a> {
        self.stored
            .paths
            .iter()
            .enumerate()
            .map(|(position, path)| {
                let state = match path.rejection {
                    Some(rejection) => rejection.state(),
                    None if position > 0 => PathState::Backup,
                    None if path.relay_only.is_some() => PathState::Unenforced,
                    None => path.state_if_enforced(),
                };
                (path, state)
            })
    }
}

impl Rib {
    /// Returns a number above every rule's index. A rule keeps its index while it is stored.
    pub fn index_bound(&self) -> usize {
        self.rules.index_bound()
    }

    /// Returns the rules whose indexes are in this range.
    pub fn rule_refs(&self, indexes: Range<usize>) -> impl Iterator<Item = RuleRef<'_>> {
        (indexes.start..indexes.end.min(self.index_bound()))
            .filter_map(|index| self.rule_ref(index as RuleIndex))
    }

    /// Takes a search about `steps` rules further, and returns the indexes that it found.
    pub fn search(&mut self, search: &mut RuleSearch, steps: usize) -> Vec<u32> {
        search.advance(&mut self.rules, steps)
    }

    /// Returns the rules at the indexes that [`search`](Self::search) has just found.
    pub fn found_rules(&self, indexes: &[u32]) -> impl Iterator<Item = RuleRef<'_>> {
        indexes.iter().filter_map(|&index| self.rule_ref(index))
    }

    fn rule_ref(&self, index: RuleIndex) -> Option<RuleRef<'_>> {
        let stored = self.rules.get(index)?;
        (!stored.paths.is_empty()).then(|| RuleRef::of(stored))
    }
}
