//! Prefix lists for policy conditions, with lookup by binary search since they can be long.

use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Prefix};

/// A prefix list; `collect` makes one. Prefixes with an offset are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixSet(
    // Sorted, and none within another, so at most one can cover a given prefix.
    Vec<Prefix>,
);

impl PrefixSet {
    /// Returns whether `prefix` is in the set, or is more specific than a prefix that is.
    pub fn covers(&self, prefix: Prefix) -> bool {
        let after = self.0.partition_point(|each| start(each) <= start(&prefix));
        (self.0[..after].last()).is_some_and(|outer| is_within(&prefix, outer))
    }

    /// Returns the prefixes that lie within no other, in order of address.
    pub fn iter(&self) -> impl Iterator<Item = Prefix> {
        self.0.iter().copied()
    }

    pub(super) fn covers_address(&self, address: IpAddr) -> bool {
        self.covers(Prefix::host(address))
    }

    pub(super) fn covers_all(&self, other: &Self) -> bool {
        other.0.iter().all(|&prefix| self.covers(prefix))
    }

    /// Returns the length of the shortest prefix of this IP version.
    pub(super) fn shortest(&self, version: IpVersion) -> Option<u8> {
        let members = self.0.iter().filter(|each| each.version() == version);
        members.map(Prefix::length).min()
    }
}

impl FromIterator<Prefix> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = Prefix>>(prefixes: I) -> Self {
        let mut members = Vec::from_iter(prefixes.into_iter().filter(|each| each.offset() == 0));
        members.sort_unstable_by_key(|each| (start(each), each.length()));
        members.dedup_by(|later, kept| is_within(later, kept));
        Self(members)
    }
}

fn start(prefix: &Prefix) -> (IpVersion, u128) {
    (prefix.version(), prefix.bits())
}

fn is_within(inner: &Prefix, outer: &Prefix) -> bool {
    inner.offset() == 0 && inner.length() >= outer.length() && outer.contains(inner.address())
}
