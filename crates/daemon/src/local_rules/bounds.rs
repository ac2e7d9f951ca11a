//! The bounds on lifetimes and comments, which rules, blackholes and tokens share.

use std::time::Duration;

use crate::model::RequestError;

/// The most characters in a comment.
pub(super) const MAX_COMMENT: usize = 500;
const MAX_YEARS: u64 = 10;

/// Checks how long a rule, a blackhole or a token is to last. `noun` says which.
pub(super) fn check_lifetime(noun: &str, lifetime: Option<Duration>) -> Result<(), RequestError> {
    let allowed = Duration::from_secs(1)..=Duration::from_hours(MAX_YEARS * 8766);
    match lifetime.is_none_or(|span| allowed.contains(&span)) {
        true => Ok(()),
        false => Err(RequestError::Invalid(format!(
            "a {noun} lasts from 1 second to {MAX_YEARS} years"
        ))),
    }
}

pub(super) fn check_comment(comment: Option<&str>) -> Result<(), RequestError> {
    match comment.map_or(0, |text| text.chars().count()) {
        ..=MAX_COMMENT => Ok(()),
        count => Err(RequestError::Invalid(format!(
            "the comment has {count} characters, and may have {MAX_COMMENT}"
        ))),
    }
}
