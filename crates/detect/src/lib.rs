//! Finds floods in sampled packets, and the narrowest few rules that stop them.

mod rate;
mod report;
mod settings;

pub use rate::Rate;
pub use report::{Attack, AttackId, AttackRule, Change, Event, Evidence, RuleState};
pub use settings::{Group, Mode, Settings, Threshold};
