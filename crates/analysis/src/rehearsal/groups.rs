//! Says whether an address is in any of the detector's groups.

use std::net::IpAddr;

use floodwall_detect::Group;
use floodwall_flowspec::Prefix;

/// The prefixes that lie within no other, in order.
pub struct GroupAddresses(Vec<Prefix>);

impl GroupAddresses {
    pub fn new(groups: &[Group]) -> Self {
        let mut prefixes = Vec::from_iter(groups.iter().flat_map(|it| &it.prefixes).copied());
        prefixes.sort_by_key(|it| (it.address(), it.length()));
        prefixes.dedup_by(|later, earlier| earlier.contains(later.address()));
        Self(prefixes)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let after = self.0.partition_point(|it| it.address() <= address);
        self.0[..after]
            .last()
            .is_some_and(|it| it.contains(address))
    }
}
