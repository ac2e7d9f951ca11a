//! A snapshot of one rule, which gives the status of each of its paths.

use std::cmp::Reverse;
use std::fmt::Display;
use std::net::IpAddr;

use floodwall_flowspec::{Nlri, Space};
use smallvec::SmallVec;

use crate::export::Withheld;
use crate::path::choose;
use crate::{Path, Standing, State};

/// A copy of one rule and its paths, which can be used without borrowing the [`Rib`](crate::Rib).
#[derive(Clone, Debug)]
pub struct Entry {
    /// The rule's NLRI.
    pub nlri: Nlri,
    pub(crate) paths: SmallVec<[Path; 1]>,
    /// The position and status of each rejected or relay-only path. Only the RIB can explain them.
    pub(crate) unused: Vec<(usize, Standing)>,
    pub(crate) withheld: Vec<(IpAddr, Withheld)>,
}

impl Entry {
    /// Returns every path with its status: the rejected, then the backups, and last the best.
    ///
    /// `unenforced` is the filter's reason, if it did not accept the best path.
    pub fn standings(&self, unenforced: Option<&dyn Display>) -> Vec<(&Path, Standing)> {
        let paths = &self.paths;
        let by_address =
            |position: usize| Reverse(paths[position].neighbor().map(|neighbor| neighbor.address));
        let mut losses: SmallVec<[_; 4]> = SmallVec::new();
        let best = choose(paths, |position, step| losses.push((position, step)));
        losses.sort_by_key(|&(position, step)| (step as u8, by_address(position)));
        let mut rejected: Vec<_> = self
            .unused
            .iter()
            .filter(|(position, _)| !paths[*position].is_eligible())
            .cloned()
            .collect();
        rejected.sort_by_key(|(position, _)| by_address(*position));
        (rejected.into_iter())
            .chain(
                losses
                    .iter()
                    .map(|&(position, step)| (position, Standing::backup(step))),
            )
            .chain(best.map(|position| (position, self.chosen_standing(position, unenforced))))
            .map(|(position, standing)| (&paths[position], standing))
            .collect()
    }

    fn chosen_standing(&self, position: usize, unenforced: Option<&dyn Display>) -> Standing {
        let caveat = self.unused.iter().find(|(unused, _)| *unused == position);
        let cause = (caveat.and_then(|(_, standing)| standing.reason.clone()))
            .or(unenforced.map(ToString::to_string));
        let state = if cause.is_some() {
            State::Unenforced
        } else {
            self.paths[position].working_state()
        };
        let unmatchable = || {
            Space::of(&self.nlri)
                .why_empty()
                .map(|why| format!("warning: it can match no packet, as {why}"))
        };
        let stale = self.paths[position]
            .stale
            .then(|| "stale: kept while its neighbour restarts".to_owned());
        let remarks: Vec<_> = [cause.or_else(unmatchable), stale, self.withholding()]
            .into_iter()
            .flatten()
            .collect();
        Standing {
            state,
            reason: (!remarks.is_empty()).then(|| remarks.join("; ")),
        }
    }

    fn withholding(&self) -> Option<String> {
        if let Some(breach) = self.nlri.traits().breach {
            return Some(format!(
                "withheld from all neighbours: {}",
                Withheld::Breach(breach)
            ));
        }
        let (address, why) = self.withheld.iter().min_by_key(|(address, _)| address)?;
        Some(match self.withheld.len() - 1 {
            0 => format!("withheld from {address}: {why}"),
            others => format!("withheld from {address} (and {others} more): {why}"),
        })
    }
}
