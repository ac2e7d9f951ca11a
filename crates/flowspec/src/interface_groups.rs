//! Decides whether a rule's interface sets select some interfaces.

use std::collections::BTreeSet;

use crate::RuleAttributes;

/// The groups that one interface is in, or that any interface of a host is in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceGroups {
    /// The host's AS.
    pub asn: u32,
    /// The groups' numbers.
    pub groups: BTreeSet<u16>,
}

impl InterfaceGroups {
    /// Returns whether a rule applies to the packets that arrive in these groups.
    pub fn is_selected_by(&self, rule: &RuleAttributes) -> bool {
        let mut named = (rule.interface_sets()).filter_map(|set| set.inbound_group(self.asn));
        !rule.has_interface_set() || named.any(|group| self.groups.contains(&group))
    }

    /// Returns why a rule applies nowhere on the host that has these groups, if it does not.
    pub fn why_unenforced(&self, rule: &RuleAttributes) -> Option<&'static str> {
        let inbound = || rule.interface_sets().filter(|set| set.inbound);
        Some(if self.is_selected_by(rule) {
            return None;
        } else if inbound().next().is_none() {
            "it is only for a set of interfaces, and not for the packets that arrive on them"
        } else if !self.groups.is_empty() && inbound().all(|set| set.asn != self.asn) {
            "it is only for a set of interfaces in another AS"
        } else {
            "it is only for a set of interfaces, and none here is in one"
        })
    }
}
