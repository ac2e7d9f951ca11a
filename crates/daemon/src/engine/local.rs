//! Adds and removes local rules for the store thread, which keeps the store and the RIB in step.

use std::sync::Arc;

use floodwall_dataplane::Author;
use floodwall_flowspec::{Nlri, Rule};
use floodwall_rib::{CustomerPreview, LocalRule};

use super::{Engine, EngineHandle, RuleReport};
use crate::enforcer::FilterBackend;
use crate::model::{RuleMetadata, StoredRule};

impl EngineHandle {
    /// How many rules count towards `[limits] rules`, and whether each of `keys` is among them.
    pub async fn limit_usage(&self, keys: Vec<Nlri>) -> Option<(usize, Vec<bool>)> {
        self.call(move |Engine { rib, .. }| {
            let each = keys.iter().map(|nlri| rib.counts_toward_limit(nlri));
            (rib.limited_rule_count(), each.collect())
        })
        .await
    }

    /// Says what would become of each of these rules, which come with their customers' names.
    pub async fn preview_for_customers(
        &self,
        rules: Vec<(Arc<str>, Rule)>,
    ) -> Option<Vec<CustomerPreview>> {
        if rules.is_empty() {
            return Some(Vec::new());
        }
        self.call(move |Engine { rib, .. }| {
            (rules
                .iter()
                .map(|(name, rule)| rib.preview_for_customer(name, rule)))
            .collect()
        })
        .await
    }

    /// Adds or replaces local rules. Once the kernel has them, it reports on the rules in `wanted`.
    pub async fn originate(
        &self,
        rules: Vec<StoredRule>,
        wanted: Vec<Nlri>,
    ) -> Option<Vec<Option<RuleReport>>> {
        self.try_call(move |engine| {
            engine.originate(&rules);
            engine.flush()?;
            Ok(wanted.iter().map(|nlri| engine.report(nlri)).collect())
        })
        .await
    }

    /// Removes local rules, and returns once they have left the kernel.
    pub async fn withdraw(&self, keys: Vec<Nlri>) -> Option<()> {
        self.try_call(move |engine| {
            engine.withdraw(&keys);
            engine.flush()
        })
        .await
    }
}

impl<F: FilterBackend> Engine<F> {
    /// Removes local rules from the RIB.
    pub fn withdraw(&mut self, keys: &[Nlri]) {
        for nlri in keys {
            // The RIB reports no change for a hold that it refused, and that an earlier daemon did not.
            if let Some(enforcer) = self.enforcer.as_mut().filter(|it| it.is_taking_over()) {
                for hold in self.local_rules.holds(nlri).iter() {
                    enforcer.end_inherited_hold(nlri, hold);
                }
            }
            self.update_rib(|rib, emit| _ = rib.withdraw_local(nlri, emit));
        }
    }

    /// Tells the RIB of the inherited rules, and removes those of holds that have `expired` since.
    pub(super) fn adopt_inherited(&mut self, expired: &[(Nlri, Arc<RuleMetadata>)]) {
        let Some(enforcer) = self.enforcer.as_mut().filter(|it| it.is_taking_over()) else {
            return;
        };
        for (nlri, hold) in expired {
            // A hold like it that remains replaces the inherited rule, and so keeps its route.
            let is_alike = |other: &Arc<RuleMetadata>| {
                !other.observed
                    && other.customer.is_some() == hold.customer.is_some()
                    && other.is_detectors == hold.is_detectors
            };
            if !self.local_rules.holds(nlri).best().is_some_and(is_alike) {
                enforcer.end_inherited_hold(nlri, hold);
            }
        }
        for each in enforcer.take_inherited() {
            // A stored rule of the detector's replaces its inherited copy at once.
            let is_stored = (self.local_rules.get(&each.rule.nlri))
                .is_some_and(|hold| hold.is_detectors && hold.attributes == each.rule.attributes);
            match each.author {
                Author::Detector if is_stored => {}
                Author::Detector => self.rib.inherit_from_detector(&each.rule),
                author => self.rib.inherit(&each.rule, author == Author::Customer),
            }
        }
    }

    /// Adds local rules to the RIB, or replaces them.
    pub fn originate(&mut self, rules: &[StoredRule]) {
        self.update_rib(|rib, emit| rib.originate(rules.iter().map(for_rib), emit));
    }
}

pub(super) fn for_rib(rule: &StoredRule) -> LocalRule<'_> {
    LocalRule {
        nlri: &rule.nlri,
        attributes: &rule.metadata.attributes,
        forced: rule.metadata.forced,
        observed: rule.metadata.observed,
        refusal_reason: rule.config_error.as_deref(),
        class: rule.metadata.class(),
        to: &rule.metadata.to,
    }
}
