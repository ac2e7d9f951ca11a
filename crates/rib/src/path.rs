//! A path: one announcement of one rule, by a neighbour or by this speaker.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{ActionError, Actions, Nlri};
use smallvec::SmallVec;

use crate::decision::{self, Contender, Metrics, Step};
use crate::import::Rejection;
use crate::validation::{Caveat, Target};
use crate::{NeighborSettings, State};

/// The identity of a neighbour, as learned from its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    /// The neighbour's address, which identifies it.
    pub address: IpAddr,
    /// The neighbour's AS.
    pub asn: u32,
    /// The neighbour's BGP identifier.
    pub router_id: Ipv4Addr,
    /// Whether the neighbour is in our own AS (iBGP).
    pub internal: bool,
}

/// The neighbour that a path came from, with its settings.
#[derive(Clone, Debug)]
pub(crate) struct Sender {
    pub neighbor: Neighbor,
    pub settings: Arc<NeighborSettings>,
    pub peer: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    /// A local rule; [`LocalRule`](crate::LocalRule) describes the fields.
    Local {
        forced: bool,
        observed: bool,
        hindrance: Option<String>,
    },
    Neighbor(Sender),
}

/// The data that the paths of one UPDATE share, if the import policy treats them alike.
#[derive(Debug)]
pub(crate) struct Shared {
    pub source: Source,
    /// The attributes as received, kept to apply a new policy without a route refresh.
    pub received: Arc<PathAttributes>,
    /// The attributes after the import policy.
    pub attributes: Arc<PathAttributes>,
    pub actions: Result<Actions, ActionError>,
    pub targets: Vec<Target>,
    /// The size of the received attributes of variable length, which counts toward a memory limit.
    pub octets: usize,
}

/// One announcement of one rule. It is small, and cheap to clone.
#[derive(Clone, Debug)]
pub struct Path {
    pub(crate) shared: Arc<Shared>,
    pub(crate) rejection: Option<Rejection>,
    pub(crate) caveat: Option<Caveat>,
    pub(crate) stale: bool,
}

/// A path of the higher tier always wins. The table's limit applies to each tier separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tier {
    Observed,
    Enforced,
}

impl Tier {
    pub const ALL: [Self; 2] = [Self::Enforced, Self::Observed];
}

impl Shared {
    pub fn sender(&self) -> Option<&Sender> {
        match &self.source {
            Source::Local { .. } => None,
            Source::Neighbor(sender) => Some(sender),
        }
    }

    pub fn is_forced(&self) -> bool {
        matches!(self.source, Source::Local { forced: true, .. })
    }

    fn is_observed(&self) -> bool {
        match &self.source {
            Source::Local { observed, .. } => *observed,
            Source::Neighbor(sender) => sender.settings.observed,
        }
    }

    /// Returns the facts about the source that affect the filter or export.
    fn outward(&self) -> (bool, bool, Option<(Neighbor, bool, bool)>) {
        let sender = self.sender().map(
            |Sender {
                 neighbor, settings, ..
             }| {
                (
                    *neighbor,
                    settings.reflector_client,
                    settings.relay_unmatchable,
                )
            },
        );
        (self.is_forced(), self.is_observed(), sender)
    }
}

impl Path {
    /// Returns the neighbour that announced the path; `None` for a local rule.
    pub fn neighbor(&self) -> Option<&Neighbor> {
        self.shared.sender().map(|sender| &sender.neighbor)
    }

    /// Returns the attributes after the import policy.
    pub fn attributes(&self) -> &PathAttributes {
        &self.shared.attributes
    }

    /// Returns the attributes as received, if the import policy changed them.
    pub fn edited_from(&self) -> Option<&PathAttributes> {
        Some(&*self.shared.received).filter(|received| *received != self.attributes())
    }

    /// Returns whether graceful restart is keeping the path from a session that ended.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// Returns whether the path is only to be counted and sampled, and never passed on.
    pub fn is_observed(&self) -> bool {
        self.shared.is_observed()
    }

    pub(crate) fn tier(&self) -> Tier {
        match self.is_observed() {
            true => Tier::Observed,
            false => Tier::Enforced,
        }
    }

    /// Returns the state that the path has if it is the best and the filter has it.
    pub(crate) fn working_state(&self) -> State {
        match self.tier() {
            Tier::Observed => State::Observed,
            Tier::Enforced => State::Active,
        }
    }

    /// Returns invalid, refused or unenforced, if the path is so regardless of other paths.
    pub fn setback(&self) -> Option<State> {
        (self.rejection.map(Rejection::state)).or(self.caveat.map(|_| State::Unenforced))
    }

    pub(crate) fn peer(&self) -> Option<usize> {
        self.shared.sender().map(|sender| sender.peer)
    }

    /// Returns the memory that the path and its rule would take if nothing were shared.
    pub(crate) fn octets(&self, nlri: &Nlri) -> usize {
        nlri.as_bytes().len() + self.shared.octets
    }

    /// Returns whether the path takes part in the decision process.
    pub(crate) fn is_eligible(&self) -> bool {
        self.rejection.is_none()
    }

    /// Returns the actions for the filter, or `None` if the path must stay out of the filter.
    pub(crate) fn enforceable(&self) -> Option<&Actions> {
        self.shared
            .actions
            .as_ref()
            .ok()
            .filter(|_| self.caveat.is_none())
    }

    /// Returns whether replacing this path with `other` changes nothing for the filter or export.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.shared, &other.shared);
        self.caveat == other.caveat
            && (Arc::ptr_eq(ours, theirs)
                || ours.outward() == theirs.outward()
                    && ours.attributes == theirs.attributes
                    && ours.actions == theirs.actions)
    }
}

/// Returns the best eligible path's position, and calls `on_loss` for each other eligible path.
pub(crate) fn choose(paths: &[Path], mut on_loss: impl FnMut(usize, Step)) -> Option<usize> {
    let eligible = || (paths.iter().enumerate()).filter(|(_, path)| path.is_eligible());
    let tier = eligible().map(|(_, path)| path.tier()).max()?;
    (eligible().filter(|(_, path)| path.tier() < tier))
        .for_each(|(position, _)| on_loss(position, Step::Enforced));
    let runs = |path: &Path| path.is_eligible() && path.tier() == tier;
    let is_local = |path: &Path| runs(path) && path.neighbor().is_none();
    if let Some(local) = paths.iter().position(is_local) {
        let others = (0..paths.len()).filter(|&other| other != local && runs(&paths[other]));
        others.for_each(|other| on_loss(other, Step::Local));
        return Some(local);
    }
    let received: SmallVec<[_; 8]> = (paths.iter().enumerate())
        .filter(|(_, path)| path.tier() == tier)
        .filter_map(|(position, path)| {
            Some(Received {
                position,
                path,
                neighbor: path.neighbor()?,
            })
        })
        .collect();
    let best = decision::choose(&received, |index, step| {
        on_loss(received[index].position, step)
    });
    best.map(|index| received[index].position)
}

struct Received<'a> {
    position: usize,
    path: &'a Path,
    neighbor: &'a Neighbor,
}

impl Contender for Received<'_> {
    fn is_eligible(&self) -> bool {
        self.path.is_eligible()
    }

    fn sender(&self) -> decision::Sender {
        decision::Sender::of(self.neighbor)
    }

    fn metrics(&self) -> Metrics {
        Metrics::of(self.path.attributes())
    }
}
