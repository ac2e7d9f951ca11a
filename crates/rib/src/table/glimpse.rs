//! Scans the RIB a range of rule indexes at a time, without copying.

use std::net::IpAddr;
use std::ops::Range;

use floodwall_flowspec::Nlri;

use super::Rib;
use crate::rules::RuleIndex;
use crate::{Path, State};

/// A borrowed view of one rule in the RIB.
pub struct Glimpse<'a> {
    /// The rule's NLRI.
    pub nlri: &'a Nlri,
    paths: &'a [Path],
}

impl Glimpse<'_> {
    /// Returns each path's neighbour and state. The filter may still refuse an active path.
    pub fn paths(&self) -> impl Iterator<Item = (Option<IpAddr>, State)> {
        self.paths.iter().enumerate().map(|(position, path)| {
            let state = match path.rejection {
                Some(rejection) => rejection.state(),
                None if position > 0 => State::Backup,
                None if path.caveat.is_some() => State::Unenforced,
                None => path.working_state(),
            };
            (path.neighbor().map(|neighbor| neighbor.address), state)
        })
    }
}

impl Rib {
    /// Returns a number above every rule's index. A rule keeps its index while it is stored.
    pub fn places(&self) -> usize {
        self.rules.places()
    }

    /// Returns the rules whose indexes are in this range.
    pub fn glimpses(&self, places: Range<usize>) -> impl Iterator<Item = Glimpse<'_>> {
        (places.start..places.end.min(self.places()))
            .filter_map(|place| self.rules.get(place as RuleIndex))
            .filter(|held| !held.paths.is_empty())
            .map(|held| Glimpse {
                nlri: &held.nlri,
                paths: &held.paths,
            })
    }
}
