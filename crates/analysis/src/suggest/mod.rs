//! Suggests rules against an attack. They are found in a sample and measured on the whole capture.

mod choose;
mod sample;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::{Read, Seek};

use floodwall_capture::{Capture, ReadError};
use floodwall_flowspec::{ComponentSet, Prefix, Rule};
use floodwall_syntax::Vocabulary;
use serde::Serialize;

use crate::{Replay, ReplayReport, RuleSet};
use sample::PacketSample;

/// A rule that drops a smaller share of the attack is not suggested.
const MIN_DROPPED_SHARE: f64 = 0.01;

/// The suggested rules, which may be none, and their effect.
#[derive(Debug, Serialize)]
pub struct Suggestion {
    /// The rules, starting with the one that drops most.
    pub rules: Vec<SuggestedRule>,
    /// What the rules together do to the attack.
    pub attack: DropCounts,
    /// What the rules together do to the baseline.
    pub baseline: Option<DropCounts>,
    /// Problems with the captures.
    pub warnings: Vec<String>,
}

/// One suggested rule, and its effect when used with the others.
#[derive(Debug, Serialize)]
pub struct SuggestedRule {
    /// The rule's text.
    pub rule: String,
    /// Why the rule has its action.
    pub reason: String,
    /// What the rule does to the attack.
    pub attack: DropCounts,
    /// What the rule does to the baseline.
    pub baseline: Option<DropCounts>,
}

/// How much of one capture was matched and dropped in a replay.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct DropCounts {
    /// All packets in the capture.
    pub packets: u64,
    /// Packets that matched. During the attack, a limit may drop any of these.
    pub matched: u64,
    /// Packets that were dropped.
    pub dropped: u64,
    /// The dropped share of all packets, from 0 to 1.
    pub share: f64,
    /// The dropped share of all bytes, from 0 to 1.
    pub byte_share: f64,
}

/// Why there is no suggestion.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SuggestError {
    /// The attack's capture cannot be read.
    #[error("the capture of the attack: {0}")]
    Attack(ReadError),
    /// The baseline's capture cannot be read.
    #[error("the baseline: {0}")]
    Baseline(ReadError),
}

/// The router that rules are suggested for.
pub struct Recipient<'a> {
    /// The component types that it can match.
    pub components: ComponentSet,
    /// Returns whether it takes a rule that has only those.
    pub accepts: &'a mut dyn FnMut(&Rule) -> bool,
}

/// Suggests rules that stop the traffic in the capture `attack` and spare that in `baseline`.
pub fn suggest<File: Read + Seek + Send>(
    attack: File,
    baseline: Option<File>,
) -> Result<Suggestion, SuggestError> {
    let anyone = Recipient {
        components: ComponentSet::BASE,
        accepts: &mut |_| true,
    };
    suggest_for(anyone, attack, baseline)
}

/// As [`suggest()`], but proposes only rules that the recipient takes.
pub fn suggest_for<File: Read + Seek + Send>(
    mut recipient: Recipient,
    mut attack: File,
    mut baseline: Option<File>,
) -> Result<Suggestion, SuggestError> {
    let sample = |file: &mut File| PacketSample::read(reopen(file)?);
    let flood = sample(&mut attack).map_err(SuggestError::Attack)?;
    let ordinary = (baseline.as_mut().map(sample).transpose()).map_err(SuggestError::Baseline)?;
    let mut chosen = choose::choose(&flood, ordinary.as_ref(), &mut recipient);
    loop {
        // Each rule's index in `chosen` serves as its line number.
        let entries = chosen.iter().map(|(rule, _)| rule.clone()).enumerate();
        let rule_set = RuleSet::from_file(None, entries, Vocabulary::default());
        let mut warnings = Vec::new();
        let name = "the capture of the attack";
        let on_attack = replay_file(&rule_set, &mut attack, name, &mut warnings)
            .map_err(SuggestError::Attack)?;
        let share = |replayed: &ReplayReport, at: usize| {
            let rule = &replayed.rules[at];
            DropCounts::new(replayed, rule.packets, rule.dropped, rule.dropped_bytes)
        };
        let line = |at: usize| on_attack.rules[at].label.line.unwrap_or_default();
        let is_weak = |&at: &usize| share(&on_attack, at).share < MIN_DROPPED_SHARE;
        if let Some(weak) = (0..chosen.len()).find(is_weak) {
            chosen.remove(line(weak));
            continue;
        }
        let on_baseline = (baseline.as_mut())
            .map(|file| replay_file(&rule_set, file, "the baseline", &mut warnings))
            .transpose()
            .map_err(SuggestError::Baseline)?;
        let mut rules = Vec::from_iter((0..chosen.len()).map(|at| SuggestedRule {
            rule: on_attack.rules[at].rule.clone(),
            reason: chosen[line(at)].1.clone(),
            attack: share(&on_attack, at),
            baseline: on_baseline.as_ref().map(|report| share(report, at)),
        }));
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.attack.dropped));
        if let Some(ordinary) = ordinary.as_ref().filter(|it| !it.packets.is_empty()) {
            let victims = victims(&chosen, &flood).into_iter();
            warnings.extend(victims.filter_map(|victim| unseen_warning(victim, ordinary)));
        }
        return Ok(Suggestion {
            rules,
            attack: DropCounts::total(&on_attack),
            baseline: on_baseline.as_ref().map(DropCounts::total),
            warnings,
        });
    }
}

/// Returns the rules' destinations, or with no rules the address that most of the attack goes to.
fn victims(rules: &[(Rule, String)], attack: &PacketSample) -> BTreeSet<Prefix> {
    if !rules.is_empty() {
        return rules
            .iter()
            .filter_map(|(rule, _)| rule.nlri.destination())
            .collect();
    }
    let mut counts = BTreeMap::<_, usize>::new();
    for (_, packet) in &attack.packets {
        *counts.entry(packet.destination).or_default() += 1;
    }
    let busiest = counts.into_iter().max_by_key(|&(_, count)| count);
    busiest
        .map(|(address, _)| Prefix::host(address))
        .into_iter()
        .collect()
}

/// Warns if the baseline says nothing about a victim, as it then seems to come to no harm.
fn unseen_warning(victim: Prefix, baseline: &PacketSample) -> Option<String> {
    let is_seen = (baseline.packets.iter()).any(|(_, packet)| victim.contains(packet.destination));
    let in_sample = match baseline.scale > 1.0 {
        true => format!(
            " among the {} packets that were sampled",
            baseline.packets.len()
        ),
        false => String::new(),
    };
    (!is_seen).then(|| {
        format!(
            "the baseline has no traffic to the victim {victim}{in_sample}, so it cannot show what \
             the rules do to the victim's ordinary traffic"
        )
    })
}

impl DropCounts {
    fn new(all: &ReplayReport, matched: u64, dropped: u64, bytes: u64) -> Self {
        Self {
            packets: all.packets,
            matched,
            dropped,
            share: dropped as f64 / all.packets.max(1) as f64,
            byte_share: bytes as f64 / all.bytes.max(1) as f64,
        }
    }

    fn total(replayed: &ReplayReport) -> Self {
        let matched = replayed.rules.iter().map(|rule| rule.packets).sum();
        Self::new(replayed, matched, replayed.dropped, replayed.dropped_bytes)
    }
}

fn reopen(file: &mut (impl Read + Seek + Send)) -> Result<Capture<'_>, ReadError> {
    file.rewind().map_err(ReadError::Io)?;
    Capture::open(file)
}

fn replay_file(
    rule_set: &RuleSet,
    file: &mut (impl Read + Seek + Send),
    name: &str,
    warnings: &mut Vec<String>,
) -> Result<ReplayReport, ReadError> {
    let mut warn = |cause: &dyn Display| warnings.push(format!("{name}: {cause}"));
    let mut replay = Replay::new(rule_set).expect("nothing is protected");
    let mut capture = reopen(file)?;
    while let Some(packet) = capture.next_packet().unwrap_or_else(|error| {
        warn(&error);
        None
    }) {
        replay.process(&packet);
    }
    let replayed = replay.report();
    replayed.warnings().iter().for_each(|cause| warn(cause));
    if replayed.packets == replayed.not_ip {
        warn(&"it has no IP packets");
    }
    Ok(replayed)
}
