//! Import and export policy: which rules pass, and with what attributes.
//!
//! A [`Policy`] is a list of [`PolicyTerm`]s. [`Policy::prepare`] binds it to the attributes that
//! many rules share, and [`PreparedPolicy::apply`] then evaluates each of those rules.

mod action;
mod as_path;
mod check;
mod community;
mod prefix_set;
mod prepared;
mod term;

pub use action::{ActionKind, ActionSet};
pub use as_path::{AsPathPattern, AsPathPatternError};
pub use check::{TermError, TermErrorKind};
pub use community::CommunityPattern;
pub use prefix_set::PrefixSet;
pub use prepared::PreparedPolicy;
pub use term::{Conditions, Edits, PolicyTerm, SenderSet, TermDecision};

/// Terms that are evaluated in order, until one accepts or rejects the rule. The default is reject.
#[derive(Debug, PartialEq, Eq)]
pub struct Policy {
    name: String,
    terms: Vec<PolicyTerm>,
}

/// Why a policy rejects a rule. [`Policy::explain`] gives the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PolicyRejection(RejectionCause);

/// Terms are counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum RejectionCause {
    Rejected { term: u16 },
    NotAllowed { term: u16, action: ActionKind },
    End,
}

impl Policy {
    /// Creates a policy, unless a term is invalid, unreachable or without effect.
    pub fn new(name: impl Into<String>, terms: Vec<PolicyTerm>) -> Result<Self, TermError> {
        check::check_terms(&terms)?;
        let name = name.into();
        Ok(Self { name, terms })
    }

    /// Returns the policy's name in the configuration.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the policy's terms.
    pub fn terms(&self) -> &[PolicyTerm] {
        &self.terms
    }

    /// Returns the text for one of this policy's rejections. The text counts terms from 1.
    pub fn explain(&self, PolicyRejection(cause): PolicyRejection) -> String {
        let (name, number) = (&self.name, |term| u32::from(term) + 1);
        match cause {
            RejectionCause::Rejected { term } => {
                format!("term {} of policy {name} rejects it", number(term))
            }
            RejectionCause::NotAllowed { term, action } => format!(
                "term {} of policy {name} does not allow the action {}",
                number(term),
                action.name()
            ),
            RejectionCause::End => format!("no term of policy {name} accepts it"),
        }
    }
}
