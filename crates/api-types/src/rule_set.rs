//! The daemon's active rules and protected traffic, in the form that `replay` fetches.

use floodwall_analysis::{LabeledRule, RuleLabel, RuleSet};
use floodwall_flowspec::{Anchor, DeclaredComponent, RuleAttributes};
use floodwall_syntax::{Vocabulary, parse_match, parse_prefix, parse_rule, print_exact_rule};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The query of a request for the rule set.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RuleSetQuery {
    /// The VRF that the packets arrive in, if any
    pub vrf: Option<String>,
    /// In place of `vrf`: the interface that the packets arrive on
    pub interface: Option<String>,
}

/// The active rules and the guard's matches, as exact rule text that uses no declared names.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = RulebookRecord)]
pub struct RuleSetRecord {
    rules: Vec<ActiveRule>,
    protected: Vec<String>,
    #[serde(default)]
    blackholes: Vec<String>,
    #[schema(value_type = Vec<DeclaredRecord>)]
    components: Vec<Declared>,
    pass_opaque: bool,
    observed: bool,
    #[serde(default)]
    interface_observes: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct ActiveRule {
    rule: String,
    #[serde(flatten)]
    label: RuleLabel,
}

#[derive(Serialize, Deserialize)]
struct Declared(#[serde(with = "DeclaredRecord")] DeclaredComponent);

/// A component type that the configuration declares.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(remote = "DeclaredComponent")]
struct DeclaredRecord {
    code: u8,
    name: String,
    #[serde(with = "AnchorName")]
    #[schema(value_type = String)]
    anchor: Anchor,
    offset: u16,
    size: u8,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Anchor", rename_all = "lowercase")]
enum AnchorName {
    Ip,
    #[serde(rename = "l4")]
    Transport,
    Payload,
}

impl RuleSetRecord {
    /// Copies the active rules of a rule set.
    pub fn new(rule_set: RuleSet) -> Self {
        let active = rule_set.rules().iter().filter(|one| one.label.is_active());
        let rules = active.map(|LabeledRule { rule, label }| ActiveRule {
            rule: print_exact_rule(&rule.nlri, &rule.attributes),
            label: label.clone(),
        });
        let accepted = |nlri| print_exact_rule(nlri, &RuleAttributes::default());
        Self {
            rules: rules.collect(),
            protected: rule_set.protected.iter().map(accepted).collect(),
            blackholes: Vec::from_iter(rule_set.blackholes.iter().map(ToString::to_string)),
            pass_opaque: rule_set.pass_opaque,
            observed: rule_set.observed,
            interface_observes: rule_set.interface_observes,
            components: Vec::from_iter(rule_set.vocabulary.declared.into_iter().map(Declared)),
        }
    }

    /// Parses the record back into a rule set, which has only the active rules.
    pub fn read(self) -> Result<RuleSet, floodwall_syntax::Error> {
        let declared = self.components.into_iter().map(|it| it.0).collect();
        let rules = (self.rules.into_iter())
            .map(|ActiveRule { rule, label }| {
                parse_rule(&rule).map(|rule| LabeledRule { rule, label })
            })
            .collect::<Result<_, _>>()?;
        let mut rule_set = RuleSet::new(rules, Vocabulary { declared });
        rule_set.protected =
            (self.protected.iter().map(|text| parse_match(text))).collect::<Result<_, _>>()?;
        rule_set.blackholes =
            (self.blackholes.iter().map(|text| parse_prefix(text))).collect::<Result<_, _>>()?;
        rule_set.pass_opaque = self.pass_opaque;
        rule_set.observed = self.observed;
        rule_set.interface_observes = self.interface_observes;
        Ok(rule_set)
    }
}
