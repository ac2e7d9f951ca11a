//! Copies the rules and the protected traffic, for `explain` and `replay`.

use floodwall_analysis::{LabeledRule, RuleLabel, RuleSet};
use floodwall_api_types::{RuleSetQuery, RuleSetRecord};
use floodwall_flowspec::{Nlri, Prefix, Rule};
use floodwall_rib::{RuleId, RuleSearch};
use foldhash::HashSet;

use super::rules::{reason_for, source_name};
use super::shares::{Lane, WorkQueue};
use super::{Access, Result, Service, blocking};
use crate::enforcer::protected_matches;
use crate::engine::RuleInfo;
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// How many rules the engine copies before it goes on to other work.
const BATCH: usize = 4096;
/// Each request holds a copy of every rule, so few are served at a time.
static QUEUE: WorkQueue = WorkQueue::new(2);

impl Service {
    /// Returns the active rules for the packets at `place`, and what the guard passes first.
    pub async fn rule_set(&self, actor: &Actor, place: RuleSetQuery) -> Result<RuleSetRecord> {
        Access::Unscoped.check(actor)?;
        let _turn = self.shares.turn(actor, Lane::Analysis).await;
        let permit = QUEUE.enter(actor).await;
        let keys = self.engine.keys(RuleSearch::all(), |_| true).await;
        let mut keys = keys.ok_or(Stopping)?;
        let keys = blocking(move || {
            // A rule that was withdrawn and announced again during the search appears twice.
            let mut seen = HashSet::default();
            keys.retain(|nlri| seen.insert(nlri.clone()));
            keys
        });
        let blackholes = self
            .engine
            .dropping_blackholes(None)
            .await
            .ok_or(Stopping)?;
        self.with_rule_set(
            (keys.await?, blackholes),
            place,
            actor.clone(),
            move |rules| {
                let _permit = permit;
                RuleSetRecord::new(rules)
            },
        )
        .await
    }

    /// Copies the rules with these `keys`, and runs `work` on them and `blackholes` as they apply
    /// at `place`.
    pub(super) async fn with_rule_set<T: Send + 'static>(
        &self,
        (keys, blackholes): (Vec<Nlri>, Vec<Prefix>),
        place: RuleSetQuery,
        viewer: Actor,
        work: impl FnOnce(RuleSet) -> T + Send + 'static,
    ) -> Result<T> {
        let config = self.config.read().await.clone();
        let ingress = config.ingress(place.interface.as_deref(), place.vrf.as_deref());
        let ingress = ingress.map_err(RequestError::invalid)?;
        let observed = self.engine.only_observes().await.ok_or(Stopping)?;
        let mut held = Vec::with_capacity(keys.len());
        for some in keys.chunks(BATCH) {
            held.extend((self.engine.rules(some.to_vec()).await).ok_or(Stopping)?);
        }
        blocking(move || {
            let paths = held.into_iter().flat_map(|one| paths(one, &viewer));
            let mut rules = RuleSet::new(paths.collect(), config.vocabulary());
            rules.blackholes = blackholes;
            let mut rules = rules.arriving_at(&ingress);
            rules.observed = observed;
            rules.protected = protected_matches(&config).map_err(RequestError::internal)?;
            rules.pass_opaque = config.filter.pass_opaque;
            Ok(work(rules))
        })
        .await?
    }
}

fn paths(held: RuleInfo, viewer: &Actor) -> Vec<LabeledRule> {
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
            reason: reason_for(viewer, path, status),
            is_hidden: !(viewer.may_see(nlri) && viewer.may_see_path(path)),
        },
    });
    listed.collect()
}
