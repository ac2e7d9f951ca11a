//! Customers, who may filter the traffic to their own prefixes and no other.

mod confine;
mod exclusive;
mod settings;

pub(crate) use confine::confine;
pub use confine::with_continue;
pub(crate) use exclusive::ExclusiveActions;
pub use settings::{CustomerSettings, NotAllowed, RuleClass};
