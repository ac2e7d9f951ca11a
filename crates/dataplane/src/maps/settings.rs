//! The settings that are fixed when the program is loaded.

use floodwall_flowspec::DeclaredComponent;

/// How the filter behaves, apart from its rules.
#[derive(Clone, Debug, Default)]
pub struct FilterSettings {
    /// Pass IPv6 packets with too many extension headers to follow, even while IPv6 rules exist.
    pub pass_opaque: bool,
    /// Components beyond those of the RFCs. If there are any, every packet takes the slow parser.
    pub declared: Vec<DeclaredComponent>,
    /// Whether an interface may be in a VRF, which costs every packet a map lookup.
    pub has_vrfs: bool,
    /// Whether an interface observes (only counts), at the same lookup cost. Set by attaching.
    pub has_observers: bool,
    /// Whether an interface is in a group, at the same lookup cost. Set by attaching.
    pub has_groups: bool,
    /// The bits of a packet's mark that redirects and mirrors set.
    pub mark_mask: u32,
    /// How many typical rules the first program has room for. It can still grow later.
    pub reserved_rules: usize,
}
