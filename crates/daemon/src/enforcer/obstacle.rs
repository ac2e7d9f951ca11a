//! Why a chosen rule is not in the filter.

use std::fmt;
use std::sync::Arc;

use floodwall_dataplane::{Unenforced, Unroutable};
use floodwall_flowspec::RouteTarget;

/// Displays as the reason that the operator is given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The filter itself would not take it.
    Filter(Unenforced),
    /// A reload gave this type of component another meaning than the filter tests.
    Redeclared(u8),
    NoSuchVrf(RouteTarget),
    NoTable(String),
    /// A VPN rule with addresses to go to, and more than one table to find them in.
    SeveralVrfs,
    NoNextHop,
    Unroutable(Unroutable),
    /// Why the kernel is not ready to steer any packet.
    CannotSteer(Arc<str>),
    /// The hooks are still those of an earlier daemon, whose rules cannot be read.
    Predecessor,
    /// It is observed, and an inherited rule with the same match is still enforced.
    Inherited,
}

impl Obstacle {
    /// Whether it can pass with no word from the routes or the configuration.
    pub fn is_worth_retrying(&self) -> bool {
        match self {
            Self::Filter(reason) => reason.is_temporary(),
            other => matches!(other, Self::CannotSteer(_)),
        }
    }
}

impl fmt::Display for Obstacle {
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
            Self::CannotSteer(cause) => write!(f, "no packet can be redirected or mirrored: {cause}"),
            Self::Inherited => f.write_str(
                "it is observed once the rule that was inherited for the same match has gone",
            ),
            Self::Predecessor => f.write_str(
                "an earlier daemon's filter, whose rules this version cannot read, stays until the neighbours have sent all theirs",
            ),
        }
    }
}
