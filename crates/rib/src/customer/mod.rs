//! Customers, who may filter the traffic to their own prefixes and no other.

mod settings;

pub use settings::{CustomerSettings, RuleClass};
