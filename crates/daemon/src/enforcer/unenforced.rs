//! Why a rule that the RIB selected is not in the filter.

use std::sync::Arc;

use floodwall_dataplane::{Unenforced, Unroutable};
use floodwall_flowspec::{DeclaredComponent, RouteTarget, describe_component};

/// The result of a step in putting a rule in the filter.
pub type StageResult<T = ()> = Result<T, UnenforcedReason>;

/// Why a rule is unenforced. The messages are what the operator sees.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnenforcedReason {
    /// The filter rejected the rule.
    #[error("{0}")]
    Filter(Unenforced),
    #[error(
        "component type {0} was declared otherwise when the filter started, so it needs a restart"
    )]
    Redeclared(u8),
    #[error("no [[vrf]] imports {0}, which it redirects to")]
    NoSuchVrf(RouteTarget),
    #[error("its redirect or mirror needs VRF {0}, which has no `table` or `device`")]
    NoTable(String),
    #[error("it applies in several VRFs, so there is no one table to find its targets in")]
    SeveralVrfs,
    #[error("it is only for a set of interfaces, and no interface {0} is in one")]
    NoInterface(&'static str),
    #[error("it redirects to its next hop, and has none")]
    NoNextHop,
    #[error("{0}")]
    Unroutable(Unroutable),
    #[error("no packet can be redirected or mirrored: {0}")]
    HookSetupFailed(Arc<str>),
    #[error(
        "an earlier daemon's filter, whose rules this version cannot read, stays until the neighbours have sent all theirs"
    )]
    UnreadableFilter,
    #[error("it is observed once the rule that was inherited for the same match has gone")]
    Inherited,
}

impl UnenforcedReason {
    /// Returns the reason's text, with the name of a `declared` component in place of its number.
    pub fn explain(&self, declared: &[DeclaredComponent]) -> String {
        let (Self::Redeclared(code) | Self::Filter(Unenforced::Declared(code))) = *self else {
            return self.to_string();
        };
        let [number, name] = [&[], declared].map(|known| describe_component(code, known));
        self.to_string().replace(&number, &name)
    }

    /// Whether the cause can go away without a change of routes or configuration.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Filter(reason) => reason.is_temporary(),
            other => matches!(other, Self::HookSetupFailed(_)),
        }
    }
}
