//! Reads the audit log, and hides from a token what is not its own.

use std::collections::BTreeSet;
use std::net::IpAddr;

use floodwall_api_types::{LogEntry, LogEvent, LogQuery, MAX_LOG_PAGE};
use floodwall_rib::{IdPrefix, RuleId};
use floodwall_syntax::Vocabulary;
use serde::Deserialize;
use serde::de::{IntoDeserializer, value};

use super::input::read_network;
use super::shares::Lane;
use super::{Result, Service};
use crate::local_rules::LogPage;
use crate::model::{Actor, AuditEntry, DAEMON, LogFilter, RequestError, Time, time_span};

const DEFAULT_PAGE: usize = 100;

impl Service {
    /// Returns one page of the log, and the query for the next page if there is one.
    pub async fn log(
        &self,
        actor: &Actor,
        mut query: LogQuery,
    ) -> Result<(Vec<LogEntry>, Option<LogQuery>)> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let vocabulary = self.vocabulary().await;
        let since = query.since.as_deref().map(time).transpose()?;
        let address = (query.address.as_deref()).map(|text| read_network("address", text));
        let filter = LogFilter {
            address: address.transpose()?,
            events: query.event.as_deref().map_or(Ok(Vec::new()), events)?,
            rule: (query.rule.as_deref().map(|text| id_of(text, &vocabulary))).transpose()?,
        };
        let page = match (query.before, query.after) {
            (before, None) => LogPage::Before(before.unwrap_or(i64::MAX)),
            (None, Some(after)) => LogPage::After(after),
            _ => return Err(RequestError::invalid("give `before` or `after`, not both")),
        };
        let limit = page_size(query.limit)?;
        // Names are compared after redaction, so that a filter cannot reveal a hidden one.
        let is_wanted = |entry: &LogEntry| {
            let has_words = |words| format!(" {} ", entry.actor).contains(&format!(" {words} "));
            query.actor.as_ref().is_none_or(has_words) && filter.passes(entry)
        };
        let select = |entry: AuditEntry| {
            let is_recent = since.is_none_or(|since| entry.time >= since);
            let is_customers = (query.customer.as_deref())
                .is_none_or(|name| entry.customer.as_deref() == Some(name));
            (is_recent && is_customers)
                .then(|| as_seen_by(actor, entry))?
                .filter(is_wanted)
        };
        let mut entries = (self.search_log(actor, &filter, page, limit + 1, select)).await?;
        if entries.len() <= limit {
            return Ok((entries, None));
        }
        entries.pop();
        let last = entries.last().map(|entry| entry.id);
        match page {
            LogPage::Before(_) => query.before = last,
            LogPage::After(_) => query.after = last,
        }
        // A time that is counted back from now would move between pages.
        query.since = since.map(|time| time.to_string());
        Ok((entries, Some(query)))
    }

    /// Reads entries through `select`, which must test `filter` and hide what is not the actor's.
    pub(super) async fn search_log<T>(
        &self,
        actor: &Actor,
        filter: &LogFilter,
        page: LogPage,
        limit: usize,
        select: impl Fn(AuditEntry) -> Option<T>,
    ) -> Result<Vec<T>> {
        // A token with prefixes has an index of its own, which leaves out everyone else's entries.
        match actor.is_scoped() {
            true => self.read_log(actor, page, limit, select).await,
            false => self.store.search_log(filter, page, limit, select).await,
        }
    }
}

/// Checks a query's `limit`, or gives the default.
pub(super) fn page_size(limit: Option<usize>) -> Result<usize> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_LOG_PAGE => Ok(limit),
        _ => Err(RequestError::Invalid(format!(
            "`limit` is from 1 to {MAX_LOG_PAGE}"
        ))),
    }
}

/// Returns what `viewer` may know of an entry. Others' details can name policies and prefixes.
pub fn as_seen_by(viewer: &Actor, mut entry: AuditEntry) -> Option<LogEntry> {
    if !viewer.may_read_notes_of(&entry.actor) {
        entry.detail.take_if(|_| !entry.event.is_about_attack());
        if entry.actor != DAEMON && entry.actor.parse::<IpAddr>().is_err() {
            entry.actor = "someone else".into();
        }
    }
    entry.is_visible_to(viewer).then(|| LogEntry {
        id: entry.id,
        time: entry.time.to_string(),
        actor: entry.actor,
        event: entry.event,
        rule_id: entry.rule_id,
        rule: entry.rule,
        detail: entry.detail,
    })
}

/// Reads the names of events, with commas between.
fn events(names: &str) -> Result<Vec<LogEvent>> {
    let event = |name: &str| {
        LogEvent::deserialize(name.trim().into_deserializer()).map_err(|error: value::Error| {
            RequestError::Invalid(format!("event: {error}").replace("variant", "name"))
        })
    };
    let distinct: BTreeSet<_> = names.split(',').map(event).collect::<Result<_>>()?;
    Ok(distinct.into_iter().collect())
}

/// Reads an id or its start, or else a match, whose id it returns.
fn id_of(text: &str, vocabulary: &Vocabulary) -> Result<String> {
    if let Ok(prefix) = text.trim().parse::<IdPrefix>() {
        return Ok(prefix.to_string());
    }
    let nlri = (vocabulary.parse_match(text)).map_err(RequestError::invalid)?;
    Ok(RuleId::of(&nlri).to_string())
}

/// Reads a date or a time in UTC, or a length of time before now.
pub(super) fn time(text: &str) -> Result<Time> {
    if !text.contains('-') {
        let span = time_span::parse(text).map_err(RequestError::invalid)?;
        return Ok(Time::now().before(span));
    }
    humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339_weak(&format!("{text} 00:00:00")))
        .map(Time::from)
        .map_err(|_| {
            RequestError::invalid(format!(
                "{text:?} is not a time in UTC such as 2030-01-31 or 2030-01-31T12:00:00Z, nor one before now such as 2h"
            ))
        })
}
