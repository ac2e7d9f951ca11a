//! The settings that are fixed when the program is loaded.

use floodwall_flowspec::Declared;

/// How the filter behaves, apart from its rules.
#[derive(Clone, Debug, Default)]
pub struct FilterSettings {
    /// Pass IPv6 packets with too many extension headers to follow, even while there are IPv6 rules.
    pub pass_opaque: bool,
    /// The components that rules may have besides those of the RFCs. With any, every packet is parsed the slow way.
    pub declared: Vec<Declared>,
    /// Whether an interface may be in a VRF, which costs every packet a lookup.
    pub has_vrfs: bool,
    /// Whether an interface observes, which costs the same. Once the filter is attached, this
    /// follows its interfaces.
    pub has_observers: bool,
    /// The bits of a packet's mark that redirects and mirrors set.
    pub mark_mask: u32,
}
