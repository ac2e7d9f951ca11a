//! The changes that the RIB reports, for the filter and the log.

use std::net::IpAddr;

use floodwall_flowspec::{Actions, Nlri};

use crate::{Path, PathStatus};

/// A change that the RIB reports to its owner.
#[derive(Clone, Copy)]
pub enum RibChange<'a> {
    /// The filter must add or update the rule: with these actions, or only to count and sample it
    /// if the path [is observed](Path::is_observed).
    Enforce {
        /// The rule.
        nlri: &'a Nlri,
        /// The rule's best path.
        path: &'a Path,
        /// The path's actions.
        actions: &'a Actions,
    },
    /// The filter must remove the rule.
    Remove(&'a Nlri),
    /// A path has become invalid, refused or unenforced. It stays stored, to be listed.
    Unusable {
        /// The rule.
        nlri: &'a Nlri,
        /// The path.
        path: &'a Path,
        /// Builds the path's status on demand.
        status: &'a dyn Fn() -> PathStatus,
    },
    /// A neighbour's path was added, changed or removed. An unusable one gives only `Unusable`.
    Received {
        /// The rule.
        nlri: &'a Nlri,
        /// The path.
        path: &'a Path,
        /// What happened to the path.
        change: PathChange,
    },
    /// This neighbour is so far past its limit that its new rules are discarded.
    Overflow(IpAddr),
    /// A neighbour exceeded its `max_routes`, so its session must be ended. Its routes and rules
    /// are removed, and what it sends is ignored until its next session.
    TooManyRoutes {
        /// The neighbour's address.
        neighbor: IpAddr,
        /// The neighbour's `max_routes`.
        limit: usize,
    },
}

/// What happened to a neighbour's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathChange {
    /// The path is new.
    Added,
    /// The path has other actions or communities than before.
    Replaced,
    /// The path was invalid, refused or unenforced, and no longer is.
    Accepted,
    /// The path was withdrawn, or its session ended.
    Withdrawn,
}

/// A callback that receives the RIB's changes.
///
/// It is taken as `dyn`, so that the RIB is compiled once, at this crate's optimisation level.
pub trait ChangeSink: FnMut(RibChange<'_>) {}

impl<F: FnMut(RibChange<'_>)> ChangeSink for F {}
