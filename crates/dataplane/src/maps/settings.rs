//! The settings that are fixed when the program is loaded.

use floodwall_flowspec::DeclaredComponent;
use serde::{Deserialize, Serialize};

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
    /// Whether the first program can sample all traffic. It can be turned on and off later.
    pub samples_traffic: bool,
    /// How many samples of the traffic a second their ring buffer is sized for.
    pub samples_per_second: u32,
    /// The bits of a packet's mark that redirects and mirrors set.
    pub mark_mask: u32,
    /// How many typical rules the first program has room for. It can still grow later.
    pub reserved_rules: usize,
}

/// The settings that can change, by loading the program again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant {
    pub has_observers: bool,
    pub has_groups: bool,
    pub samples_traffic: bool,
}

impl FilterSettings {
    pub(crate) fn variant(&self) -> Variant {
        Variant {
            has_observers: self.has_observers,
            has_groups: self.has_groups,
            samples_traffic: self.samples_traffic,
        }
    }

    pub(crate) fn with_variant(&self, variant: Variant) -> Self {
        Self {
            has_observers: variant.has_observers,
            has_groups: variant.has_groups,
            samples_traffic: variant.samples_traffic,
            ..self.clone()
        }
    }
}
