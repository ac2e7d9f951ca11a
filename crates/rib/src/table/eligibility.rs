//! The checks of a path that are repeated as routes and other rules change: validation, the guard
//! and the limits.

use super::Rib;
use crate::path::Tier;
use crate::reject_reason::{RejectReason, RelayOnlyReason, reject_if};
use crate::rule_store::{RuleIndex, StoredRule};
use crate::{ChangeSink, Path, guard, validation};

impl Rib {
    /// Applies validation, the guard and the limits. A limit never evicts what it already counts.
    pub(super) fn evaluate(
        &self,
        rule: RuleIndex,
        path: &mut Path,
        was_eligible: bool,
        best_tier: Option<Tier>,
    ) {
        if path.rejection.is_some_and(RejectReason::is_permanent) {
            return;
        }
        let result = self.run_checks(&self.rules[rule], path, was_eligible, best_tier);
        (path.rejection, path.relay_only) = (result.err(), result.unwrap_or_default());
    }

    /// Returns why a path is rejected, or else any reason for only passing it on.
    fn run_checks(
        &self,
        stored @ StoredRule { nlri, traits, .. }: &StoredRule,
        path: &Path,
        was_eligible: bool,
        best_tier: Option<Tier>,
    ) -> Result<Option<RelayOnlyReason>, RejectReason> {
        let data = &*path.data;
        let relay_only = validation::validate(&self.unicast, self.settings.asn, nlri, data)?;
        let guarded = !self.settings.allow_broad && !data.is_forced();
        let is_broad = |actions| guard::is_broad(nlri, actions);
        let too_broad = guarded && data.actions.as_ref().is_ok_and(is_broad);
        reject_if(too_broad, RejectReason::Broad)?;
        if let Some((customer, customers)) = data.customer.as_ref().zip(self.customers.as_ref()) {
            customers.check(customer, stored, path, &self.rules)?;
        }
        if matches!(path.tier(), Tier::DetectorDrop | Tier::DetectorLimit) {
            let is_inherited = (self.detector.as_ref()).is_some_and(|it| it.is_inherited(nlri));
            reject_if(is_inherited, RejectReason::Inherited)?;
        }
        if path.tier() == Tier::DetectorLimit {
            // With no detector configured, nothing could tell when the limit weakens another.
            let detector = self.detector.as_ref().ok_or(RejectReason::Weakens)?;
            detector.check(stored, path, &self.rules)?;
        }
        let at_limit = (path.peer()).is_some_and(|peer| self.peers[peer].is_at_limit());
        reject_if(at_limit && !was_eligible, RejectReason::NeighborLimit)?;
        let no_room = self.is_full(path.tier()) && best_tier < Some(path.tier());
        reject_if(no_room, RejectReason::TableLimit)?;
        let is_here = (self.settings.interface_groups).is_selected_by(&data.attributes.rule);
        Ok((traits.opaque.then_some(RelayOnlyReason::Opaque))
            .or((!is_here).then_some(RelayOnlyReason::InterfaceSet))
            .or(relay_only))
    }

    /// Admits paths that were refused because of a limit, while there is room.
    pub(super) fn admit_waiting(&mut self, emit: &mut dyn ChangeSink) {
        for peer in 0..self.peers.len() {
            while !self.peers[peer].is_at_limit()
                && let Some(rule) = self.peers[peer].over_limit.pop_first()
            {
                self.reevaluate(rule, emit);
            }
        }
        self.admit_customers_waiting(emit);
        for tier in Tier::ALL {
            while !self.is_full(tier)
                && let Some(rule) = self.over_limit[tier as usize].pop_first()
            {
                self.reevaluate(rule, emit);
            }
        }
    }

    fn is_full(&self, tier: Tier) -> bool {
        self.best_count[tier as usize] >= self.settings.max_rules
    }
}
