//! Why a rule that the RIB selected is not in the filter.

use std::fmt;
use std::sync::Arc;

use floodwall_dataplane::{Unenforced, Unroutable};
use floodwall_flowspec::RouteTarget;

/// Its `Display` form is the reason that the operator sees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UnenforcedReason {
    /// The filter rejected the rule.
    Filter(Unenforced),
    /// A reload redefined this component type, and the filter still tests the old definition.
    Redeclared(u8),
    NoSuchVrf(RouteTarget),
    NoTable(String),
    /// A VPN rule redirects to addresses, but applies in several VRFs with different tables.
    SeveralVrfs,
    NoNextHop,
    Unroutable(Unroutable),
    /// The hooks for redirects and mirrors could not be set up, for this reason.
    HookSetupFailed(Arc<str>),
    /// An earlier daemon's filter, whose rules cannot be read, still has the hooks.
    UnreadableFilter,
    /// The rule is observed, and an inherited rule with the same match is still enforced.
    Inherited,
}

impl UnenforcedReason {
    /// Whether the cause can go away without a change of routes or configuration.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Filter(reason) => reason.is_temporary(),
            other => matches!(other, Self::HookSetupFailed(_)),
        }
    }
}

impl fmt::Display for UnenforcedReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Filter(reason) => reason.fmt(f),
            Self::Redeclared(code) => write!(
                f,
                "component type {code} was declared otherwise when the filter started, so it needs a restart"
            ),
            Self::NoSuchVrf(target) => {
                write!(f, "no [[vrf]] imports {target}, which it redirects to")
            }
            Self::NoTable(name) => write!(
                f,
                "its redirect or mirror needs VRF {name}, which has no `table` or `device`"
            ),
            Self::SeveralVrfs => f.write_str(
                "it applies in several VRFs, so there is no one table to find its targets in",
            ),
            Self::NoNextHop => f.write_str("it redirects to its next hop, and has none"),
            Self::Unroutable(reason) => reason.fmt(f),
            Self::HookSetupFailed(cause) => write!(f, "no packet can be redirected or mirrored: {cause}"),
            Self::Inherited => f.write_str(
                "it is observed once the rule that was inherited for the same match has gone",
            ),
            Self::UnreadableFilter => f.write_str(
                "an earlier daemon's filter, whose rules this version cannot read, stays until the neighbours have sent all theirs",
            ),
        }
    }
}
