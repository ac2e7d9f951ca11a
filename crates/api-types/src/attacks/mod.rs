//! Attacks that the detector found, and the requests about them.

mod blackholes;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use floodwall_detect as detect;
use floodwall_flowspec::Prefix;
use floodwall_rib::RuleId;
use floodwall_syntax::RuleRecord;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::Enforcement;
pub use blackholes::AttackBlackhole;

/// The most attacks in one response.
pub const MAX_ATTACK_PAGE: usize = 1000;

/// The filters and the page of a request for attacks.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AttackQuery {
    /// Only those that have not ended
    #[serde(default)]
    pub under_way: bool,
    /// An address or prefix that the victim overlaps
    pub address: Option<String>,
    /// The name of a `[[detect]]` group
    pub group: Option<String>,
    /// Only those that were under way at this time or later
    pub since: Option<String>,
    /// The most attacks to list; the default is 100
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<usize>,
    /// Only those with a lower id
    pub before: Option<u64>,
}

/// A request to end an attack.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct EndAttack {
    /// This was no attack, so take its traffic as usual from now on.
    #[serde(default)]
    pub learn: bool,
}

/// An attack, under way or past.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Attack {
    /// Rises with each attack.
    pub id: u64,
    /// An address, or a prefix under carpet bombing.
    pub victim: String,
    pub group: String,
    pub mode: DetectMode,
    /// The usual names of its vectors, in the order of their coming.
    pub vectors: Vec<String>,
    #[schema(format = DateTime)]
    pub start: String,
    /// When the flood was last seen. It is null while the attack is under way.
    #[schema(required, format = DateTime)]
    pub end: Option<String>,
    #[schema(required)]
    pub end_cause: Option<EndCause>,
    /// The user or token that ended it.
    #[schema(required)]
    pub ended_by: Option<String>,
    /// The victim's usual traffic.
    pub usual: AttackRate,
    /// All that arrived for the victim in the last second. It is zero after the end.
    pub arriving: AttackRate,
    /// The part of `arriving` that was dropped, by any rule.
    pub dropped: AttackRate,
    pub peak: AttackRate,
    pub peak_dropped: AttackRate,
    /// Its rules, past ones too, in the order of their coming.
    pub rules: Vec<AttackRule>,
    /// Its blackholes, past ones too, in the order of their coming.
    #[serde(default)]
    #[schema(required)]
    pub blackholes: Vec<AttackBlackhole>,
    /// Whether a rule or blackhole has just been lifted, to see if it was hiding the flood.
    #[serde(default)]
    #[schema(required)]
    pub probing: bool,
    /// How often the flood came back during a probe.
    #[serde(default)]
    #[schema(required)]
    pub returns: u32,
    /// The seconds for which a rule or blackhole now outlasts its flood. Each return doubles them.
    #[serde(default)]
    #[schema(required)]
    pub hold: u64,
}

/// An attack, with what only the request for a single one returns.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AttackDetail {
    #[serde(flatten)]
    pub attack: Attack,
    /// Its rates over time, oldest first.
    pub history: Vec<AttackPoint>,
    /// The number of packets in its capture.
    pub captured: usize,
}

/// The mean rates of an attack since the previous point.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct AttackPoint {
    /// Unix time, in seconds.
    pub time: i64,
    pub arriving: AttackRate,
    pub dropped: AttackRate,
}

/// What a group does about its attacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum DetectMode {
    Alert,
    Mitigate,
}

/// Why an attack ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum EndCause {
    /// The flood has stopped.
    Over,
    /// A user or token ended it.
    Manual,
    /// A user or token ended it, and said that its traffic is usual.
    Learned,
    /// A reload took the victim out of its group.
    Unwatched,
    /// The daemon was stopped.
    Stopped,
    /// The daemon or its detector crashed, and the record was closed afterwards.
    Interrupted,
}

/// A rate of traffic, estimated from samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct AttackRate {
    /// Packets a second.
    pub packets: u64,
    /// Bits a second, counted from the IP header on.
    pub bits: u64,
}

/// A rule that the detector wrote against an attack.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct AttackRule {
    /// The id that the rule has while it is in force.
    pub id: String,
    #[serde(flatten)]
    pub record: RuleRecord,
    pub vector: String,
    /// Its state now, or just before `removed`.
    pub state: AttackRuleState,
    /// Why it was refused, or who deleted it.
    #[schema(required)]
    pub reason: Option<String>,
    #[schema(format = DateTime)]
    pub added: String,
    /// When the detector lifted or replaced it.
    #[schema(required, format = DateTime)]
    pub removed: Option<String>,
    /// Whether another rule took its place.
    pub replaced: bool,
    pub evidence: Evidence,
    /// Only in a request for one attack that is under way, and for a rule that stands and that the
    /// detector or anyone else has added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enforcement: Option<Enforcement>,
}

/// Whether an attack's rule or blackhole is enforced, and why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum AttackRuleState {
    Enforced,
    /// The group only alerts.
    Suggested,
    /// It is a limit that good traffic would share, and the group enforces no such limits.
    Unsure,
    /// The group has its `max-rules` or `max-blackholes` in force.
    OverLimit,
    /// The guard, a limit or the store did not allow it.
    Refused,
    /// A user or token deleted it.
    Deleted,
}

/// What the samples showed when a rule was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Evidence {
    /// Why this traffic is a flood, and why the rule has its action.
    pub reason: String,
    /// How many samples the rule matched.
    pub samples: usize,
    /// How many sources those came from.
    pub sources: usize,
    /// The traffic that the rule matched.
    pub rate: AttackRate,
    /// The usual traffic that the rule matches. It is null if the victim had no baseline yet.
    #[schema(required)]
    pub usual: Option<AttackRate>,
}

impl Attack {
    /// Converts the detector's report. `time` writes a reading of the detector's clock as text.
    pub fn new(attack: &detect::Attack, time: impl Fn(Duration) -> String) -> Self {
        let current = |rate: detect::Rate| match attack.end {
            Some(_) => AttackRate::default(),
            None => rate.into(),
        };
        Self {
            id: attack.id,
            victim: print_victim(attack.victim),
            group: attack.group.clone(),
            mode: attack.mode.into(),
            vectors: attack.vectors.clone(),
            start: time(attack.start),
            end: attack.end.map(&time),
            end_cause: attack.end.map(|_| EndCause::Over),
            ended_by: None,
            usual: attack.usual.into(),
            arriving: current(attack.arriving),
            dropped: current(attack.dropped),
            peak: attack.peak.into(),
            peak_dropped: attack.peak_dropped.into(),
            rules: Vec::from_iter(attack.rules.iter().map(|it| AttackRule::new(it, &time))),
            blackholes: Vec::from_iter(
                attack
                    .blackholes
                    .iter()
                    .map(|it| AttackBlackhole::new(it, &time)),
            ),
            probing: attack.is_probing && attack.end.is_none(),
            returns: attack.returns,
            hold: attack.hold.as_secs(),
        }
    }

    /// Returns the rules that stand now. For a past attack it returns the last rules against each
    /// of its vectors, even those that were lifted before its end.
    pub fn current_rules(&self) -> impl Iterator<Item = &AttackRule> {
        let has_ended = self.end.is_some();
        let rules = self.rules.iter().enumerate().filter(move |(at, rule)| {
            // A flood that pulses can get the same match twice.
            let is_last = || self.rules[at + 1..].iter().all(|it| it.id != rule.id);
            rule.removed.is_none() || has_ended && !rule.replaced && is_last()
        });
        rules.map(|(_, rule)| rule)
    }

    /// Counts the current rules by state, such as `2 enforced, 1 refused`, or says `none`. Those of
    /// a past attack that were lifted while its flood went on count as `lifted earlier`.
    pub fn rule_summary(&self) -> String {
        // The times have one format, and so sort as text.
        let (lifted, stood): (Vec<_>, Vec<_>) =
            (self.current_rules()).partition(|it| it.removed.is_some() && it.removed < self.end);
        let (nowhere, stood): (Vec<&AttackRule>, Vec<_>) =
            stood.into_iter().partition(|it| it.is_enforced_nowhere());
        let counts = AttackRuleState::ALL.map(|state| {
            let count = stood.iter().filter(|it| it.state == state).count();
            (count > 0).then(|| format!("{count} {state}"))
        });
        let others = [(nowhere, "enforced nowhere"), (lifted, "lifted earlier")]
            .map(|(all, state)| (!all.is_empty()).then(|| format!("{} {state}", all.len())));
        let parts = Vec::from_iter(counts.into_iter().chain(others).flatten());
        match parts.is_empty() {
            true => "none".into(),
            false => parts.join(", "),
        }
    }

    /// Returns the last blackhole of each host that has had one.
    pub fn last_blackholes(&self) -> impl Iterator<Item = &AttackBlackhole> {
        let all = self.blackholes.iter().enumerate();
        let last = all.filter(|(at, one)| {
            self.blackholes[at + 1..]
                .iter()
                .all(|it| it.prefix != one.prefix)
        });
        last.map(|(_, blackhole)| blackhole)
    }

    /// Counts the hosts by the state of their last blackhole, such as `1 enforced, 2 lifted`.
    pub fn blackhole_summary(&self) -> Option<String> {
        let mut counts = BTreeMap::<_, usize>::new();
        for blackhole in self.last_blackholes() {
            let state = match (blackhole.state, &blackhole.removed, &self.end) {
                (AttackRuleState::Enforced, Some(_), _) => "lifted".into(),
                (AttackRuleState::Enforced, None, Some(_)) => "left to expire".into(),
                (state, ..) => state.to_string(),
            };
            *counts.entry(state).or_default() += 1;
        }
        let parts = counts
            .iter()
            .map(|(state, count)| format!("{count} {state}"));
        parts.reduce(|all, next| format!("{all}, {next}"))
    }

    /// Says why the attack ended, as a clause such as `the flood stopped`.
    pub fn why_ended(&self) -> Option<String> {
        let actor = self.ended_by.as_deref().unwrap_or("an operator");
        Some(match self.end_cause? {
            EndCause::Over => "the flood stopped".into(),
            EndCause::Manual => format!("{actor} ended it"),
            EndCause::Learned => format!("{actor} ended it, and its traffic now counts as usual"),
            EndCause::Unwatched => "the victim is no longer watched".into(),
            EndCause::Stopped => "the daemon was stopped, and the flood may have gone on".into(),
            EndCause::Interrupted => "a crash cut it short, and the flood may have gone on".into(),
        })
    }
}

/// Writes a host as its bare address, and anything wider as a prefix.
pub fn print_victim(victim: Prefix) -> String {
    match victim == Prefix::host(victim.address()) {
        true => victim.address().to_string(),
        false => victim.to_string(),
    }
}

impl AttackRule {
    /// Whether the rule is known to be in no filter and at no neighbour, although it is `enforced`.
    pub fn is_enforced_nowhere(&self) -> bool {
        self.state == AttackRuleState::Enforced
            && self.enforcement.as_ref().is_some_and(|it| it.nowhere)
    }

    /// Whether `other`, which has the same match, does to the flood what this rule asks for.
    pub fn acts_like(&self, other: &RuleRecord) -> bool {
        let drops = |record: &RuleRecord| {
            let actions = record.rule.rsplit_once("then ");
            actions.is_some_and(|(_, actions)| actions.split(' ').any(|word| word == "drop"))
        };
        self.record.communities == other.communities || drops(&self.record) && drops(other)
    }

    fn new(rule: &detect::AttackRule, time: impl Fn(Duration) -> String) -> Self {
        let evidence = &rule.evidence;
        Self {
            id: RuleId::of(&rule.rule.nlri).to_string(),
            record: RuleRecord::new(&rule.rule.nlri, &rule.rule.attributes),
            vector: rule.vector.clone(),
            state: rule.state.into(),
            reason: None,
            added: time(rule.added),
            removed: rule.removed.map(&time),
            replaced: rule.is_replaced,
            enforcement: None,
            evidence: Evidence {
                reason: evidence.reason.clone(),
                samples: evidence.samples,
                sources: evidence.sources,
                rate: evidence.rate.into(),
                usual: evidence.has_baseline.then(|| evidence.usual.into()),
            },
        }
    }
}

impl AttackRuleState {
    pub const ALL: [Self; 6] = [
        Self::Enforced,
        Self::Suggested,
        Self::Unsure,
        Self::OverLimit,
        Self::Refused,
        Self::Deleted,
    ];
}

impl From<detect::RuleState> for AttackRuleState {
    fn from(state: detect::RuleState) -> Self {
        match state {
            detect::RuleState::Enforced => Self::Enforced,
            detect::RuleState::Suggested => Self::Suggested,
            detect::RuleState::Unsure => Self::Unsure,
            detect::RuleState::OverLimit => Self::OverLimit,
        }
    }
}

impl From<detect::Rate> for AttackRate {
    fn from(rate: detect::Rate) -> Self {
        Self {
            packets: rate.packets.round() as u64,
            bits: rate.bits.round() as u64,
        }
    }
}

/// Writes a rate such as `1.2 Mpps, 4.5 Gbit/s`.
impl fmt::Display for AttackRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scaled = |count: u64| {
            let (mut value, mut prefix) = (count as f64, "");
            for next in ["k", "M", "G", "T"] {
                if value >= 999.5 {
                    (value, prefix) = (value / 1000.0, next);
                }
            }
            let decimals = usize::from(!prefix.is_empty() && value < 99.95);
            format!("{value:.decimals$} {prefix}")
        };
        write!(f, "{}pps, {}bit/s", scaled(self.packets), scaled(self.bits))
    }
}

impl fmt::Display for AttackRuleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl From<detect::Mode> for DetectMode {
    fn from(mode: detect::Mode) -> Self {
        match mode {
            detect::Mode::Alert => Self::Alert,
            detect::Mode::Mitigate => Self::Mitigate,
        }
    }
}

impl fmt::Display for DetectMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
