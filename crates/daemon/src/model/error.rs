//! Why a request failed.

/// Why a request was not carried out. Each variant holds a sentence for the actor.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The request is malformed.
    #[error("{0}")]
    Invalid(String),
    /// The request is beyond the actor's rights.
    #[error("{0}")]
    Forbidden(String),
    /// The thing named does not exist, or the actor may not see it.
    #[error("{0}")]
    NotFound(String),
    /// The thing named is someone else's, exists already, or is in the wrong state.
    #[error("{0}")]
    Conflict(String),
    /// The guard against overly broad rules, a limit or the configuration forbids the request.
    #[error("{0}")]
    Refused(String),
    /// A token has made too many requests or changes, and has room again after `seconds`.
    #[error("{cause}")]
    OverQuota { cause: String, seconds: u64 },
    /// The store cannot be written or read.
    #[error("{0}")]
    Storage(String),
    /// An error inside the daemon.
    #[error("{0}")]
    Internal(String),
    /// A part of the daemon does not answer.
    #[error("{0}")]
    Stuck(String),
    #[error("the daemon is stopping")]
    Stopping,
}

impl RequestError {
    pub fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub fn internal(cause: impl ToString) -> Self {
        Self::Internal(cause.to_string())
    }

    /// Returns the error for a rule that the guard, a limit or the configuration forbids.
    pub fn rule_refused(cause: impl std::fmt::Display) -> Self {
        Self::Refused(format!("the rule is refused: {cause}"))
    }
}
