//! The types and small helpers that the daemon's other modules share.

mod actor;
mod audit;
mod blackhole;
mod detector_rule;
mod disabled;
mod error;
mod hold_filter;
mod hold_table;
mod holds;
mod local_rule;
mod log_filter;
mod log_limit;
mod path_uuid;
mod prefix_list;
mod session;
pub mod text;
mod time;
pub mod time_span;

pub use actor::{Actor, plain_destination};
pub use audit::{AuditEntry, DAEMON, LogCategory, MAX_BRIEF_RULES};
pub use blackhole::{BlackholeKey, StoredBlackhole};
pub use detector_rule::{DetectorRule, DetectorRules, changed_rules};
pub use disabled::{DisabledNeighbor, DisabledNeighbors};
pub use error::RequestError;
pub use floodwall_api_types::LogEvent;
pub use hold_filter::HoldFilter;
pub use hold_table::LocalRules;
pub use holds::{Holder, Holds};
pub use local_rule::{RuleMetadata, StoredRule, intern};
pub use log_filter::{HistoryPosition, LogFilter, addresses_in};
pub use log_limit::LogLimit;
pub use path_uuid::PathUuid;
pub use prefix_list::PrefixList;
pub use session::{BGP_PORT, Password, SessionSettings};
pub use time::Time;
