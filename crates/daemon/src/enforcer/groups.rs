//! The interfaces that are in groups, and the member number that the filter knows each by.

use floodwall_dataplane::{MEMBERS, NO_MEMBER, VrfScope};
use floodwall_flowspec::{InterfaceSet, Ranges};
use foldhash::{HashMap, HashSet};

use super::vrfs::Vrfs;
use crate::config::Config;

#[derive(Default, PartialEq, Eq)]
pub struct Groups {
    asn: u32,
    /// The member numbers, by the interface's name.
    numbers: HashMap<String, u16>,
    /// The number and scope of each member, by group.
    members: HashMap<u16, Vec<(u16, VrfScope)>>,
}

impl Groups {
    /// Returns the groups of `config`. An interface keeps its number, and a new member gets an
    /// unused one: during a reload, the rules get the new numbers before the interfaces do.
    pub fn reconfigured(&self, config: &Config, vrfs: &Vrfs) -> Self {
        let taken = HashSet::from_iter(self.numbers.values().copied());
        let mut free = (NO_MEMBER + 1..MEMBERS as u16).filter(|number| !taken.contains(number));
        let mut new = Self {
            asn: config.asn,
            ..Self::default()
        };
        for interface in config.interfaces.iter().filter(|it| !it.groups.is_empty()) {
            let number = (self.numbers.get(&interface.name).copied()).or_else(|| free.next());
            let Some(member) = number.zip(vrfs.scope_in(interface.vrf.as_deref())) else {
                continue;
            };
            new.numbers.insert(interface.name.clone(), member.0);
            for &group in &interface.groups {
                new.members.entry(group).or_default().push(member);
            }
        }
        new
    }

    /// The member number of the interface with this name.
    pub fn number_of(&self, name: &str) -> u16 {
        self.numbers.get(name).copied().unwrap_or(NO_MEMBER)
    }

    /// The numbers of the interfaces that are in one of `scopes`, and that one of `sets` selects.
    pub fn selected(&self, sets: &[InterfaceSet], scopes: &[VrfScope]) -> Ranges {
        (sets.iter())
            .filter_map(|set| self.members.get(&set.inbound_group(self.asn)?))
            .flatten()
            .filter(|(_, scope)| scopes.contains(scope))
            .map(|&(number, _)| u32::from(number))
            .collect()
    }
}
