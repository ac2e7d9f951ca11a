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

pub use action::{Action, ActionSet};
pub use as_path::{AsPathPattern, BadPattern};
pub use check::{BadTerm, Flaw};
pub use community::CommunityPattern;
pub use prefix_set::PrefixSet;
pub use prepared::Prepared;
pub use term::{Conditions, Edits, Senders, Term, Verdict};

/// Terms that are evaluated in order, until one accepts or rejects the rule. The default is reject.
#[derive(Debug, PartialEq, Eq)]
pub struct Policy {
    name: String,
    terms: Vec<Term>,
}

/// Why a policy rejects a rule. [`Policy::explain`] gives the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Refusal(Cause);

/// Terms are counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Cause {
    Rejected { term: u16 },
    NotAllowed { term: u16, action: Action },
    End,
}

impl Policy {
    /// Creates a policy, unless a term is invalid, unreachable or without effect.
    pub fn new(name: impl Into<String>, terms: Vec<Term>) -> Result<Self, BadTerm> {
        check::terms(&terms)?;
        let name = name.into();
        Ok(Self { name, terms })
    }

    /// Returns the policy's name in the configuration.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the text for one of this policy's rejections. The text counts terms from 1.
    pub fn explain(&self, Refusal(cause): Refusal) -> String {
        let (name, number) = (&self.name, |term| u32::from(term) + 1);
        match cause {
            Cause::Rejected { term } => {
                format!("term {} of policy {name} rejects it", number(term))
            }
            Cause::NotAllowed { term, action } => format!(
                "term {} of policy {name} does not allow the action {}",
                number(term),
                action.name()
            ),
            Cause::End => format!("no term of policy {name} accepts it"),
        }
    }
}
