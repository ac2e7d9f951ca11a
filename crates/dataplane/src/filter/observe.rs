//! Observed rules and interfaces, which count and sample but change no packet.

use std::collections::{HashMap, HashSet};

use floodwall_classifier::{Classifier, Placement, Unenforced, VrfScope};
use floodwall_flowspec::{Actions, IpVersion, Nlri};

use super::Filter;
use crate::error::Result;
use crate::maps::samples::ObservedActions;
use crate::privsep::{PrivilegedHelper, Request, Scoped};

impl Filter {
    /// Stages a rule that only counts and samples, in place of any earlier form of it. Its samples
    /// tell what `actions` would have done. `vrfs` are those that a VPN rule applies in.
    pub fn observe(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        vrfs: &[VrfScope],
    ) -> Result<(), Unenforced> {
        // The redirect's target is not resolved, so the classifier would reject it.
        let sampling = Actions {
            sample: true,
            redirect: None,
            ..actions.clone()
        };
        let placement = Placement {
            vrfs: vrfs.into(),
            observed: true,
            ..Placement::default()
        };
        self.stage(
            nlri,
            &sampling,
            &placement,
            Some(ObservedActions::of(actions)),
        )
    }

    /// Swaps in a program that checks for observing interfaces, or one that skips that check.
    pub(super) fn set_has_observers(&mut self, has_observers: bool) -> Result<()> {
        if self.has_observers == has_observers {
            return Ok(());
        }
        // The new program gets a copy of the index, which must hold no uncommitted change.
        self.failure = self.commit().err();
        if self.failure.is_some() {
            return Ok(());
        }
        self.has_observers = has_observers;
        (self.grow(0, 0, &[])).inspect_err(|_| self.has_observers = !has_observers)
    }
}

/// The enforced IPv6 rules. Opaque packets (with too many extension headers to follow) are dropped
/// only in a scope that has such a rule.
#[derive(Default)]
pub struct Ipv6Rules {
    /// Each rule, with the VRFs that it applies in if it is a VPN rule.
    rules: HashMap<Nlri, Box<[VrfScope]>>,
    counts: HashMap<VrfScope, usize>,
    /// The scopes that the program has been told have such rules.
    published: HashSet<VrfScope>,
}

impl Ipv6Rules {
    /// Adds a rule, which must not be present, if it is for IPv6 and the classifier holds it.
    pub fn add(&mut self, nlri: &Nlri, placement: &Placement, classifier: &Classifier) {
        if nlri.family().version() == IpVersion::V6 && classifier.counters(nlri).next().is_some() {
            for scope in scopes(nlri, &placement.vrfs) {
                *self.counts.entry(*scope).or_default() += 1;
            }
            self.rules.insert(nlri.clone(), placement.vrfs[..].into());
        }
    }

    pub fn remove(&mut self, nlri: &Nlri) {
        if nlri.family().version() == IpVersion::V6
            && let Some(vrfs) = self.rules.remove(nlri)
        {
            for scope in scopes(nlri, &vrfs) {
                self.counts.entry(*scope).and_modify(|count| *count -= 1);
            }
        }
    }

    /// Tells the program about each scope that gained its first rule or lost its last.
    pub fn publish(&mut self, helper: &PrivilegedHelper) -> Result<()> {
        for (&scope, &count) in &self.counts {
            if self.published.contains(&scope) != (count > 0) {
                helper.execute(Request::EnforceIpv6(Scoped(scope, count > 0)))?;
                match count {
                    0 => self.published.remove(&scope),
                    _ => self.published.insert(scope),
                };
            }
        }
        self.counts.retain(|_, count| *count > 0);
        Ok(())
    }
}

fn scopes<'a>(nlri: &Nlri, vrfs: &'a [VrfScope]) -> &'a [VrfScope] {
    match nlri.family().is_vpn() {
        true => vrfs,
        false => &[VrfScope::GLOBAL],
    }
}
