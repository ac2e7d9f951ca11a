//! The guard: detects rules so broad that they could cut a network off.

use floodwall_flowspec::{Actions, IpVersion, MatchSpace, Nlri, Prefix};

/// The most values that a port component can hold and still narrow a rule.
const NARROW_PORTS: u64 = 1024;

/// Returns the length of the shortest prefix that narrows a rule.
fn narrow_length(version: IpVersion) -> u8 {
    match version {
        IpVersion::V4 => 8,
        IpVersion::V6 => 16,
    }
}

/// Returns whether a rule drops, limits or redirects with no address or port to narrow it.
pub(crate) fn is_broad(nlri: &Nlri, actions: &Actions) -> bool {
    let disrupts = actions.drop
        || actions.byte_rate.is_some()
        || actions.packet_rate.is_some()
        || actions.redirect.is_some();
    // A pattern at an offset occurs in every network.
    let narrows =
        |prefix: Prefix| prefix.offset() == 0 && prefix.length() >= narrow_length(prefix.version());
    if !disrupts || nlri.destination().is_some_and(narrows) || nlri.source().is_some_and(narrows) {
        return false;
    }
    let space = MatchSpace::of(nlri);
    [space.port, space.destination_port, space.source_port]
        .iter()
        .flatten()
        .all(|ports| ports.count() > NARROW_PORTS)
}

/// Returns the explanation of what a broad rule lacks.
pub(crate) fn explain(nlri: &Nlri) -> String {
    format!(
        "it has no address of /{} or longer, and no port test of {NARROW_PORTS} values or fewer",
        narrow_length(nlri.family().version())
    )
}
