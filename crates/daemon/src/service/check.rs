//! Finds the rules that do not do what they seem to, here or at a neighbour.

use std::time::Duration;

use floodwall_analysis::check::{Checker, Findings, InputRule};
use floodwall_api_types::{CheckRequest, CheckResult};
use floodwall_flowspec::Rule;
use floodwall_syntax::Vocabulary;

use super::selection::precedence;
use super::shares::{Lane, WorkQueue};
use super::{Result, Service, blocking, rights};
use crate::engine::BestPath;
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// The time that a check gets, and how many may run at once, as each holds a copy of the rules.
pub struct CheckQueue(Duration, WorkQueue);

static THOROUGH: CheckQueue = CheckQueue(Duration::from_secs(30), WorkQueue::new(1));
/// For checks that are part of another command, which must not wait long.
pub static BRIEF: CheckQueue = CheckQueue(Duration::from_secs(2), WorkQueue::new(2));

impl CheckQueue {
    pub fn time(&self) -> Duration {
        self.0
    }
}

impl Service {
    /// Checks all active rules, a rule that is yet to be added, or what a neighbour is sent.
    pub async fn check(&self, actor: &Actor, request: CheckRequest) -> Result<CheckResult> {
        let lane = match request.rule {
            Some(_) => Lane::Analysis,
            None => rights::check_whole_table(actor).map(|()| Lane::WholeCheck)?,
        };
        let _turn = self.shares.turn(actor, lane).await;
        match (request.neighbor, request.rule) {
            (None, None) => {
                let all = self.engine.best_paths();
                self.run_check(actor, &THOROUGH, all, |checker, mut chosen| {
                    chosen.retain(|it| it.is_active);
                    let rules = in_order(&mut chosen);
                    (checker.check(&rules), rules)
                })
                .await
            }
            (None, Some(text)) => {
                let rule = self.vocabulary().await.parse_rule(&text);
                let mut rule = rule.map_err(RequestError::invalid)?;
                if actor.customer.is_some() {
                    rule.attributes = floodwall_rib::with_continue(rule.attributes);
                }
                rights::check_match(actor, &rule.nlri, "check")?;
                self.check_new_rule(actor, rule).await
            }
            (Some(address), None) => (self.lost_intent(actor, address, &THOROUGH).await?)
                .ok_or_else(|| {
                    RequestError::Conflict(format!(
                        "neighbour {address} is not up, so what it takes is not known: its session is down, and it is sent no rules"
                    ))
                }),
            _ => Err(RequestError::invalid("give `neighbor` or `rule`, not both")),
        }
    }

    async fn check_new_rule(&self, actor: &Actor, rule: Rule) -> Result<CheckResult> {
        let near = (self.engine).best_paths_around(rule.nlri.clone(), actor.clone());
        self.run_check(actor, &BRIEF, near, |checker, chosen| {
            let active = chosen.iter().filter(|it| it.is_active).map(input_rule);
            let location = None;
            let rules = Vec::from_iter(active.chain([InputRule { rule, location }]));
            // Sorting the few findings costs far less than sorting the rules.
            let key = |at: usize| (at + 1 == rules.len(), precedence(&rules[at].rule.nlri));
            let mut findings = checker.caused_by(&rules);
            findings.found.sort_by_cached_key(|it| key(it.rule));
            findings.unfinished.sort_by_cached_key(|&at| key(at));
            (findings, rules)
        })
        .await
    }

    /// As [`analyze`](Self::analyze), for `work` that returns findings and the rules they refer to.
    async fn run_check(
        &self,
        actor: &Actor,
        queue: &'static CheckQueue,
        copy: impl Future<Output = Option<Vec<BestPath>>>,
        work: impl FnOnce(&Checker, Vec<BestPath>) -> (Findings, Vec<InputRule>) + Send + 'static,
    ) -> Result<CheckResult> {
        self.analyze(actor, queue, copy, |checker, vocabulary, chosen| {
            let (findings, rules) = work(checker, chosen);
            CheckResult::new(findings, &rules, vocabulary)
        })
        .await
    }

    /// Waits in the queue, copies the rules, and runs `work` on another thread.
    pub(super) async fn analyze<T: Send + 'static>(
        &self,
        actor: &Actor,
        CheckQueue(time, queue): &'static CheckQueue,
        copy: impl Future<Output = Option<Vec<T>>>,
        work: impl FnOnce(&Checker, &Vocabulary, Vec<T>) -> CheckResult + Send + 'static,
    ) -> Result<CheckResult> {
        let permit = queue.enter(actor).await;
        let config = self.config.read().await;
        let (mut checker, vocabulary) = (config.checker(), config.vocabulary());
        drop(config);
        checker.time_limit = *time;
        let chosen = copy.await.ok_or(Stopping)?;
        blocking(move || {
            let _permit = permit;
            work(&checker, &vocabulary, chosen)
        })
        .await
    }
}

/// Sorts best paths into the RFC's order, and returns their rules.
fn in_order(chosen: &mut Vec<BestPath>) -> Vec<InputRule> {
    chosen.sort_by_cached_key(|it| precedence(&it.nlri));
    // A rule that was withdrawn and announced again during the copy appears twice.
    chosen.dedup_by(|later, first| later.nlri == first.nlri);
    chosen.iter().map(input_rule).collect()
}

fn input_rule(BestPath { nlri, path, .. }: &BestPath) -> InputRule {
    InputRule {
        rule: Rule {
            nlri: nlri.clone(),
            attributes: path.attributes().rule.clone(),
        },
        location: None,
    }
}
