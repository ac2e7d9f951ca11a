//! Finds the rules that do not do what they seem to, here or at a neighbour.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use floodwall_analysis::check::{Checker, Findings, InputRule, NeighborDifference};
use floodwall_api_types::{CheckRequest, CheckResult};
use floodwall_flowspec::Rule;
use floodwall_rib::Policy;
use foldhash::HashSet;
use tokio::sync::Semaphore;

use super::selection::precedence;
use super::{Result, Service, blocking, rights};
use crate::engine::BestPath;
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// The time that a check gets, and how many may run at once, as each holds a copy of the rules.
pub struct CheckQueue(Duration, Semaphore);

static THOROUGH: CheckQueue = CheckQueue(Duration::from_secs(30), Semaphore::const_new(1));
/// For checks that are part of another command, which must not wait long.
pub static BRIEF: CheckQueue = CheckQueue(Duration::from_secs(2), Semaphore::const_new(2));
/// Tokens with prefixes have their own queue, so that they cannot keep an operator waiting.
static SCOPED: CheckQueue = CheckQueue(BRIEF.0, Semaphore::const_new(1));

impl Service {
    /// Checks all active rules, a rule that is yet to be added, or what a neighbour is sent.
    pub async fn check(&self, actor: &Actor, request: CheckRequest) -> Result<CheckResult> {
        if request.rule.is_none() {
            rights::check_whole_table(actor)?;
        }
        match (request.neighbor, request.rule) {
            (None, None) => self.check_rules(actor.clone(), None, &THOROUGH).await,
            (None, Some(text)) => {
                let rule = self.vocabulary().await.parse_rule(&text);
                let rule = rule.map_err(RequestError::invalid)?;
                rights::check_match(actor, &rule.nlri, "check")?;
                let queue = if actor.is_scoped() { &SCOPED } else { &BRIEF };
                self.check_rules(actor.clone(), Some(rule), queue).await
            }
            (Some(address), None) => {
                (self.lost_intent(address, &THOROUGH).await?).ok_or_else(|| {
                    RequestError::Conflict(format!(
                        "neighbour {address} is not up, so what it takes is not known"
                    ))
                })
            }
            _ => Err(RequestError::invalid("give `neighbor` or `rule`, not both")),
        }
    }

    async fn check_rules(
        &self,
        actor: Actor,
        new: Option<Rule>,
        queue: &'static CheckQueue,
    ) -> Result<CheckResult> {
        let around = new.as_ref().map(|rule| rule.nlri.clone());
        let chosen = self.engine.best_paths(around, None);
        // A hidden rule has a shorter `dst` or none, so it comes later and shadows no visible rule.
        let keep = move |chosen: &BestPath| chosen.is_active && actor.may_see(&chosen.nlri);
        self.run_check(queue, chosen, keep, |checker, _, rules| match new {
            None => checker.check(rules),
            Some(rule) => {
                rules.push(InputRule {
                    rule,
                    location: None,
                });
                checker.caused_by(rules)
            }
        })
        .await
    }

    /// Finds the traffic that a neighbour treats differently from us. `None` if it is not up.
    pub(super) async fn lost_intent(
        &self,
        address: IpAddr,
        queue: &'static CheckQueue,
    ) -> Result<Option<CheckResult>> {
        let config = self.config.read().await;
        let (settings, status) = self.find_neighbor(&config, address)?;
        let (address, Some(session)) = (status.address, status.session) else {
            return Ok(None);
        };
        // Internal neighbours that are not reflector clients get each other's rules directly.
        let is_meshed =
            |it: &&crate::config::Neighbor| it.asn == config.asn && !it.reflector_client;
        let mesh =
            (config.neighbors.iter()).filter(|other| is_meshed(&settings) && is_meshed(other));
        let has_rules_of = HashSet::from_iter(mesh.map(|other| other.address).chain([address]));
        let mut neighbors = config.rib_settings().neighbors.into_iter();
        let export = (neighbors.find(|it| it.address == address)).and_then(|it| it.export);
        drop(config);
        let chosen = self.engine.best_paths(None, Some(address));
        let keep = move |chosen: &BestPath| session.families.contains(chosen.nlri.family());
        let checked = self.run_check(queue, chosen, keep, move |checker, chosen, rules| {
            checker.lost_intent(rules, |position| {
                let rule = &chosen[position];
                if rule.is_sent {
                    return edited_actions(export.as_ref()?, rule);
                }
                let has_it =
                    (rule.path.neighbor()).is_some_and(|it| has_rules_of.contains(&it.address));
                (!has_it).then_some(NeighborDifference::Missing)
            })
        });
        checked.await.map(Some)
    }

    /// Waits in the queue, copies the rules, and runs `work` on those to `keep`, in RFC order.
    async fn run_check(
        &self,
        CheckQueue(time, permits): &'static CheckQueue,
        copy: impl Future<Output = Option<Vec<BestPath>>>,
        keep: impl Fn(&BestPath) -> bool + Send + 'static,
        work: impl FnOnce(&Checker, &[BestPath], &mut Vec<InputRule>) -> Findings + Send + 'static,
    ) -> Result<CheckResult> {
        let permit = permits.acquire().await.map_err(RequestError::internal)?;
        let config = self.config.read().await;
        let (mut checker, vocabulary) = (config.checker(), config.vocabulary());
        drop(config);
        checker.time_limit = *time;
        let mut chosen = copy.await.ok_or(Stopping)?;
        blocking(move || {
            let _permit = permit;
            chosen.retain(keep);
            chosen.sort_by_cached_key(|it| precedence(&it.nlri));
            // A rule that was withdrawn and announced again during the copy appears twice.
            chosen.dedup_by(|later, first| later.nlri == first.nlri);
            let mut rules = Vec::from_iter(chosen.iter().map(|it| InputRule {
                rule: Rule {
                    nlri: it.nlri.clone(),
                    attributes: it.path.attributes().rule.clone(),
                },
                location: None,
            }));
            CheckResult::new(work(&checker, &chosen, &mut rules), &rules, &vocabulary)
        })
        .await
    }
}

/// Returns how an export policy changes a rule's actions, if it does.
fn edited_actions(
    policy: &Arc<Policy>,
    BestPath { nlri, path, .. }: &BestPath,
) -> Option<NeighborDifference> {
    let (from, ours) = (path.neighbor().map(|it| it.address), path.attributes());
    let sent = (policy.prepare(from, &Arc::new(ours.clone())).apply(nlri)).ok();
    match sent.and_then(|sent| sent.rule.resolved_actions().ok()) {
        None => Some(NeighborDifference::Missing),
        Some(actions) if ours.rule.resolved_actions().as_ref() == Ok(&actions) => None,
        Some(actions) => Some(NeighborDifference::Actions(actions)),
    }
}
