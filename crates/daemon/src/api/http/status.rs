//! The routes that report on the daemon, reload it and stop it.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use floodwall_api_types::{
    Problem, ReloadRequest, ReloadResult, StatusView, StopRequest, Traffic, TrafficQuery,
};
use serde_json::json;

use super::request::{Call, JsonBody, Query};
use super::response::{HandlerResult, json};
use crate::api::metrics::{CONTENT_TYPE, encode};
use crate::service::{Service, blocking};

/// Check that the daemon is running, and that no part of it is stuck
#[utoipa::path(get, path = "/healthz", operation_id = "health",
    responses((status = OK, description = "The daemon is running", body = String)))]
pub async fn health(State(service): State<Arc<Service>>) -> HandlerResult {
    service.health()?;
    Ok("ok\n".into_response())
}

/// Show the daemon's status
#[utoipa::path(get, path = "/api/v1/status", operation_id = "showStatus",
    responses((status = OK, description = "The status", body = StatusView)))]
pub async fn show(call: Call) -> HandlerResult {
    json(call.service.status(&call.actor).await)
}

/// Metrics for Prometheus
///
/// A token with prefixes gets only the metrics of its own rules.
#[utoipa::path(get, path = "/metrics", operation_id = "metrics",
    responses((status = OK, description = "Prometheus's text format", body = String)))]
pub async fn metrics(call: Call) -> HandlerResult {
    let metrics = call.service.metrics(call.actor).await?;
    let text = blocking(|| encode(metrics).map_err(Problem::internal)).await??;
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], text).into_response())
}

/// Show the last hour's traffic and the busiest rules
#[utoipa::path(get, path = "/api/v1/traffic", operation_id = "showTraffic", params(TrafficQuery),
    responses((status = OK, description = "Rates per second", body = Traffic)))]
pub async fn traffic(call: Call, Query(query): Query<TrafficQuery>) -> HandlerResult {
    json(call.service.traffic(&call.actor, query).await)
}

/// Read the configuration again, or say what that would change
#[utoipa::path(post, path = "/api/v1/reload", operation_id = "reload",
    request_body = Option<ReloadRequest>,
    responses((status = OK, description = "What changed", body = ReloadResult)))]
pub async fn reload(call: Call, JsonBody(request): JsonBody<ReloadRequest>) -> HandlerResult {
    json(call.service.reload(&call.actor, request.dry_run).await)
}

/// Stop the daemon
#[utoipa::path(post, path = "/api/v1/stop", operation_id = "stop",
    request_body = StopRequest,
    responses((status = OK, description = "The daemon has stopped", body = Value)))]
pub async fn stop(call: Call, JsonBody(request): JsonBody<StopRequest>) -> HandlerResult {
    call.service.stop(&call.actor, request.message).await?;
    json(Ok(json!({ "stopped": true })))
}
