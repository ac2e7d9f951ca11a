//! Gives the rule finder's matches their actions, and keeps them to what a recipient takes.

use std::collections::{BTreeMap, VecDeque};

use floodwall_detect::{Proposal, propose, round_limit};
use floodwall_flowspec::reference::matches;
use floodwall_flowspec::{ComponentSet, Flow, FlowCommunity, Packet, Rule, RuleAttributes};

use super::Recipient;
use super::sample::PacketSample;

const MAX_RULES: usize = 5;
/// The most sets of components that are tried on a recipient that refuses rules.
const MAX_TRIES: usize = 40;
/// The component types that a rule can do without, starting with those that it misses least:
/// length, source, ports, fragment, TCP flags and ICMP.
const DISPENSABLE: [u8; 8] = [10, 2, 5, 6, 12, 9, 8, 7];

/// Returns the rules, each with the reason for its action.
pub fn choose(
    attack: &PacketSample,
    baseline: Option<&PacketSample>,
    recipient: &mut Recipient,
) -> Vec<(Rule, String)> {
    let (flood, usual) = (attack.traffic(), baseline.map(PacketSample::traffic));
    let (mut untried, mut tried) = (VecDeque::from([recipient.components]), Vec::new());
    let mut best = Vec::new();
    while let Some(components) = untried.pop_front()
        && tried.len() < MAX_TRIES
    {
        if tried.contains(&components) {
            continue;
        }
        tried.push(components);
        let proposals = propose(&flood, usual.as_ref(), components).into_iter();
        let rules = proposals.filter_map(|it| with_action(it, attack, baseline));
        let (taken, refused): (Vec<_>, Vec<_>) =
            (rules.take(MAX_RULES)).partition(|(rule, _)| (recipient.accepts)(rule));
        if covered(&taken, attack) > covered(&best, attack) {
            best = taken;
        }
        let Some((rule, _)) = refused.first() else {
            match best.is_empty() {
                true => continue,
                false => break,
            }
        };
        // A policy may refuse one component. Each wider match is judged on its own evidence.
        let used = rule.nlri.components();
        let fewer = DISPENSABLE.into_iter().filter(|&code| used.contains(code));
        untried.extend(fewer.map(|code| components.difference(ComponentSet::from_iter([code]))));
    }
    best
}

/// Returns how many of the attack's samples the rules match.
fn covered(rules: &[(Rule, String)], attack: &PacketSample) -> usize {
    let flows = Vec::from_iter(rules.iter().map(|(rule, _)| rule.nlri.to_flow()));
    let is_matched = |entry: &&(u64, Packet)| flows.iter().any(|flow| matches(flow, &entry.1));
    attack.packets.iter().filter(is_matched).count()
}

/// Returns a match's rule, and the reason for its action.
fn with_action(
    Proposal {
        flow,
        reason_to_drop,
    }: Proposal,
    attack: &PacketSample,
    baseline: Option<&PacketSample>,
) -> Option<(Rule, String)> {
    // Some routers refuse `continue`, so it is left to the person who applies the rule.
    let limit = |rate: f64| FlowCommunity::PacketRate(round_limit(rate));
    // A baseline without this IP version has no peak, and would give a limit near zero.
    let baseline = baseline.filter(|baseline| !comparable(&flow, baseline).1.is_empty());
    let (action, reason) = match (reason_to_drop, baseline) {
        (Some(reason), _) => (FlowCommunity::ByteRate(0.0), reason),
        (None, Some(baseline)) => (
            limit(2.0 * peak_rate(&flow, baseline)),
            "Headers cannot tell this from the baseline, so it is held to twice the baseline's peak.".into(),
        ),
        (None, None) => (
            limit(peak_rate(&flow, attack) / 10.0),
            "Ordinary traffic may look the same, so it is held to a tenth of its peak. A baseline with such traffic gives a better rate.".into(),
        ),
    };
    let attributes = RuleAttributes {
        extended_communities: vec![action.into()],
        ..RuleAttributes::default()
    };
    let nlri = flow.encode().ok()?;
    Some((Rule { nlri, attributes }, reason))
}

/// Returns the match to test and the baseline's packets to the victim. If there are none, all its
/// packets are tested without the destination, so an address alone never makes a rule harmless.
fn comparable<'a>(flow: &Flow, baseline: &'a PacketSample) -> (Flow, Vec<&'a (u64, Packet)>) {
    let is_victim = |address| flow.destination.is_some_and(|to| to.contains(address));
    let own = Vec::from_iter((baseline.packets.iter()).filter(|it| is_victim(it.1.destination)));
    if !own.is_empty() {
        return (flow.clone(), own);
    }
    let others = (baseline.packets.iter()).filter(|entry| entry.1.version() == flow.version);
    let mut anywhere = flow.clone();
    anywhere.destination = None;
    (anywhere, others.collect())
}

/// Estimates the packets a second that match in the busiest second.
fn peak_rate(flow: &Flow, sample: &PacketSample) -> f64 {
    let (flow, packets) = comparable(flow, sample);
    let mut seconds = BTreeMap::<u64, u32>::new();
    for (second, _) in packets.iter().filter(|entry| matches(&flow, &entry.1)) {
        *seconds.entry(*second).or_default() += 1;
    }
    let peak = seconds.into_values().max().unwrap_or(0);
    f64::from(peak) * sample.scale / sample.seconds.clamp(0.1, 1.0)
}
