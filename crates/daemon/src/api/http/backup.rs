//! The routes that make and restore a backup.

use axum::body::Bytes;
use axum::http::header;
use axum::response::IntoResponse;
use floodwall_api_types::{RestoreOptions, RestoreResult};

use super::request::{Call, Query};
use super::response::{HandlerResult, large_json};

/// Get a backup of the local rules, blackholes and tokens
#[utoipa::path(get, path = "/api/v1/backup", operation_id = "backup",
    responses((status = OK, description = "The backup", content_type = "application/gzip", body = String)))]
pub async fn get(call: Call) -> HandlerResult {
    let backup = call.service.backup(&call.actor).await?;
    Ok(([(header::CONTENT_TYPE, "application/gzip")], backup).into_response())
}

/// Restore a backup
#[utoipa::path(post, path = "/api/v1/restore", operation_id = "restore", params(RestoreOptions),
    request_body(content = String, content_type = "application/gzip", description = "The backup"),
    responses((status = OK, description = "The changes", body = RestoreResult)))]
pub async fn restore(
    call: Call,
    Query(options): Query<RestoreOptions>,
    backup: Bytes,
) -> HandlerResult {
    large_json(call.service.restore(call.actor, options, backup).await).await
}
