//! The audit log.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The most entries in one response.
pub const MAX_LOG_PAGE: usize = 1000;

/// The filters and the page of a request for log entries.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct LogQuery {
    pub rule: Option<String>,
    pub actor: Option<String>,
    /// The name of the customer whose rules and blackholes the entries are about
    pub customer: Option<String>,
    /// An address or prefix, which a rule's destination or source, a blackhole, a victim or a neighbour overlaps
    pub address: Option<String>,
    /// The names of events, with commas between
    pub event: Option<String>,
    pub since: Option<String>,
    pub limit: Option<usize>,
    pub before: Option<i64>,
    pub after: Option<i64>,
}

/// The query of a request to follow the log.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventsQuery {
    /// Begin after the entry with this id. `Last-Event-ID` overrides it
    pub after: Option<i64>,
}

/// One entry of the audit log.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct LogEntry {
    /// Rises with each entry, and is never used again.
    pub id: i64,
    #[schema(format = DateTime)]
    pub time: String,
    pub actor: String,
    pub event: LogEvent,
    #[schema(required)]
    pub rule_id: Option<String>,
    #[schema(required)]
    pub rule: Option<String>,
    #[schema(required)]
    pub detail: Option<String>,
}

/// The kind of a log entry. The names are stored in the database, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[schema(as = Event)]
pub enum LogEvent {
    Added,
    Replaced,
    Enforced,
    Deleted,
    Withdrawn,
    Expired,
    Refused,
    Invalid,
    Unenforced,
    Accepted,
    Renewed,
    Applied,
    Omitted,
    TokenAdded,
    TokenDeleted,
    Restored,
    Reloaded,
    Started,
    SessionUp,
    SessionDown,
    NeighborCleared,
    NeighborDisabled,
    NeighborEnabled,
    AttackStarted,
    AttackChanged,
    AttackEnded,
}

impl LogEvent {
    pub fn is_about_attack(self) -> bool {
        matches!(
            self,
            Self::AttackStarted | Self::AttackChanged | Self::AttackEnded
        )
    }
}

impl fmt::Display for LogEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The page of a request for a rule's history.
#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct HistoryQuery {
    pub limit: Option<usize>,
    /// The cursor of the previous page, as its `Link` header gives it
    pub before: Option<String>,
}

/// One event in a rule's history.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct HistoryEntry {
    /// It is null if nothing was recorded, and the event is known only from the rule as it is now.
    #[schema(required, format = DateTime)]
    pub time: Option<String>,
    pub actor: String,
    pub event: LogEvent,
    /// The rule's text. It is null if the change was one of too many to record in full.
    #[schema(required)]
    pub rule: Option<String>,
    #[schema(required)]
    pub detail: Option<String>,
}
