//! Counts the enforced IPv6 rules. Opaque packets (with too many extension headers to follow) are
//! dropped only where such a rule applies.

use std::collections::{HashMap, HashSet};

use floodwall_classifier::{Classifier, Placement, VrfScope};
use floodwall_flowspec::{IpVersion, Nlri, Prefix};

use crate::error::Result;
use crate::privsep::{PrivilegedHelper, Request, Scoped};

/// Where a rule applies: on all interfaces of a scope, or on one member of a group.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place {
    Scope(VrfScope),
    Member(u16),
}

#[derive(Default)]
pub struct Ipv6Rules {
    /// Each rule with its places. The usual rule is global, and has `None` to save memory.
    rules: HashMap<Nlri, Option<Box<[Place]>>>,
    counts: HashMap<Place, usize>,
    /// The places that the program has been told have such rules.
    published: HashSet<Place>,
}

const GLOBAL: &[Place] = &[Place::Scope(VrfScope::GLOBAL)];

impl Ipv6Rules {
    /// Adds a rule, which must not be present, if it is for IPv6 and the classifier holds it.
    pub fn add(&mut self, nlri: &Nlri, placement: &Placement, classifier: &Classifier) {
        if nlri.family().version() != IpVersion::V6 || classifier.counters(nlri).next().is_none() {
            return;
        }
        let places: Option<Box<[Place]>> = match &placement.members {
            Some(members) => {
                let numbers = (members.as_slice().iter()).flat_map(|&(low, high)| low..=high);
                Some(numbers.map(|number| Place::Member(number as u16)).collect())
            }
            None => (nlri.family().is_vpn())
                .then(|| placement.vrfs.iter().copied().map(Place::Scope).collect()),
        };
        for place in places.as_deref().unwrap_or(GLOBAL) {
            *self.counts.entry(*place).or_default() += 1;
        }
        self.rules.insert(nlri.clone(), places);
    }

    pub fn remove(&mut self, nlri: &Nlri) {
        if nlri.family().version() == IpVersion::V6
            && let Some(places) = self.rules.remove(nlri)
        {
            for place in places.as_deref().unwrap_or(GLOBAL) {
                self.counts.entry(*place).and_modify(|count| *count -= 1);
            }
        }
    }

    /// Counts a blackhole, which a long chain of headers must not slip past either.
    pub fn add_blackhole(&mut self, prefix: Prefix) {
        if prefix.version() == IpVersion::V6 {
            *self.counts.entry(GLOBAL[0]).or_default() += 1;
        }
    }

    pub fn remove_blackhole(&mut self, prefix: Prefix) {
        if prefix.version() == IpVersion::V6 {
            self.counts.entry(GLOBAL[0]).and_modify(|count| *count -= 1);
        }
    }

    /// Tells the program about each place that gained its first rule or lost its last.
    pub fn publish(&mut self, helper: &PrivilegedHelper) -> Result<()> {
        for (&place, &count) in &self.counts {
            if self.published.contains(&place) != (count > 0) {
                helper.execute(match place {
                    Place::Scope(scope) => Request::EnforceIpv6(Scoped(scope, count > 0)),
                    Place::Member(member) => Request::EnforceIpv6OnMember(member, count > 0),
                })?;
                match count {
                    0 => self.published.remove(&place),
                    _ => self.published.insert(place),
                };
            }
        }
        self.counts.retain(|_, count| *count > 0);
        Ok(())
    }
}
