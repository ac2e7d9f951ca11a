//! Finds rules that do not do what they seem to, by exact set algebra over header fields.
//!
//! A rule's match is one or two *boxes*: a set of values for each field. A *region* is a box of
//! packets that can exist. A search splits a rule's regions along the edges of the other rules'
//! boxes until all packets in a part match the same rules, so one packet decides for the part.
//!
//! A rule's *position* is its index in the caller's list; its *rank*, its index in RFC 8955 order.

mod dependence;
mod example;
mod exemption;
mod groups;
mod new_rule;
mod overlap;
mod queries;
mod ranked;
mod region;
mod run;
mod search;
mod spot_check;
mod treatment;
mod tree;
mod universe;
mod values;

use std::time::Duration;

use floodwall_dialects::SourceLocation;
use floodwall_flowspec::{Actions, DeclaredComponent, InterfaceGroups, RouteTarget, Rule};

pub(crate) use dependence::{Dependence, dependence};
pub use example::ExamplePacket;
pub use exemption::ExemptionInput;
pub use overlap::OverlapBounds;
use run::CheckRun;

/// A rule to check.
#[derive(Clone, Debug)]
pub struct InputRule {
    /// The rule.
    pub rule: Rule,
    /// The rule's location, if it is from a file.
    pub location: Option<SourceLocation>,
}

impl InputRule {
    /// Returns the rule's actions, if they are valid.
    fn actions(&self) -> Option<Actions> {
        match self.location {
            Some(_) => self.rule.attributes.actions().ok(),
            None => self.rule.attributes.resolved_actions().ok(),
        }
    }
}

/// How a neighbour's copy of a rule differs from ours.
#[derive(Clone, Debug, PartialEq)]
pub enum NeighborDifference {
    /// The neighbour does not have the rule.
    Missing,
    /// The neighbour has the rule with these actions.
    Actions(Actions),
}

/// What is wrong with a rule. `docs/reference/check.md` has the exact meanings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FindingKind {
    /// The daemon would not accept the rule.
    Refused,
    /// No packet matches the rule.
    Unmatchable,
    /// Earlier rules take all of the rule's packets.
    Shadowed,
    /// Without the rule, other rules would treat its packets the same.
    Redundant,
    /// The rule fails the guard, the check against overly broad rules.
    Broad,
    /// The RFC's order gives some of the rule's packets to a rule that does the opposite.
    Conflict,
    /// A neighbour lacks the rule or its actions, and so drops packets that the rule lets through.
    LostException,
    /// A neighbour lacks the rule or its actions, and so treats its packets in some other way.
    LostIntent,
    /// A neighbour has the rule without its interface sets, and so applies it on every interface.
    LostInterfaceSet,
}

impl FindingKind {
    /// Returns the name used in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Refused => "refused",
            Self::Unmatchable => "unmatchable",
            Self::Shadowed => "shadowed",
            Self::Redundant => "redundant",
            Self::Broad => "broad",
            Self::Conflict => "conflict",
            Self::LostException => "lost-exception",
            Self::LostIntent => "lost-intent",
            Self::LostInterfaceSet => "lost-interface-set",
        }
    }
}

/// One problem with one rule. Rules are identified by position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// What is wrong.
    pub kind: FindingKind,
    /// The rule that has the problem.
    pub rule: usize,
    /// The rules that cause the problem, in order of precedence.
    pub others: Vec<usize>,
    /// A sentence that describes the problem.
    pub message: String,
    /// A packet that matches the rule and shows the problem.
    pub example: Option<ExamplePacket>,
}

/// The result of a check.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// The findings, in order of position, but lost exceptions first.
    pub found: Vec<Finding>,
    /// The rules whose check reached the step or time limit. They may have more findings.
    pub unfinished: Vec<usize>,
    /// How many more rules a new rule may affect, past the number that are searched.
    pub omitted: usize,
    /// The warnings about rules that exempt traffic from source blocks, which may be intended.
    pub warnings: Vec<String>,
}

/// The settings of a check.
#[derive(Clone, Debug)]
pub struct Checker {
    /// The component types that the operator declares in the configuration.
    pub declared: Vec<DeclaredComponent>,
    /// The route targets that each known VRF imports. Any other target counts as its own VRF.
    pub vrfs: Vec<Vec<RouteTarget>>,
    /// The groups of each known interface. Any other group counts as having its own interfaces.
    pub interfaces: Vec<InterfaceGroups>,
    /// The time limit for the whole check.
    pub time_limit: Duration,
    /// The work limit for each query about a rule, counted in comparisons of two boxes.
    pub step_limit: usize,
}

impl Default for Checker {
    fn default() -> Self {
        Self {
            declared: Vec::new(),
            vrfs: Vec::new(),
            interfaces: Vec::new(),
            time_limit: Duration::from_secs(60),
            step_limit: 50_000_000,
        }
    }
}

impl Checker {
    /// Checks all `rules`. Of two rules with the same match, the later one counts.
    pub fn check(&self, rules: &[InputRule]) -> Findings {
        let run = CheckRun::new(self, rules, 0..rules.len());
        Findings {
            warnings: self.exemptions(rules.iter().map(|it| ExemptionInput::of(it, true))),
            ..run.find_problems(None, |_| true, |_| true)
        }
    }

    /// Finds traffic that a neighbour treats differently, given the `difference` at each position.
    pub fn lost_intent(
        &self,
        rules: &[InputRule],
        difference: impl Fn(usize) -> Option<NeighborDifference>,
    ) -> Findings {
        let differences = Vec::from_iter((0..rules.len()).map(difference));
        if differences.iter().all(Option::is_none) {
            return Findings::default();
        }
        CheckRun::new(self, rules, 0..rules.len()).find_lost_intent(&differences)
    }
}
