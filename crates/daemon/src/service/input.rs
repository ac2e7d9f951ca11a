//! Reads the values that several kinds of request have.

use std::time::Duration;

use floodwall_flowspec::Prefix;
use floodwall_syntax::parse_prefix;

use super::Result;
use crate::local_rules::NewExpiry;
use crate::model::{RequestError, time_span};

/// Reads a request's `for`, if it has one.
pub(super) fn read_lifetime(text: Option<&str>) -> Result<Option<Duration>> {
    (text.map(time_span::parse).transpose()).map_err(RequestError::Invalid)
}

/// Reads an edit's `for`: `never`, a length of time from now, or one to add after `+`.
pub(super) fn read_expiry(text: &str) -> Result<NewExpiry> {
    match text.strip_prefix('+') {
        Some(span) => time_span::parse(span).map(NewExpiry::Later),
        None if text == "never" => Ok(NewExpiry::Never),
        None => time_span::parse(text).map(NewExpiry::FromNow),
    }
    .map_err(RequestError::Invalid)
}

/// Reads the address or prefix that a query's parameter `key` gives.
pub(super) fn read_network(key: &str, text: &str) -> Result<Prefix> {
    match parse_prefix(text.trim()) {
        Ok(prefix) if prefix.offset() == 0 => Ok(prefix),
        Ok(prefix) => Err(format!(
            "{key}: {prefix} has an offset, so it is no network"
        )),
        Err(error) => Err(format!("{key}: {}", error.message())),
    }
    .map_err(RequestError::Invalid)
}
