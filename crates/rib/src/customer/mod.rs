//! Customers, who may filter the traffic to their own prefixes and no other.
//!
//! No customer's rule weakens a rule of anyone else's, and the RFC's order stays as it is:
//!
//! - A customer's path loses to any other enforced path for the same match.
//! - A customer's rule that does not drop is given `continue`, so later rules still apply.
//! - Of two limits, marks or redirects the first wins. So a customer's rule is refused while it
//!   comes before another's rule that shares a packet and one of those actions with it.

mod confine;
mod exclusive;
mod protected;
mod rules;
mod settings;

pub(crate) use confine::confine;
pub use confine::with_continue;
pub(crate) use exclusive::ExclusiveActions;
pub use protected::WEAKENS;
pub(crate) use rules::{Contribution, CustomerRules};
pub use settings::{CustomerSettings, NotAllowed, RuleClass};
