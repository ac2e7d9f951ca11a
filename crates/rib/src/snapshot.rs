//! A snapshot of one rule, which gives the status of each of its paths.

use std::cmp::Reverse;
use std::fmt::Display;

use floodwall_flowspec::{MatchSpace, Nlri};
use smallvec::SmallVec;

use crate::export::WithheldReason;
use crate::path::select_best;
use crate::{Path, PathState, PathStatus};

/// A copy of one rule and its paths, which can be used without borrowing the [`Rib`](crate::Rib).
#[derive(Clone, Debug)]
pub struct RuleSnapshot {
    /// The rule's NLRI.
    pub nlri: Nlri,
    pub(crate) paths: SmallVec<[Path; 1]>,
    /// The position and status of each rejected or relay-only path. Only the RIB can explain them.
    pub(crate) unusable: Vec<(usize, PathStatus)>,
    /// Which neighbours the rule is withheld from, and why.
    pub(crate) withheld: Option<String>,
}

impl RuleSnapshot {
    /// Returns every path with its status: the rejected, then the backups, and last the best.
    ///
    /// `unenforced` is the filter's reason, if it did not accept the best path.
    pub fn statuses(&self, unenforced: Option<&dyn Display>) -> Vec<(&Path, PathStatus)> {
        let paths = &self.paths;
        let by_address =
            |position: usize| Reverse(paths[position].neighbor().map(|neighbor| neighbor.address));
        let mut losses: SmallVec<[_; 4]> = SmallVec::new();
        let best = select_best(paths, |position, step| losses.push((position, step)));
        losses.sort_by_key(|&(position, step)| (step as u8, by_address(position)));
        let mut rejected: Vec<_> = (self.unusable.iter())
            .filter(|(position, _)| !paths[*position].is_eligible())
            .cloned()
            .collect();
        rejected.sort_by_key(|(position, _)| by_address(*position));
        let backups = (losses.iter()).map(|&(position, step)| (position, PathStatus::backup(step)));
        (rejected.into_iter().chain(backups))
            .chain(best.map(|position| (position, self.best_status(position, unenforced))))
            .map(|(position, status)| (&paths[position], status))
            .collect()
    }

    fn best_status(&self, position: usize, unenforced: Option<&dyn Display>) -> PathStatus {
        let relay_only = self
            .unusable
            .iter()
            .find(|(unusable, _)| *unusable == position);
        let cause = (relay_only.and_then(|(_, status)| status.reason.clone()))
            .or(unenforced.map(ToString::to_string));
        let state = if cause.is_some() {
            PathState::Unenforced
        } else {
            self.paths[position].state_if_enforced()
        };
        let unmatchable = || {
            MatchSpace::of(&self.nlri)
                .why_empty()
                .map(|why| format!("warning: it can match no packet, as {why}"))
        };
        let stale = self.paths[position]
            .stale
            .then(|| "stale: kept while its neighbour restarts".to_owned());
        let remarks: Vec<_> = [cause.or_else(unmatchable), stale, self.withheld_remark()]
            .into_iter()
            .flatten()
            .collect();
        PathStatus {
            state,
            reason: (!remarks.is_empty()).then(|| remarks.join("; ")),
        }
    }

    fn withheld_remark(&self) -> Option<String> {
        if let Some(breach) = self.nlri.encoding_summary().violation {
            let why = WithheldReason::EncodingViolation(breach);
            return Some(format!("withheld from all neighbours: {why}"));
        }
        self.withheld.clone()
    }
}
