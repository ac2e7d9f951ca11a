//! The state that the RIB keeps for each configured neighbour.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use floodwall_bgp::{FamilySet, SessionInfo};

use crate::export::{AdjRibOut, StaleRules};
use crate::import::Importer;
use crate::path::SourceNeighbor;
use crate::rule_store::RuleIndex;
use crate::{NeighborInfo, NeighborSettings};

/// How many paths are stored beyond a neighbour's limit, to be listed and used when there is room.
const SPARE_PATHS: usize = 10_000;
/// The memory limit for an external neighbour's paths. A count is not enough: each can be 64 KiB.
const EXTERNAL_OCTETS: usize = 256 << 20;

/// One configured neighbour's settings, session and counts. "Peer" in the RIB means this record.
#[derive(Clone)]
pub(crate) struct PeerState {
    pub settings: Arc<NeighborSettings>,
    /// The neighbour's identity in its latest session.
    pub neighbor: Option<NeighborInfo>,
    pub session: Option<PeerSession>,
    /// How many of the neighbour's paths are stored, in any state.
    pub path_count: usize,
    /// The total size of those paths.
    pub octets: usize,
    /// How many of those paths are eligible. `max-rules` limits this number.
    pub eligible: usize,
    /// The rules whose path from this neighbour is refused because of `max-rules`.
    pub over_limit: BTreeSet<RuleIndex>,
    /// The families with stale paths from an earlier session, and when those expire.
    pub stale: Option<(FamilySet, Instant)>,
    /// Our rules that a neighbour with `max-rules-out` may keep while its session is down.
    pub kept_by_neighbor: Option<StaleRules>,
    /// Whether our End-of-RIB after a restart waits for this neighbour's.
    pub awaited: bool,
    /// Whether the neighbour has, in any session, sent End-of-RIB for all its families.
    pub has_sent_end_of_rib: bool,
}

#[derive(Clone)]
pub(crate) struct PeerSession {
    pub negotiated: SessionInfo,
    pub adj_rib_out: AdjRibOut,
    /// Reused, since many neighbours send each rule in its own UPDATE with the same attributes.
    pub last_importer: Option<Importer>,
    /// The families for which the neighbour has sent End-of-RIB.
    pub complete: FamilySet,
    /// The families for which a ROUTE-REFRESH was answered since the last tick.
    pub refreshed: FamilySet,
    /// The families for which a repeated ROUTE-REFRESH waits for the next tick.
    pub postponed: FamilySet,
    /// How many paths were discarded for lack of room since our last ROUTE-REFRESH.
    pub discarded: usize,
}

impl PeerState {
    pub fn new(settings: Arc<NeighborSettings>) -> Self {
        Self {
            settings,
            neighbor: None,
            session: None,
            path_count: 0,
            octets: 0,
            eligible: 0,
            over_limit: BTreeSet::new(),
            stale: None,
            kept_by_neighbor: None,
            awaited: false,
            has_sent_end_of_rib: false,
        }
    }

    pub fn sender(&self, peer: usize) -> Option<SourceNeighbor> {
        Some(SourceNeighbor {
            neighbor: self.neighbor?,
            settings: self.settings.clone(),
            peer,
        })
    }

    pub fn is_at_limit(&self) -> bool {
        (self.settings.max_rules).is_some_and(|limit| self.eligible >= limit)
    }

    /// Returns whether the neighbour has as many stored paths as it may, spare ones included.
    pub fn is_storage_full(&self, table_limit: usize) -> bool {
        self.path_count >= self.limit(table_limit).saturating_add(SPARE_PATHS)
    }

    /// Returns whether there is room again for paths that were discarded.
    pub fn has_room_again(&self, table_limit: usize) -> bool {
        self.path_count < self.limit(table_limit) && self.has_room_for(EXTERNAL_OCTETS / 2)
    }

    /// Returns whether the neighbour's paths may grow by this many octets.
    pub fn has_room_for(&self, octets: usize) -> bool {
        self.octets + octets <= EXTERNAL_OCTETS
            || self.neighbor.is_some_and(|neighbor| neighbor.internal)
    }

    fn limit(&self, table_limit: usize) -> usize {
        let customers = (self.settings.customer.as_ref()).map(|customer| customer.max_rules);
        (self.settings.max_rules.into_iter().chain(customers)).fold(table_limit, usize::min)
    }
}
