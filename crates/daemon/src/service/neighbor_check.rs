//! Finds the traffic that a neighbour treats differently from us, and says which rules it lacks.

use std::net::IpAddr;

use floodwall_analysis::check::{Checker, Finding, FindingKind, InputRule, NeighborDifference};
use floodwall_api_types::CheckResult;
use floodwall_flowspec::Rule;
use floodwall_rib::Delivery;
use floodwall_syntax::Vocabulary;
use foldhash::HashSet;

use super::check::CheckQueue;
use super::selection::precedence;
use super::{Result, Service, delivery};
use crate::config::Neighbor;
use crate::engine::{DeliveryCount, ExportedRule};
use crate::model::Actor;

impl Service {
    /// Checks what a neighbour is sent. Returns `None` if it is not up.
    pub(super) async fn lost_intent(
        &self,
        actor: &Actor,
        address: IpAddr,
        queue: &'static CheckQueue,
    ) -> Result<Option<CheckResult>> {
        let config = self.config.read().await;
        let (settings, status) = self.find_neighbor(&config, address)?;
        let (address, Some(session)) = (status.address, status.session) else {
            return Ok(None);
        };
        // Internal neighbours that are not reflector clients get each other's rules directly.
        let is_meshed = |it: &&Neighbor| it.asn == config.asn && !it.reflector_client;
        let mesh =
            (config.neighbors.iter()).filter(|other| is_meshed(&settings) && is_meshed(other));
        let has_rules_of = HashSet::from_iter(mesh.map(|other| other.address).chain([address]));
        drop(config);
        let all = self.engine.exported_rules(address);
        let checked = self.analyze(actor, queue, all, move |checker, vocabulary, mut all| {
            all.sort_by_cached_key(|it| precedence(&it.nlri));
            // A rule that was withdrawn and announced again during the copy appears twice.
            all.dedup_by(|later, first| later.nlri == first.nlri);
            let delivery = Some(delivery::group(count(address, &all), vocabulary));
            all.retain(|it| session.families.contains(it.nlri.family()));
            let checked = compare(checker, vocabulary, &all, &has_rules_of);
            CheckResult {
                delivery,
                ..checked
            }
        });
        checked.await.map(Some)
    }
}

/// Finds the differences, given rules in order. The neighbour has those from `sources` anyway.
fn compare(
    checker: &Checker,
    vocabulary: &Vocabulary,
    all: &[ExportedRule],
    sources: &HashSet<IpAddr>,
) -> CheckResult {
    let ours = Vec::from_iter(all.iter().filter(|it| it.is_enforceable));
    let mut rules = Vec::from_iter(ours.iter().copied().map(input_rule));
    let mut findings = checker.lost_intent(&rules, |at| difference(ours[at], sources));
    let deliveries = Vec::from_iter(findings.found.iter().map(|it| &ours[it.rule].delivery));
    for rule in all {
        if rule.delivery == Delivery::SentWithoutInterfaceSet {
            findings.found.push(lost_interface_set(rules.len()));
            rules.push(input_rule(rule));
        }
    }
    let mut checked = CheckResult::new(findings, &rules, vocabulary);
    for (finding, delivery) in checked.findings.iter_mut().zip(deliveries) {
        let why = delivery.explain(&vocabulary.declared).map(|(_, why)| why);
        finding.not_sent = why.filter(|_| !delivery.is_delivered());
    }
    checked
}

fn count(address: IpAddr, rules: &[ExportedRule]) -> Vec<DeliveryCount> {
    let mut counts: Vec<DeliveryCount> = Vec::new();
    for ExportedRule { delivery, .. } in rules {
        match counts.iter_mut().find(|it| it.1 == *delivery) {
            Some((.., count)) => *count += 1,
            None => counts.push((address, delivery.clone(), 1)),
        }
    }
    counts
}

fn input_rule(ExportedRule { nlri, path, .. }: &ExportedRule) -> InputRule {
    let (nlri, attributes) = (nlri.clone(), path.attributes().rule.clone());
    InputRule {
        rule: Rule { nlri, attributes },
        location: None,
    }
}

/// Returns how the neighbour's copy of a rule differs.
fn difference(rule: &ExportedRule, sources: &HashSet<IpAddr>) -> Option<NeighborDifference> {
    if !rule.delivery.is_delivered() {
        let has_it = (rule.path.neighbor()).is_some_and(|it| sources.contains(&it.address));
        return (!has_it).then_some(NeighborDifference::Missing);
    }
    match rule.edited.as_ref()?.resolved_actions() {
        Err(_) => Some(NeighborDifference::Missing),
        Ok(sent) if rule.path.attributes().rule.resolved_actions().as_ref() == Ok(&sent) => None,
        Ok(sent) => Some(NeighborDifference::Actions(sent)),
    }
}

fn lost_interface_set(rule: usize) -> Finding {
    Finding {
        kind: FindingKind::LostInterfaceSet,
        rule,
        others: Vec::new(),
        message: "the export policy removes its interface set, so the neighbour applies it on every interface".into(),
        example: None,
    }
}
