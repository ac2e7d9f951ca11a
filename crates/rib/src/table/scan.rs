//! Scans the RIB a range of rule indexes at a time, without copying.

use std::net::IpAddr;
use std::ops::Range;

use floodwall_flowspec::Nlri;

use super::Rib;
use crate::rule_store::RuleIndex;
use crate::{Path, PathState};

/// A borrowed view of one rule in the RIB.
pub struct RuleRef<'a> {
    /// The rule's NLRI.
    pub nlri: &'a Nlri,
    paths: &'a [Path],
}

impl RuleRef<'_> {
    /// Returns each path's neighbour and state. The filter may still refuse an active path.
    pub fn paths(&self) -> impl Iterator<Item = (Option<IpAddr>, PathState)> {
        self.paths.iter().enumerate().map(|(position, path)| {
            let state = match path.rejection {
                Some(rejection) => rejection.state(),
                None if position > 0 => PathState::Backup,
                None if path.relay_only.is_some() => PathState::Unenforced,
                None => path.state_if_enforced(),
            };
            (path.neighbor().map(|neighbor| neighbor.address), state)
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
            .filter_map(|index| self.rules.get(index as RuleIndex))
            .filter(|stored| !stored.paths.is_empty())
            .map(|stored| RuleRef {
                nlri: &stored.nlri,
                paths: &stored.paths,
            })
    }
}
