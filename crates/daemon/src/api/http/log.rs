//! The routes for the audit log.

use axum::Json;
use axum::http::HeaderMap;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{AppendHeaders, IntoResponse};
use floodwall_api_types::{EventsQuery, HistoryEntry, HistoryQuery, LogEntry, LogQuery, Problem};
use floodwall_rib::IdPrefix;
use futures_util::StreamExt;
use serde_json::json;

use super::request::{Call, PathParam, Query};
use super::response::{HandlerResult, next_link};
use crate::service::LogUpdate;

/// Read the audit log
#[utoipa::path(get, path = "/api/v1/log", operation_id = "readLog",
    params(LogQuery),
    responses((status = OK, description = "One page", body = [LogEntry], headers(("Link" = String, description = "The next page, if there is one")))))]
pub async fn list(call: Call, Query(query): Query<LogQuery>) -> HandlerResult {
    let (entries, next) = call.service.log(&call.actor, query).await?;
    let link = next.map(|query| next_link("log", &query)).transpose()?;
    Ok((AppendHeaders(link), Json(entries)).into_response())
}

/// Read a rule's history
///
/// It has the rule's log entries and the changes that the log left out, newest first.
#[utoipa::path(get, path = "/api/v1/rules/{id}/history", operation_id = "readRuleHistory",
    params(("id" = String, Path, description = "The rule's id, or a unique prefix of it"), HistoryQuery),
    responses((status = OK, description = "One page", body = [HistoryEntry], headers(("Link" = String, description = "The next page, if there is one")))))]
pub async fn history(
    call: Call,
    PathParam(id): PathParam<IdPrefix>,
    Query(mut query): Query<HistoryQuery>,
) -> HandlerResult {
    let route = format!("rules/{id}/history");
    let (entries, next) = call.service.history(&call.actor, id, &query).await?;
    query.before = next;
    let link = query.before.as_ref().map(|_| next_link(&route, &query));
    Ok((AppendHeaders(link.transpose()?), Json(entries)).into_response())
}

/// Follow the audit log
///
/// Each message is an entry in JSON. The named events are `ready`, which comes first, `behind` and `expired`.
#[utoipa::path(get, path = "/api/v1/events", operation_id = "followEvents",
    params(EventsQuery, ("Last-Event-ID" = Option<i64>, Header, description = "The last id that was read")),
    responses((status = OK, description = "Events", body = String, content_type = "text/event-stream")))]
pub async fn follow(
    call: Call,
    Query(query): Query<EventsQuery>,
    headers: HeaderMap,
) -> HandlerResult {
    let resumed = headers.get("last-event-id").map(|value| {
        let id = value.to_str().ok().and_then(|text| text.parse().ok());
        id.ok_or_else(|| Problem::bad_request("Last-Event-ID must be the id of an event"))
    });
    let after = resumed.transpose()?.or(query.after);
    let events = call.service.follow_log(call.actor, after).await?.map(event);
    // Without this, nginx would hold the events back until its buffer was full.
    let unbuffered = [("x-accel-buffering", "no")];
    let stream = Sse::new(events).keep_alive(KeepAlive::default());
    Ok((unbuffered, stream).into_response())
}

fn event(update: LogUpdate) -> Result<Event, axum::Error> {
    let event = Event::default();
    match update {
        LogUpdate::Ready(id) => Ok(event.event("ready").id(id.to_string()).data("{}")),
        LogUpdate::Behind { lost } => event.event("behind").json_data(json!({ "lost": lost })),
        LogUpdate::Entry(entry) => event.id(entry.id.to_string()).json_data(entry),
    }
}
