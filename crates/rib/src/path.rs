//! A path: one announcement of one rule, by a neighbour or by this speaker.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{ActionError, Actions, Nlri};

use crate::customer::ExclusiveActions;
use crate::decision::{self, Candidate, DecisionAttributes, DecisionStep};
use crate::reject_reason::{RejectReason, RelayOnlyReason};
use crate::{CustomerSettings, NeighborInfo, NeighborSettings, PathState, RuleClass};

/// The neighbour that a path came from, with its settings.
#[derive(Clone, Debug)]
pub(crate) struct SourceNeighbor {
    pub neighbor: NeighborInfo,
    pub settings: Arc<NeighborSettings>,
    /// The index of the neighbour's state in the RIB's list of peers.
    pub peer: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum PathSource {
    /// A local rule; [`LocalRule`](crate::LocalRule) describes the fields.
    Local {
        forced: bool,
        observed: bool,
        refusal_reason: Option<String>,
        class: RuleClass,
        to: Vec<String>,
    },
    Neighbor(SourceNeighbor),
}

/// The data that the paths of one UPDATE share, if the import policy treats them alike.
#[derive(Debug)]
pub(crate) struct PathData {
    pub source: PathSource,
    pub class: RuleClass,
    /// The settings of the customer that `class` names, if it is configured.
    pub customer: Option<Arc<CustomerSettings>>,
    pub exclusive: ExclusiveActions,
    /// The attributes as received, kept to apply a new policy without a route refresh.
    pub received: Arc<PathAttributes>,
    /// The attributes after the import policy.
    pub attributes: Arc<PathAttributes>,
    pub actions: Result<Actions, ActionError>,
    pub targets: Vec<TargetOriginCheck>,
    /// The size of the received attributes of variable length, which counts toward a memory limit.
    pub octets: usize,
}

/// An address that a neighbour redirects to, and the AS that our route to it must come from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TargetOriginCheck {
    pub address: IpAddr,
    /// `None` if the rule's AS path is empty or has a set, and so has no single origin.
    pub asn: Option<u32>,
    /// Whether the address is from the redirect attribute, rather than a community.
    pub in_attribute: bool,
}

/// One announcement of one rule. It is small, and cheap to clone.
#[derive(Clone, Debug)]
pub struct Path {
    pub(crate) data: Arc<PathData>,
    pub(crate) rejection: Option<RejectReason>,
    pub(crate) relay_only: Option<RelayOnlyReason>,
    pub(crate) stale: bool,
}

/// A path of the higher tier always wins. The table's limit applies to each tier separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tier {
    Observed,
    /// The detector's, with any action but a drop. It would weaken a customer's rule in its place.
    DetectorLimit,
    /// Enforced, and a customer's.
    Customer,
    /// The detector's drop, which a customer's rule would weaken in its place.
    DetectorDrop,
    Enforced,
}

impl Tier {
    pub const ALL: [Self; 5] = [
        Self::Enforced,
        Self::DetectorDrop,
        Self::Customer,
        Self::DetectorLimit,
        Self::Observed,
    ];
}

impl PathData {
    pub fn sender(&self) -> Option<&SourceNeighbor> {
        match &self.source {
            PathSource::Local { .. } => None,
            PathSource::Neighbor(sender) => Some(sender),
        }
    }

    pub fn is_forced(&self) -> bool {
        matches!(self.source, PathSource::Local { forced: true, .. })
    }

    /// Returns the neighbours and groups that a local rule is confined to. Empty means all.
    pub fn to(&self) -> &[String] {
        match &self.source {
            PathSource::Local { to, .. } => to,
            PathSource::Neighbor(_) => &[],
        }
    }

    fn is_observed(&self) -> bool {
        match &self.source {
            PathSource::Local { observed, .. } => *observed,
            PathSource::Neighbor(sender) => sender.settings.observed,
        }
    }

    /// Returns the facts about the source that affect the filter or export.
    fn source_key(&self) -> (bool, bool, Option<(NeighborInfo, bool, bool)>) {
        let sender = self.sender().map(|sender| {
            let (neighbor, settings) = (sender.neighbor, &sender.settings);
            (
                neighbor,
                settings.reflector_client,
                settings.relay_unmatchable,
            )
        });
        (self.is_forced(), self.is_observed(), sender)
    }
}

impl Path {
    /// Returns the neighbour that announced the path; `None` for a local rule.
    pub fn neighbor(&self) -> Option<&NeighborInfo> {
        self.data.sender().map(|sender| &sender.neighbor)
    }

    /// Returns the neighbours and groups that a local rule is confined to. Empty means all.
    pub fn to(&self) -> &[String] {
        self.data.to()
    }

    /// Returns whose rule this is.
    pub fn class(&self) -> &RuleClass {
        &self.data.class
    }

    /// Returns the attributes after the import policy.
    pub fn attributes(&self) -> &PathAttributes {
        &self.data.attributes
    }

    /// Returns the attributes as received, if the import policy changed them.
    pub fn pre_policy_attributes(&self) -> Option<&PathAttributes> {
        Some(&*self.data.received).filter(|received| *received != self.attributes())
    }

    /// Returns whether graceful restart is keeping the path from a session that ended.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// Returns whether the path is only to be counted and sampled, and never passed on.
    pub fn is_observed(&self) -> bool {
        self.data.is_observed()
    }

    pub(crate) fn tier(&self) -> Tier {
        match self.class() {
            _ if self.is_observed() => Tier::Observed,
            RuleClass::Operator | RuleClass::List => Tier::Enforced,
            RuleClass::Customer(_) => Tier::Customer,
            RuleClass::Detector if self.drops() && self.data.exclusive.is_empty() => {
                Tier::DetectorDrop
            }
            RuleClass::Detector => Tier::DetectorLimit,
        }
    }

    fn drops(&self) -> bool {
        self.data.actions.as_ref().is_ok_and(|actions| actions.drop)
    }

    /// Returns the state that the path has if it is the best and the filter has it.
    pub(crate) fn state_if_enforced(&self) -> PathState {
        match self.tier() {
            Tier::Observed => PathState::Observed,
            _ => PathState::Active,
        }
    }

    /// Returns invalid, refused or unenforced, if the path is so regardless of other paths.
    pub fn unusable_state(&self) -> Option<PathState> {
        (self.rejection.map(RejectReason::state)).or(self.relay_only.map(|_| PathState::Unenforced))
    }

    /// Returns whether the path is rejected for a reason that its customer may read, since it names
    /// no other rule, route, policy or neighbour.
    pub fn has_reason_for_customer(&self) -> bool {
        use RejectReason::{CustomerLimit, NotAllowed, Weakens};
        matches!(
            self.rejection,
            Some(NotAllowed(_) | Weakens | CustomerLimit)
        )
    }

    pub(crate) fn peer(&self) -> Option<usize> {
        self.data.sender().map(|sender| sender.peer)
    }

    /// Returns the memory that the path and its rule would take if nothing were shared.
    pub(crate) fn octets(&self, nlri: &Nlri) -> usize {
        nlri.as_bytes().len() + self.data.octets
    }

    /// Returns whether the path takes part in the decision process.
    pub(crate) fn is_eligible(&self) -> bool {
        self.rejection.is_none()
    }

    /// Returns the actions for the filter, or `None` if the path must stay out of the filter.
    pub(crate) fn enforceable(&self) -> Option<&Actions> {
        let actions = self.data.actions.as_ref().ok();
        actions.filter(|_| self.relay_only.is_none())
    }

    /// Returns whether replacing this path with `other` changes nothing for the filter or export.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.data, &other.data);
        self.relay_only == other.relay_only
            && (Arc::ptr_eq(ours, theirs)
                || ours.source_key() == theirs.source_key()
                    && (&ours.class, ours.to()) == (&theirs.class, theirs.to())
                    && ours.attributes == theirs.attributes
                    && ours.actions == theirs.actions)
    }
}

/// Returns the best eligible path's position, and calls `on_loss` for each other eligible path.
pub(crate) fn select_best(
    paths: &[Path],
    mut on_loss: impl FnMut(usize, DecisionStep),
) -> Option<usize> {
    let eligible = || (paths.iter().enumerate()).filter(|(_, path)| path.is_eligible());
    // A customer's rule that lets everything through has nothing for the detector's limit to weaken.
    let has_limit = eligible().any(|(_, path)| path.tier() == Tier::DetectorLimit);
    let competes = |path: &Path| {
        let passes_all = || !path.drops() && path.data.exclusive.is_empty();
        !(has_limit && path.tier() == Tier::Customer && passes_all())
    };
    let competing = eligible().filter(|(_, path)| competes(path));
    let tier = competing.map(|(_, path)| path.tier()).max()?;
    let runs = |path: &Path| path.is_eligible() && path.tier() == tier && competes(path);
    for (position, path) in eligible().filter(|(_, path)| !runs(path)) {
        let step = match path.tier() {
            Tier::Observed => DecisionStep::Enforced,
            Tier::DetectorLimit | Tier::DetectorDrop => DecisionStep::Detector,
            Tier::Customer | Tier::Enforced => DecisionStep::Customer,
        };
        on_loss(position, step);
    }
    let is_local = |path: &Path| runs(path) && path.neighbor().is_none();
    if let Some(local) = paths.iter().position(is_local) {
        let others = (0..paths.len()).filter(|&other| other != local && runs(&paths[other]));
        others.for_each(|other| on_loss(other, DecisionStep::Local));
        return Some(local);
    }
    let received = eligible().filter(|(_, path)| runs(path));
    let candidates = received.filter_map(|(index, path)| {
        Some(Candidate {
            index,
            neighbor: *path.neighbor()?,
            attributes: DecisionAttributes::of(path.attributes()),
        })
    });
    decision::select_best(candidates, on_loss)
}
