//! A path's state, and the reason for it.

use std::fmt::{self, Display};

use floodwall_flowspec::Nlri;

use crate::decision::Step;
use crate::import::{MAX_TARGETS, Rejection};
use crate::path::Source;
use crate::validation::{self, Caveat};
use crate::{Path, Settings, Unicast, guard};

/// The state of a path, as rule listings show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The best path, and in the kernel wherever there is an interface.
    Active,
    /// Eligible, but another path is better.
    Backup,
    /// Fails validation, or one of BGP's own checks.
    Invalid,
    /// Rejected by our policy, the guard or a limit.
    Refused,
    /// The best path, but not in the kernel.
    Unenforced,
    /// The best path, but only counted and sampled.
    Observed,
}

/// A path's state and the reason for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The state.
    pub state: State,
    /// The reason for the state; for an active path, any warning.
    pub reason: Option<String>,
}

impl State {
    /// Every state.
    pub const ALL: [Self; 6] = [
        Self::Active,
        Self::Backup,
        Self::Invalid,
        Self::Refused,
        Self::Unenforced,
        Self::Observed,
    ];

    /// Returns whether the filter counts packets for a path in this state.
    pub fn is_counted(self) -> bool {
        matches!(self, Self::Active | Self::Observed)
    }
}

impl Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Backup => "backup",
            Self::Invalid => "invalid",
            Self::Refused => "refused",
            Self::Unenforced => "unenforced",
            Self::Observed => "observed",
        })
    }
}

impl Standing {
    pub(crate) fn backup(lost_at: Step) -> Self {
        let advantage = match lost_at {
            Step::Enforced => "is not merely observed",
            Step::Local => "is local",
            Step::LocalPref => "has a higher LOCAL_PREF",
            Step::AsPathLength => "has a shorter AS path",
            Step::Origin => "has a lower ORIGIN",
            Step::Med => "from the same AS has a lower MED",
            Step::External => "is from an external neighbour",
            Step::RouterId => "has a lower router ID",
            Step::ClusterListLength => "has a shorter CLUSTER_LIST",
            Step::Address => "is from a lower address",
        };
        Self {
            state: State::Backup,
            reason: Some(format!("another path {advantage}")),
        }
    }
}

impl Rejection {
    pub(crate) fn state(self) -> State {
        match self {
            Self::AsLoop
            | Self::OriginatorLoop
            | Self::ClusterLoop
            | Self::FirstAs
            | Self::MalformedActions
            | Self::NoDestination
            | Self::DestinationOffset
            | Self::Clause(_)
            | Self::RedirectOrigin => State::Invalid,
            Self::Hindered
            | Self::Policy(_)
            | Self::InterferingActions
            | Self::ExternalRedirect
            | Self::ExternalMark
            | Self::TooManyTargets
            | Self::Broad
            | Self::NeighborLimit
            | Self::TableLimit => State::Refused,
        }
    }
}

/// What it takes to say why a path is not used.
pub(crate) struct Explainer<'a> {
    pub settings: &'a Settings,
    pub unicast: &'a Unicast,
}

impl Explainer<'_> {
    /// Returns the status of a path that is rejected or relay-only.
    pub fn standing(&self, nlri: &Nlri, path: &Path) -> Standing {
        let reason = match (path.rejection, path.caveat) {
            (Some(rejection), _) => self.explain(rejection, nlri, path),
            (None, Some(Caveat::Opaque)) => {
                Some("it has a component of an unknown type, so it is only relayed".into())
            }
            (None, Some(Caveat::InterfaceSet)) => {
                Some("it is only for a set of interfaces, and none here is in one".into())
            }
            (None, Some(Caveat::RedirectOrigin)) => {
                self.explain(Rejection::RedirectOrigin, nlri, path)
            }
            (None, None) => None,
        };
        Standing {
            state: path.rejection.map_or(State::Unenforced, Rejection::state),
            reason,
        }
    }

    fn explain(&self, rejection: Rejection, nlri: &Nlri, path: &Path) -> Option<String> {
        const RELAX: &str = "validation = \"relaxed\" allows that";
        const POLICY: &str = "an `import` policy can allow that";
        let shared = &*path.shared;
        Some(match rejection {
            Rejection::Hindered => match &shared.source {
                Source::Local { hindrance, .. } => hindrance.clone()?,
                Source::Neighbor(_) => return None,
            },
            Rejection::AsLoop => "it has looped: its AS path holds our own AS".into(),
            Rejection::OriginatorLoop => "it has looped: its ORIGINATOR_ID is our router ID".into(),
            Rejection::ClusterLoop => "it has looped: its CLUSTER_LIST holds our router ID".into(),
            Rejection::FirstAs => format!(
                "its AS path does not begin with the neighbour's AS {} \
                 (enforce-first-as = false allows that)",
                path.neighbor()?.asn
            ),
            Rejection::Policy(refusal) => {
                shared.sender()?.settings.import.as_ref()?.explain(refusal)
            }
            Rejection::MalformedActions => shared.actions.as_ref().err()?.to_string(),
            Rejection::InterferingActions => format!(
                "{} (on-conflict = \"pick\" allows that)",
                shared.actions.as_ref().err()?
            ),
            Rejection::ExternalRedirect => {
                format!("an external neighbour may not redirect or mirror ({POLICY})")
            }
            Rejection::ExternalMark => format!("an external neighbour may not mark ({POLICY})"),
            Rejection::TooManyTargets => {
                format!("it redirects to more than {MAX_TARGETS} addresses")
            }
            Rejection::NoDestination => {
                format!("validation clause 1: it has no destination ({RELAX})")
            }
            Rejection::DestinationOffset => {
                format!("validation clause 1: its destination has an offset ({RELAX})")
            }
            Rejection::Clause(_) => {
                let (destination, claim) = validation::claim(nlri, shared)?;
                self.unicast.explain(destination, claim)?
            }
            Rejection::RedirectOrigin => {
                validation::explain_target(self.unicast, self.settings.asn, shared)?
            }
            Rejection::Broad => format!(
                "it is broad: {} ([guard] allow-broad = true allows that)",
                guard::explain(nlri)
            ),
            Rejection::NeighborLimit => format!(
                "its neighbour is at its max-rules of {}",
                shared.sender()?.settings.max_rules?
            ),
            Rejection::TableLimit => format!(
                "the table is at its [limits] rules of {}",
                self.settings.max_rules
            ),
        })
    }
}
