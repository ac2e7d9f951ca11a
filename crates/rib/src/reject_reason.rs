//! The reasons for which a path is rejected, or only passed on.

use crate::{FailedClause, NotAllowed, PathState, PolicyRejection};

/// Why a path is excluded from the decision process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RejectReason {
    RefusedByCaller,
    AsLoop,
    OriginatorLoop,
    ClusterLoop,
    FirstAs,
    NoSuchCustomer,
    NotAllowed(NotAllowed),
    Policy(PolicyRejection),
    MalformedActions,
    InterferingActions,
    ExternalRedirect,
    ExternalMark,
    TooManyTargets,
    NoDestination,
    DestinationOffset,
    Validation(FailedClause),
    RedirectOrigin,
    Broad,
    Inherited,
    Weakens,
    CustomerLimit,
    NeighborLimit,
    TableLimit,
}

impl RejectReason {
    /// Returns whether the reason holds whatever happens to unicast routes and other rules.
    pub fn is_permanent(self) -> bool {
        !matches!(
            self,
            Self::Validation(_)
                | Self::RedirectOrigin
                | Self::Broad
                | Self::Inherited
                | Self::Weakens
                | Self::CustomerLimit
                | Self::NeighborLimit
                | Self::TableLimit
        )
    }

    /// Returns the state of a path that is rejected for this reason.
    pub fn state(self) -> PathState {
        match self {
            Self::AsLoop
            | Self::OriginatorLoop
            | Self::ClusterLoop
            | Self::FirstAs
            | Self::MalformedActions
            | Self::NoDestination
            | Self::DestinationOffset
            | Self::Validation(_)
            | Self::RedirectOrigin => PathState::Invalid,
            Self::RefusedByCaller
            | Self::NoSuchCustomer
            | Self::NotAllowed(_)
            | Self::Inherited
            | Self::Weakens
            | Self::CustomerLimit
            | Self::Policy(_)
            | Self::InterferingActions
            | Self::ExternalRedirect
            | Self::ExternalMark
            | Self::TooManyTargets
            | Self::Broad
            | Self::NeighborLimit
            | Self::TableLimit => PathState::Refused,
        }
    }
}

pub(crate) fn reject_if(condition: bool, rejection: RejectReason) -> Result<(), RejectReason> {
    if condition { Err(rejection) } else { Ok(()) }
}

/// Why an eligible path is only passed on, and stays out of the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RelayOnlyReason {
    Opaque,
    InterfaceSet,
    RedirectOrigin,
}
