//! Requests to check, explain and convert rules, and their results.

use std::net::IpAddr;

use floodwall_analysis::check::{Findings, InputRule};
use floodwall_rib::RuleId;
use floodwall_syntax::{RuleRecord, Vocabulary};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::delivery::DeliveryGroup;

/// What to check. With neither field, all active rules.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Check)]
pub struct CheckRequest {
    /// Find the traffic that this neighbour treats differently, given the rules that it is sent.
    #[schema(value_type = Option<String>)]
    pub neighbor: Option<IpAddr>,
    /// Find what this rule would cause. Nothing is added.
    pub rule: Option<String>,
}

/// A check's findings, and the rules that it ran out of time for.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Checked)]
pub struct CheckResult {
    pub findings: Vec<Finding>,
    pub unfinished: Vec<CitedRule>,
    /// For one `rule`: how many more rules it may affect, past those that were searched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub omitted: Option<usize>,
    /// For one `neighbor`: how many rules it has, and why it lacks the others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Vec<DeliveryGroup>>,
    /// What may be intended, and so is no finding.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// One thing that is wrong with a rule.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Finding {
    pub kind: String,
    #[serde(flatten)]
    pub subject: CitedRule,
    pub message: String,
    pub others: Vec<CitedRule>,
    #[schema(required)]
    pub witness: Option<String>,
    /// For one `neighbor`: why it is not sent the rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_sent: Option<String>,
}

/// A rule that a finding refers to.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Cited)]
pub struct CitedRule {
    #[schema(required)]
    pub line: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
    pub id: String,
    pub rule: String,
}

impl CheckResult {
    /// Converts findings, which refer to `rules` by index, to their text form.
    pub fn new(findings: Findings, rules: &[InputRule], vocabulary: &Vocabulary) -> Self {
        let cite = |index: usize| {
            let InputRule { rule, location } = &rules[index];
            CitedRule {
                line: location.map(|it| it.line),
                column: location.and_then(|it| it.column),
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
            not_sent: None,
        });
        Self {
            findings: found.collect(),
            unfinished: findings.unfinished.into_iter().map(cite).collect(),
            omitted: Some(findings.omitted).filter(|&count| count > 0),
            delivery: None,
            warnings: findings.warnings,
        }
    }
}

/// A packet to explain.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Explain)]
pub struct ExplainRequest {
    /// The header fields, as in `src 192.0.2.1 dst 192.0.2.2 proto udp sport 53 dport 9`.
    pub packet: String,
    /// The VRF that the packet arrives in, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<String>,
    /// In place of `vrf`: the interface that the packet arrives on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
}

/// A request to parse rule text.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `text`")]
#[schema(as = Convert)]
pub struct ConvertRequest {
    /// Any number of rules, in any one dialect.
    pub text: String,
}

/// The rules that a text holds, or its errors.
#[derive(Serialize, ToSchema)]
#[schema(as = Converted)]
pub struct ConvertResult {
    /// The detected dialect; `text` is floodwall's own.
    pub dialect: &'static str,
    /// All the rules, or none if there is an error.
    pub rules: Vec<RuleRecord>,
    /// The first 100 errors, in order.
    pub errors: Vec<Diagnostic>,
    /// The first 100 warnings, or none if there is an error.
    pub warnings: Vec<Diagnostic>,
    /// Each of the first 100 rules that has the match of an earlier one, however it is written:
    /// the earlier rule's index in `rules`, and then its own.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub same_match: Vec<[usize; 2]>,
}

/// An error or a warning, with its location in the text.
#[derive(Serialize, ToSchema)]
#[schema(as = Remark)]
pub struct Diagnostic {
    pub message: String,
    /// Counted from 1.
    pub line: usize,
    /// In characters, from 1.
    pub column: usize,
    /// In characters, within the line; 0 where something is missing.
    pub length: usize,
}
