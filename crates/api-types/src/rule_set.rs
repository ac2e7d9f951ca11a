//! The daemon's active rules and guard, in the form that `replay` fetches.

use floodwall_analysis::{LabeledRule, RuleLabel, RuleSet};
use floodwall_flowspec::{Anchor, DeclaredComponent, RuleAttributes};
use floodwall_syntax::{Vocabulary, parse_match, parse_rule, print_exact_rule};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// Where packets arrive.
#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RuleSetQuery {
    /// The VRF that they arrive in, if any
    pub vrf: Option<String>,
}

/// The active rules and the guard's matches, in exact text that has no declared names.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = RulebookRecord)]
pub struct RuleSetRecord {
    rules: Vec<ActiveRule>,
    protected: Vec<String>,
    components: Vec<DeclaredRecord>,
    pass_opaque: bool,
    observed: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct ActiveRule {
    rule: String,
    #[serde(flatten)]
    label: RuleLabel,
}

#[derive(Serialize, Deserialize, ToSchema)]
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
    pub fn new(book: RuleSet) -> Self {
        let active = book.rules().iter().filter(|one| one.label.is_active());
        let rules = active.map(|LabeledRule { rule, label }| ActiveRule {
            rule: print_exact_rule(&rule.nlri, &rule.attributes),
            label: label.clone(),
        });
        let accepted = |nlri| print_exact_rule(nlri, &RuleAttributes::default());
        Self {
            rules: rules.collect(),
            protected: book.protected.iter().map(accepted).collect(),
            pass_opaque: book.pass_opaque,
            observed: book.observed,
            components: book
                .vocabulary
                .declared
                .into_iter()
                .map(Into::into)
                .collect(),
        }
    }

    /// The rulebook that it was made from, without the rules that are not at work.
    pub fn read(self) -> Result<RuleSet, floodwall_syntax::Error> {
        let declared = self.components.into_iter().map(Into::into).collect();
        let rules = (self.rules.into_iter())
            .map(|ActiveRule { rule, label }| {
                parse_rule(&rule).map(|rule| LabeledRule { rule, label })
            })
            .collect::<Result<_, _>>()?;
        let mut book = RuleSet::new(rules, Vocabulary { declared });
        book.protected =
            (self.protected.iter().map(|text| parse_match(text))).collect::<Result<_, _>>()?;
        book.pass_opaque = self.pass_opaque;
        book.observed = self.observed;
        Ok(book)
    }
}

impl From<DeclaredComponent> for DeclaredRecord {
    fn from(it: DeclaredComponent) -> Self {
        Self {
            code: it.code,
            name: it.name,
            anchor: it.anchor,
            offset: it.offset,
            size: it.size,
        }
    }
}

impl From<DeclaredRecord> for DeclaredComponent {
    fn from(it: DeclaredRecord) -> Self {
        Self {
            code: it.code,
            name: it.name,
            anchor: it.anchor,
            offset: it.offset,
            size: it.size,
        }
    }
}
