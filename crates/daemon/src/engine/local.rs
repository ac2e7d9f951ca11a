//! Putting in and taking out local rules, for the controller alone.

use floodwall_flowspec::Nlri;
use floodwall_rib::LocalRule;

use super::{Engine, EngineHandle, RuleReport};
use crate::model::StoredRule;

impl EngineHandle {
    /// How many rules count towards `[limits] rules`, and whether each of these is among them.
    pub async fn places(&self, keys: Vec<Nlri>) -> Option<(usize, Vec<bool>)> {
        self.ask(move |Engine { rib, .. }| {
            let each = keys.iter().map(|nlri| rib.counts_toward_limit(nlri));
            (rib.limited_rule_count(), each.collect())
        })
        .await
    }

    /// Adds or replaces local rules. Once the kernel has them, it reports on `asked`.
    pub async fn place(
        &self,
        rules: Vec<StoredRule>,
        asked: Vec<Nlri>,
    ) -> Option<Vec<Option<RuleReport>>> {
        self.try_ask(move |engine| {
            engine.hold(&rules);
            engine.flush()?;
            Ok(asked.iter().map(|nlri| engine.report(nlri)).collect())
        })
        .await
    }

    /// Removes local rules. Answers once they have left the kernel.
    pub async fn retract(&self, keys: Vec<Nlri>) -> Option<()> {
        self.try_ask(move |engine| {
            engine.change(|rib, emit| {
                for nlri in &keys {
                    rib.withdraw_local(nlri, emit);
                }
            });
            engine.flush()
        })
        .await
    }
}

impl Engine {
    pub(super) fn hold(&mut self, rules: &[StoredRule]) {
        let rules = rules.iter().map(|rule| LocalRule {
            nlri: &rule.nlri,
            attributes: &rule.metadata.attributes,
            forced: rule.metadata.forced,
            observed: rule.metadata.observed,
            refusal_reason: rule.config_error.as_deref(),
        });
        self.change(|rib, emit| rib.originate(rules, emit));
    }
}
