//! Requests to check, explain and convert rules, and their results.

use std::net::IpAddr;

use floodwall_analysis::check::{Findings, InputRule};
use floodwall_rib::RuleId;
use floodwall_syntax::{RuleRecord, Vocabulary};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What to check. With neither field, all active rules.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Check)]
pub struct CheckRequest {
    /// Find the traffic that this neighbour treats differently, for what it is sent or not sent.
    #[schema(value_type = Option<String>)]
    pub neighbor: Option<IpAddr>,
    /// Find what this rule would cause. Nothing is added.
    pub rule: Option<String>,
}

/// What a check came to.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Checked)]
pub struct CheckResult {
    pub findings: Vec<Finding>,
    pub unfinished: Vec<CitedRule>,
}

/// One thing that is wrong with a rule.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Finding {
    pub kind: String,
    #[serde(flatten)]
    pub subject: CitedRule,
    pub message: String,
    pub others: Vec<CitedRule>,
    pub witness: Option<String>,
}

/// A rule that a check speaks of.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Cited)]
pub struct CitedRule {
    pub line: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
    pub id: String,
    pub rule: String,
}

impl CheckResult {
    /// What was found in `rules`, as text.
    pub fn new(findings: Findings, rules: &[InputRule], vocabulary: &Vocabulary) -> Self {
        let cite = |position: usize| {
            let InputRule {
                rule,
                location: place,
            } = &rules[position];
            CitedRule {
                line: place.map(|it| it.line),
                column: place.and_then(|it| it.column),
                id: RuleId::of(&rule.nlri).to_string(),
                rule: vocabulary.print_rule(&rule.nlri, &rule.attributes),
            }
        };
        let found = findings.found.into_iter().map(|finding| Finding {
            kind: finding.kind.name().into(),
            subject: cite(finding.rule),
            message: finding.message,
            others: finding.others.into_iter().map(cite).collect(),
            witness: finding.example.map(|packet| packet.to_string()),
        });
        Self {
            findings: found.collect(),
            unfinished: findings.unfinished.into_iter().map(cite).collect(),
        }
    }
}

/// A packet to explain.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Explain)]
pub struct ExplainRequest {
    /// Its header fields, as in `src 192.0.2.1 dst 192.0.2.2 proto udp sport 53 dport 9`.
    pub packet: String,
    /// The VRF that it arrives in, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<String>,
}

/// Text to read.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `text`")]
#[schema(as = Convert)]
pub struct ConvertRequest {
    /// Any number of rules, in any one dialect.
    pub text: String,
}

/// How a text was read.
#[derive(Serialize, ToSchema)]
#[schema(as = Converted)]
pub struct ConvertResult {
    /// The dialect that it was taken to be in; `text` is floodwall's own.
    pub dialect: &'static str,
    /// All its rules, or none if there is an error.
    pub rules: Vec<RuleRecord>,
    /// The first 100, in order.
    pub errors: Vec<Diagnostic>,
    /// What was read, but perhaps not as it was meant. The first 100, and none if there is an error.
    pub warnings: Vec<Diagnostic>,
}

/// Something to say of a place in the text.
#[derive(Serialize, ToSchema)]
#[schema(as = Remark)]
pub struct Diagnostic {
    pub message: String,
    /// From 1.
    pub line: usize,
    /// In characters, from 1.
    pub column: usize,
    /// In characters, within the line; 0 where something is missing.
    pub length: usize,
}
