//! Copies the rules and the protected traffic, for `explain` and `replay`.

use floodwall_analysis::{LabeledRule, RuleLabel, RuleSet};
use floodwall_api_types::RuleSetRecord;
use floodwall_flowspec::Rule;
use floodwall_rib::RuleId;
use tokio::sync::Semaphore;

use super::rules::{redacted_reason, source_name};
use super::{Access, Result, Service, blocking};
use crate::enforcer::protected_matches;
use crate::engine::RuleInfo;
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// How many rules the engine copies before it goes on to other work.
const BATCH: usize = 4096;
/// Each request holds a copy of every rule, so few are served at a time.
static PERMITS: Semaphore = Semaphore::const_new(2);
/// Tokens with prefixes have their own queue, so that they cannot keep an operator waiting.
static SCOPED_PERMITS: Semaphore = Semaphore::const_new(1);

impl Service {
    /// Returns the active rules for packets that arrive in `vrf`, and what the guard passes first.
    pub async fn rule_set(&self, actor: &Actor, vrf: Option<String>) -> Result<RuleSetRecord> {
        Access::Unscoped.check(actor)?;
        self.with_rule_set(vrf, false, RuleSetRecord::new).await
    }

    /// Waits for a permit, copies the rules for packets in `vrf`, and runs `work` on them.
    pub(super) async fn with_rule_set<T: Send + 'static>(
        &self,
        vrf: Option<String>,
        is_scoped: bool,
        work: impl FnOnce(RuleSet) -> T + Send + 'static,
    ) -> Result<T> {
        let permits = if is_scoped { &SCOPED_PERMITS } else { &PERMITS };
        let permit = permits.acquire().await.map_err(RequestError::internal)?;
        let config = self.config.read().await.clone();
        let import = vrf.map(|name| config.imports_of(&name)).transpose();
        let import = import.map_err(RequestError::invalid)?;
        let keys = self.engine.keys().await.ok_or(Stopping)?;
        let mut held = Vec::with_capacity(keys.len());
        for some in keys.chunks(BATCH) {
            held.extend((self.engine.rules(some.to_vec()).await).ok_or(Stopping)?);
        }
        blocking(move || {
            let _permit = permit;
            let observed = held.iter().any(|one| one.only_observed);
            let paths = held.into_iter().flat_map(|one| paths(one, is_scoped));
            let mut rules =
                RuleSet::new(paths.collect(), config.vocabulary()).in_vrf(import.as_deref());
            rules.observed = observed;
            rules.protected = protected_matches(&config).map_err(RequestError::internal)?;
            rules.pass_opaque = config.filter.pass_opaque;
            Ok(work(rules))
        })
        .await?
    }
}

fn paths(held: RuleInfo, is_scoped: bool) -> Vec<LabeledRule> {
    let nlri = &held.snapshot.nlri;
    let statuses = (held.snapshot).statuses(held.unenforced.as_ref().map(|reason| reason as _));
    let listed = statuses.into_iter().map(|(path, status)| LabeledRule {
        rule: Rule {
            nlri: nlri.clone(),
            attributes: path.attributes().rule.clone(),
        },
        label: RuleLabel {
            line: None,
            column: None,
            id: Some(RuleId::of(nlri).to_string()),
            from: Some(source_name(path)),
            state: status.state.to_string(),
            reason: match is_scoped {
                true => redacted_reason(status.state).map(String::from),
                false => status.reason,
            },
        },
    });
    listed.collect()
}
