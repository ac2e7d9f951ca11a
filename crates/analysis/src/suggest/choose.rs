//! Picks a few matches that cover an attack, and an action for each.

use std::collections::{BTreeMap, BTreeSet};

use floodwall_flowspec::reference::matches;
use floodwall_flowspec::{Flow, Packet, Rule};
use floodwall_syntax::{parse_match, parse_rule};

use super::Recipient;
use super::candidates::{Candidate, candidates};
use super::sample::PacketSample;

const MAX_RULES: usize = 5;
/// The most rules that a recipient may refuse before the search for one rule ends.
const MAX_REFUSALS: usize = 200;
/// The share of the attack that a rule must cover: with a signature, and without.
const MIN_SHARE: (f64, f64) = (0.02, 0.1);
/// A match must cover at least this many sampled packets.
const MIN_PACKETS: usize = 20;
/// The largest share of the victim's baseline that a dropping rule may match.
const MAX_BASELINE_SHARE: f64 = 0.01;
const MIN_RATE: f64 = 10.0;

/// The evidence that a match is attack traffic. Without any, the rule limits and does not drop.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    Absent,
    /// The baseline has almost no such traffic.
    Unusual,
    Signature(&'static str),
}

struct ScoredMatch {
    candidate: Candidate,
    flow: Flow,
    covered: usize,
    evidence: Evidence,
}

/// Returns the rules, each with the reason for its action.
pub fn choose(
    attack: &PacketSample,
    baseline: Option<&PacketSample>,
    recipient: &mut Recipient,
) -> Vec<(Rule, String)> {
    let mut left = Vec::from_iter(attack.packets.iter().map(|(_, packet)| packet));
    let mut rules = Vec::new();
    while rules.len() < MAX_RULES
        && let Some((flow, rule)) = choose_one(&left, attack, baseline, recipient)
    {
        left.retain(|packet| !matches(&flow, packet));
        rules.push(rule);
    }
    rules
}

/// Returns the best rule against the packets that are `left`, of those that the recipient takes.
fn choose_one(
    left: &[&Packet],
    attack: &PacketSample,
    baseline: Option<&PacketSample>,
    recipient: &mut Recipient,
) -> Option<(Flow, (Rule, String))> {
    let (mut new, mut seen) = (candidates(left, recipient.components), BTreeSet::new());
    let mut choices = Vec::new();
    for _ in 0..MAX_REFUSALS {
        let unseen = new.into_iter().filter(|it| seen.insert(it.text()));
        choices.extend(unseen.filter_map(|candidate| score(candidate, left, attack, baseline)));
        choices.sort_by_cached_key(|choice| {
            let has_signature = matches!(choice.evidence, Evidence::Signature(_));
            let can_drop = choice.evidence != Evidence::Absent;
            let detail = choice.candidate.text().len();
            (has_signature, can_drop, choice.covered, detail)
        });
        let best = choices.pop()?;
        let (rule, reason) = with_action(&best, attack, baseline)?;
        if (recipient.accepts)(&rule) {
            return Some((best.flow, (rule, reason.into())));
        }
        // A policy may refuse one component. Each wider match is judged on its own evidence.
        new = best.candidate.widenings().collect();
    }
    None
}

/// Returns a match's rule, and the reason for its action.
fn with_action(
    best: &ScoredMatch,
    attack: &PacketSample,
    baseline: Option<&PacketSample>,
) -> Option<(Rule, &'static str)> {
    let limit = |rate: f64| format!("limit {}pps", round_up(rate.max(MIN_RATE)));
    // A baseline without this IP version has no peak, and would give a limit near zero.
    let baseline = baseline.filter(|baseline| matched_share(&best.flow, baseline).is_some());
    let (action, reason) = match (best.evidence, baseline) {
        (Evidence::Signature(signature), _) => ("drop".into(), signature),
        (Evidence::Unusual, _) => ("drop".into(), "the baseline has next to none of this"),
        (Evidence::Absent, Some(baseline)) => (
            limit(2.0 * peak_rate(&best.flow, baseline)),
            "headers cannot tell this from the baseline, so it is held to twice the baseline's peak",
        ),
        (Evidence::Absent, None) => (
            limit(peak_rate(&best.flow, attack) / 10.0),
            "ordinary traffic may look the same, so it is held to a tenth of its peak; a baseline with such traffic gives a better rate",
        ),
    };
    let rule = parse_rule(&format!("{} then {action}", best.candidate.text()));
    Some((rule.ok()?, reason))
}

fn score(
    candidate: Candidate,
    left: &[&Packet],
    attack: &PacketSample,
    baseline: Option<&PacketSample>,
) -> Option<ScoredMatch> {
    let flow = parse_match(&candidate.text()).ok()?.to_flow();
    let hit = left.iter().filter(|packet| matches(&flow, packet));
    let lengths = hit.map(|packet| u64::from(packet.length));
    let (covered, bytes) = lengths.fold((0, 0), |sum, length| (sum.0 + 1, sum.1 + length));
    let all = attack.packets.len();
    let is_harmless = baseline
        .and_then(|baseline| matched_share(&flow, baseline))
        .map(|share| share <= MAX_BASELINE_SHARE);
    // Without a baseline, established connections count as legitimate unless they are most bytes.
    if candidate.is_established && is_harmless.is_none() && 2 * bytes < attack.bytes() {
        return None;
    }
    let (evidence, min_share) = match (candidate.signature, is_harmless) {
        (Some(signature), None | Some(true)) => (Evidence::Signature(signature), MIN_SHARE.0),
        (None, Some(true)) => (Evidence::Unusual, MIN_SHARE.1),
        _ => (Evidence::Absent, MIN_SHARE.1),
    };
    (covered >= MIN_PACKETS && covered as f64 >= min_share * all as f64).then_some(ScoredMatch {
        candidate,
        flow,
        covered,
        evidence,
    })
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

/// Returns the share of the baseline that matches, or `None` if it has no comparable packets.
fn matched_share(flow: &Flow, baseline: &PacketSample) -> Option<f64> {
    let (flow, packets) = comparable(flow, baseline);
    let hit = packets.iter().filter(|entry| matches(&flow, &entry.1));
    (!packets.is_empty()).then(|| hit.count() as f64 / packets.len() as f64)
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

/// Rounds up to two significant figures.
fn round_up(rate: f64) -> u64 {
    let rate = rate.ceil() as u64;
    rate.next_multiple_of(10_u64.pow(rate.ilog10().saturating_sub(1)))
}
