//! The reasons why the classifier rejects a rule.

use crate::layout::MAX_DECLARED;

/// Why a rule is not in the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unenforced {
    /// The rule redirects or mirrors, but its placement has no packet mark for that.
    #[error("there is no way to where it redirects")]
    Unrouted,
    /// The rule belongs to a VPN that is in no VRF here, and must not filter other traffic.
    #[error("it is a VPN rule, and no interface is in a VRF that imports it")]
    Vpn,
    /// The rule's interface sets select no interface in the rule's scopes.
    #[error(
        "it is only for a set of interfaces, and none of those that it could apply on is in one"
    )]
    NoMembers,
    /// The rule has this operator-declared component type, and untested would match too much.
    #[error(
        "the filter does not test component type {0}: it takes the first {MAX_DECLARED} that were declared when it started"
    )]
    Declared(u8),
    /// The rule has a component of this unknown type, and cannot be parsed from there on.
    #[error("it has a component of the unknown type {0}")]
    Opaque(u8),
    /// The index has no room for the rule.
    #[error("the filter's index is full")]
    Full,
    /// The rule would exceed its destination's share of [`MAX_STEPS`](crate::MAX_STEPS).
    #[error(
        "too many rules overlap at its destination: one more would make some packets too slow to filter"
    )]
    OverCostLimit,
}

impl Unenforced {
    /// Returns whether the same rule may be accepted once others have been removed.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::Full | Self::OverCostLimit)
    }
}
