//! The routes that report on the daemon, reload it and stop it.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use floodwall_api_types::{Problem, ReloadResult, StatusView, StopRequest, Traffic, TrafficQuery};
use serde_json::json;

use super::request::{Call, JsonBody, NoOptions, Query};
use super::response::{Answer, json};
use crate::api::metrics::{CONTENT_TYPE, encode};
use crate::service::{Service, blocking};

/// Whether the daemon is running
#[utoipa::path(get, path = "/healthz", operation_id = "health",
    responses((status = OK, description = "It is", body = String)))]
pub async fn health(State(service): State<Arc<Service>>) -> Answer {
    service.health()?;
    Ok("ok\n".into_response())
}

/// The daemon in brief
#[utoipa::path(get, path = "/api/v1/status", operation_id = "showStatus",
    responses((status = OK, description = "The status", body = StatusView)))]
pub async fn show(call: Call) -> Answer {
    json(call.service.status(&call.actor).await)
}

/// Metrics for Prometheus
///
/// A token with prefixes gets only those of its own rules.
#[utoipa::path(get, path = "/metrics", operation_id = "metrics",
    responses((status = OK, description = "Prometheus's text format", body = String)))]
pub async fn metrics(call: Call) -> Answer {
    let metrics = call.service.metrics(call.actor).await?;
    let text = blocking(|| encode(metrics))
        .await?
        .map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], text).into_response())
}

/// Show the last hour's traffic and the busiest rules
#[utoipa::path(get, path = "/api/v1/traffic", operation_id = "showTraffic", params(TrafficQuery),
    responses((status = OK, description = "Rates a second", body = Traffic)))]
pub async fn traffic(call: Call, Query(query): Query<TrafficQuery>) -> Answer {
    json(call.service.traffic(&call.actor, query).await)
}

/// Read the configuration again
#[utoipa::path(post, path = "/api/v1/reload", operation_id = "reload",
    responses((status = OK, description = "What changed", body = ReloadResult)))]
pub async fn reload(call: Call, _: JsonBody<NoOptions>) -> Answer {
    json(call.service.reload(&call.actor).await)
}

/// Stop the daemon
#[utoipa::path(post, path = "/api/v1/stop", operation_id = "stop",
    request_body = StopRequest,
    responses((status = OK, description = "It has stopped", body = Value)))]
pub async fn stop(call: Call, JsonBody(request): JsonBody<StopRequest>) -> Answer {
    call.service.stop(&call.actor, request.message).await?;
    json(Ok(json!({ "stopped": true })))
}
